"""Draw tables whose events are draws from an urn."""

import functools
from typing import Any, Literal

import numpy as np

from sparsehomog._families.conditional.null import Null
from sparsehomog._pvalues.montecarlo.draws import Drawn, Plan
from sparsehomog._statistics.batches import Batch, Sparse, Tabulated
from sparsehomog._support.types import Array

_BINS = 256
# u is a whole number below _ONE, so that u + left * _ONE is exact.
_ONE = 2**52
_BIN_WIDTH = _ONE // _BINS
_UNSETTLED = -1

_NUMPY_LIMIT = 10**9
# NumPy's "count" method holds a number per subject.
_MOST_SHUFFLED = 5_000_000
_MOST_TABULATED = 500
# NumPy's binomial rounds 1 - p, which distorts a smaller p more than Poisson does.
_TINY = 1e-8


def _log_choose(n: int, most: int) -> Array:
    """Return log C(n, 0..most); summing ratios keeps it accurate for any n."""
    j = np.arange(min(n, most))
    logs = np.full(most + 1, -np.inf)
    logs[: len(j) + 1] = np.append(0.0, np.log((n - j) / (j + 1)).cumsum())
    return logs


def _distribution_functions(size: int, rest: int, events: int) -> Array:
    """Return P(count <= x), with a row for each number of events left."""
    left = np.arange(min(events, size + rest) + 1)[:, None]
    x = np.arange(min(events, size) + 1)
    others = np.where(x <= left, _log_choose(rest, events)[left - x], -np.inf)
    logs = _log_choose(size, events)[x] + others
    cdf = np.exp(logs - logs.max(axis=1, keepdims=True)).cumsum(axis=1)
    return cdf / cdf[:, -1:]


def _random_bytes(size: int, rng: np.random.Generator) -> Array:
    words = rng.integers(2**64, size=-(-size // 8), dtype=np.uint64)
    return words.astype("<u8", copy=False).view(np.uint8)[:size]


class StudyLaw:
    """One study's count, given the events left for it and the studies after it.

    It is drawn from a table of its law, with about one random byte a draw. Inversion
    turns a uniform u into the first count whose distribution function passes u. Cut the
    range of u into 256 bins, and most bins lie within one count's stretch. For a
    distribution function of (0.7, 0.95, 1), bins 0 to 178 give 0, 180 to 242 give 1,
    and 244 to 255 give 2. Only in bins 179 and 243 are more digits of u drawn. That is
    several times as fast as NumPy's hypergeometric, and as exact.
    """

    def __init__(self, size: int, rest: int, events: int) -> None:
        cdf = _distribution_functions(size, rest, events)
        rows, self._width = cdf.shape
        # Row r runs from r * _ONE to (r + 1) * _ONE, so one sorted array holds all.
        offsets = np.arange(rows)[:, None] * _ONE
        self._steps = ((cdf * _ONE).astype(np.int64) + offsets).ravel()
        bin_of_step, within = np.divmod(self._steps, _BIN_WIDTH)
        counts = np.tile(np.arange(self._width, dtype=np.int16), rows)
        self._count_in_bin = np.repeat(counts, np.diff(bin_of_step, prepend=0))
        self._count_in_bin[bin_of_step[within > 0]] = _UNSETTLED

    def draw(self, left: Array, rng: np.random.Generator) -> Array:
        """Return a count for each number of events left."""
        bins = left * _BINS
        bins += _random_bytes(len(left), rng)
        counts = self._count_in_bin.take(bins)
        unsettled = np.flatnonzero(counts == _UNSETTLED)
        u = bins[unsettled].astype(np.int64) * _BIN_WIDTH
        u += rng.integers(_BIN_WIDTH, size=len(u))
        counts[unsettled] = self._steps.searchsorted(u, side="right") % self._width
        return counts


def _binomial(n: Array, p: Array, rng: np.random.Generator) -> Array:
    tiny = p < _TINY
    draws = rng.binomial(n, np.where(tiny, 0, p))
    draws[tiny] = np.minimum(rng.poisson(n[tiny] * p[tiny]), n[tiny])
    return draws


def top_up(
    counts: Array, nobs: Array, total: int, risk: Any, rng: np.random.Generator
) -> None:
    """Add or remove events at random, in place, until every table has this total.

    A subject gains an event with a chance in proportion to its `risk`, or loses one in
    proportion to 1 - risk. With one risk for all, every step treats all subjects alike
    and only the total decides when to stop, so each set of subjects is equally likely.
    With several, to first order all log odds shift alike, which leaves the law given
    the total as it is.
    """
    while (rows := np.flatnonzero(counts.sum(axis=1) != total)).size:
        have = counts[rows]
        short = total - have.sum(axis=1, keepdims=True)
        pool = np.where(short > 0, nobs - have, have)
        weight = np.where(short > 0, risk, 1 - risk)
        rate = np.abs(short) / (pool * weight).sum(axis=1, keepdims=True)
        chance = np.broadcast_to(np.minimum(weight * rate, 1), pool.shape)
        counts[rows] += np.sign(short) * _binomial(pool, chance, rng)


class WithoutReplacement:
    """The multivariate hypergeometric law: the events fall on distinct subjects."""

    def __init__(self, null: Null) -> None:
        self.null, self.nobs = null, null.family.size.astype(np.int64)
        self.events, self.subjects = null.total, int(self.nobs.sum())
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
        counts = np.zeros((size, len(self.nobs)), np.int64)
        top_up(counts, self.nobs, self.events, 0.5, rng)
        return Drawn(self.null, counts)


class WithReplacement:
    """The multinomial law: each event falls on a study with the chance of its share."""

    def __init__(self, null: Null) -> None:
        self.null, self.shares = null, null.family.size / null.family.size.sum()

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
