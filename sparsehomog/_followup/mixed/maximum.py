"""The maximum likelihood estimate, or the reason that there is none.

At each tau the best mean is easy to find: that is the ridge. Its height, the profile
likelihood, can have a maximum at tau = 0 and another further out. So we scan the ridge
over all tau, climb to each maximum that the scan shows, and keep the highest.
"""

from typing import NamedTuple

import numpy as np

from sparsehomog._families.family import Family
from sparsehomog._followup.mixed.likelihood import Likelihood, Points
from sparsehomog._support.roots import newton
from sparsehomog._support.types import Array
from sparsehomog._support.words import Words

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
    """The maximum, and the ridge at the `asinh_taus` that were scanned to find it."""

    mean: float
    se: float
    tau: float
    llf: float
    asinh_taus: Array
    scan: Points


def check_estimable(family: Family, count: Array, words: Words) -> None:
    """Refuse informative studies that give no finite mean, or nothing to bound tau."""
    parameter = words.parameter
    instead = f"The test's conf_int() has an exact interval for a common {parameter}."
    if len(count) < 2:
        raise ValueError(
            "random_effects needs two informative studies to see a spread, but there "
            f"is {'only one' if len(count) else 'none'}: a study with "
            f"{words.uninformative} says nothing about the {parameter}. {instead}"
        )
    least, most = count == family.lowest, count == family.highest
    bottom, top = (f"{family.inverse(end):g}" for end in (-np.inf, np.inf))
    if least.all() or most.all():
        cause = words.extremes[0 if least.all() else 1]
        raise ValueError(
            f"random_effects has no estimate, because {cause}. Every study's own "
            f"{parameter} is {bottom if least.all() else top}, so the mean "
            f"{words.theta} is infinite. {instead}"
        )
    if (least | most).all():
        raise ValueError(
            "random_effects has no estimate, because every study is all-or-none: its "
            f"own {parameter} is {bottom} or {top}, so nothing bounds tau2. {instead}"
        )


def _scan(likelihood: Likelihood, pooled: float) -> tuple[Array, Points]:
    """Return the ridge at even steps of asinh_tau, as far out as it can matter."""
    widest = likelihood.asinh_tau(LARGEST_TAU)
    asinh_taus = np.linspace(0, widest, int(widest / _SCAN_STEP) + 2)
    tau = likelihood.tau(asinh_taus)
    near = int(np.searchsorted(tau, _WIDE_TAU)) + 1
    scan = likelihood.ridge(tau[:near], np.full(near, pooled), _ROUGH)
    if scan.tau2_score[-1] < 0 and scan.log[-1] < scan.log.max() - _OUT_OF_REACH:
        return asinh_taus[:near], scan
    # Far out, the best mean is close to linear in tau.
    drift = (scan.mean[-1] - scan.mean[-2]) / (tau[near - 1] - tau[near - 2])
    start = scan.mean[-1] + drift * (tau[near:] - tau[near - 1])
    far = likelihood.ridge(tau[near:], start, _ROUGH)
    return asinh_taus, Points(*np.hstack([scan, far]))


class _Peak(NamedTuple):
    """A local maximum of the likelihood."""

    mean: float
    se: float
    tau: float
    llf: float


class _Ridge(NamedTuple):
    """The ridge at one tau, and how it changes as asinh_tau grows.

    `slope` is that of the log likelihood in log(tau2 + a small constant), which is
    close to a straight line in asinh_tau, and falls at the rate `bend`.
    """

    mean: float
    log: float
    information: float
    slope: float
    bend: float
    mean_slope: float


def _ridge_at(
    likelihood: Likelihood, asinh_tau: float, means: dict[float, float]
) -> _Ridge:
    """Differentiate across a small nudge. `means` keeps all best means, as starts."""
    pair = np.array([asinh_tau, asinh_tau + _NUDGE])
    tau, start = (
        likelihood.tau(pair),
        np.interp(pair, *np.transpose(sorted(means.items()))),
    )
    # Differences across the nudge magnify any error in the ridge.
    ridge = likelihood.ridge(tau, start, 1e-7)
    means.update(zip(pair, ridge.mean, strict=True))
    slopes = ridge.tau2_score * (tau**2 + likelihood.least_tau**2)
    return _Ridge(
        ridge.mean[0],
        ridge.log[0],
        ridge.information[0],
        slope=slopes[0],
        bend=(slopes[0] - slopes[1]) / _NUDGE,
        mean_slope=(ridge.mean[1] - ridge.mean[0]) / _NUDGE,
    )


def _standard_error(top: _Ridge, asinh_tau: float) -> float:
    """Add to the mean's variance at a known tau how it moves along the ridge."""
    curvature = 2 * np.tanh(asinh_tau + _NUDGE / 2) * top.bend
    return np.sqrt(1 / top.information + top.mean_slope**2 / max(curvature, 1e-12))


def _climb(likelihood: Likelihood, asinh_taus: Array, scan: Points, i: int) -> _Peak:
    """Return the maximum between point `i` of the scan and the next."""
    low, high = asinh_taus[i : i + 2]
    # Start where the straight line between the two slopes crosses 0.
    rise, fall = (scan.tau2_score * np.cosh(asinh_taus) ** 2)[i : i + 2]
    start = low + (high - low) * np.clip(rise / (rise - fall), 0.05, 0.95)
    means = dict(zip(asinh_taus, scan.mean, strict=True))

    def standard_errors_past_top(asinh_tau: Array) -> tuple[Array, Array, _Ridge]:
        ridge = _ridge_at(likelihood, asinh_tau.item(), means)
        precision = np.sqrt([max(abs(ridge.bend), 1e-12)])
        return -ridge.slope / precision, precision, ridge

    # The scan is rough, so a maximum next to one of its points may be on either side.
    bracket = max(low - 0.1, 0), high + 0.1
    (best,), top = newton(
        standard_errors_past_top, np.array([start]), _TOLERANCE, bracket=bracket
    )
    return _Peak(
        top.mean, _standard_error(top, best), float(likelihood.tau(best)), top.log
    )


def maximise(likelihood: Likelihood, pooled: float) -> Maximum:
    """Return the estimate, given the theta that is best at tau = 0."""
    asinh_taus, scan = _scan(likelihood, pooled)
    rising = scan.tau2_score > 0
    turns = np.flatnonzero(rising[:-1] & ~rising[1:]).tolist()
    peaks = [_climb(likelihood, asinh_taus, scan, i) for i in turns]
    if not rising[0]:
        peaks.insert(
            0, _Peak(scan.mean[0], scan.information[0] ** -0.5, 0, scan.log[0])
        )
    if rising[-1] and all(peak.llf < scan.log[-1] for peak in peaks):
        raise ValueError(
            "random_effects has no estimate, because the likelihood still rises at "
            f"tau2 = {LARGEST_TAU**2:,.0f}: the studies are nearly all-or-none, or too "
            "far apart for one normal law. The test's summary_frame() shows each one."
        )
    mean, se, tau, llf = map(float, max(peaks, key=lambda peak: peak.llf))
    return Maximum(mean, se, tau, llf, asinh_taus, scan)
