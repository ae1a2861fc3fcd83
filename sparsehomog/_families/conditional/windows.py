"""Windows: ranges that a count leaves with probability under exp(-depth) a side."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from sparsehomog._families.logpmf import half_deviance, poisson_half_deviance
from sparsehomog._support.types import Array

Window: TypeAlias = tuple[Array, Array]


def _bisect(
    exponent: Callable[[Array], Array], mean: Array, ends: Window, depth: float
) -> Window:
    """Return the whole numbers furthest from the mean with an exponent below depth."""
    inside = np.clip([np.floor(mean), np.ceil(mean)], *ends)
    outside = np.array([ends[0] - 1.0, ends[1] + 1.0])
    while (open_ := np.abs(outside - inside) > 1).any():
        middle = np.where(open_, np.floor((inside + outside) / 2), inside)
        likely = exponent(middle) < depth
        inside = np.where(likely, middle, inside)
        outside = np.where(likely | ~open_, outside, middle)
    return inside[0].astype(np.int64), inside[1].astype(np.int64)


def binomial_window(draws: Array | int, chance: Array | float, depth: float) -> Window:
    """Return the window of a binomial count, from Chernoff's bound.

    By Hoeffding (1963, Theorem 4) it holds for draws without replacement as well.
    """
    n, p = np.broadcast_arrays(draws, np.minimum(chance, 1 - 2**-53))
    return _bisect(lambda x: half_deviance(x, n, p), n * p, (0 * n, n), depth)


def bennett_window(
    mean: Array, variances: list[Array], ends: Window, depth: float
) -> Window:
    """Return the window of a sum of independent 0/1 variables, from Bennett's bound.

    A count of any of the families is such a sum, or a limit of them. With two
    variances, the bound is on two independent sums straying equally far at once.
    """
    positive = [np.maximum(variance, 1e-200) for variance in variances]

    def exponent(x: Array) -> Array:
        return np.sum(
            [poisson_half_deviance(v + abs(x - mean), v) for v in positive], 0
        )

    # Bernstein's weaker bound has a closed form, and makes infinite ends finite.
    reach = np.ceil(depth + np.sqrt(2 * depth * positive[0]))
    low = np.maximum(ends[0], np.floor(mean) - reach)
    high = np.minimum(ends[1], np.ceil(mean) + reach)
    return _bisect(exponent, mean, (low, high), depth)
