"""The maximum likelihood estimate, or the reason that there is none."""

from typing import NamedTuple

import numpy as np

from sparsehomog._families.family import Family
from sparsehomog._followup.mixed.likelihood import Likelihood, Points
from sparsehomog._support.roots import newton
from sparsehomog._support.types import Array

# Studies then differ by factors like exp(100), and we call tau unbounded.
LARGEST_TAU = 100.0
_SCAN_STEP = 0.75
# Past this tau every study is precise by comparison, and a falling ridge keeps falling.
# It is then of no use to any interval, once it is this far below its top.
_WIDE_TAU, _OUT_OF_REACH = 4.0, 100.0
_NUDGE = 0.002
# In standard errors, about: for the scan, and for the maximum.
_ROUGH, _TOLERANCE = 0.02, 1e-4


class Maximum(NamedTuple):
    """The maximum, and the ridge at the `spreads` that were scanned to find it."""

    mean: float
    se: float
    tau: float
    llf: float
    spreads: Array
    scan: Points


def check_estimable(family: Family, count: Array) -> None:
    """Refuse informative studies that give no finite mean, or nothing to bound tau."""
    parameter = family.words.parameter
    instead = f"The test's conf_int() has an exact interval for a common {parameter}."
    if len(count) < 2:
        raise ValueError(
            "random_effects needs two informative studies to see a spread, but there "
            f"is {'only one' if len(count) else 'none'}: a study with no events, or "
            f"only events, says nothing about the {parameter}. {instead}"
        )
    least, most = count == family.lowest, count == family.highest
    bottom, top = (f"{family.inverse(end):g}" for end in (-np.inf, np.inf))
    if least.all() or most.all():
        cause = family.extremes[0 if least.all() else 1]
        raise ValueError(
            f"random_effects has no estimate, because {cause}. Every study's own "
            f"{parameter} is {bottom if least.all() else top}, so the mean "
            f"{family.words.theta} is infinite. {instead}"
        )
    if (least | most).all():
        raise ValueError(
            "random_effects has no estimate, because every study is all-or-none: its "
            f"own {parameter} is {bottom} or {top}, so nothing bounds tau2. {instead}"
        )


def _scan(likelihood: Likelihood, pooled: float) -> tuple[Array, Points]:
    """Return the ridge at evenly spaced spreads, as far out as it can matter."""
    widest = likelihood.spread(LARGEST_TAU)
    spreads = np.linspace(0, widest, int(widest / _SCAN_STEP) + 2)
    tau = likelihood.tau(spreads)
    near = int(np.searchsorted(tau, _WIDE_TAU)) + 1
    scan = likelihood.ridge(tau[:near], np.full(near, pooled), _ROUGH)
    if scan.tau2_score[-1] < 0 and scan.log[-1] < scan.log.max() - _OUT_OF_REACH:
        return spreads[:near], scan
    # Far out, the best mean is close to linear in tau.
    drift = (scan.mean[-1] - scan.mean[-2]) / (tau[near - 1] - tau[near - 2])
    start = scan.mean[-1] + drift * (tau[near:] - tau[near - 1])
    far = likelihood.ridge(tau[near:], start, _ROUGH)
    return spreads, Points(*np.hstack([scan, far]))


def _summits(
    likelihood: Likelihood, spreads: Array, scan: Points, before: Array
) -> tuple[Array, Array, Array, Array]:
    """Return the mean, se, tau and height of the maxima after the points `before`."""
    low, high = spreads[before], spreads[before + 1]
    # Start where the straight line between the two slopes crosses 0.
    rise, fall = (scan.tau2_score * np.cosh(spreads) ** 2)[[before, before + 1]]
    start = low + (high - low) * np.clip(rise / (rise - fall), 0.05, 0.95)
    means = dict(zip(spreads, scan.mean, strict=True))

    def descent(spread: Array) -> tuple[Array, Array, tuple[Points, Array]]:
        pair = np.concatenate([spread, spread + _NUDGE])
        tau = likelihood.tau(pair)
        seen, seen_means = np.transpose(sorted(means.items()))
        # Differences across the nudge magnify any error in the ridge.
        ridge = likelihood.ridge(tau, np.interp(pair, seen, seen_means), 1e-7)
        means.update(zip(pair, ridge.mean, strict=True))
        # The slope in log(tau2 + a small constant) is close to a straight line.
        slopes = ridge.tau2_score * (tau**2 + likelihood.least_tau**2)
        slope, next_slope = slopes.reshape(2, -1)
        mean, next_mean = ridge.mean.reshape(2, -1)
        bend = (slope - next_slope) / _NUDGE
        # With tau free, the mean also moves along the ridge.
        spread_variance = 1 / np.maximum(2 * np.tanh(spread + _NUDGE / 2) * bend, 1e-12)
        drift = ((next_mean - mean) / _NUDGE) ** 2 * spread_variance
        scale = np.maximum(np.abs(bend), 1e-12) ** 0.5
        return -slope / scale, scale, (ridge, drift)

    # The scan is rough, so a summit next to one of its points may be on either side.
    bracket = np.maximum(low - 0.1, 0), high + 0.1
    spread, (ridge, drift) = newton(descent, start, _TOLERANCE, bracket=bracket)
    mean, log, _, information, _ = (values[: len(spread)] for values in ridge)
    return mean, np.sqrt(1 / information + drift), likelihood.tau(spread), log


def maximise(likelihood: Likelihood, pooled: float) -> Maximum:
    """Return the estimate, given the theta that is best at tau = 0.

    The likelihood can have a maximum at tau = 0 and another further out. So we scan
    the ridge over all tau, climb each summit that the scan shows, and keep the highest.
    """
    spreads, scan = _scan(likelihood, pooled)
    rising = scan.tau2_score > 0
    summits = []
    if not rising[0]:
        summits.append((scan.mean[0], scan.information[0] ** -0.5, 0.0, scan.log[0]))
    if len(before := np.flatnonzero(rising[:-1] & ~rising[1:])):
        summits += zip(*_summits(likelihood, spreads, scan, before), strict=True)
    if rising[-1] and all(summit[-1] < scan.log[-1] for summit in summits):
        raise ValueError(
            "random_effects has no estimate, because the likelihood still rises at "
            f"tau2 = {LARGEST_TAU**2:,.0f}: the studies are nearly all-or-none, or too "
            "far apart for one normal law. The test's summary_frame() shows each one."
        )
    mean, se, best_tau, llf = map(float, max(summits, key=lambda summit: summit[-1]))
    return Maximum(mean, se, best_tau, llf, spreads, scan)
