"""Each study's theta, given its own count and what the other studies show."""

import numpy as np

from sparsehomog._followup.mixed import intervals, quadrature
from sparsehomog._followup.mixed.likelihood import Likelihood
from sparsehomog._followup.mixed.maximum import Maximum
from sparsehomog._followup.mixed.surface import Surface
from sparsehomog._support.roots import newton
from sparsehomog._support.types import Array

# Two neighbouring Fibonacci numbers make a lattice that fills a square evenly.
_POINTS, _STRIDE = 89, 55
_STUDIES_AT_ONCE = 8


def modes(likelihood: Likelihood, fit: Maximum) -> Array:
    """Return each study's likeliest theta, at the estimated mean and tau."""
    mean, tau = np.array([fit.mean]), np.array([fit.tau])
    z = [quadrature.peak(block, mean, tau, 1e-6)[0] for block, _ in likelihood.blocks()]
    return fit.mean + fit.tau * np.concatenate(z)[likelihood.kind]


def _lattice(surface: Surface, fit: Maximum) -> tuple[Array, Array, Array]:
    """Return means, taus and weights that stand for the whole likelihood."""
    rows, log_weight = intervals.averaged_rows(surface, fit, _POINTS)
    place = (np.arange(_POINTS) * _STRIDE % _POINTS + 0.5) / _POINTS
    root = (2 * place - 1) * surface.roots[-1]
    weight = np.exp(log_weight - root**2 / 2)
    weight *= intervals.at_roots(surface, rows.slope, root)
    return intervals.at_roots(surface, rows.mean, root), rows.tau, weight / weight.sum()


def _upper_limit(theta: Array, width: Array, weight: Array, tail: float) -> Array:
    """Return the upper quantile of each column's weights, each spread over its cell."""
    start = np.sum(weight * theta, axis=0)
    sd = np.sqrt(np.sum(weight * (theta - start) ** 2, axis=0))
    height = weight / width

    def shortfall(limit: Array) -> tuple[Array, Array, None]:
        part = np.clip((theta - limit) / width + 0.5, 0, 1)
        beyond = np.maximum(np.sum(weight * part, axis=0), 1e-300)
        density = np.sum(height, axis=0, where=(part > 0) & (part < 1))
        return np.log(tail / beyond), np.maximum(density / beyond, 0.1 / sd), None

    return newton(shortfall, start + 2 * sd, 1e-3, 2 * sd)[0]


def limits(surface: Surface, fit: Maximum, alpha: float) -> Array:
    """Return each study's two limits, averaged over the mean and tau.

    With the estimates taken as known, they would have no width where tau2 is 0.
    """
    mean, tau, weight = (values[:, None] for values in _lattice(surface, fit))
    found = []
    for block, _ in surface.likelihood.blocks():
        for start in range(0, len(block.count), _STUDIES_AT_ONCE):
            some = block[start : start + _STUDIES_AT_ONCE]
            rule = quadrature.rule(some, mean, tau, fineness=2)
            cells = mean + tau * rule.z, tau * rule.width, weight * rule.weight
            theta, width, mass = (each.reshape(-1, len(some.count)) for each in cells)
            low = -_upper_limit(-theta, width, mass, alpha / 2)
            found.append([low, _upper_limit(theta, width, mass, alpha / 2)])
    return np.concatenate(found, axis=1)[:, surface.likelihood.kind]
