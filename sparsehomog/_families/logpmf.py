"""Binomial and Poisson log probabilities that stay accurate for counts of 1e15."""

from typing import Any

import numpy as np
from scipy import special

_SERIES_FROM = 30
_SMALL = np.arange(_SERIES_FROM)
_SMALL_REMAINDERS = special.gammaln(_SMALL + 1) - special.xlogy(_SMALL, _SMALL) + _SMALL


def _stirling_remainder(m: Any) -> Any:
    """Return log m! - (m log m - m), without forming the large terms."""
    large = np.maximum(m, float(_SERIES_FROM))
    inverse = 1 / (large * large)
    series = 1 / 12 - (1 / 360 - (1 / 1260 - inverse / 1680) * inverse) * inverse
    small = _SMALL_REMAINDERS[np.minimum(m, _SERIES_FROM - 1).astype(np.intp)]
    return np.where(
        m < _SERIES_FROM, small, np.log(2 * np.pi * large) / 2 + series / large
    )


def _x_log_ratio(x: Any, expected: Any, excess: Any) -> Any:
    """Return x log(x / expected), given excess = x - expected."""
    return special.xlog1py(x, np.maximum(excess / expected, 2**-53 - 1))


def half_deviance(x: Any, n: Any, p: Any, q: Any = None) -> Any:
    """Return the binomial log likelihood of the rate x/n less that of the rate p.

    Pass q = 1 - p where p may be too close to 1 to give it.
    """
    mean = n * p
    excess = x - mean
    others = n * (1 - p if q is None else q)
    return _x_log_ratio(x, mean, excess) + _x_log_ratio(n - x, others, -excess)


def surprisal(x: Any, n: Any, p: Any, q: Any = None) -> Any:
    """Return -log P(X = x) for X ~ Binomial(n, p), with n > 0 and 0 < p < 1."""
    choose = _stirling_remainder(n) - _stirling_remainder(x)
    return half_deviance(x, n, p, q) - choose + _stirling_remainder(n - x)


def poisson_half_deviance(x: Any, mean: Any) -> Any:
    """Return the Poisson log likelihood of the mean x less that of `mean`."""
    excess = x - mean
    return _x_log_ratio(x, mean, excess) - excess


def poisson_surprisal(x: Any, mean: Any) -> Any:
    """Return -log P(X = x) for a Poisson count with a positive mean."""
    return poisson_half_deviance(x, mean) + _stirling_remainder(x)
