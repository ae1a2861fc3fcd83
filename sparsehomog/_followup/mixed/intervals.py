"""Intervals for the mean, tau2, a new study and each study, on the scale of theta.

Wald intervals, and a prediction interval that takes the estimates as known, cover too
seldom when studies or events are few. These allow for how little is then known of tau.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from sparsehomog._families import quantiles
from sparsehomog._followup.mixed import quadrature
from sparsehomog._followup.mixed.likelihood import Likelihood
from sparsehomog._followup.mixed.maximum import Maximum
from sparsehomog._followup.mixed.surface import Rows, Surface
from sparsehomog._support.roots import newton
from sparsehomog._support.types import Array

_FINE_ROWS, _AVERAGED_ROWS = 601, 60
# What lies this far below a cut-off changes an integral by about 0.1% of alpha.
_MARGIN = 7.0

_STUDIES_AT_ONCE = 8


def mean_df(likelihood: Likelihood) -> float:
    """Return the degrees of freedom of the mean's test and interval.

    Only the studies inside their range say much about tau, and less than exactly known
    values would. At half a degree of freedom each, and at least 2 for three studies or
    more, the interval keeps its level in examples/random_effects_coverage.py.
    """
    return max(likelihood.inside / 2, min(len(likelihood.kind) - 1, 2))


def mean_cutoff(likelihood: Likelihood, alpha: float) -> float:
    """Return the likelihood ratio at which normal values would fail Student's t test.

    With many studies this is the chi-square quantile.
    """
    df = mean_df(likelihood)
    return float((df + 1) * np.log1p(quantiles.student(df, alpha / 2) ** 2 / df))


def mean_pvalue(likelihood: Likelihood, ratio: float, rise: float, side: int) -> float:
    """Return the level at which `mean_cutoff` is this ratio, on one side or on both.

    `rise` has the sign of the estimate less the value tested.
    """
    df = mean_df(likelihood)
    with np.errstate(over="ignore"):
        t = np.sign(rise) * np.sqrt(df * np.expm1(ratio / (df + 1)))
    return float(
        special.stdtr(df, -side * t) if side else 2 * special.stdtr(df, -abs(t))
    )


def depth_needed(likelihood: Likelihood, alpha: float) -> float:
    """Return how far below the maximum the table must go, at this level."""
    return mean_cutoff(likelihood, min(alpha, 0.05)) / 2 + _MARGIN


def largest_averaged_tau(fit: Maximum) -> float:
    """Return where the flat weight on tau ends. With few events it needs an end."""
    return max(4.0, 3 * fit.tau)


def at_roots(surface: Surface, table: Array, root: Array) -> Array:
    """Return the value of each row of `table` at a root of its own."""
    place = np.interp(root, surface.roots, np.arange(len(surface.roots)))
    left = np.minimum(place.astype(int), len(surface.roots) - 2)
    row, part = np.arange(len(table)), place - left
    return (1 - part) * table[row, left] + part * table[row, left + 1]


def _fine_rows(surface: Surface, fit: Maximum) -> Array:
    best = surface.likelihood.asinh_tau(fit.tau)
    return np.union1d(np.linspace(surface.low, surface.high, _FINE_ROWS), best)


def mean_interval(surface: Surface, fit: Maximum, alpha: float) -> tuple[float, float]:
    """Return the profile likelihood interval: the extremes of the likely region."""
    rows = surface.rows(_fine_rows(surface, fit))
    room = mean_cutoff(surface.likelihood, alpha) - 2 * (rows.log.max() - rows.log)
    limits = []
    for side in (-1, 1):
        edge = at_roots(surface, rows.mean, side * np.sqrt(np.maximum(room, 0)))
        row = np.argmax(np.where(room >= 0, side * edge, -np.inf))
        # A region that still widens at the largest tau has no end that we can see.
        limits.append(side * np.inf if row == len(room) - 1 else float(edge[row]))
    return min(limits[0], fit.mean), max(limits[1], fit.mean)


def tau2_interval(surface: Surface, fit: Maximum, alpha: float) -> tuple[float, float]:
    """Return the likelihood ratio interval, with the mean integrated out."""
    rows = surface.rows(_fine_rows(surface, fit))
    log = rows.log + np.log(rows.slope @ np.exp(-(surface.roots**2) / 2))
    room = quantiles.chi2(1, alpha, upper=True) - 2 * (log.max() - log)
    first, last = np.flatnonzero(room >= 0)[[0, -1]]

    def crossing(outside: int, inside: int) -> float:
        pair = [outside, inside]
        return float(np.interp(0, room[pair], rows.tau[pair] ** 2))

    low = crossing(first - 1, first) if first else 0.0
    high = crossing(last + 1, last) if last < len(room) - 1 else np.inf
    return min(low, fit.tau**2), max(high, fit.tau**2)


def averaged_rows(surface: Surface, most_tau: float, number: int) -> tuple[Rows, Array]:
    """Return rows to average over, and the log of each one's height times its width."""
    likelihood = surface.likelihood
    high = min(surface.high, float(likelihood.asinh_tau(most_tau)))
    # Rows crowd towards the ends, where the weight may stop abruptly.
    angle = np.pi * (np.arange(number) + 0.5) / number
    asinh_tau = surface.low + (high - surface.low) * np.sin(angle / 2) ** 2
    rows = surface.rows(asinh_tau)
    step = (high - surface.low) * np.sin(angle) * np.pi / (2 * number)
    return rows, rows.log + np.log(likelihood.least_tau * np.cosh(asinh_tau) * step)


def prediction_interval(
    surface: Surface, fit: Maximum, alpha: float
) -> tuple[float, float]:
    """Return the quantiles of Normal(mean, tau2), averaged over the likelihood.

    A new study is no better known than the mean, so the interval holds the mean's.
    """
    rows, log_weight = averaged_rows(surface, largest_averaged_tau(fit), _AVERAGED_ROWS)
    log_weight -= log_weight.max()
    weight = np.exp(log_weight[:, None] - surface.roots**2 / 2) * rows.slope
    weight /= weight.sum()
    tau = rows.tau[:, None]
    reach = (1 - quantiles.normal(alpha / 2)) * tau

    def upper_limit(mean: Array) -> float:
        def excess(theta: float) -> float:
            return np.vdot(weight, special.ndtr((mean - theta) / tau)) - alpha / 2

        ends = (mean - reach).min(), (mean + reach).max()
        return optimize.brentq(excess, *ends, xtol=1e-5 * fit.se)

    low, high = mean_interval(surface, fit, alpha)
    return min(-upper_limit(-rows.mean), low), max(upper_limit(rows.mean), high)


def shrunken_modes(likelihood: Likelihood, fit: Maximum) -> Array:
    """Return each study's likeliest theta, at the estimated mean and tau."""
    mean, tau = np.array([fit.mean]), np.array([fit.tau])
    z = [quadrature.peak(block, mean, tau, 1e-6)[0] for block, _ in likelihood.blocks()]
    return fit.mean + fit.tau * np.concatenate(z)[likelihood.kind]


class Lattice(NamedTuple):
    """Means and taus that stand for the likelihood, with weights that add up to 1.

    `log_mass` is the log of its integral over the mean and tau.
    """

    mean: Array
    tau: Array
    weight: Array
    log_mass: float


def lattice(surface: Surface, most_tau: float, points: int = 89) -> Lattice:
    """Return the lattice of so many points, which must be a Fibonacci number."""
    rows, log_weight = averaged_rows(surface, most_tau, points)
    # Steps of the Fibonacci number before it fill a square evenly.
    stride = round(points * (5**0.5 - 1) / 2)
    place = (np.arange(points) * stride % points + 0.5) / points
    root = (2 * place - 1) * surface.roots[-1]
    width = np.ptp(surface.roots) * at_roots(surface, rows.slope, root)
    log_weight += np.log(width) - root**2 / 2
    log_mass = float(special.logsumexp(log_weight))
    weight = np.exp(log_weight - log_mass)
    return Lattice(at_roots(surface, rows.mean, root), rows.tau, weight, log_mass)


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


def shrunken_limits(surface: Surface, fit: Maximum, alpha: float) -> Array:
    """Return each study's two limits, averaged over the mean and tau.

    With the estimates taken as known, they would have no width where tau2 is 0.
    """
    points = lattice(surface, largest_averaged_tau(fit))
    mean, tau, weight = (values[:, None] for values in points[:3])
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
