"""The likelihood of the coefficients and tau, with its first two derivatives."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from sparsehomog._families.family import Family
from sparsehomog._followup.mixed.quadrature import Block, rule, worth_tabulating
from sparsehomog._support.types import Array

# The studies in a block, which bounds the memory, and the integrals taken at once.
_BATCH, _INTEGRALS = 1024, 512
# A study this far past its anchor, towards its own end, no longer pulls on the fit.
_SLACK, _MOST_REFITS = 5.0, 10


def unconverged() -> ValueError:
    """Return the error for a search that did not end."""
    return ValueError(
        "The likelihood could not be maximised for these data, so there is no "
        "estimate. Try fewer moderators, or a log scale for one with far outliers."
    )


class Derivatives(NamedTuple):
    """Each study's log likelihood, with its derivatives in the mean and in tau.

    The last three are minus the second derivatives.
    """

    log: Array
    score: Array
    tau_score: Array
    information: Array
    cross_information: Array
    tau_information: Array


def _integrate(block: Block, mean: Array, tau: Array) -> Derivatives:
    """Return the terms by the identity of Louis (1982), as moments given the count.

    What is missing is either z or theta. With z the moments cancel badly where the
    study outweighs the normal law, and with theta elsewhere.
    """
    if not tau.any():
        log, score, information = block.at(mean)
        zero, bend = np.zeros(mean.shape), information - score**2
        return Derivatives(log + block.constant, score, zero, information, zero, bend)
    try:
        z, _, weight, own, log = rule(block, mean, tau)
    except RuntimeError as error:
        raise unconverged() from error

    def average(*factors: Array) -> Array:
        return np.einsum("i..." + ",i..." * len(factors), weight, *factors)

    information = average(own.information)
    precise = information * tau**2 > 1
    unit = np.where(precise, tau, 1.0)
    scores = np.where(precise, z / unit, own.score)
    tau_scores = z * scores - precise / unit
    score, tau_score = average(scores), average(tau_scores)
    complete = np.where(
        precise,
        [unit**-2, 2 * score / unit, 3 * tau_score / unit + 2 / unit**2],
        [information, average(own.information, z), average(own.information, z, z)],
    )
    scores -= score
    tau_scores -= tau_score
    return Derivatives(
        log,
        score,
        tau_score,
        complete[0] - average(scores, scores),
        complete[1] - average(scores, tau_scores),
        complete[2] - average(tau_scores, tau_scores),
    )


def block_of(family: Family, count: Array) -> Block:
    """Return one block of any number of informative studies, in bounded memory."""
    parts, tabulate = [], worth_tabulating(family)
    for start in range(0, len(count), _BATCH):
        some = slice(start, start + _BATCH)
        part = Block.of(family[some], count[some], tabulate)
        parts.append((part.anchor, part.precision, part.constant, part.table))
    return Block(family, count, *map(np.concatenate, zip(*parts, strict=True)))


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

    Arguments and results have a row for each of several points.
    """

    block: Block
    design: Array
    offset: Array

    def shifted(self, offset: Array) -> Self:
        """Return the likelihood with another offset."""
        return type(self)(self.block, self.design, offset)

    @property
    def least_tau(self) -> float:
        """The least standard error of a study: a tau well below it changes nothing."""
        return min(float(self.block.precision.max()) ** -0.5, 1.0)

    def mean(self, coef: Array) -> Array:
        """Return each study's mean theta."""
        return self.offset + coef @ self.design.T

    def at(self, coef: Array, tau: Array) -> Array:
        """Return the `Derivatives` stacked, in the shape (terms, points, studies)."""
        mean, k = self.mean(coef), len(self.design)
        terms = np.empty((len(Derivatives._fields), *mean.shape))
        rows = max(_INTEGRALS // k, 1)
        for first in range(0, k, _BATCH):
            studies = slice(first, first + _BATCH)
            # A family caches tables: keep them only if there is a single batch.
            block = self.block[studies] if k > _BATCH else self.block
            for start in range(0, len(tau), rows):
                some = slice(start, start + rows)
                found = _integrate(block, mean[some, studies], tau[some, None])
                terms[:, some, studies] = found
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
        weight = 1 / (1 / block.precision + tau[:, None] ** 2)
        slack = np.zeros(weight.shape, bool)
        for _ in range(_MOST_REFITS):
            coef = self.nearest(block.anchor, np.where(slack, 1e-9, 1.0) * weight)
            before, slack = slack, end * (self.mean(coef) - block.anchor) > _SLACK
            if np.array_equal(before, slack):
                break
        return coef
