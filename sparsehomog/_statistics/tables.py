"""Tables of counts, seen the one way the statistics need: as sums over studies.

A statistic never touches the counts. It asks a `Tables` for the sum of a term, so
the same formula serves one table, a batch, sparse resamples and leave-one-out.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from sparsehomog._support.types import Array, PerTable

# term(x, n, at): each study's contribution, given one number `at` per table.
Term: TypeAlias = Callable[[Any, Any, Any], Any]

# Temporaries of this many floats stay in the processor's cache.
BLOCK = 16_000


class Tables:
    """The margins of one or many tables, and sums over their k studies."""

    def __init__(self, k: int, events: PerTable, subjects: PerTable) -> None:
        self.k = k
        self.events = events * 1.0
        self.subjects = subjects * 1.0
        self.p = self.events / self.subjects
        self.pq = self.p * ((self.subjects - self.events) / self.subjects)
        self._sums: dict[Term, tuple[PerTable, PerTable]] = {}

    def sum(self, term: Term, at: PerTable = 0.0) -> PerTable:
        """Sum `term` over the studies. Asked again with the same `at`, it is free."""
        if term not in self._sums or self._sums[term][0] is not at:
            self._sums[term] = at, self._sum(term, at)
        return self._sums[term][1]

    def sum_sizes(self, term: Term, at: PerTable = 0.0) -> PerTable:
        """Sum a term that ignores the counts, once for tables of the same sizes."""
        return self.sum(term, at)

    def _sum(self, term: Term, at: PerTable) -> PerTable:
        raise NotImplementedError


def sum_studies(term: Term, x: Array, n: Array, at: PerTable) -> PerTable:
    """Sum a term along the last axis, in blocks; `n` and `at` may be shared."""
    k = x.shape[-1]
    if x.ndim == 1:
        if k <= BLOCK:
            sizes = n.astype(float, copy=False)
            return np.add.reduce(term(x.astype(float, copy=False), sizes, at))
        parts = (slice(start, start + BLOCK) for start in range(0, k, BLOCK))
        return sum(sum_studies(term, x[part], n[part], at) for part in parts)
    step = max(BLOCK // max(k, 1), 1)
    totals = np.empty(len(x))
    for start in range(0, len(x), step):
        rows = slice(start, start + step)
        sizes = n[rows] if n.ndim == 2 else n
        where = at[rows, None] if np.ndim(at) else at
        values = term(x[rows].astype(float), sizes.astype(float), where)
        totals[rows] = values.sum(axis=-1)
    return totals


class Dense(Tables):
    """Counts of shape (k,) or (tables, k), with sizes of the same or of shape (k,).

    Every test treats events and non-events alike, so `count` holds the rarer of the
    two. That keeps 1 - p accurate, and the answers for x and n - x identical.
    """

    def __init__(self, count: Array, nobs: Array) -> None:
        events, subjects = np.add.reduce(count, -1) * 1.0, np.add.reduce(nobs, -1) * 1.0
        self.prop_pooled = events / subjects
        flip = 2 * events > subjects
        if np.count_nonzero(flip):
            count = np.subtract(nobs, count, out=count.copy(), where=flip[..., None])
            events = np.minimum(events, subjects - events)
        super().__init__(count.shape[-1], events, subjects)
        self.count, self.nobs = count, nobs
        # A small table is converted once, a large one block by block.
        small = count.size <= BLOCK
        self._x, self._n = (a.astype(float) if small else a for a in (count, nobs))

    def _sum(self, term: Term, at: PerTable) -> PerTable:
        return sum_studies(term, self._x, self._n, at)

    @functools.cached_property
    def _size_tally(self) -> tuple[Array, Array] | None:
        """The distinct sizes and their numbers, where sizes repeat a lot."""
        if self.nobs.ndim > 1:
            return None
        bins = int(self.nobs.max()) + 1
        if 4 * bins > self.k:
            return None
        # In parts, because bincount copies a read-only array.
        parts = np.array_split(self.nobs, self.k // max(4 * bins, BLOCK))
        studies = functools.reduce(np.add, (np.bincount(n, None, bins) for n in parts))
        sizes = np.flatnonzero(studies)
        return sizes.astype(float), studies[sizes]

    def sum_sizes(self, term: Term, at: PerTable = 0.0) -> PerTable:
        if self.k > BLOCK and self._size_tally:
            sizes, studies = self._size_tally
            return (term(sizes, sizes, at) * studies).sum()
        if self.nobs.ndim < self.count.ndim:
            return sum_studies(term, self._n, self._n, at)
        return self.sum(term, at)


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
