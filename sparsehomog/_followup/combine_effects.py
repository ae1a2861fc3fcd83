"""The bridge to statsmodels' meta-analysis: effect sizes, tau2, and when to warn."""

from typing import Any

import numpy as np

from sparsehomog._input.validate import Studies
from sparsehomog._statistics.classical import typical_variance
from sparsehomog._support.checks import (
    check_choice,
    check_fraction,
    check_keywords,
    check_positive,
    check_whole,
)
from sparsehomog._support.messages import warn
from sparsehomog._support.types import Array

_ITERATION = ("tau2_start", "atol", "maxiter")
_KEYWORDS = ("method_re", "row_names", "use_t", "alpha", *_ITERATION)
_ITERATED, _ONE_STEP = ("iterated", "pm"), ("chi2", "dl")

# To first order a study biases the pooled effect by this, times the skewness of its
# count, times its standard error. examples/validation/combine_effects_bias.py checks
# the rule.
_BIAS_PER_SKEWNESS = {"logit": 0.5, "arcsine": 0.25, "identity": 1.0}
# In standard errors. A bias this large takes 95% coverage down to 92%.
MOST_BIAS = 0.5


def _corrected(x: Array, n: Array, correction: float) -> tuple[Array, Array]:
    extra = np.where(
        (x == 0) | (x == n), check_positive(correction, "zero_correction"), 0
    )
    return x + extra, n - x + extra


def _logit(x: Array, n: Array, correction: float) -> tuple[Array, Array]:
    events, rest = _corrected(x, n, correction)
    return np.log(events / rest), 1 / events + 1 / rest


def _arcsine(x: Array, n: Array, correction: float) -> tuple[Array, Array]:
    return np.arcsin(np.sqrt(x / n)), 0.25 / n


def _identity(x: Array, n: Array, correction: float) -> tuple[Array, Array]:
    events, rest = _corrected(x, n, correction)
    return events / (events + rest), events * rest / (events + rest) ** 3


_TRANSFORMS = {"logit": _logit, "arcsine": _arcsine, "identity": _identity}


def _residuals(effect: Array, weights: Array) -> Array:
    """Return the effects less their weighted mean: exactly 0 if they are all equal."""
    shifted = effect - effect[weights.argmax()]
    return shifted - np.average(shifted, weights=weights)


def _paule_mandel(
    effect: Array,
    variance: Array,
    tau2_start: float = 0.0,
    atol: float = 1e-5,
    maxiter: int = 1000,
) -> float:
    """Return the tau2 at which Q equals its degrees of freedom, by Newton's method.

    These are statsmodels' steps. But it returns 0 from any start above the root, and
    does not tell when it runs out of steps.
    """
    tau2 = 0.0 if tau2_start == 0 else check_positive(tau2_start, "tau2_start")
    atol, df = check_positive(atol, "atol"), len(effect) - 1
    steps_left = check_whole(maxiter, "maxiter", 0)
    # The root is below the effects' plain variance.
    tau2 = min(tau2, float(np.var(effect, ddof=1)))
    while True:
        weights = 1 / (variance + tau2)
        squares = _residuals(effect, weights) ** 2
        excess = weights @ squares - df
        if abs(excess) <= max(atol, 1e-13 * df) or (tau2 == 0 and excess < 0):
            return tau2
        if not steps_left:
            warn(
                f"tau2 has not converged after maxiter={maxiter} steps, so the random-"
                "effects results are not to be trusted. Leave maxiter out."
            )
            return tau2
        tau2 = max(tau2 + float(excess / (weights**2 @ squares)), 0.0)
        steps_left -= 1


def _tau2(effect: Array, variance: Array, q: float, kwds: dict[str, Any]) -> float:
    method = kwds.get("method_re", "iterated")
    method = method.lower() if isinstance(method, str) else method
    iteration = {key: kwds[key] for key in _ITERATION if key in kwds}
    if check_choice(method, "method_re", _ITERATED + _ONE_STEP) in _ITERATED:
        return _paule_mandel(effect, variance, **iteration)
    if iteration:
        warn(
            f"method_re={method!r} does not iterate, so it ignores "
            f'{" and ".join(iteration)}. Only "iterated" and "pm" use them.'
        )
    # DerSimonian and Laird's estimate stops at 0; statsmodels' does not.
    return max(q / (len(effect) - 1) - 1, 0.0) * typical_variance(1 / variance)


def _row_names(studies: Studies, given: Any) -> list[Any]:
    if given is None:
        return studies.labels.tolist()
    k = len(studies.labels)
    row_names = list(given) if np.iterable(given) and not isinstance(given, str) else []
    if len(row_names) != k:
        raise ValueError(
            f"row_names must be a list with a name for each of the {k:,} studies used. "
            "Leave it out to use their labels."
        )
    return row_names


def likely_bias(count: Array, nobs: Array, transform: str, tau2: float) -> float:
    """Return about how far rare events move the pooled effect, in standard errors.

    A skewed count makes a study's effect and its weight err together. That bias does
    not shrink as studies are added, while the standard error does.
    """
    events, rest = _corrected(count, nobs, 0.5)
    skewness = (rest - events) / np.sqrt(events * rest * (events + rest))
    variance = _TRANSFORMS[transform](count, nobs, 0.5)[1]
    weights = 1 / (variance + tau2)
    bias = _BIAS_PER_SKEWNESS[transform] * skewness * np.sqrt(variance)
    return float(abs(weights @ bias) / np.sqrt(weights.sum()))


def combine(
    studies: Studies, transform: str, zero_correction: float, kwds: dict[str, Any]
) -> Any:
    """Return a CombineResults for the transformed proportions."""
    # Importing statsmodels is slow, and a fit does not need it.
    from sparsehomog._followup.combine_results import CombinedEffects

    check_keywords(kwds, _KEYWORDS)
    alpha = check_fraction(kwds.get("alpha", 0.05), "alpha")
    if (use_t := kwds.get("use_t")) not in (None, False, True):
        raise TypeError(f"use_t must be True or False, not {use_t!r}.")
    row_names = _row_names(studies, kwds.get("row_names"))
    count, nobs = studies.columns.values()
    effect_size = _TRANSFORMS[check_choice(transform, "transform", _TRANSFORMS)]
    effect, variance = effect_size(count, nobs, zero_correction)
    q = float(np.sum(_residuals(effect, 1 / variance) ** 2 / variance))
    tau2 = _tau2(effect, variance, q, kwds)
    if likely_bias(count, nobs, transform, tau2) > MOST_BIAS:
        rare = "Events" if 2 * count.sum() <= nobs.sum() else "Non-events"
        warn(
            f"{rare} are too rare here for combine_effects: its pooled estimate is "
            "likely to be biased, and its interval to miss. Use random_effects(), "
            "which fits the counts themselves and needs no zero correction."
        )
    options = {"row_names": row_names, "use_t": bool(use_t), "alpha": alpha}
    method = kwds.get("method_re", "iterated")
    return CombinedEffects.of(effect, variance, q, tau2, method, **options)
