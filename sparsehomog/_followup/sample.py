"""The data of a result, as summaries, frames and plots are handed them."""

import functools
from dataclasses import dataclass

import pandas as pd

from sparsehomog._families.conditional.null import Observed, condition
from sparsehomog._families.family import Family
from sparsehomog._support.types import Array


@dataclass(frozen=True, eq=False)
class Sample:
    """The studies' counts, laws and labels, and the names of two arms."""

    family: Family
    count: Array
    labels: pd.Index
    arms: tuple[str, str] | None = None

    @property
    def total(self) -> int:
        """The sum of the counts."""
        return int(self.count.sum())

    @functools.cached_property
    def pooled(self) -> float:
        """The estimate of the common value."""
        return self.family.pooled(self.total)

    @functools.cached_property
    def expected(self) -> Array:
        """The count that each study expects at the pooled value."""
        return self.family.expected(self.total)

    @property
    def table(self) -> Observed:
        """The counts with their null hypothesis, given the total."""
        return condition(self.family, self.count)
