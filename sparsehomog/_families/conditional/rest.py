"""For each study in turn, the total count of all the other studies."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev, polynomial

from sparsehomog._families.conditional.convolution import Pmf
from sparsehomog._families.family import Family, Laws, of_others
from sparsehomog._support.types import Array

# The variance is interpolated over this much of theta on each side, to about 1e-8.
_REACH = 0.5
_SHIFTS = _REACH * chebyshev.chebpts1(7)
# Laws are kept with this peak, so that products 1e-600 times as large stay floats.
_PEAK, _NEGLIGIBLE = 1e150, 1e-150


def _rescaled(weights: Array) -> Array:
    return weights * (_PEAK / weights.max())


def sums_in_pairs(laws: list[Pmf]) -> tuple[list[Pmf], list[int]]:
    """Add laws in pairs, and the pairs in pairs. The last node is the law of the total.

    Each node has its own scale, and keeps its tails down to 1e-300 of its peak.
    """
    nodes = [Pmf(law.low, _rescaled(law.weights)) for law in laws]
    # Node k + j is the sum of nodes 2j and 2j + 1, less `cut[j]` counts at its start.
    k, cut = len(laws), []
    for j in range(k - 1):
        one, other = nodes[2 * j : 2 * j + 2]
        weights = _rescaled(np.convolve(one.weights, other.weights))
        first, last = (weights > _NEGLIGIBLE).nonzero()[0][[0, -1]].tolist()
        nodes.append(Pmf(one.low + other.low + first, weights[first : last + 1]))
        cut.append(first)
    return nodes, cut


def chances_of_rest(laws: list[Pmf], total: int) -> list[Array]:
    """Return how likely the others are to make up `total`, for each count of each law.

    Each array has its own scale. The laws are added in pairs, and the pairs in pairs.
    On the way back down, the rest of a member is its partner and the rest of the pair.
    All sums are of positive numbers, so a small chance keeps its relative accuracy.
    """
    k, (nodes, cut) = len(laws), sums_in_pairs(laws)
    root = nodes[-1]
    chances = {2 * k - 2: _PEAK * (np.arange(root.low, root.high + 1) == total)}
    for j in reversed(range(k - 1)):
        one, other = nodes[2 * j : 2 * j + 2]
        pair, kept = np.zeros(len(one.weights) + len(other.weights) - 1), chances[k + j]
        pair[cut[j] : cut[j] + len(kept)] = kept
        chances[2 * j] = _rescaled(np.correlate(pair, other.weights))
        chances[2 * j + 1] = _rescaled(np.correlate(pair, one.weights))
    return [chances[i] for i in range(k)]


class Cumulants:
    """The rest's cumulant function about its mean, as a polynomial for each study.

    Its second derivative is the variance at theta + shift, which is interpolated.
    `of_part` adds up a value per study over the rest, or over other parts instead.
    """

    def __init__(
        self, laws: Laws, of_part: Callable[[Array], Array] = of_others
    ) -> None:
        variances = [
            laws.family.at(laws.theta + shift).variance if shift else laws.variance
            for shift in _SHIFTS.round(12)
        ]
        rest = of_part(np.array(variances))
        self._variance = polynomial.polyfit(_SHIFTS, rest, len(_SHIFTS) - 1)
        self._mean = polynomial.polyint(self._variance)
        self._cumulant = polynomial.polyint(self._mean)

    def shift(self, excess: Array, study: Any, steps: int) -> Array:
        """Return the change of theta that adds `excess` to the mean, within reach."""
        mean, variance = self._mean[:, study], self._variance[:, study]
        shift = np.clip(excess / variance[0], -_REACH, _REACH)
        for _ in range(steps):
            step = (excess - _value(mean, shift)) / _value(variance, shift)
            shift = np.clip(shift + step, -_REACH, _REACH)
        return shift

    def log_chance(self, excess: Array, study: Any) -> Array:
        """Return the saddlepoint approximation to log P(excess), plus a constant."""
        # The exponent is stationary in the shift, so a rough one will do.
        shift = self.shift(excess, study, steps=2)
        exponent = _value(self._cumulant[:, study], shift) - shift * excess
        return exponent - np.log(_value(self._variance[:, study], shift)) / 2


def _value(coefficients: Array, at: Array) -> Array:
    return polynomial.polyval(at, coefficients, tensor=False)


def pooled_without(family: Family, count: Array) -> Array:
    """Return the pooled estimate of all studies but each one; all are informative."""
    excess = of_others(count - family.lowest)
    room = of_others(family.highest - family.lowest)
    pooled = np.select([room == 0, excess == 0], [np.nan, 0.0], np.inf)
    if not len(inside := np.flatnonzero((excess > 0) & (excess < room))):
        return pooled
    laws = family.fitted(count.sum())
    shift = Cumulants(laws).shift((laws.mean - count)[inside], inside, steps=5)
    pooled[inside] = family.inverse(laws.theta + shift)
    # The few studies that move the estimate further are left out one at a time.
    for i in inside[np.abs(shift) == _REACH]:
        others = np.arange(len(count)) != i
        pooled[i] = family[others].pooled(count[others].sum())
    return pooled
