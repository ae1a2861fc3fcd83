"""The tables with a row per study."""

import math
from typing import Any

import numpy as np
import pandas as pd

from sparsehomog._families.conditional.null import condition
from sparsehomog._followup.sample import Sample
from sparsehomog._input.selection import Studies
from sparsehomog._pvalues import stack
from sparsehomog._pvalues.options import NotApplicableError, Options
from sparsehomog._pvalues.verdict import verdict
from sparsehomog._statistics import park
from sparsehomog._statistics.tables import Dense
from sparsehomog._support.checks import check_fraction
from sparsehomog._support.progress import progress_bar, silent
from sparsehomog._support.types import Array, Seed

_CERTAIN = (
    "The other studies' totals allow only one table, so the p-value is 1 and the "
    "statistic is undefined (NaN)."
)


def shares(studies: Studies) -> Array:
    """Return each study's share of T; NaN for a study of one subject."""
    t = Dense(studies.count, studies.nobs)
    with np.errstate(all="ignore"):
        return park.shares(t.count.astype(float), t.nobs.astype(float))


def study_frame(sample: Sample, alpha: float) -> pd.DataFrame:
    """Return each study's data, estimate, exact interval and expected count."""
    family, count = sample.family, sample.count
    low, high = family.intervals(count, check_fraction(alpha, "alpha"))
    columns = family.columns(count) | {
        family.words.column: family.estimates(count),
        "ci_low": low,
        "ci_upp": high,
        "expected": sample.expected,
    }
    return pd.DataFrame(columns, index=sample.labels.copy())


def _check_three(k: int) -> None:
    if k < 3:
        raise ValueError(
            "leave_one_out needs at least three studies, so that two remain, but there "
            "are two. Use summary_frame() to compare them."
        )


def proportions_left_out(
    studies: Studies, options: Options, rng: Seed, progress: bool
) -> pd.DataFrame:
    """Return the test of proportions without each study, as one batch."""
    _check_three(len(studies.count))
    columns = stack.leave_one_out(studies.count, studies.nobs, options, rng, progress)
    order = ["statistic", "pvalue", "prop_pooled", "tau2", "note"]
    return pd.DataFrame(columns, index=studies.labels.copy(), columns=order)


def _without(
    sample: Sample, study: int, options: Options, rng: Seed
) -> tuple[Any, ...]:
    others = np.arange(len(sample.count)) != study
    family, count = sample.family[others], sample.count[others]
    table, pooled = condition(family, count), family.pooled(count.sum())
    try:
        found = verdict(table, options, rng, silent)
    except NotApplicableError as reason:
        return math.nan, math.nan, pooled, str(reason)
    note = _CERTAIN if table.null.certain else " ".join(found.notes)
    return found.statistic, found.pvalue, pooled, note


def each_left_out(
    sample: Sample, options: Options, rng: Seed, progress: bool
) -> pd.DataFrame:
    """Return the test without each study, fitted once for studies that are alike."""
    _check_three(len(sample.count))
    family = sample.family
    # All uninformative studies are alike, in that leaving one out changes nothing.
    data = (
        np.transpose([sample.count, *family.parameters]) * family.informative[:, None]
    )
    _, distinct, like = np.unique(data, axis=0, return_index=True, return_inverse=True)
    rows = []
    with progress_bar(len(distinct), "Leaving one out", progress) as advance:
        for study in distinct:
            rows.append(_without(sample, study, options, rng))
            advance(1)
    columns = ["statistic", "pvalue", f"{family.words.column}_pooled", "note"]
    frame = pd.DataFrame(rows, columns=columns).iloc[like.ravel()]
    return frame.set_axis(sample.labels.copy())
