"""Draw tables given their margins: the multivariate hypergeometric law."""

import functools
from collections.abc import Callable, Iterator
from typing import Literal

import numpy as np

from sparsehomog._inference.progress import Advance, silent
from sparsehomog._inference.resampling.resamples import Baseline, Sparse, Tabulated
from sparsehomog._methods.tables import Dense, Tables
from sparsehomog._typing import Array

# Cells held at once, which bounds memory whatever the number of tables.
BATCH_CELLS = 2_000_000
_NUMPY_LIMIT = 10**9
# NumPy's "count" method holds a number per trial.
_MOST_SHUFFLED = 5_000_000
_MOST_TABULATED = 500
_GUIDE_BITS = 8
_CDF_BITS = 52


def _log_choose(n: int, most: int) -> Array:
    """Return log C(n, 0..most); summing ratios keeps it accurate for any n."""
    j = np.arange(min(n, most))
    logs = np.full(most + 1, -np.inf)
    logs[: len(j) + 1] = np.append(0.0, np.log((n - j) / (j + 1)).cumsum())
    return logs


class _StudyLaw:
    """One study's count, given the events left for it and the studies after it."""

    def __init__(self, size: int, rest: int, events: int) -> None:
        left = np.arange(min(events, size + rest) + 1)[:, None]
        x = np.arange(min(events, size) + 1)
        others = np.where(x <= left, _log_choose(rest, events)[left - x], -np.inf)
        logs = _log_choose(size, events)[x] + others
        cdf = np.exp(logs - logs.max(axis=1, keepdims=True)).cumsum(axis=1)
        scaled = (cdf / cdf[:, -1:] * 2.0**_CDF_BITS).astype(np.int64)
        self._width = len(x)
        self._cdf = (scaled + (left << _CDF_BITS)).ravel()
        # One random byte settles the count, except in the few bins with a step of
        # the distribution function. Those hold -1.
        self._shift = _CDF_BITS - _GUIDE_BITS
        bins = len(left) << _GUIDE_BITS
        step = self._cdf >> self._shift
        guide = np.repeat(
            np.tile(x.astype(np.int16), len(left)), np.diff(step, prepend=0)
        )
        guide[step[(self._cdf > step << self._shift) & (step < bins)]] = -1
        self._guide = guide

    def draw(self, left: Array, rng: np.random.Generator) -> Array:
        """Return a count for each number of events left."""
        words = rng.integers(2**64, size=-(-len(left) // 8), dtype=np.uint64)
        bins = left << _GUIDE_BITS
        bins += words.astype("<u8", copy=False).view(np.uint8)[: len(left)]
        counts = self._guide.take(bins)
        unsettled = np.flatnonzero(counts < 0)
        point = bins[unsettled].astype(np.int64) << self._shift
        point += rng.integers(1 << self._shift, size=len(point))
        counts[unsettled] = self._cdf.searchsorted(point, side="right") % self._width
        return counts


def _binomial(n: Array, p: Array, rng: np.random.Generator) -> Array:
    # NumPy's binomial rounds 1 - p, which distorts a tiny p more than Poisson does.
    tiny = p[:, 0] < 1e-8
    draws = np.empty_like(n)
    draws[~tiny] = rng.binomial(n[~tiny], p[~tiny])
    draws[tiny] = np.minimum(rng.poisson(n[tiny] * p[tiny]), n[tiny])
    return draws


class NullTables:
    """The tables with these sizes and this many events, under the null hypothesis."""

    def __init__(self, nobs: Array, events: int) -> None:
        self.nobs, self.events, self.trials = nobs, events, int(nobs.sum())
        self._sizes = Baseline(nobs, events, self.trials)
        self._laws: list[_StudyLaw] = []

    @functools.cached_property
    def _light_and_heavy(self) -> tuple[Baseline, Array]:
        heavy = self.nobs * self._sizes.p > 0.5
        return Baseline(self.nobs[~heavy], self.events, self.trials), heavy

    def _plan(self, size: int) -> tuple[Callable[..., Tables], int, float]:
        """Return the cheapest sampler, its cells per table and its relative cost."""
        k, events = len(self.nobs), self.events
        small = events <= _MOST_TABULATED and k * (events + 256) * events <= 2e7
        if small and k <= 8 * events and events**2 <= 4 * size and k <= size / 20:
            return self._by_study, k // 2, k / 8
        if 2 * events <= k:
            return self._by_event, 4 * events, events
        if self.trials <= _MOST_SHUFFLED and events <= 8 * k:
            return functools.partial(self._by_numpy, "count"), k, (k + events) / 8
        if self.trials < _NUMPY_LIMIT:
            return functools.partial(self._by_numpy, "marginals"), k, k
        return self._by_top_up, 2 * k, 6 * k

    def cost(self, size: int) -> float:
        """Return the work of drawing `size` tables, in draws of one NumPy count."""
        return size * self._plan(size)[2]

    def batches(
        self, size: int, rng: np.random.Generator, advance: Advance = silent
    ) -> Iterator[Tables]:
        """Yield `size` random tables in batches, reporting the share that is done."""
        draw, cells, _ = self._plan(size)
        step = max(BATCH_CELLS // max(cells, 20), 1)
        for start in range(0, size, step):
            batch = min(step, size - start)
            yield draw(batch, rng)
            advance(batch / size)

    def _by_numpy(
        self, how: Literal["count", "marginals"], size: int, rng: np.random.Generator
    ) -> Tables:
        counts = rng.multivariate_hypergeometric(self.nobs, self.events, size, how)
        return Dense(counts, self.nobs)

    def _by_study(self, size: int, rng: np.random.Generator) -> Tables:
        """Draw each study's count from a table of its conditional law."""
        if not self._laws:
            rests = self.trials - self.nobs.cumsum()
            self._laws = [
                _StudyLaw(int(n), int(rest), self.events)
                for n, rest in zip(self.nobs[:-1], rests[:-1], strict=True)
            ]
        counts = np.empty((len(self.nobs), size), np.int16)
        left = np.full(size, self.events, np.int32)
        for i, law in enumerate(self._laws):
            counts[i] = law.draw(left, rng)
            left -= counts[i]
        counts[-1] = left
        return Tabulated(self._sizes, counts)

    def _by_event(self, size: int, rng: np.random.Generator) -> Tables:
        """Pick the trials that are events, redrawing any that was picked twice."""
        picks = np.sort(rng.integers(self.trials, size=(size, self.events)))
        rows = np.arange(size)
        while (twice := picks[rows, 1:] == picks[rows, :-1]).any():
            row, column = np.nonzero(twice)
            picks[rows[row], column] = rng.integers(self.trials, size=len(row))
            rows = rows[twice.any(axis=1)]
            picks[rows] = np.sort(picks[rows])
        study = self.nobs.cumsum().searchsorted(picks, side="right")
        return Sparse(self._sizes, *self._light_and_heavy, study)

    def _by_top_up(self, size: int, rng: np.random.Generator) -> Tables:
        """Add or remove events at random until the total is right.

        Every step treats all trials alike and only the total decides when to stop,
        so each set of trials of the right size is equally likely.
        """
        counts = np.zeros((size, len(self.nobs)), np.int64)
        while (rows := np.flatnonzero(counts.sum(axis=1) != self.events)).size:
            have = counts[rows]
            short = self.events - have.sum(axis=1, keepdims=True)
            pool = np.where(short > 0, self.nobs - have, have)
            chance = np.abs(short) / pool.sum(axis=1, keepdims=True)
            counts[rows] += np.sign(short) * _binomial(pool, chance, rng)
        return Dense(counts, self.nobs)
