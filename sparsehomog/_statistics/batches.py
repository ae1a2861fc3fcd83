"""Batches of tables that share one null hypothesis, and so their margins.

A statistic never needs a whole table, only the sum or the largest of its studies'
scores. So each sampler may store its tables in the form that is cheapest for it.
"""

from abc import ABC, abstractmethod

import numpy as np

from sparsehomog._families.conditional.null import Null, Score
from sparsehomog._statistics.tables import BLOCK, Tables, Term
from sparsehomog._support.types import Array, PerTable


class Batch(ABC):
    """Tables with the studies and the total of `null`."""

    null: Null

    @abstractmethod
    def sum(self, score: Score) -> Array:
        """Return each table's sum of scores."""

    @abstractmethod
    def largest(self, score: Score) -> Array:
        """Return each table's largest score: none is negative, and a mode's is 0."""


class Counts(Batch):
    """Tables stored in full, a row each."""

    def __init__(self, null: Null, count: Array) -> None:
        self.null, self.count = null, count

    def sum(self, score: Score) -> Array:
        return _reduce(np.add, score, self.count, slice(None))

    def largest(self, score: Score) -> Array:
        return _reduce(np.maximum, score, self.count, slice(None))


def _reduce(how: np.ufunc, score: Score, count: Array, studies: Array | slice) -> Array:
    totals, step = np.empty(len(count)), max(BLOCK // max(count.shape[1], 1), 1)
    for start in range(0, len(count), step):
        rows = slice(start, start + step)
        scores = score(count[rows].astype(float), studies)
        totals[rows] = how.reduce(scores, axis=-1, initial=0.0)
    return totals


class Sparse(Batch):
    """Tables stored as their non-zero cells: a sum costs O(events), not O(k).

    `study` has a sorted row per table, naming the study of each event. A sum starts
    from the light studies, which mostly have none. The heavy others are kept in full:
    their scores at 0 can dwarf the sum, and rounding would then break its ties.
    """

    def __init__(self, null: Null, study: Array) -> None:
        self.null, heavy = null, null.laws.mean > 0.5
        first = np.ones(study.shape, bool)
        first[:, 1:] = study[:, 1:] != study[:, :-1]
        starts = np.flatnonzero(first)
        x, table = np.diff(starts, append=study.size), starts // study.shape[1]
        study = study.ravel()[starts]
        full = heavy[study]
        self._table, self._study, self._x = table[~full], study[~full], x[~full] * 1.0
        self._light_runs = ~heavy[null.starts]
        self._heavy = np.flatnonzero(heavy)
        self._heavy_x = np.zeros((len(first), len(self._heavy)), np.int32)
        self._heavy_x[table[full], self._heavy.searchsorted(study[full])] = x[full]

    def sum(self, score: Score) -> Array:
        runs = self.null.starts[self._light_runs]
        at_zero = self.null.repeats[self._light_runs] * score(0.0 * runs, runs)
        gain = score(self._x, self._study) - score(0 * self._x, self._study)
        gains = np.bincount(self._table, gain, len(self._heavy_x))
        heavy = _reduce(np.add, score, self._heavy_x, self._heavy)
        return at_zero.sum() + gains + heavy

    def largest(self, score: Score) -> Array:
        # The mode of a light study is 0, so its empty cells can be passed over.
        largest = _reduce(np.maximum, score, self._heavy_x, self._heavy)
        cells, tables = score(self._x, self._study), self._table
        firsts = np.flatnonzero(np.diff(tables, prepend=-1))
        some = tables[firsts]
        largest[some] = np.maximum(largest[some], np.maximum.reduceat(cells, firsts))
        return largest


class Tabulated(Batch):
    """Many tables of small counts, a row per study: scores are looked up."""

    def __init__(self, null: Null, counts: Array) -> None:
        self.null, self._counts = null, counts

    def sum(self, score: Score) -> Array:
        return self._reduce(np.add, score)

    def largest(self, score: Score) -> Array:
        return self._reduce(np.maximum, score)

    def _reduce(self, how: np.ufunc, score: Score) -> Array:
        study = np.arange(self.null.k)[:, None]
        x = np.minimum(np.arange(self.null.total + 1), self.null.family.highest[study])
        total = np.zeros(self._counts.shape[1])
        for row, counts in zip(score(x, study), self._counts, strict=True):
            how(total, row.take(counts), out=total)
        return total


class BatchTables(Tables):
    """A batch of proportions, as the statistics of proportions see their tables."""

    def __init__(self, batch: Batch) -> None:
        self._batch, self._n = batch, batch.null.family.size
        super().__init__(batch.null.k, batch.null.total, self._n.sum())

    def _sum(self, term: Term, at: PerTable) -> PerTable:
        return self._batch.sum(lambda x, study: term(x, self._n[study], at))

    def sum_sizes(self, term: Term, at: PerTable = 0.0) -> PerTable:
        null = self._batch.null
        sizes = self._n[null.starts]
        return np.sum(null.repeats * term(sizes, sizes, at))
