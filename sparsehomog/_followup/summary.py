"""The figures that the summary of a test shows beside its p-value."""

import numpy as np
import pandas as pd

from sparsehomog._families.null import Observed
from sparsehomog._followup.common_value import any_effect
from sparsehomog._followup.model_data import ModelData
from sparsehomog._followup.posthoc import Tails
from sparsehomog._pvalues.pvalues import UNDERFLOW, adjust
from sparsehomog._report.homogeneity import Overview
from sparsehomog._statistics import terms
from sparsehomog._statistics.method import Method
from sparsehomog._statistics.tables import Counts

_STUDIES_SHOWN = 3


def _minus_log10(probability: float, table: Observed) -> float:
    """Return -log10 of the table's probability: from its terms, if that underflows."""
    if not probability < UNDERFLOW:
        return float(-np.log10(probability))
    null = table.null
    total = Counts(null, table.count[None]).sum(null.bind(terms.neg_logpmf)).item()
    return float((total + np.log(null.total_probability)) / np.log(10))


def _ranked(dataset: ModelData, tails: Tails) -> pd.DataFrame:
    """Return the informative studies, from the smallest p-value against the rest."""
    if dataset.table.null.certain:
        return pd.DataFrame({"study": [], "adjusted": []})
    tested = np.flatnonzero(dataset.family.informative)
    pvalues, expected = tails.pvalue[tested], dataset.expected[tested]
    # Among equal p-values, such as 1, a study with events says more than one without.
    residual = np.abs(dataset.count[tested] - expected)
    order = np.lexsort((-residual, tails.log[tested]))
    columns = {
        "study": tested,
        "expected": expected,
        "pvalue": pvalues,
        "bound": tails.bound[tested],
        "adjusted": adjust(pvalues, "holm"),
    }
    return pd.DataFrame({key: values[order] for key, values in columns.items()})


def overview(
    dataset: ModelData, method: Method, statistic: float, rest: Tails, alpha: float
) -> Overview:
    """Return the pooled value, the statistic as it is shown, and the odd studies."""
    null, ranked = dataset.table.null, _ranked(dataset, rest)
    return Overview(
        dataset.pooled,
        dataset.family.pooled_interval(dataset.total, alpha),
        alpha,
        exact_interval=not null.approximations.normal_interval,
        # The probability itself would be read as a p-value.
        statistic=_minus_log10(statistic, dataset.table)
        if method.is_probability
        else statistic,
        furthest=ranked[:_STUDIES_SHOWN],
        flagged=int(np.sum(ranked["adjusted"] <= 0.05)),
        saddlepoint=null.approximations.saddlepoint,
        effect=any_effect(dataset),
    )
