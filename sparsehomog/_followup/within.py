"""The variance within a typical study, against which tau2 is measured."""

from sparsehomog._typing import Array


def typical_variance(weights: Array) -> float:
    """Return Higgins and Thompson's within-study variance, from inverse variances."""
    # Summing over pairs keeps the digits that sum(w)**2 - sum(w**2) would lose.
    pairs = 2 * weights[1:] @ weights.cumsum()[:-1]
    return float((len(weights) - 1) * weights.sum() / pairs)
