"""What every method returns."""

from typing import NamedTuple

import numpy as np

from sparsehomog._support.types import PerTable


class Statistic(NamedTuple):
    """A test statistic per table, with its null variance or degrees of freedom.

    NaN means that the table cannot depart from the null hypothesis, and inf that it
    does but the scale to measure it by is zero. Callers silence NumPy about both.
    """

    value: PerTable
    variance: PerTable | None = None
    df: PerTable | None = None


def standardise(excess: PerTable, variance: PerTable) -> Statistic:
    """Return the z statistic of a quantity with null mean 0."""
    return Statistic(excess / np.sqrt(variance), variance)
