"""Adjust p-values for their number."""

from typing import Any

import numpy as np

from sparsehomog._support.checks import check_choice
from sparsehomog._support.types import Array


def check_multitest(multitest: Any) -> None:
    """Refuse anything but None or a method of statsmodels' `multipletests`."""
    from statsmodels.stats.multitest import multitest_alias

    if multitest is not None:
        check_choice(multitest, "multitest", multitest_alias)


def _holm(pvalues: Array) -> Array:
    """Do as statsmodels does, without its garbage collection of 0.1 s a call."""
    order, adjusted = np.argsort(pvalues), np.empty(len(pvalues))
    scaled = pvalues[order] * np.arange(len(pvalues), 0, -1)
    adjusted[order] = np.minimum(np.maximum.accumulate(scaled), 1)
    return adjusted


def adjust(pvalues: Array, multitest: str | None, alpha: float = 0.05) -> Array:
    """Adjust the p-values that are not NaN. Only two-stage methods use `alpha`."""
    adjusted, tested = pvalues.copy(), ~np.isnan(pvalues)
    if multitest == "holm":
        adjusted[tested] = _holm(pvalues[tested])
    elif multitest is not None and tested.any():
        from statsmodels.stats.multitest import multipletests

        # Sidak's correction takes log(1 - p), and p may be 1.
        with np.errstate(divide="ignore"):
            adjusted[tested] = multipletests(pvalues[tested], alpha, multitest)[1]
    return adjusted
