"""The limits of a funnel plot: of a count at one theta, or over a normal one."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from sparsehomog._families.family import Family
from sparsehomog._followup.sample import Sample
from sparsehomog._plots.funnel import Funnel
from sparsehomog._support.roots import bisect
from sparsehomog._support.types import Array

# Past this variance the normal law is the exact one to a pixel, and SciPy's binomial is
# slow or fails.
_NORMAL_FROM = 1e7
_NODES = 48
# Standard deviations past which a law has no mass that matters.
_FAR = 10
_LARGEST_COUNT = 2.0**52

_GRID, _MOST_OWN_SIZES = 400, 500
# How many events past the last count inside a limit is drawn.
_BEYOND = 0.2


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


def _counted(family: Family) -> bool:
    """Tell whether sizes are whole numbers."""
    return bool(family.urn and not family.urn.replace)


def _grid(family: Family) -> Family:
    """Return studies of all sizes, with the data's own so that none is misplaced."""
    own = np.unique(family.size)
    margin = max((own[-1] / own[0]) ** 0.04, 1.1)
    sizes = np.geomspace(own[0] / margin, own[-1] * margin, _GRID)
    if _counted(family):
        sizes = np.maximum(np.floor(sizes), 1)
        sizes[-1] = np.ceil(own[-1] * margin)
    return family.of_sizes(np.union1d(sizes, own[:_MOST_OWN_SIZES]))


def _limits(family: Family, spread: Spread, alpha: float) -> Array:
    """Return the limits that each tail passes with probability at most alpha / 2.

    They run just past the last count inside, so that no study lies on one and a flagged
    study has most of the gap. Where no count is outside, they are past all values.
    """
    low, high = (spread.quantiles(family, p) for p in (alpha / 2, 1 - alpha / 2))
    return np.array([low - _BEYOND, high + _BEYOND]) / family.size


def funnel(sample: Sample, spread: Spread | None, alpha: float, scale: float) -> Funnel:
    """Return the studies inside the limits of the pooled value, or of a `spread`."""
    family, k = sample.family, len(sample.count)
    around = spread or Spread(family.link(sample.pooled))
    grid = _grid(family)
    return Funnel(
        sample.labels,
        sample.words,
        alpha,
        scale,
        sizes=family.size,
        values=scale * family.estimates(sample.count),
        tails=around.tails(family, sample.count),
        distance=sample.distance,
        grid=grid.size,
        inner=scale * _limits(grid, around, alpha),
        outer=scale * _limits(grid, around, alpha / k),
        centre=scale * family.inverse(around.mean),
        centre_name="median study" if spread else "pooled",
        limits_of="random-effects " if spread else "",
        most=scale * family.inverse(np.inf),
        counted=_counted(family),
    )
