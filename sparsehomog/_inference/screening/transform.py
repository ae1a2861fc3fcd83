"""The characteristic function of the sum of scores, over the tables with the total.

For independent studies, E exp(i u scores + i a excesses) is a product over studies.
Averaging it over M evenly spaced angles a cancels every table but those whose total is
off by a multiple of M. With M several standard deviations, only the right total counts;
and what the others add can only raise an upper bound.
"""

import itertools
from typing import NamedTuple

import numpy as np

from sparsehomog._inference.screening.terms import Terms
from sparsehomog._typing import Array

_MOST_ANGLES = 256
# In standard deviations of the total, without the study that varies most.
_BLUR = 0.2
# Blurring would split ties, which are small only among this many typical tables.
_SMOOTH_FROM = 300
# So many frequencies by so many counts stay in the processor's cache.
_FREQUENCIES, _COUNTS = 256, 256


class Angles(NamedTuple):
    """Evenly spaced angles from `first`, by their weights in the average."""

    first: float
    step: float
    weights: Array


def choose_angles(terms: Terms, totals: int) -> Angles | None:
    """Return the angles that tell so many totals apart, unless they are too many.

    A large total is matched only to within a narrow normal blur. That takes a few dozen
    angles however large it is, and moves a tilted tail by a percent or two.
    """
    step = 2 * np.pi / totals
    if totals <= _MOST_ANGLES and not terms.thinned:
        return Angles(0.0, step, np.full(totals, 1 / totals))
    variances = np.sort(terms.null.laws.variance)[:-1]
    if np.log1p(variances).sum() / 2 < np.log(_SMOOTH_FROM):
        return None
    blur = _BLUR * np.sqrt(variances.sum())
    reach = min(int(3.5 / blur / step) + 1, totals // 2)
    weights = np.exp(-((blur * step * np.arange(-reach, reach + 1)) ** 2) / 2) / totals
    # Make up for the blur's lowering of the peak of the total's law.
    return Angles(-reach * step, step, weights * np.hypot(1, _BLUR))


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
        self._values = np.zeros(0, complex)

    @property
    def cost(self) -> float:
        """The work that one frequency takes, in complex multiply-adds."""
        products = 10 * len(self._terms.runs.starts)
        return len(self._angles.weights) * (len(self._weights) + products)

    def values(self, number: int) -> Array:
        """Return the first so many."""
        while (done := len(self._values)) < number:
            block = self._block(done, min(number - done, _FREQUENCIES))
            self._values = np.append(self._values, block)
        return self._values[:number]

    def _block(self, done: int, number: int) -> Array:
        terms, (first, step, average) = self._terms, self._angles
        starts, repeats = terms.runs.starts, terms.null.repeats.tolist()
        edges = [*starts.tolist(), len(self._weights)]
        breaks = np.unique(starts // _COUNTS, return_index=True)[1].tolist()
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
