"""Tables of proportions, whose statistics need neither a pooled fit nor a sort."""

from collections.abc import Iterable, Iterator
from typing import Any, Self

import numpy as np
import pandas as pd

from sparsehomog._families.conditional.null import LawTerm, Observed
from sparsehomog._families.family import Family
from sparsehomog._pvalues.asymptotic import (
    DOUBTFUL,
    INFLATED,
    Asymptotic,
    asymptotic_test,
    is_doubtful,
    underflows,
)
from sparsehomog._pvalues.options import Options, check_sizes, unsuitable
from sparsehomog._pvalues.stack import Stack
from sparsehomog._statistics import classical, park
from sparsehomog._statistics.statistic import Statistic
from sparsehomog._statistics.tables import Dense, LeaveOneOut, Tables
from sparsehomog._support.types import Array, PerTable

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


def _heterogeneity(t: Tables, smallest: PerTable) -> tuple[PerTable, ...]:
    """Return T, tau2 and the intraclass correlation of each table."""
    with np.errstate(all="ignore"):
        distance = np.where(smallest > 1, park.distance(t), np.nan)[()]
        tau2 = distance / park.effective_subjects(t)
        return distance, tau2, tau2 / t.pq


def _caveats(
    t: Tables, options: Options, test: Statistic, pvalue: PerTable, smallest: PerTable
) -> dict[str, Any]:
    """Return, for each note on the statistic, the mask of tables it applies to."""
    method = options.method
    varied = t.pq > 0
    notes = {_CONSTANT: ~varied, _SINGLE_SUBJECT: smallest < 2}
    if method.statistic:
        notes[_UNINFORMATIVE] = varied & np.isnan(test.value)
    notes |= underflows(test.value, pvalue, options)
    if options.pvalue_method != "asymptotic":
        return notes
    if np.count_nonzero(undefined := np.isinf(test.value)):
        notes[undefined_note(options)] = undefined
    if test.df is not None:
        notes[_NO_PAIRS] = varied & (test.df == 0)
    doubtful = notes[DOUBTFUL] = is_doubtful(
        pvalue, method, t.k, smallest * t.pq, lambda: classical.pearson(t)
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


def _asymptotic(
    t: Tables, smallest: PerTable, pooled: PerTable, options: Options
) -> Asymptotic:
    statistic, pvalue = asymptotic_test(t, options)
    distance, tau2, icc = _heterogeneity(t, smallest)
    estimates = {
        "pooled": pooled,
        "variance": statistic.variance,
        "distance": distance,
        "tau2": tau2,
        "icc": icc,
    }
    notes = _caveats(t, options, statistic, pvalue, smallest)
    return Asymptotic(statistic.value, pvalue, statistic.df, notes, estimates)


class ProportionStack(Stack):
    """All tables are measured at once, as sums over their studies."""

    shown, fits_each_total = ("pooled", "tau2"), False

    @classmethod
    def pvalues(cls, family: Family, count: Array, options: Options) -> Array:
        return asymptotic_test(Dense(count, family.size.astype(np.int64)), options)[1]

    def unsuitable(self, options: Options) -> PerTable:
        return unsuitable(options.method, self.columns[1])

    def check(self, options: Options, labels: pd.Index) -> None:
        check_sizes(options, self.columns[1], labels)

    def parts(self) -> Iterator[tuple[Array, Self]]:
        """Stay whole, as `by_null` holds one null hypothesis at a time."""
        yield np.arange(len(self)), self

    def write_out(self, term: LawTerm) -> None:
        """Do nothing: a null hypothesis in closed form is quick as it is."""

    def by_null(self) -> Iterable[tuple[Array, Observed]]:
        """Group anew, as `asymptotic` has no use for the groups."""
        return self._group()

    def asymptotic(self, options: Options) -> Asymptotic:
        count, nobs = self.columns
        t = Dense(count, nobs)
        return _asymptotic(t, nobs.min(axis=-1), t.prop_pooled, options)

    def left_out(self, options: Options) -> Asymptotic | None:
        if options.pvalue_method != "asymptotic" or not options.method.quadratic:
            return None
        count, nobs = self.columns
        least, second = np.partition(nobs, 1)[:2]
        smallest = np.where(nobs == least, second, least)
        pooled = (count.sum() - count) / (nobs.sum() - nobs)
        return _asymptotic(LeaveOneOut(Dense(count, nobs)), smallest, pooled, options)
