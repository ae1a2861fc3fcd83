"""The figures that the summary of a test shows beside its p-value."""

import numpy as np
import pandas as pd

from sparsehomog._families.conditional.null import Observed
from sparsehomog._followup.common_value import any_effect
from sparsehomog._followup.posthoc import Tails
from sparsehomog._followup.sample import Sample
from sparsehomog._pvalues.multiplicity import adjust
from sparsehomog._pvalues.pvalues import UNDERFLOW
from sparsehomog._report.homogeneity import Overview
from sparsehomog._statistics import terms
from sparsehomog._statistics.batches import Counts
from sparsehomog._statistics.method import Method

_STUDIES_SHOWN = 3


def _surprisal(probability: float, table: Observed) -> float:
    """Return -log10 of the table's probability: from its terms, if that underflows."""
    if not probability < UNDERFLOW:
        return float(-np.log10(probability))
    null = table.null
    total = Counts(null, table.count[None]).sum(null.bind(terms.surprisal)).item()
    return float((total + np.log(null.total_probability)) / np.log(10))


def _ranked(sample: Sample, tails: Tails) -> pd.DataFrame:
    """Return the informative studies, from the smallest p-value against the rest."""
    if sample.table.null.certain:
        return pd.DataFrame({"study": [], "adjusted": []})
    tested = np.flatnonzero(sample.family.informative)
    pvalues, expected = tails.pvalue[tested], sample.expected[tested]
    # Among equal p-values, such as 1, a study with events says more than one without.
    residual = np.abs(sample.count[tested] - expected)
    order = np.lexsort((-residual, tails.log[tested]))
    columns = {
        "study": tested,
        "expected": expected,
        "pvalue": pvalues,
        "bound": tails.bound[tested],
        "adjusted": adjust(pvalues, "holm"),
    }
    return pd.DataFrame({key: values[order] for key, values in columns.items()})


def overview(sample: Sample, method: Method, statistic: float, rest: Tails) -> Overview:
    """Return the pooled value, the statistic as it is shown, and the odd studies."""
    null, ranked = sample.table.null, _ranked(sample, rest)
    return Overview(
        sample.pooled,
        sample.family.pooled_interval(sample.total, 0.05),
        exact_interval=not null.approximations.normal_interval,
        # The probability itself would be read as a p-value.
        statistic=_surprisal(statistic, sample.table)
        if method.is_probability
        else statistic,
        furthest=ranked[:_STUDIES_SHOWN],
        flagged=int(np.sum(ranked["adjusted"] <= 0.05)),
        saddlepoint=null.approximations.saddlepoint,
        effect=any_effect(sample),
    )
