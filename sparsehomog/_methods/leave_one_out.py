"""The k tables that each lack one study, in O(k) for all of them together."""

import numpy as np

from sparsehomog._methods.tables import Dense, Tables, Term, sum_studies
from sparsehomog._typing import Array, PerTable


def _two_largest(values: Array) -> Array:
    return np.argpartition(values, -2)[-2:]


class LeaveOneOut(Tables):
    """Table j is the data without study j. Terms must be at most quadratic in `at`.

    Leaving a study out changes the others' terms only through `at`, so three sums
    over all studies fix the parabola that gives every table's sum.
    """

    def __init__(self, whole: Dense) -> None:
        x, n = whole.count.astype(float), whole.nobs.astype(float)
        super().__init__(whole.k - 1, whole.events - x, whole.subjects - n)
        self._x, self._n = x, n
        self._largest = np.concatenate([_two_largest(v) for v in (x, n, n - x)])

    def _sum(self, term: Term, at: PerTable) -> PerTable:
        x, n = self._x, self._n
        at = np.broadcast_to(at, x.shape)
        # Subtracting a study that dominates the sum would cancel: sum those afresh.
        weight = np.abs(term(x, n, np.median(at)))
        afresh = np.union1d(self._largest, _two_largest(weight))
        sums = np.empty(len(x))
        if (rest := np.setdiff1d(np.arange(len(x)), afresh, assume_unique=True)).size:
            own = term(x[rest], n[rest], at[rest])
            sums[rest] = self._whole_sum(term, at[rest]) - own
        for j in afresh:
            sums[j] = sum_studies(term, np.delete(x, j), np.delete(n, j), at[j])
        return sums

    def _whole_sum(self, term: Term, at: Array) -> PerTable:
        middle, half = (at.max() + at.min()) / 2, np.ptp(at) / 2
        low, mid, high = (
            sum_studies(term, self._x, self._n, middle + side * half)
            for side in (-1, 0, 1)
        )
        t = (at - middle) / half if half else 0.0
        return mid + t * (high - low) / 2 + t * t * ((high + low) / 2 - mid)
