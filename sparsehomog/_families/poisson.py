"""Events in an exposure, such as person-time. theta is the log of the rate."""

from typing import Any, Self

import numpy as np
from scipy import special

from sparsehomog._families import logpmf, quantiles
from sparsehomog._families.family import Family, Laws, Urn
from sparsehomog._support.types import Array

# A share of the exposure below this could underflow once squared. An event in such a
# study is past the smallest p-value either way.
_LEAST_SHARE = 1e-140
# The events that a drawn table may expect, so that its total fits in an integer.
_MOST_DRAWN = 1e18


class Poisson(Family):
    """b(x) = exposure**x / x!."""

    def __init__(self, exposure: Array) -> None:
        self.exposure = np.asarray(exposure, float)

    @property
    def parameters(self) -> tuple[Array, ...]:
        return (self.exposure,)

    @property
    def size(self) -> Array:
        return self.exposure

    @property
    def lowest(self) -> Array:
        return np.zeros(self.exposure.shape)

    @property
    def highest(self) -> Array:
        return np.full(self.exposure.shape, np.inf)

    @property
    def urn(self) -> Urn:
        return Urn(self.exposure, replace=True)

    def _laws(self, theta: Any, common: Any) -> Laws:
        mean = self.exposure * common
        return Laws(self, theta, common, mean, mean)

    def surprisal(self, x: Any, laws: Laws) -> Array:
        return logpmf.poisson_surprisal(x, laws.mean)

    def log_kernel(self, x: Any, laws: Laws) -> Array:
        return -logpmf.poisson_half_deviance(x, laws.mean)

    def draw(self, theta: Array, rng: np.random.Generator) -> Array:
        return rng.poisson(np.minimum(self.at(theta).mean, _MOST_DRAWN / len(self)))

    def cdf(self, x: Any, laws: Laws) -> Array:
        return np.where(x < 0, 0.0, special.gammaincc(x + 1, laws.mean))

    def total_probability(self, total: int, laws: Laws) -> float:
        return float(np.exp(-logpmf.poisson_surprisal(float(total), laws.mean.sum())))

    def pooled(self, total: float) -> float:
        return float(total / self.exposure.sum())

    def pooled_interval(self, total: int, alpha: float) -> tuple[float, float]:
        everyone = Poisson(self.exposure.sum(keepdims=True))
        low, high = everyone.intervals(np.array([total]), alpha)
        return low.item(), high.item()

    def estimates(self, count: Array) -> Array:
        return count / self.exposure

    def intervals(self, count: Array, alpha: float) -> tuple[Array, Array]:
        """Return Garwood's intervals."""
        low = quantiles.gamma(count, alpha / 2)
        high = quantiles.gamma(count + 1, alpha / 2, upper=True)
        return low / self.exposure, high / self.exposure

    def standard(self, total: int) -> tuple[Self, int]:
        """Take the largest exposure as the unit."""
        shares = np.maximum(self.exposure / self.exposure.max(), _LEAST_SHARE)
        return type(self)(shares), 1
