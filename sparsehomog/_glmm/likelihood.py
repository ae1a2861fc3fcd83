"""The likelihood of the coefficients and tau, with its first two derivatives."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from sparsehomog._families.family import Family
from sparsehomog._glmm.quadrature import Derivatives, StudyLikelihoods, integrate
from sparsehomog._support.types import Array

# So many integrals at once stay in the processor's cache.
_INTEGRALS = 512
# A study this far past its anchor, towards its own end, no longer pulls on the fit.
_SLACK, _MOST_REFITS = 5.0, 10


def ends(family: Family, count: Array) -> Array:
    """Return -1 for a least count, 1 for a greatest, and 0 inside the range."""
    return (count == family.highest).astype(int) - (count == family.lowest)


def _invert(information: Array) -> Array:
    """Invert matrices that are positive definite, if rounding has not spoilt that."""
    values, axes = np.linalg.eigh(information)
    values = np.maximum(values, 1e-15 * values[..., -1:].clip(min=1.0))
    return (axes / values[..., None, :]) @ axes.swapaxes(-1, -2)


@dataclass(frozen=True)
class Likelihood:
    """Studies whose mean theta is `offset + design @ coef`. None is separated.

    Identical studies are held once, and count `repeats` times. Arguments and results
    have a row for each of several points.
    """

    block: StudyLikelihoods
    repeats: Array
    design: Array
    offset: Array

    def shifted(self, offset: Array) -> Self:
        """Return the likelihood with another offset."""
        return replace(self, offset=offset)

    @property
    def least_tau(self) -> float:
        """The least standard error of a study: a tau well below it changes nothing."""
        return min(float(self.block.precision.max()) ** -0.5, 1.0)

    def asinh_tau(self, tau: Array | float) -> Array:
        """Return tau on a scale where the likelihood is smooth: linear, then log."""
        return np.arcsinh(tau / self.least_tau)

    def tau(self, asinh_tau: Array | float) -> Array:
        """Return the tau of an `asinh_tau`."""
        return self.least_tau * np.sinh(asinh_tau)

    def mean(self, coef: Array) -> Array:
        """Return each study's mean theta."""
        return self.offset + coef @ self.design.T

    def at(self, coef: Array, tau: Array) -> Array:
        """Return the `Derivatives` stacked, in the shape (terms, points, studies)."""
        mean, k = self.mean(coef), len(self.design)
        terms = np.empty((len(Derivatives._fields), *mean.shape))
        rows = max(_INTEGRALS // k, 1)
        for studies, block in self.block.batches():
            for start in range(0, len(tau), rows):
                some = slice(start, start + rows)
                found = integrate(block, mean[some, studies], tau[some, None])
                terms[:, some, studies] = found
        terms *= self.repeats
        return terms

    def covariance(self, weight: Array) -> Array:
        """Return the inverse of X'WX."""
        return _invert((self.design.T * weight[..., None, :]) @ self.design)

    def nearest(self, theta: Array, weight: Array) -> Array:
        """Return the coefficients that fit `theta` by weighted least squares."""
        pull = (weight * (theta - self.offset)) @ self.design
        return np.einsum("...ij,...j", self.covariance(weight), pull)

    def guess(self, tau: Array) -> Array:
        """Return coefficients to start from: those of a normal model of the anchors."""
        block = self.block
        end = ends(block.family, block.count)
        weight = self.repeats / (1 / block.precision + tau[:, None] ** 2)
        slack = np.zeros(weight.shape, bool)
        for _ in range(_MOST_REFITS):
            coef = self.nearest(block.anchor, np.where(slack, 1e-9, 1.0) * weight)
            before, slack = slack, end * (self.mean(coef) - block.anchor) > _SLACK
            if np.array_equal(before, slack):
                break
        return coef
