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


def adjust(pvalues: Array, multitest: str | None, alpha: float = 0.05) -> Array:
    """Adjust the p-values that are not NaN. Only two-stage methods use `alpha`."""
    from statsmodels.stats.multitest import multipletests

    adjusted, tested = pvalues.copy(), ~np.isnan(pvalues)
    if multitest is not None and tested.any():
        # Sidak's correction takes log(1 - p), and p may be 1.
        with np.errstate(divide="ignore"):
            adjusted[tested] = multipletests(pvalues[tested], alpha, multitest)[1]
    return adjusted
