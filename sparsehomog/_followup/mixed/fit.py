"""The fitted model, on the scale of theta. Intervals are worked out on request."""

import numpy as np

from sparsehomog._families.family import Family
from sparsehomog._followup.mixed import intervals
from sparsehomog._followup.mixed.likelihood import Likelihood
from sparsehomog._followup.mixed.maximum import check_estimable, maximise
from sparsehomog._followup.mixed.quadrature import integrate
from sparsehomog._followup.mixed.surface import Surface, tabulate
from sparsehomog._support.types import Array
from sparsehomog._support.words import Words


def typical_variance(weights: Array) -> float:
    """Return Higgins and Thompson's within-study variance, from inverse variances."""
    # Summing over pairs keeps the digits that sum(w)**2 - sum(w**2) would lose.
    pairs = 2 * weights[1:] @ weights.cumsum()[:-1]
    return float((len(weights) - 1) * weights.sum() / pairs)


class MixedModel:
    """The maximum likelihood `fit` to the informative studies, and its `i2`."""

    def __init__(self, family: Family, count: Array, words: Words) -> None:
        self._informative = family.informative
        family, count = family[self._informative], count[self._informative]
        check_estimable(family, count, words)
        common = family.fitted(float(count.sum(dtype=float)))
        self.likelihood = Likelihood(family, count)
        self.fit = maximise(self.likelihood, float(common.theta))
        tau2 = self.fit.tau**2
        self.i2 = tau2 / (tau2 + typical_variance(common.variance))
        self._surfaces: dict[float, Surface] = {}

    @property
    def largest_averaged_tau(self) -> float:
        """Where the weight on tau ends, in the intervals that average over it."""
        return intervals.largest_averaged_tau(self.fit)

    def _surface(self, alpha: float) -> Surface:
        """Return the table for this level. All levels from 0.05 up share one."""
        depth = intervals.depth_needed(self.likelihood, alpha)
        if depth not in self._surfaces:
            self._surfaces[depth] = tabulate(self.likelihood, self.fit, depth)
        return self._surfaces[depth]

    def weights(self) -> Array:
        """Return each study's information about the mean: about 1 / (v + tau2)."""
        mean, tau = np.array([[[self.fit.mean]], [[self.fit.tau]]])
        each = [
            integrate(block, mean, tau).information[0]
            for block, _ in self.likelihood.blocks()
        ]
        weights = np.zeros(len(self._informative))
        weights[self._informative] = np.concatenate(each)[self.likelihood.kind]
        return weights

    def mean_interval(self, alpha: float) -> tuple[float, float]:
        """Return the interval for the mean."""
        return intervals.mean_interval(self._surface(alpha), self.fit, alpha)

    def tau2_interval(self, alpha: float) -> tuple[float, float]:
        """Return the interval for tau2."""
        return intervals.tau2_interval(self._surface(alpha), self.fit, alpha)

    def prediction_interval(self, alpha: float) -> tuple[float, float]:
        """Return the interval for the theta of a new study."""
        return intervals.prediction_interval(self._surface(alpha), self.fit, alpha)

    def lattice(self, most_tau: float, points: int) -> intervals.Lattice:
        """Return points that stand for the likelihood, up to this tau."""
        return intervals.lattice(self._surface(0.05), most_tau, points)

    def shrunken(self, alpha: float) -> Array:
        """Return three rows: each study's theta, and its two limits.

        A study that carries no information is as little known as a new one.
        """
        found = np.empty((3, len(self._informative)))
        found.T[:] = self.fit.mean, *self.prediction_interval(alpha)
        mode = intervals.shrunken_modes(self.likelihood, self.fit)
        low, high = intervals.shrunken_limits(self._surface(alpha), self.fit, alpha)
        found[:, self._informative] = (
            mode,
            np.minimum(low, mode),
            np.maximum(high, mode),
        )
        return found
