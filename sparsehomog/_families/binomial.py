"""Events among a fixed number of subjects. theta is the logit of the proportion."""

from typing import Any, Self

import numpy as np
from scipy import special

from sparsehomog._families import logpmf, quantiles
from sparsehomog._families.family import Family, Laws, Urn
from sparsehomog._support.types import Array


class Binomial(Family):
    """b(x) = C(nobs, x)."""

    def __init__(self, nobs: Array) -> None:
        self.nobs = np.asarray(nobs, float)

    @property
    def parameters(self) -> tuple[Array, ...]:
        return (self.nobs,)

    @property
    def size(self) -> Array:
        return self.nobs

    @property
    def lowest(self) -> Array:
        return np.zeros(self.nobs.shape)

    @property
    def highest(self) -> Array:
        return self.nobs

    @property
    def urn(self) -> Urn:
        return Urn(self.nobs.astype(np.int64), replace=False)

    @staticmethod
    def link(value: Any) -> Any:
        return special.logit(value)

    @staticmethod
    def inverse(theta: Any) -> Any:
        return special.expit(theta)

    def _laws(self, theta: Any, common: Any) -> Laws:
        mean = self.nobs * common
        return Laws(self, theta, common, mean, mean * special.expit(-theta))

    def surprisal(self, x: Any, laws: Laws) -> Array:
        return logpmf.surprisal(x, self.nobs, laws.common, special.expit(-laws.theta))

    def log_kernel(self, x: Any, laws: Laws) -> Array:
        others = special.expit(-laws.theta)
        return -logpmf.half_deviance(x, self.nobs, laws.common, others)

    def draw(self, theta: Array, rng: np.random.Generator) -> Array:
        """Draw the rarer outcome, whose chance does not round to 1."""
        nobs = self.nobs.astype(np.int64)
        rarer = rng.binomial(nobs, special.expit(-np.abs(theta)))
        return np.where(theta > 0, nobs - rarer, rarer)

    def cdf(self, x: Any, laws: Laws) -> Array:
        from scipy import stats

        return stats.binom.cdf(x, self.nobs, laws.common)

    def total_probability(self, total: int, laws: Laws) -> float:
        everyone = Binomial(self.nobs.sum())
        return float(np.exp(-everyone.surprisal(float(total), laws)))

    def pooled(self, total: float) -> float:
        return float(total / self.nobs.sum())

    def pooled_interval(self, total: int, alpha: float) -> tuple[float, float]:
        everyone = Binomial(self.nobs.sum(keepdims=True))
        low, high = everyone.intervals(np.array([total]), alpha)
        return low.item(), high.item()

    def estimates(self, count: Array) -> Array:
        return count / self.nobs

    def intervals(self, count: Array, alpha: float) -> tuple[Array, Array]:
        """Return the intervals of Clopper and Pearson."""
        others = self.nobs - count
        low = quantiles.beta(count, others + 1, alpha / 2)
        return low, quantiles.beta(count + 1, others, alpha / 2, upper=True)

    def standard(self, total: int) -> tuple[Self, int]:
        """Count the rarer of the two outcomes."""
        return self, -1 if 2 * total > self.nobs.sum() else 1
