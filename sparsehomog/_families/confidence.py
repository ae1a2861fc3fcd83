"""Estimates and exact limits of theta, for a family that has no formula for them.

Each function works on every study by itself or, with `pooled`, on their total. Counts
are measured from the least possible one, as the family's normaliser is.
"""

from collections.abc import Callable

import numpy as np

from sparsehomog._families import quantiles
from sparsehomog._families.conditional.convolution import (
    Ragged,
    likely_blocks,
    likely_counts,
    total_pmf,
)
from sparsehomog._families.family import Family, Laws
from sparsehomog._support.roots import newton
from sparsehomog._support.types import Array

_LONGEST_STEP, _CONVERGED = 3.0, 1e-10
# Past this variance the normal limit for theta is the exact one to about 1e-6.
NORMAL_FROM = 1e6


def _root(rising: Callable[[Array], tuple[Array, Array]], start: Array) -> Array:
    """Return the roots of increasing functions, given their values and slopes."""

    def distance(theta: Array) -> tuple[Array, Array, Array]:
        value, slope = rising(theta)
        with np.errstate(all="ignore"):
            past_root = value / np.abs(slope)
        return past_root, np.ones(len(theta)), past_root

    theta, past_root = newton(distance, start, _CONVERGED, _LONGEST_STEP)
    return theta - np.clip(past_root, -_CONVERGED, _CONVERGED)


def _moments(laws: Laws, pooled: bool) -> Array:
    """Return the normaliser, the mean and the variance."""
    each = np.array([laws.normaliser, laws.mean - laws.family.lowest, laws.variance])
    return each.sum(axis=1, keepdims=True) if pooled else each


def match_means(family: Family, excess: Array, pooled: bool) -> Array:
    """Return the theta at which the mean is `excess`, which is inside its range."""

    def gap(theta: Array) -> tuple[Array, Array]:
        _, mean, variance = _moments(family.at(theta), pooled)
        return mean - excess, variance

    return _root(gap, np.zeros(len(excess)))


def lower_limits(family: Family, excess: Array, tail: float, pooled: bool) -> Array:
    """Return the theta at which a count reaches `excess` > 0 with chance `tail`."""
    room = family.highest - family.lowest
    # At the top of its range the estimate is infinite: tabulate just below.
    target = np.minimum(excess, (room.sum() if pooled else room) - 0.5)
    centre = match_means(family, target, pooled)
    variance = _moments(family.at(centre), pooled)[2]
    limits = centre + quantiles.normal(tail) / np.sqrt(variance)
    exact = np.flatnonzero(variance < NORMAL_FROM)
    if not len(exact):
        return limits
    start = np.maximum(limits, centre - _LONGEST_STEP)
    if pooled:
        return _root(_log_tail(family, excess, centre, pooled, tail), start)
    for block in likely_blocks(family[exact].at(centre[exact])):
        some = exact[block]
        log_tail = _log_tail(family[some], excess[some], centre[some], pooled, tail)
        limits[some] = _root(log_tail, start[some])
    return limits


def _log_tail(
    family: Family, excess: Array, centre: Array, pooled: bool, tail: float
) -> Callable[[Array], tuple[Array, Array]]:
    """Return log(P(count >= excess) / tail) and its slope, as a function of theta.

    The law is tabulated once, at `centre`. At another theta, each probability is
    exp((theta - centre) x) times as large, over the ratio of the two normalisers.
    """
    laws = family.at(centre.item() if pooled else centre)
    if pooled:
        total = total_pmf(laws)
        counts = Ragged(np.array([total.low]), np.array([total.high]))
        weights, least = total.weights, family.lowest.sum()
    else:
        counts, least = likely_counts(laws), family.lowest
        weights = np.exp(-laws[counts.study].surprisal(counts.x))
    beyond = counts.x - (least + excess)[counts.study]
    weights, beyond = weights * (beyond >= 0), np.maximum(beyond, 0)
    normaliser_at_centre = _moments(laws, pooled)[0]

    def log_tail(theta: Array) -> tuple[Array, Array]:
        normaliser, mean, _ = _moments(family.at(theta), pooled)
        shift = theta - centre
        tilted = weights * np.exp(shift[counts.study] * beyond)
        mass = counts.sum(tilted)
        rescaling = shift * excess - (normaliser - normaliser_at_centre)
        slope = counts.sum(tilted * beyond) / mass + excess - mean
        return np.log(mass / tail) + rescaling, slope

    return log_tail
