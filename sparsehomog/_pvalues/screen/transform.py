"""The characteristic function of the sum of scores, over the tables with the total.

For independent studies, E exp(i u scores + i a excesses) is a product over studies.
Averaging it over M evenly spaced angles a cancels every table but those whose total is
off by a multiple of M. With M several standard deviations, only the right total counts;
and what the others add can only raise an upper bound.
"""

import itertools
from typing import NamedTuple

import numpy as np

from sparsehomog._pvalues.screen.scores import Terms
from sparsehomog._support.types import Array

_MOST_ANGLES = 256
# The last angle, times the standard deviation of the total without the study that
# varies most; and the same for the coarser average that checks the result.
_REACH, _CHECK_REACH = 17.5, 12.0
# Leaving out angles would split ties, which are small only among this many tables.
_SMOOTH_FROM = 300
# So many frequencies by so many counts stay in the processor's cache.
_FREQUENCIES_AT_ONCE, _COUNTS_AT_ONCE = 256, 256


class Angles(NamedTuple):
    """Evenly spaced angles from `first`, by their weights in the average.

    `weights` has a row per angle. Any second column is for a coarser average.
    """

    first: float
    step: float
    weights: Array


def choose_angles(terms: Terms, totals: int) -> Angles | None:
    """Return the angles that tell so many totals apart, unless they are too many.

    The law of a large total is smooth, so all but a few dozen angles add next to
    nothing. Those near 0 must keep their full weight. Any less would blur the total,
    and a score that leans on one dominant study would take the blur for a signal.
    """
    step = 2 * np.pi / totals
    if totals <= _MOST_ANGLES and not terms.thinned:
        return Angles(0.0, step, np.full((totals, 1), 1 / totals))
    variances = np.sort(terms.null.laws.variance)[:-1]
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
