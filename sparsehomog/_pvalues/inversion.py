"""Bracket small tails by inverting a characteristic function.

Tilt the distributions by exp(s T), where T is the sum of scores, so that extreme tables
are common. The tail from t is then a known factor times the tilted mean of

    f(T - t),  where f(y) = exp(-s y) for y >= 0, and 0 before.

Graham and Vaaler (1981, Trans Amer Math Soc 265:283) give the closest functions below
and above f that have no high frequencies. Their means take only the first n values of
the characteristic function, and they bracket the tail ever more closely as n grows. The
upper one is 1 at y = 0, so it counts ties in full. The lower one is 0 there, so a large
tie keeps the bracket open, and the caller turns to a route that resolves it.

For independent studies, E exp(i u scores + i a excesses) is a product over studies.
Averaging it over M evenly spaced angles a cancels every table but those whose total is
off by a multiple of M. With M several standard deviations, only the right total counts;
and what the others add can only raise an upper bound.
"""

import itertools
from typing import NamedTuple

import numpy as np

from sparsehomog._families.null import Null, Score
from sparsehomog._pvalues.scores import LEFT_OUT, Terms, Tilted
from sparsehomog._support.types import Array

_MOST_ANGLES = 256
# The last angle, times the standard deviation of the total without the study that
# varies most; and the same for the coarser average that checks the result.
_REACH, _CHECK_REACH = 17.5, 12.0
# Leaving out angles would split ties, which are small only among this many tables.
_SMOOTH_FROM = 300
# So many frequencies by so many counts stay in the processor's cache.
_FREQUENCIES_AT_ONCE, _COUNTS_AT_ONCE = 256, 256

# A bracket is good enough when its ends are this close, or when it lies below DEEPEST.
CLOSE, DEEPEST = 1.25, 1e-10
_FREQUENCIES = (256, 384, 512, 1024, 2048, 4096)
# In complex multiply-adds: a few seconds.
_MOST_WORK = 1e10
# Evenly spaced frequencies make f periodic, so sums a period away from t leak in. The
# period and the tilt are set so that they are damped by exp(-28) from below, and by
# exp(-8) from above.
_DAMPING_BELOW, _DAMPING_ABOVE = 28.0, 8.0
_ROUNDING = 1e-15
_ROWS = 256


class Angles(NamedTuple):
    """Evenly spaced angles from `first`, by their weights in the average.

    `weights` has a row per angle. Any second column is for a coarser average.
    """

    first: float
    step: float
    weights: Array


def choose_angles(terms: Terms, totals: int) -> Angles | None:
    """Return the angles that tell so many totals apart, unless they are too many.

    The distribution of a large total is smooth, so all but a few dozen angles add next
    to nothing. Those near 0 must keep their full weight. Any less would blur the total,
    and a score that leans on one dominant study would take the blur for a signal.
    """
    step = 2 * np.pi / totals
    if totals <= _MOST_ANGLES and not terms.thinned:
        return Angles(0.0, step, np.full((totals, 1), 1 / totals))
    variances = np.sort(terms.null.dists.variance)[:-1]
    if np.log1p(variances).sum() / 2 < np.log(_SMOOTH_FROM):
        return None
    ends = np.array([_REACH, _CHECK_REACH]) / np.sqrt(variances.sum())
    reach = min(int(ends[0] / step), (totals - 1) // 2)
    angles = step * np.arange(-reach, reach + 1)
    # The weights fall smoothly to 0 over the outer half of the angles.
    outer = np.clip(2 * np.abs(angles)[:, None] / ends - 1, 0, 1)
    return Angles(angles[0], step, np.cos(np.pi / 2 * outer) ** 2 / totals)


def _waves(values: Array, first: float, step: float, number: int) -> Array:
    """Return exp(i f values), with a row for each f = first, first + step, ...

    Each pass doubles the rows by one multiplication, which is far cheaper than exp.
    """
    waves = np.empty((number, len(values)), complex)
    waves[0], ratio, done = np.exp(1j * first * values), np.exp(1j * step * values), 1
    while done < number:
        more = min(done, number - done)
        np.multiply(waves[:more], ratio, out=waves[done : done + more])
        ratio, done = ratio * ratio, done + more
    return waves


class Transform:
    """Its values at the multiples of 2 pi / `period`, computed when asked for."""

    def __init__(
        self, terms: Terms, weights: Array, period: float, angles: Angles
    ) -> None:
        self._terms, self._weights, self._angles = terms, weights, angles
        self._step = 2 * np.pi / period
        self._values = np.zeros((0, angles.weights.shape[1]), complex)

    @property
    def cost(self) -> float:
        """The work that one frequency takes, in complex multiply-adds."""
        products = 10 * len(self._terms.runs.starts)
        return len(self._angles.weights) * (len(self._weights) + products)

    def values(self, number: int) -> Array:
        """Return the first so many, with a column for each average."""
        while (done := len(self._values)) < number:
            block = self._block(done, min(number - done, _FREQUENCIES_AT_ONCE))
            self._values = np.concatenate([self._values, block])
        return self._values[:number]

    def _block(self, done: int, number: int) -> Array:
        terms, (first, step, average) = self._terms, self._angles
        starts, repeats = terms.runs.starts, terms.null.repeats.tolist()
        edges = [*starts.tolist(), len(self._weights)]
        breaks = np.unique(starts // _COUNTS_AT_ONCE, return_index=True)[1].tolist()
        product = np.ones((number, len(average)), complex)
        for begin, end in itertools.pairwise([*breaks, len(starts)]):
            part = slice(edges[begin], edges[end])
            by_score = _waves(terms.scores[part], done * self._step, self._step, number)
            by_count = _waves(terms.excess[part], first, step, len(average))
            by_count *= self._weights[part]
            for run in range(begin, end):
                own = slice(edges[run] - part.start, edges[run + 1] - part.start)
                study = by_score[:, own] @ by_count[:, own].T
                product *= study if repeats[run] == 1 else study ** repeats[run]
        return product @ average


def settled(lower: Array, upper: Array) -> Array:
    """Tell which brackets are good enough."""
    return (upper <= CLOSE * lower) | (upper < DEEPEST)


@np.errstate(under="ignore")
def brackets(null: Null, score: Score, cutoffs: Array) -> Array:
    """Return lower and upper bounds on P(sum of scores >= cutoff), as two rows.

    Thresholds about equally far above the mean share a tilt and a transform. The bands
    are fixed beforehand, so no bracket depends on which others were asked for.
    """
    terms = Terms.of(null, score)
    thresholds = cutoffs - terms.offset
    mean = terms.tilted(np.zeros(2)).mean[0]
    bounds = np.array([np.zeros(len(cutoffs)), np.ones(len(cutoffs))])
    above = np.flatnonzero((thresholds > mean) & (mean > 0))
    bands = np.floor(2 * np.log2(thresholds[above] - mean))
    for band in np.unique(bands):
        rows = above[bands == band]
        low, high = mean + 2 ** (np.array([band, band + 1]) / 2)
        bounds[:, rows] = _band(terms, low, high, thresholds[rows])
    return np.clip(bounds, 0, 1)


def _band(terms: Terms, low: float, high: float, thresholds: Array) -> Array:
    """Bracket the tails from thresholds between `low` and `high`."""
    unit = terms.unit()
    # Uncapped, one rare count with a huge score would take over the tilted
    # distribution.
    cap = 1.1 * high if unit is None else unit * np.ceil(high / unit)
    terms = terms.capped(cap)
    best = terms.saddlepoint(low)
    chernoff = np.exp(best.exponent(thresholds)) / terms.null.total_probability
    bounds = np.array([0 * chernoff, chernoff + LEFT_OUT])
    waiting = np.flatnonzero(~settled(*bounds))
    if best.tilt[0] <= 0 or not len(waiting):
        return bounds
    inversion = _Inversion(terms, best, unit)
    for number in inversion.affordable():
        for rows in np.split(waiting, range(_ROWS, len(waiting), _ROWS)):
            lower, upper = inversion.bracket(thresholds[rows], number)
            bounds[:, rows] = lower, np.minimum(upper, bounds[1, rows])
        waiting = np.flatnonzero(~settled(*bounds))
        if not len(waiting):
            break
    return bounds


def envelope(decay: float, number: int) -> tuple[Array, Array]:
    """Return the Fourier coefficients of the functions below and above f.

    They touch f at `number` evenly spaced points of a period, between which f falls by
    the factor exp(-decay).
    """
    v = np.arange(number) / number
    series = 1 / np.expm1(decay + 2j * np.pi * v)
    below = (1 - v) * series - decay / (2j * np.pi) * (series - series[0])
    # Each positive frequency stands for its negative too.
    weight = np.where(v > 0, 2, 1) / number
    return weight * below, weight * (below + 1 - v)


class _Inversion:
    """One tilted transform, and the brackets that it gives."""

    def __init__(self, terms: Terms, best: Tilted, unit: float | None) -> None:
        self._null = terms.null
        self._period = (_DAMPING_BELOW + _DAMPING_ABOVE) / best.tilt[0]
        # On a lattice, a frequency per point of it gives the tail itself, ties and all.
        self._unit = unit if unit and self._period / unit < _FREQUENCIES[-1] else None
        if self._unit:
            self._period = self._unit * np.ceil(self._period / self._unit)
        self._law = terms.tilted(best.tilt - [_DAMPING_ABOVE / self._period, 0])
        # The lesser tilt moves the mean total, and the angles must span that too.
        drift = min(2 * abs(self._law.mean[1]), self._null.total)
        totals = int(5 * np.sqrt(best.covariance[1, 1]) + drift) + 2
        angles, weights = choose_angles(terms, totals), self._law.weights
        self._transform = angles and Transform(terms, weights, self._period, angles)

    def affordable(self) -> list[int]:
        """Return the numbers of frequencies to try in turn."""
        if not self._transform:
            return []
        numbers = [round(self._period / self._unit)] if self._unit else _FREQUENCIES
        return [n for n in numbers if n * self._transform.cost <= _MOST_WORK]

    def bracket(self, thresholds: Array, number: int) -> tuple[Array, Array]:
        """Return bounds on the tails, from this many frequencies."""
        assert self._transform
        if self._unit:
            thresholds = self._unit * np.ceil(thresholds / self._unit - 1e-7)
        below, above = envelope(self._law.tilt[0] * self._period / number, number)
        turns = np.outer(thresholds / self._period, np.arange(number))
        waves, values = np.exp(-2j * np.pi * turns), self._transform.values(number)
        upper, lower = (
            np.einsum("tf,fa->at", waves, values * side[:, None]).real
            for side in (above, above if self._unit else below)
        )
        # What a coarser average of the angles changes is the measure of their error.
        upper = upper[0] + np.ptp(upper, axis=0)
        lower = lower[0] - np.ptp(lower, axis=0)
        factor = np.exp(self._law.exponent(thresholds)) / self._null.total_probability
        error = _ROUNDING * (self._null.k + number) * abs(values[0, 0])
        leak = np.exp(-_DAMPING_BELOW)
        return factor * (lower - error) - leak, factor * (upper + error) + LEFT_OUT
