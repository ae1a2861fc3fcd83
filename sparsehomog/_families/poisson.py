"""Events in an exposure, such as person-time. theta is the log of the rate."""

from typing import Any, Self

import numpy as np
from scipy import special

from sparsehomog._families import logpmf, quantiles
from sparsehomog._families.family import Distributions, OneArmFamily, Unimodal
from sparsehomog._support.types import Array

# A share of the exposure below this could underflow once squared. An event in such a
# study is past the smallest p-value either way.
_LEAST_SHARE = 1e-140
# The events that a drawn table may expect, so that its total fits in an integer.
_MOST_DRAWN = 1e18


class Poisson(OneArmFamily):
    """b(x) = size**x / x!, where the size is the exposure."""

    whole_sizes = False

    @property
    def highest(self) -> Array:
        return np.full(self.size.shape, np.inf)

    def _distributions(self, theta: Any, common: Any) -> Distributions:
        mean = self.size * common
        return Distributions(self, theta, common, mean, mean)

    def neg_logpmf(self, x: Any, dists: Distributions) -> Array:
        return logpmf.poisson_neg_logpmf(x, dists.mean)

    def log_kernel(self, x: Any, dists: Distributions) -> Array:
        return -logpmf.poisson_half_deviance(x, dists.mean)

    def draw(self, theta: Array, rng: np.random.Generator) -> Array:
        return rng.poisson(np.minimum(self.at(theta).mean, _MOST_DRAWN / len(self)))

    def cdf(self, x: Any, dists: Distributions) -> Array:
        return np.where(x < 0, 0.0, special.gammaincc(x + 1, dists.mean))

    @staticmethod
    def _given_sum(size: Array, rest: Array, total: Array) -> Unimodal:
        """Write the binomial as two Poisson counts, so that no share is near 1."""
        shares = np.maximum(np.array([size, rest]) / (size + rest), _LEAST_SHARE**2)
        own, others = shares * np.maximum(total, 1)

        def log_weight(x: Any, row: Any) -> Array:
            neg_logpmf = logpmf.poisson_neg_logpmf
            return -neg_logpmf(x, own[row]) - neg_logpmf(total[row] - x, others[row])

        mode = np.minimum(np.floor((total + 1) * shares[0]), total)
        return Unimodal(log_weight, 0 * total, total, mode)

    def quick_tail(self, count: Array, dists: Distributions, side: int) -> Array | None:
        if count.max(initial=0) > quantiles.LARGEST_SHAPE:
            return None
        if side < 0:
            return self.cdf(count, dists)
        return special.gammainc(count, dists.mean)

    def intervals(self, count: Array, alpha: float) -> tuple[Array, Array]:
        """Return Garwood's intervals."""
        low = quantiles.gamma(count, alpha / 2)
        high = quantiles.gamma(count + 1, alpha / 2, upper=True)
        return low / self.size, high / self.size

    def standard(self, total: int) -> tuple[Self, int]:
        """Take the largest exposure as the unit."""
        shares = np.maximum(self.size / self.size.max(), _LEAST_SHARE)
        return type(self)(shares), 1
