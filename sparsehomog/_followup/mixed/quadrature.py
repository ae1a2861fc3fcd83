"""Integrate each study's likelihood over its theta = mean + tau z, for a normal z.

The integrand is log-concave, but seldom near normal. For a study without events and a
large tau, it is a wide normal curve that ends at a cliff, where events become likely.
Gauss-Hermite nodes step over that cliff. So we find the integrand's peak, then its two
ends, and use the trapezoidal rule between them. The nodes are evenly spaced in
arcsinh(theta - cliff): close at the cliff, and ever wider away from it. On a short
range, as for dense counts or a small tau, that is the plain rule, whose error on a
smooth bell falls exponentially with the number of nodes (Trefethen and Weideman 2014).
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from sparsehomog._families.family import Family
from sparsehomog._support.roots import newton
from sparsehomog._support.types import Array

# At its ends the integrand is about exp(-_DEPTH) times its peak.
_DEPTH = 23.0
# Nodes are evenly spaced within about this distance of the cliff, in units of theta.
_EVEN = 2.0
# This far from a study's anchor, exp(theta) could leave the range of floats. The log
# likelihood there is a straight line, or too low to matter.
_FAR = 100.0
_LONGEST_STEP = 3.0
_TINY_TAU = 1e-30
# A costly likelihood is tabulated at these distances from the anchor. Interpolating it
# errs by about 1e-10 times the study's information, so that must not be too large.
_KNOTS, _KNOT_STEP = np.linspace(-5, 5, 81, retstep=True)
_MOST_INFORMATION = 1e4
# A table takes 2 kB a study.
_MOST_TABULATED = 30_000


class Terms(NamedTuple):
    """A log likelihood, its slope, and minus its second derivative."""

    log: Array
    score: Array
    information: Array


def _quintic(left: Array, right: Array, t: Array) -> Terms:
    """Return the polynomial with the given terms at two knots, a share `t` between."""
    h = _KNOT_STEP
    (y0, d0, i0), (y1, d1, i1) = (np.moveaxis(end, -1, 0) for end in (left, right))
    c1, c2 = h * d0, -(h**2) * i0 / 2
    # What the parabola from the left knot misses at the right one.
    value, slope, bend = y1 - y0 - c1 - c2, h * d1 - c1 - 2 * c2, -(h**2) * i1 - 2 * c2
    c3 = 10 * value - 4 * slope + bend / 2
    c4 = -15 * value + 7 * slope - bend
    c5 = 6 * value - 3 * slope + bend / 2
    return Terms(
        y0 + t * (c1 + t * (c2 + t * (c3 + t * (c4 + t * c5)))),
        (c1 + t * (2 * c2 + t * (3 * c3 + t * (4 * c4 + t * 5 * c5)))) / h,
        -(2 * c2 + t * (6 * c3 + t * (12 * c4 + t * 20 * c5))) / h**2,
    )


@dataclass(frozen=True)
class Block:
    """Some informative studies. Arrays of theta have the studies on their last axis.

    `anchor` is a study's own estimate of theta, after moving a count at an end of its
    range half an event inwards. It only guides searches and nodes: no result is
    corrected by it. `precision` is the information there, and `constant` is what the
    family's kernel leaves out of the log likelihood. `table` has each study's `Terms`
    at the knots, or has no knots.
    """

    family: Family
    count: Array
    anchor: Array
    precision: Array
    constant: Array
    table: Array

    @classmethod
    def of(cls, family: Family, count: Array, tabulate: bool = False) -> Self:
        """Return the block of these studies."""
        inside = np.clip(count, family.lowest + 0.5, family.highest - 0.5)
        laws = family.at(family.link(family.estimates(inside)))
        constant = -laws.surprisal(count) - family.log_kernel(count, laws)
        block = cls(
            family,
            count,
            laws.theta,
            laws.variance,
            constant,
            np.empty((len(count), 0, 3)),
        )
        if not tabulate:
            return block
        return replace(
            block, table=np.transpose(block._exact(laws.theta + _KNOTS[:, None]))
        )

    def __getitem__(self, studies: Any) -> Self:
        return type(self)(*(values[studies] for values in vars(self).values()))

    def _exact(self, theta: Array) -> Terms:
        near = np.clip(theta, self.anchor - _FAR, self.anchor + _FAR)
        laws = self.family.at(near)
        score = self.count - laws.mean
        log = score * (theta - near) + self.family.log_kernel(self.count, laws)
        return Terms(log, score, laws.variance)

    def at(self, theta: Array) -> Terms:
        """Return each study's own log likelihood, less `constant`."""
        if not self.table.size:
            return self._exact(theta)
        place = (theta - self.anchor - _KNOTS[0]) / _KNOT_STEP
        knot = place.clip(0, len(_KNOTS) - 2).astype(np.intp)
        off = (place != place.clip(0, len(_KNOTS) - 1)) | (
            self.precision > _MOST_INFORMATION
        )
        if off.mean() > 0.2:
            return self._exact(theta)
        study = np.broadcast_to(np.arange(len(self.count)), place.shape)
        ends = self.table[study, knot], self.table[study, knot + 1]
        terms = _quintic(*ends, np.where(off, 0, place - knot))
        if off.any():
            plain = replace(self, table=self.table[:, :0])[study[off]]
            for term, exact in zip(terms, plain.at(theta[off]), strict=True):
                term[off] = exact
        return terms


def worth_tabulating(family: Family) -> bool:
    """Tell whether a table of each study's likelihood repays its time and memory."""
    return family.costly and len(family) <= _MOST_TABULATED


class Rule(NamedTuple):
    """Nodes on the first axis, their widths in z, and the law of z given the count."""

    z: Array
    width: Array
    weight: Array
    terms: Terms
    log_integral: Array


def peak(
    block: Block, mean: Array, tau: Array, tolerance: float = 0.2
) -> tuple[Array, Terms]:
    """Return the likeliest z, to `tolerance` standard deviations, and the terms."""

    def gradient(z: Array) -> tuple[Array, Array, Terms]:
        terms = block.at(mean + tau * z)
        root = np.sqrt(1 + tau**2 * terms.information)
        return (z - tau * terms.score) / root, root, terms

    pull = tau * block.precision
    start = (block.anchor - mean) * pull / (1 + tau * pull)
    # A count at an end of its range pulls theta one way only.
    start = np.where(block.count == block.family.lowest, np.minimum(start, 0), start)
    start = np.where(block.count == block.family.highest, np.maximum(start, 0), start)
    return newton(
        gradient, start, tolerance, _LONGEST_STEP / np.maximum(tau, _TINY_TAU)
    )


def _ends(block: Block, mean: Array, tau: Array, top: Array, at_top: Terms) -> Array:
    """Return the z on each side of `top` where the integrand has fallen by _DEPTH."""
    side = np.array([-1.0, 1.0])[:, None, None]

    # On log scales the fall is nearly linear in the distance, as it is for any power.
    def log_fall(log_distance: Array) -> tuple[Array, Array, Array]:
        step = side * np.exp(log_distance)
        z = top + step
        terms = block.at(mean + tau * z)
        fall = np.maximum(at_top.log - terms.log + step * (z + top) / 2, 1e-9)
        # `top` is only near the peak, so a small fall says nothing about its power.
        power = np.where(fall > 1, step * (z - tau * terms.score) / fall, 1.0)
        return np.log(fall / _DEPTH), power, z

    if_normal = np.log(2 * _DEPTH / (1 + tau**2 * at_top.information)) / 2
    return newton(log_fall, np.array([if_normal, if_normal]), 0.2, 1.0)[1]


def rule(block: Block, mean: Array, tau: Array, fineness: int = 1) -> Rule:
    """Return the rule for each study, at each row of the columns `mean` and `tau`."""
    top, at_top = peak(block, mean, tau)
    ends = _ends(block, mean, tau, top, at_top)
    unit = np.maximum(tau, _TINY_TAU)
    cliff, even = np.clip((block.anchor - mean) / unit, *ends), _EVEN / unit
    first, last = np.arcsinh((ends - cliff) / even)
    nodes = fineness * int(20 + 10 * np.log1p(tau.max()))
    step = (last - first) / (nodes - 1)
    sinh = np.sinh(first + step * np.arange(nodes)[:, None, None])
    z, width = cliff + even * sinh, even * step * np.sqrt(1 + sinh**2)
    terms = block.at(mean + tau * z)
    logs = terms.log - z * z / 2
    largest = logs.max(axis=0)
    weight = np.exp(logs - largest) * width
    mass = weight.sum(axis=0)
    log_integral = block.constant + largest + np.log(mass / np.sqrt(2 * np.pi))
    return Rule(z, width, weight / mass, terms, log_integral)


def integrate(block: Block, mean: Array, tau: Array) -> Terms:
    """Return each study's log likelihood with theta integrated out, as one of the mean.

    The derivatives are moments either of the study's own score or of z / tau. The
    first cancel badly where the study outweighs the normal law, the second elsewhere.
    """
    z, _, weight, terms, log_integral = rule(block, mean, tau)

    def average(values: Array) -> Array:
        return np.einsum("i...,i...", weight, values)

    own = average(terms.information)
    precise, unit = own * tau**2 > 1, np.maximum(tau, _TINY_TAU)
    scores = np.where(precise, z / unit, terms.score)
    score = average(scores)
    information = np.where(precise, unit**-2, own) - average((scores - score) ** 2)
    return Terms(log_integral, score, information)
