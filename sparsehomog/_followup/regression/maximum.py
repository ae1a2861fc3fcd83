"""The global maximum of the likelihood.

For a fixed tau the log likelihood is concave in the coefficients, so their best values
form one ridge. Along it there can be a peak at tau = 0 and others further out. We
scan the ridge roughly, then climb each peak by Newton's method in all parameters. The
likelihood is even in tau, so tau = 0 is a point like any other, and needs no bound.
Upwards tau stops at LARGEST_TAU.
"""

from typing import NamedTuple

import numpy as np

from sparsehomog._followup.regression.likelihood import (
    Derivatives,
    Likelihood,
    ends,
    unconverged,
)
from sparsehomog._support.types import Array

# The limits of a slope can need a vast tau, if a moderator has a far outlier.
LARGEST_TAU = 1e6
# Past _WIDE_TAU all studies are precise by comparison: a falling ridge keeps falling.
_SCAN_STEP, _WIDE_TAU = 0.75, 4.0
# Studies this far from the best line, in theta, leave no chance to the tau of the scan.
_HOPELESS = 25.0
# In log likelihood: what Newton's step may still gain at the end of the scan and of a
# climb, and the error of the quadrature for one study.
_ROUGH, _TOLERANCE, _NOISE = 0.02, 1e-9, 1e-7
_SCAN_STEPS, _MOST_STEPS = 30, 200
# A tau below this share of every standard error cannot be told from 0.
_NEGLIGIBLE = 1e-4


class Peak(NamedTuple):
    """A local maximum, with each study's mean theta and terms there."""

    coef: Array
    tau: float
    llf: float
    mean: Array
    terms: Derivatives

    @property
    def capped(self) -> bool:
        """Whether the likelihood still rises at the largest tau."""
        return self.tau > 0.999 * LARGEST_TAU


class _Ridge(NamedTuple):
    """The ridge near some points, as their quadratic approximations have it.

    `step` leads up to it at the same tau, and is worth `gain`. On it the coefficients
    change by `drift` per unit of tau, and the height has this `slope` and `bend`,
    which is minus the second derivative. `covariance` holds for a known tau.
    """

    step: Array
    gain: Array
    drift: Array
    slope: Array
    bend: Array
    covariance: Array


def _ridge(likelihood: Likelihood, terms: Derivatives) -> _Ridge:
    score = terms.score @ likelihood.design
    cross = terms.cross_information @ likelihood.design
    known_tau = likelihood.covariance(terms.information)
    step, drift = np.einsum("...ij,n...j->n...i", known_tau, np.array([score, -cross]))
    gain = (score * step).sum(axis=-1) / 2
    slope = terms.tau_score.sum(axis=-1) - (cross * step).sum(axis=-1)
    bend = terms.tau_information.sum(axis=-1) + (cross * drift).sum(axis=-1)
    return _Ridge(step, gain, drift, slope, bend, known_tau)


def covariance(likelihood: Likelihood, peak: Peak) -> Array:
    """Return the coefficients' part of the inverse of the observed information."""
    ridge = _ridge(likelihood, peak.terms)
    from_tau = np.outer(ridge.drift, ridge.drift) / max(float(ridge.bend), 1e-12)
    return ridge.covariance + from_tau


def _ascend(
    likelihood: Likelihood, coef: Array, tau: Array, *, scan: bool
) -> tuple[Array, Array, Derivatives, _Ridge, Array]:
    """Take Newton's steps from several points, halving those that lead down.

    A scan keeps each tau as it is. The last value is the mask of the converged points.
    """
    tolerance, steps = (_ROUGH, _SCAN_STEPS) if scan else (_TOLERANCE, _MOST_STEPS)
    noise, least_tau = _NOISE * len(likelihood.design), likelihood.least_tau
    coef, tau, damping = coef.copy(), tau.copy(), np.ones(len(tau))
    stacked = likelihood.at(coef, tau)
    terms = Derivatives(*stacked)
    for remaining in range(steps, -1, -1):
        ridge = _ridge(likelihood, terms)
        # Where the ridge is not concave, go uphill as far as is safe.
        safe = 0.0 if scan else np.hypot(tau, least_tau) / 2
        to_top = ridge.slope / np.maximum(ridge.bend, 1e-100)
        uphill = np.where(ridge.slope * tau < 0, -safe, safe)
        tau_step = np.clip(np.where(ridge.bend > 0, to_top, uphill), -safe, safe)
        tau_step = np.minimum(tau_step, LARGEST_TAU - tau)
        gain = ridge.gain + tau_step * (ridge.slope - ridge.bend * tau_step / 2)
        done = np.abs(gain) < tolerance
        if done.all() or not remaining:
            break
        step = ridge.step + ridge.drift * tau_step[:, None]
        distance = np.abs(likelihood.mean(coef) - likelihood.block.anchor)
        move = np.abs(step @ likelihood.design.T) / (3 + 2 * tau[:, None] + distance)
        share = damping / move.max(axis=1, initial=1.0)
        going = np.flatnonzero(~done)
        new_coef = (coef + share[:, None] * step)[going]
        new_tau = np.abs(tau + share * tau_step)[going]
        new = likelihood.at(new_coef, new_tau)
        rise = (new[0] - terms.log[going]).sum(axis=1)
        # Heights cannot judge a step that is worth less than their own error.
        good = rise > np.where((share * gain)[going] < noise, -noise, 0.0)
        taken = going[good]
        coef[taken], tau[taken] = new_coef[good], new_tau[good]
        stacked[:, taken] = new[:, good]
        damping[going] = np.where(good, 1.0, damping[going] / 2)
    return coef, tau, terms, ridge, done


def _misses(likelihood: Likelihood, coef: Array) -> Array:
    """Return roughly how far the studies are from each line, in theta."""
    block = likelihood.block
    residual = likelihood.mean(coef) - block.anchor
    residual[ends(block.family, block.count) * residual > 0] = 0
    typical, worst = np.sqrt(np.mean(residual**2, axis=1)), np.abs(residual).max(axis=1)
    return np.maximum(typical, worst / 10)


def climb(likelihood: Likelihood, coef: Array, tau: Array) -> list[Peak]:
    """Return the peak above each of some points, the highest first."""
    misses = np.minimum(_misses(likelihood, coef), LARGEST_TAU)
    tau = np.where(misses > _HOPELESS, np.maximum(tau, misses), tau)
    coef, tau, terms, _, done = _ascend(likelihood, coef, tau, scan=False)
    if not done.all():
        raise unconverged()
    llf, mean = terms.log.sum(axis=1), likelihood.mean(coef)
    # A climb towards tau = 0 stops just short of it. In a tie, 0 is the plainer answer.
    tau[tau < _NEGLIGIBLE * likelihood.least_tau] = 0.0
    order = np.argsort(-llf - _NOISE * (tau == 0))
    each = [Derivatives(*rows) for rows in zip(*terms, strict=True)]
    return [Peak(coef[i], tau.item(i), llf.item(i), mean[i], each[i]) for i in order]


def _scanned_taus(likelihood: Likelihood) -> Array:
    """Return taus from 0 up, at even steps of asinh_tau."""
    widest = np.arcsinh(_WIDE_TAU / likelihood.least_tau)
    asinh_taus = np.linspace(0, widest, int(widest / _SCAN_STEP) + 2)
    return likelihood.least_tau * np.sinh(asinh_taus)


def gain_from_tau(likelihood: Likelihood) -> float:
    """Return about how far the ridge rises above its height at tau = 0, or less."""
    tau = _scanned_taus(likelihood)
    _, _, terms, ridge, done = _ascend(
        likelihood, likelihood.guess(tau), tau, scan=True
    )
    height = terms.log.sum(axis=1) + ridge.gain * done
    return float(height.max() - height[0])


def peaks(likelihood: Likelihood) -> list[Peak]:
    """Return the local maxima, the highest first. One may be there more than once."""
    least_tau, tau = likelihood.least_tau, _scanned_taus(likelihood)
    coef = likelihood.guess(tau)
    if _misses(likelihood, coef[-1:]).item() > _HOPELESS:
        return climb(likelihood, coef[-1:], tau[-1:])

    coef, _, terms, ridge, done = _ascend(likelihood, coef, tau, scan=True)
    coef += ridge.step * done[:, None]
    height = terms.log.sum(axis=1) + ridge.gain * done
    # The slope in tau2, which at 0 is a second derivative in tau. The scan fails to
    # reach the ridge only where tau is far too small for the data.
    slope = np.append(-ridge.bend[0], ridge.slope[1:] / tau[1:])
    rising, higher = (slope > 0) | ~done, np.diff(height) > 0
    holds_peak = (rising[:-1] | higher) & ~(rising[1:] & higher) & done[1:]

    # Places count the points of the scan. Start where the slope seems to cross 0.
    places = [] if rising[0] else [0.0]
    for i in np.flatnonzero(holds_peak):
        rise, fall = slope[i : i + 2] * (tau[i : i + 2] ** 2 + least_tau**2)
        crosses = done[i] and rise > 0 > fall
        places.append(i + (np.clip(rise / (rise - fall), 0.1, 0.9) if crosses else 0.5))
    if rising[-1] or not places:
        places.append(len(tau) - 1.0)
    between = np.maximum(1 - np.abs(np.subtract.outer(places, range(len(tau)))), 0)
    return climb(likelihood, between @ coef, between @ tau)
