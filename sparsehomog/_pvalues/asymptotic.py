"""Asymptotic p-values, and when a small one can be vouched for.

Only where every study expects many events is Pearson's statistic close to chi-square,
and the further into the tail, the more events that takes: at a distance of z standard
deviations, a count's skewness changes its tail by a factor of about
exp(z**3 / (6 sqrt(variance))). Most other statistics then order tables as Pearson's
does, so their p-value is good if it agrees with that one. examples/check_asymptotic.py
compares the p-values that pass with conditional ones.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from sparsehomog._pvalues import pvalues
from sparsehomog._pvalues.options import Options
from sparsehomog._statistics import classical, park, terms
from sparsehomog._statistics.method import Method
from sparsehomog._statistics.statistic import Statistic
from sparsehomog._statistics.tables import Tables
from sparsehomog._support.types import PerTable

DOUBTFUL = (
    "An asymptotic p-value this small can be several times too small, even with many "
    'events. Pass pvalue_method="auto" for one that is valid at any size.'
)
_SMALL = 0.05
# Every count's variance must be at least z**6 over this: 22 at p = 0.05, 264 at 0.001.
_DENSITY = 10
_AGREEMENT = 1.4

_INFLATION_NOTED = 1.1
# From this size on, the published A1 is less than 8% above the corrected one.
_INFLATED_BELOW = 20

_CONSTANT = (
    "There are no events at all, or nothing but events, so the studies cannot "
    "differ: the p-value is 1, and the statistic and icc are undefined (NaN)."
)
_UNINFORMATIVE = (
    "Every study has a single subject, so this test cannot tell them apart: the "
    "p-value is 1 and the statistic is undefined (NaN)."
)
_NO_PAIRS = (
    "No study has two events, or none has two non-events, so this test sees no "
    "clustering: the statistic is 0 and the p-value is 1."
)
_SINGLE_SUBJECT = (
    "T, tau2 and icc are undefined (NaN) because a study has a single subject. Pass "
    "min_nobs=2 to estimate them."
)
INFLATED = (
    "The published variance is over 10% above the corrected one, as it is for very "
    'small studies, which makes the test conservative. pvalue_method="auto" does not '
    "depend on the variance."
)


def is_doubtful(
    pvalue: PerTable,
    method: Method,
    k: int,
    least_variance: PerTable,
    pearson: Callable[[], PerTable],
) -> PerTable:
    """Tell, per table, whether a p-value is below 0.05 and may be off twofold.

    `pearson` gives Pearson's statistic, and is called only if that can matter.
    """
    small = pvalue < _SMALL
    if not np.count_nonzero(small) or not method.like_pearson:
        return small
    z_squared = -2 * np.log(np.maximum(pvalue, 1e-300))
    dense = small & (_DENSITY * least_variance >= z_squared**3)
    if not np.count_nonzero(dense):
        return small
    with np.errstate(all="ignore"):
        ratio = pvalue / special.chdtrc(k - 1, pearson())
    return small & ~(dense & (ratio < _AGREEMENT) & (ratio > 1 / _AGREEMENT))


def undefined_note(options: Options) -> str:
    """Say why an asymptotic p-value is NaN, and what works."""
    cause = (
        "every study has at most two subjects and events are as common as non-events"
        if options.method.law == "chi2"
        else "every study has either no events or only events"
    )
    return (
        f"The variance estimate of {options.name} is zero because {cause}, so the "
        'statistic is inf and the p-value is NaN. Use pvalue_method="auto".'
    )


@dataclass
class Asymptotic:
    """Per table. `pvalue` is 1 or NaN for a method with no asymptotic law."""

    statistic: PerTable
    pvalue: PerTable
    variance: PerTable | None
    df: PerTable | None


def upper_tail(statistic: Statistic, law: str | None) -> PerTable:
    """Return the statistic's tail probability under its asymptotic law, if any."""
    value = statistic.value
    if law == "chi2":
        return np.where(value > 0, special.chdtrc(statistic.df, value), 1.0)
    return special.ndtr(-value) if law else value * np.nan


def asymptotic_test(t: Tables, options: Options) -> Asymptotic:
    """Return the statistic of each table and its asymptotic p-value."""
    method = options.method
    constant = t.pq == 0
    if method.statistic is None:
        nothing = t.p * np.nan
        return Asymptotic(nothing, np.where(constant, 1.0, nothing), None, None)
    with np.errstate(all="ignore"):
        value, variance, df = method.statistic(t, options.variance)
        value = np.where(constant, np.nan, value)[()]
        tail = upper_tail(Statistic(value, variance, df), method.law)
    if np.count_nonzero(~np.isfinite(value)):
        tail = np.where(np.isnan(value), 1.0, np.where(np.isinf(value), np.nan, tail))
        variance = None if variance is None else np.where(constant, 0.0, variance)
    return Asymptotic(value, tail, variance, df)


def heterogeneity(t: Tables, smallest: PerTable) -> tuple[PerTable, ...]:
    """Return T, tau2 and the intraclass correlation of each table."""
    with np.errstate(all="ignore"):
        distance = np.where(smallest > 1, park.distance(t), np.nan)
        tau2 = distance / park.effective_subjects(t)
        return distance, tau2, tau2 / t.pq


def underflows(
    statistic: PerTable, pvalue: PerTable, options: Options
) -> dict[str, Any]:
    """Return, for each note on a number too small for a float, where it applies."""
    if options.method.term is terms.surprisal:
        return {pvalues.TABLE_UNDERFLOWED: statistic < pvalues.UNDERFLOW}
    if options.pvalue_method == "asymptotic":
        return {pvalues.UNDERFLOWED: pvalue < pvalues.UNDERFLOW}
    return {}


def caveats(
    t: Tables, options: Options, test: Asymptotic, smallest: PerTable
) -> dict[str, Any]:
    """Return, for each note on the statistic, the mask of tables it applies to."""
    method = options.method
    varied = t.pq > 0
    notes = {_CONSTANT: ~varied, _SINGLE_SUBJECT: smallest < 2}
    if method.statistic:
        notes[_UNINFORMATIVE] = varied & np.isnan(test.statistic)
    notes |= underflows(test.statistic, test.pvalue, options)
    if options.pvalue_method != "asymptotic":
        return notes
    if np.count_nonzero(undefined := np.isinf(test.statistic)):
        notes[undefined_note(options)] = undefined
    if test.df is not None:
        notes[_NO_PAIRS] = varied & (test.df == 0)
    doubtful = notes[DOUBTFUL] = is_doubtful(
        test.pvalue, method, t.k, smallest * t.pq, lambda: classical.pearson(t)
    )
    inflatable = method.uses_a1 and options.variance == "published"
    if inflatable and np.count_nonzero(smallest < _INFLATED_BELOW):
        assert method.statistic is not None
        with np.errstate(all="ignore"):
            corrected = method.statistic(t, "corrected").variance
        assert corrected is not None
        notes[INFLATED] = (
            varied & ~doubtful & (test.variance > _INFLATION_NOTED * corrected)
        )
    return notes
