"""When a small asymptotic p-value can be vouched for.

Only where every study expects many events is Pearson's statistic close to chi-square,
and the further into the tail, the more events that takes: at a distance of z standard
deviations, a count's skewness changes its tail by a factor of about
exp(z**3 / (6 sqrt(variance))). Most other statistics then order tables as Pearson's
does, so their p-value is good if it agrees with that one. examples/check_asymptotic.py
compares the p-values that pass with conditional ones.
"""

from collections.abc import Callable

import numpy as np
from scipy import special

from sparsehomog._methods.method import Method
from sparsehomog._typing import PerTable

DOUBTFUL = (
    "An asymptotic p-value this small can be several times too small, even with many "
    'events. Pass pvalue_method="auto" for one that is valid at any size.'
)
_SMALL = 0.05
# Every count's variance must be at least z**6 over this: 22 at p = 0.05, 264 at 0.001.
_DENSITY = 10
_AGREEMENT = 1.4


def doubtful(
    pvalue: PerTable,
    method: Method,
    k: int,
    least_variance: PerTable,
    pearson: Callable[[], PerTable],
) -> PerTable:
    """Tell, per table, whether a p-value is below 0.05 and may be off twofold.

    `pearson` gives Pearson's statistic, and is called only if that can matter.
    """
    small = pvalue < _SMALL
    if not np.count_nonzero(small) or not method.like_pearson:
        return small
    z_squared = -2 * np.log(np.maximum(pvalue, 1e-300))
    dense = small & (_DENSITY * least_variance >= z_squared**3)
    if not np.count_nonzero(dense):
        return small
    with np.errstate(all="ignore"):
        ratio = pvalue / special.chdtrc(k - 1, pearson())
    return small & ~(dense & (ratio < _AGREEMENT) & (ratio > 1 / _AGREEMENT))
