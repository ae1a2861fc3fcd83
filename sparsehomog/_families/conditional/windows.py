"""Windows: ranges that a count leaves with probability under exp(-depth) a side."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from sparsehomog._families.logpmf import half_deviance, poisson_half_deviance
from sparsehomog._support.roots import bisect
from sparsehomog._support.types import Array

Window: TypeAlias = tuple[Array, Array]


def _furthest(
    exponent: Callable[[Array, Array], Array], mean: Array, ends: Window, depth: float
) -> Window:
    """Return the whole numbers furthest from the mean with an exponent below depth."""
    inside = np.clip([np.floor(mean), np.ceil(mean)], *ends).ravel()
    outside = np.concatenate([ends[0] - 1.0, ends[1] + 1.0])
    found = bisect(lambda x, at: exponent(x, at % len(mean)) < depth, outside, inside)
    low, high = found.astype(np.int64).reshape(2, -1)
    return low, high


def binomial_window(draws: Array | int, chance: Array | float, depth: float) -> Window:
    """Return the window of a binomial count, from Chernoff's bound.

    By Hoeffding (1963, Theorem 4) it holds for draws without replacement as well.
    """
    n, p = np.broadcast_arrays(draws, np.minimum(chance, 1 - 2**-53))
    return _furthest(
        lambda x, i: half_deviance(x, n[i], p[i]), n * p, (0 * n, n), depth
    )


def bennett_window(
    mean: Array, variances: list[Array], ends: Window, depth: float
) -> Window:
    """Return the window of a sum of independent 0/1 variables, from Bennett's bound.

    A count of any of the families is such a sum, or a limit of them. With two
    variances, the bound is on two independent sums straying equally far at once.
    """
    positive = [np.maximum(variance, 1e-200) for variance in variances]

    def exponent(x: Array, i: Array) -> Array:
        distance = np.abs(x - mean[i])
        return np.sum(
            [poisson_half_deviance(v[i] + distance, v[i]) for v in positive], 0
        )

    # Bernstein's weaker bound has a closed form, and makes infinite ends finite.
    reach = np.ceil(depth + np.sqrt(2 * depth * positive[0]))
    low = np.maximum(ends[0], np.floor(mean) - reach)
    high = np.minimum(ends[1], np.ceil(mean) + reach)
    return _furthest(exponent, mean, (low, high), depth)
