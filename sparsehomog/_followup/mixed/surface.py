"""The likelihood around its maximum, tabulated once for all the intervals.

The table has a row for each of a dozen values of tau, which cover those that are at
all likely. Within a row, a mean is named by its signed root r: the log likelihood there
is r**2 / 2 below the row's best. For a normal likelihood the mean is linear in r, and
for ours nearly so. A few points therefore give the whole row, however narrow or skewed.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicHermiteSpline, CubicSpline

from sparsehomog._followup.mixed.likelihood import Likelihood, Points
from sparsehomog._followup.mixed.maximum import Maximum
from sparsehomog._support.types import Array

_LEAST_ROWS, _ROW_STEP = 13, 0.45
_ROOT_STEP, _COLUMNS = 1.5, 81
_BEND, _MOST_HALVINGS = 0.25, 12


class Rows(NamedTuple):
    """For each tau: the best log likelihood, the mean at each root, and its slope."""

    tau: Array
    log: Array
    mean: Array
    slope: Array


@dataclass(frozen=True)
class Surface:
    """The table, with splines between its rows. `low` to `high` is its asinh_tau."""

    likelihood: Likelihood
    low: float
    high: float
    roots: Array
    _log: CubicHermiteSpline
    _mean: CubicSpline
    _log_slope: CubicSpline

    def rows(self, asinh_tau: Array) -> Rows:
        """Return the rows at any places in the table's range."""
        tau, slope = self.likelihood.tau(asinh_tau), np.exp(self._log_slope(asinh_tau))
        return Rows(tau, self._log(asinh_tau), self._mean(asinh_tau), slope)


def _likely_rows(likelihood: Likelihood, fit: Maximum, depth: float) -> Array:
    """Return the asinh_tau of each row, judging from the scan which are likely."""
    best, scan = float(likelihood.asinh_tau(fit.tau)), fit.scan
    tau = likelihood.tau(fit.asinh_taus)
    slopes = scan.tau2_score * likelihood.tau2_slope(tau)
    apart = np.abs(fit.asinh_taus - best) > 0.01
    knots = np.array([fit.asinh_taus, scan.log, slopes])[:, apart]
    knots = np.insert(
        knots, np.searchsorted(knots[0], best), [best, fit.llf, 0], axis=1
    )
    asinh_tau = np.union1d(np.linspace(0, fit.asinh_taus[-1], 4001), best)
    profile = CubicHermiteSpline(*knots)(asinh_tau)
    # Integrals over the mean and tau favour a larger tau than the profile does.
    log_se = np.interp(asinh_tau, fit.asinh_taus, -np.log(scan.information) / 2)
    mass = profile + log_se + np.log(np.cosh(asinh_tau))
    likely = np.flatnonzero((profile > fit.llf - depth) | (mass > mass.max() - depth))
    low, high = asinh_tau[
        np.clip([likely[0] - 1, likely[-1] + 1], 0, len(asinh_tau) - 1)
    ]
    return np.linspace(low, high, max(_LEAST_ROWS, int((high - low) / _ROW_STEP)))


def _walk(likelihood: Likelihood, tau: Array, ridge: Points, reach: float) -> Array:
    """Step down both sides of the ridge. Return root, mean and slope, a row per tau.

    A step is halved until the slope at each of its ends is close to its average slope.
    That keeps the cubic between the two ends rising, and its error small.
    """
    side = np.array([[-1.0], [1.0]])
    centre = np.array([0 * tau, ridge.mean, ridge.information**-0.5])
    path, last = [centre], np.stack([centre, centre], axis=1)
    while np.abs(last[0]).min() < reach:
        step, pending = side * _ROOT_STEP * last[2], np.ones((2, len(tau)), bool)
        new = last.copy()
        for _ in range(_MOST_HALVINGS):
            row, mean = np.nonzero(pending)[1], (last[1] + step)[pending]
            points = likelihood.at(mean, tau[row])
            fall = np.maximum(ridge.log[row] - points.log, 1e-300)
            root = np.sign(step[pending]) * np.sqrt(2 * fall)
            new[:, pending] = root, mean, -root / points.score
            average = step / (new[0] - last[0])
            pending = np.abs(np.array([last[2], new[2]]) / average - 1).max(0) > _BEND
            if not pending.any():
                break
            step[pending] /= 2
        path, last = [new[:, 0], *path, new[:, 1]], new
    return np.transpose(path, (2, 1, 0))


def tabulate(likelihood: Likelihood, fit: Maximum, depth: float) -> Surface:
    """Return the table of where the log likelihood is within `depth` of its maximum."""
    # The scan is coarse, so ask it for more than is needed.
    asinh_tau = _likely_rows(likelihood, fit, 1.25 * depth)
    tau, reach = likelihood.tau(asinh_tau), np.sqrt(2 * depth)
    ridge = likelihood.ridge(tau, CubicSpline(fit.asinh_taus, fit.scan.mean)(asinh_tau))
    roots = np.linspace(-reach, reach, _COLUMNS)
    rows = [CubicHermiteSpline(*row) for row in _walk(likelihood, tau, ridge, reach)]
    means = np.array([row(roots) for row in rows])
    slopes = np.array([row(roots, 1) for row in rows])
    # The likelihood is even in tau, so it is level at 0.
    level = asinh_tau[0] == 0

    def across(values: Array) -> CubicSpline:
        start = (1, np.zeros(values.shape[1:])) if level else "not-a-knot"
        return CubicSpline(asinh_tau, values, bc_type=(start, "not-a-knot"))

    rise = ridge.tau2_score * likelihood.tau2_slope(tau)
    profile = CubicHermiteSpline(asinh_tau, ridge.log, rise)
    splines = profile, across(means), across(np.log(slopes))
    return Surface(likelihood, asinh_tau[0], asinh_tau[-1], roots, *splines)
