"""Compact forms of resampled tables, which all share their margins."""

import numpy as np

from sparsehomog._methods.tables import Tables, Term, sum_studies
from sparsehomog._typing import Array, PerTable


class Baseline(Tables):
    """Some studies with no events. Its sums are the same for every resample."""

    def __init__(self, nobs: Array, events: int, trials: int) -> None:
        super().__init__(len(nobs), events, trials)
        self.nobs = nobs

    def _sum(self, term: Term, at: PerTable) -> PerTable:
        return sum_studies(term, np.broadcast_to(0, self.k), self.nobs, at)


class _Resamples(Tables):
    def __init__(self, sizes: Baseline) -> None:
        super().__init__(sizes.k, sizes.events, sizes.trials)
        self._sizes = sizes

    def sum_sizes(self, term: Term, at: PerTable = 0.0) -> PerTable:
        return self._sizes.sum(term, at)


class Sparse(_Resamples):
    """Tables stored as their non-zero cells: a sum costs O(events), not O(k).

    `study` has a sorted row per table, naming the study of each event. A sum starts
    from `light`, the studies that mostly have none. The `heavy` others are kept in
    full: their terms at 0 can dwarf the sum, and rounding would then break its ties.
    """

    def __init__(
        self, sizes: Baseline, light: Baseline, heavy: Array, study: Array
    ) -> None:
        super().__init__(sizes)
        first = np.ones(study.shape, bool)
        first[:, 1:] = study[:, 1:] != study[:, :-1]
        starts = np.flatnonzero(first)
        x, table = np.diff(starts, append=study.size), starts // study.shape[1]
        study = study.ravel()[starts]
        full = heavy[study]
        self._light, self._table = light, table[~full]
        self._x, self._n = x[~full] * 1.0, sizes.nobs[study[~full]] * 1.0
        self._heavy_n = sizes.nobs[heavy]
        self._heavy_x = np.zeros((len(first), len(self._heavy_n)), np.int32)
        column = np.flatnonzero(heavy).searchsorted(study[full])
        self._heavy_x[table[full], column] = x[full]

    def _sum(self, term: Term, at: PerTable) -> PerTable:
        gain = term(self._x, self._n, at) - term(0 * self._x, self._n, at)
        gains = np.bincount(self._table, gain, len(self._heavy_x))
        heavy = sum_studies(term, self._heavy_x, self._heavy_n, at)
        return self._light.sum(term, at) + gains + heavy


class Tabulated(_Resamples):
    """Many tables of small counts, a row per study: terms are looked up."""

    def __init__(self, sizes: Baseline, counts: Array) -> None:
        super().__init__(sizes)
        self._counts = counts

    def _sum(self, term: Term, at: PerTable) -> PerTable:
        n = self._sizes.nobs[:, None].astype(float)
        values = term(np.minimum(np.arange(self.events + 1), n), n, at)
        total = np.zeros(self._counts.shape[1])
        for row, counts in zip(values, self._counts, strict=True):
            total += row.take(counts)
        return total
