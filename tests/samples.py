"""Reach the follow-ups and the readers without a fit."""

from types import SimpleNamespace

import numpy as np
import pandas as pd

from sparsehomog import HomogeneityTest, OddsRatioHomogeneityTest, RateHomogeneityTest
from sparsehomog._families.binomial import Binomial
from sparsehomog._families.hypergeometric import Hypergeometric
from sparsehomog._families.poisson import Poisson
from sparsehomog._followup.model_data import ModelData
from sparsehomog._input.validate import Studies

_MODELS = {
    Binomial: HomogeneityTest,
    Poisson: RateHomogeneityTest,
    Hypergeometric: OddsRatioHomogeneityTest,
}


def sample(family, count, labels=None, dropped=()):
    labels = pd.RangeIndex(len(count)) if labels is None else labels
    words = _MODELS[type(family)]._kind.words
    return ModelData(Studies({}, labels, dropped), family, np.array(count), words)


def studies(model):
    """Return what a model has read, with its columns as attributes."""
    return SimpleNamespace(**vars(model._studies), **model._studies.columns)


def read_rate_studies(count, exposure, data=None, labels=None, **options):
    model = RateHomogeneityTest(count, exposure, data=data, labels=labels, **options)
    return studies(model)


def read_two_arm_studies(x1, n1, x2, n2, data=None, labels=None, **options):
    options |= {"data": data, "labels": labels}
    return studies(OddsRatioHomogeneityTest(x1, n1, x2, n2, **options))


def read_strata(table, labels=None):
    return studies(OddsRatioHomogeneityTest.from_stratified_table(table, labels=labels))
