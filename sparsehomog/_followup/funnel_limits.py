"""The law of a study's count, for funnel limits: at one theta, or over a normal one."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from sparsehomog._families.family import Family
from sparsehomog._support.roots import bisect
from sparsehomog._support.types import Array

# Past this variance the normal law is the exact one to a pixel, and SciPy's binomial is
# slow or fails.
_NORMAL_FROM = 1e7
_NODES = 48
# Standard deviations past which a law has no mass that matters.
_FAR = 10
_LARGEST_COUNT = 2.0**52


def _cdf_at(family: Family, x: Array, theta: Array | float) -> Array:
    laws = family.at(theta)
    normal = laws.variance > _NORMAL_FROM
    z = (x + 0.5 - laws.mean) / np.sqrt(np.maximum(laws.variance, 1))
    return np.where(normal, special.ndtr(z), family.cdf(np.where(normal, -1, x), laws))


@dataclass(frozen=True)
class Spread:
    """Each study's theta is Normal(mean, tau**2). With tau = 0 they all share one."""

    mean: float
    tau: float = 0.0

    def cdf(self, family: Family, x: Array) -> Array:
        """Return P(count <= x) for each study."""
        if not self.tau:
            return _cdf_at(family, x, self.mean)
        found = np.where(x < 0, 0.0, 1.0)
        inside = (x >= 0) & (x < family.highest)
        found[inside] = self._averaged(family[inside], x[inside])
        return found

    def _averaged(self, family: Family, x: Array) -> Array:
        """Average P(count <= x) over theta.

        It falls from 1 to 0 around the theta that expects x, in a large study like a
        step. So the nodes cover that stretch alone, and all theta below it count as 1.
        """
        middle = family.link((x + 0.5) / family.size)
        reach = _FAR / np.sqrt(family.at(middle).variance)
        ends = (np.array([middle - reach, middle + reach]) - self.mean) / self.tau
        low, high = np.clip(ends, -_FAR, _FAR)
        nodes, weights = special.roots_legendre(_NODES)
        z = low + (high - low) * (nodes[:, None] + 1) / 2
        density = np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
        values = density * _cdf_at(family, x, self.mean + self.tau * z)
        return special.ndtr(low) + weights @ values * (high - low) / 2

    def tails(self, family: Family, count: Array) -> Array:
        """Return the smaller of P(X <= count) and P(X >= count), for each study."""
        return np.minimum(self.cdf(family, count), 1 - self.cdf(family, count - 1))

    def quantiles(self, family: Family, probability: float) -> Array:
        """Return each study's least count whose `cdf` reaches the probability."""
        top = family.at(self.mean + _FAR * self.tau)
        enough = np.ceil(top.mean + _FAR * np.sqrt(top.variance) + 4 * _FAR)
        enough = np.minimum(enough, np.minimum(family.highest, _LARGEST_COUNT))
        return bisect(
            lambda x, at: self.cdf(family[at], x) >= probability,
            np.full(len(family), -1.0),
            enough,
        )
