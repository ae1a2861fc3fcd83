"""Draw tables whose events are draws from an urn."""

import functools
from typing import Literal

import numpy as np

from sparsehomog._families.null import Null
from sparsehomog._inference.resampling.lookup import StudyLaw
from sparsehomog._inference.resampling.plan import Drawn, Plan
from sparsehomog._methods.batches import Batch, Sparse, Tabulated
from sparsehomog._typing import Array

_NUMPY_LIMIT = 10**9
# NumPy's "count" method holds a number per subject.
_MOST_SHUFFLED = 5_000_000
_MOST_TABULATED = 500
# NumPy's binomial rounds 1 - p, which distorts a smaller p more than Poisson does.
_TINY = 1e-8


def _binomial(n: Array, p: Array, rng: np.random.Generator) -> Array:
    tiny = p[:, 0] < _TINY
    draws = np.empty_like(n)
    draws[~tiny] = rng.binomial(n[~tiny], p[~tiny])
    draws[tiny] = np.minimum(rng.poisson(n[tiny] * p[tiny]), n[tiny])
    return draws


class WithoutReplacement:
    """The multivariate hypergeometric law: the events fall on distinct subjects."""

    def __init__(self, null: Null, nobs: Array) -> None:
        self.null, self.nobs = null, nobs
        self.events, self.subjects = null.total, int(nobs.sum())
        self._laws: list[StudyLaw] = []

    def plan(self, size: int) -> Plan:
        """Return the cheapest way to draw this many tables."""
        k, events = len(self.nobs), self.events
        small = events <= _MOST_TABULATED and k * (events + 256) * events <= 2e7
        if small and k <= 8 * events and events**2 <= 4 * size and k <= size / 20:
            return Plan(self._by_study, k // 2, k / 8)
        if 2 * events <= k:
            return Plan(self._by_event, 4 * events, events)
        if self.subjects <= _MOST_SHUFFLED and events <= 8 * k:
            return Plan(functools.partial(self._by_numpy, "count"), k, (k + events) / 8)
        if self.subjects < _NUMPY_LIMIT:
            return Plan(functools.partial(self._by_numpy, "marginals"), k, k)
        return Plan(self._by_top_up, 2 * k, 6 * k)

    def _by_numpy(
        self, how: Literal["count", "marginals"], size: int, rng: np.random.Generator
    ) -> Batch:
        counts = rng.multivariate_hypergeometric(self.nobs, self.events, size, how)
        return Drawn(self.null, counts)

    def _by_study(self, size: int, rng: np.random.Generator) -> Batch:
        """Draw each study's count from a table of its conditional law."""
        if not self._laws:
            rests = self.subjects - self.nobs.cumsum()
            self._laws = [
                StudyLaw(int(n), int(rest), self.events)
                for n, rest in zip(self.nobs[:-1], rests[:-1], strict=True)
            ]
        counts = np.empty((len(self.nobs), size), np.int16)
        left = np.full(size, self.events, np.int32)
        for i, law in enumerate(self._laws):
            counts[i] = law.draw(left, rng)
            left -= counts[i]
        counts[-1] = left
        return Tabulated(self.null, counts)

    def _by_event(self, size: int, rng: np.random.Generator) -> Batch:
        """Pick the subjects that are events, redrawing any that was picked twice."""
        picks = np.sort(rng.integers(self.subjects, size=(size, self.events)))
        rows = np.arange(size)
        while (twice := picks[rows, 1:] == picks[rows, :-1]).any():
            row, column = np.nonzero(twice)
            picks[rows[row], column] = rng.integers(self.subjects, size=len(row))
            rows = rows[twice.any(axis=1)]
            picks[rows] = np.sort(picks[rows])
        study = self.nobs.cumsum().searchsorted(picks, side="right")
        return Sparse(self.null, study)

    def _by_top_up(self, size: int, rng: np.random.Generator) -> Batch:
        """Add or remove events at random until the total is right.

        Every step treats all subjects alike and only the total decides when to stop,
        so each set of subjects of the right size is equally likely.
        """
        counts = np.zeros((size, len(self.nobs)), np.int64)
        while (rows := np.flatnonzero(counts.sum(axis=1) != self.events)).size:
            have = counts[rows]
            short = self.events - have.sum(axis=1, keepdims=True)
            pool = np.where(short > 0, self.nobs - have, have)
            chance = np.abs(short) / pool.sum(axis=1, keepdims=True)
            counts[rows] += np.sign(short) * _binomial(pool, chance, rng)
        return Drawn(self.null, counts)


class WithReplacement:
    """The multinomial law: each event falls on a study with the chance of its share."""

    def __init__(self, null: Null, sizes: Array) -> None:
        self.null, self.shares = null, sizes / sizes.sum()

    def plan(self, size: int) -> Plan:
        """Return the cheapest way to draw this many tables."""
        k, events = self.null.k, self.null.total
        if 2 * events <= k:
            return Plan(self._by_event, 4 * events, events)
        return Plan(self._by_study, k, k / 2)

    def _by_event(self, size: int, rng: np.random.Generator) -> Batch:
        picks = np.sort(rng.random((size, self.null.total)))
        study = self.shares.cumsum()[:-1].searchsorted(picks, side="right")
        return Sparse(self.null, study)

    def _by_study(self, size: int, rng: np.random.Generator) -> Batch:
        events, tiny = self.null.total, self.shares < _TINY
        if events * _TINY < 1 or not tiny.any():
            return Drawn(self.null, rng.multinomial(events, self.shares, size))
        counts, rest = np.empty((size, self.null.k), np.int64), self.shares[~tiny]
        counts[:, tiny] = rng.poisson(events * self.shares[tiny], (size, tiny.sum()))
        left = events - counts[:, tiny].sum(axis=1)
        counts[:, ~tiny] = rng.multinomial(left, rest / rest.sum())
        return Drawn(self.null, counts)
