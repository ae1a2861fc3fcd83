"""The statistics of rates and odds ratios. Each is a function of one sum of terms."""

import numpy as np

from sparsehomog._families.null import Null
from sparsehomog._methods.statistic import Statistic, standardise
from sparsehomog._typing import Array


def plain(total: Array, null: Null) -> Statistic:
    """Return the sum itself."""
    return Statistic(total)


def chi_square(total: Array, null: Null) -> Statistic:
    """Return the sum, on one degree of freedom less than the informative studies."""
    return Statistic(total, df=null.k - 1)


def table_probability(total: Array, null: Null) -> Statistic:
    """Return the probability of the table given its margins, from its surprisal."""
    return Statistic(np.minimum(np.exp(-total - np.log(null.total_probability)), 1.0))


def potthoff_whittinghill(total: Array, null: Null) -> Statistic:
    """Standardise S times the sum of x (x - 1) / mean, from the centred terms' sum."""
    events, df = float(null.total), null.k - 1
    # One event makes no pair, in any table.
    excess = events * (total - df) if events > 1 else total * np.nan
    return standardise(excess, 2 * df * events * (events - 1))
