"""The bridge to statsmodels' meta-analysis."""

from typing import Any

import numpy as np

from sparsehomog._input.messages import warn
from sparsehomog._input.options import check_choice, check_keywords, check_positive
from sparsehomog._input.studies import Studies
from sparsehomog._typing import Array

# statsmodels silently ignores a misspelt keyword with some estimators.
_KEYWORDS = (
    "method_re",
    "row_names",
    "use_t",
    "alpha",
    "tau2_start",
    "atol",
    "maxiter",
)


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


def combine(
    studies: Studies, transform: str, zero_correction: float, kwds: dict[str, Any]
) -> Any:
    """Return statsmodels' CombineResults for the transformed proportions."""
    from statsmodels.stats.meta_analysis import combine_effects

    check_keywords(kwds, _KEYWORDS)
    effect_size = _TRANSFORMS[check_choice(transform, "transform", _TRANSFORMS)]
    effect, variance = effect_size(studies.count, studies.nobs, zero_correction)
    # statsmodels divides by Q, which is 0 for identical studies.
    with np.errstate(divide="ignore", invalid="ignore"):
        result = combine_effects(
            effect, variance, **{"row_names": studies.labels.tolist(), **kwds}
        )
    if result.tau2 < 0:
        warn(
            f"statsmodels' estimate of tau2 is negative ({result.tau2:.3g}), so its "
            'random-effects results may be NaN or misleading. Use method_re="iterated",'
            " which stops at 0, or read the fixed effect."
        )
    return result
