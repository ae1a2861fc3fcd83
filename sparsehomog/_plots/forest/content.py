"""What a forest plot shows, and on which rows."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from sparsehomog._input.selection import Studies
from sparsehomog._support.types import Array
from sparsehomog._support.words import Words

_MOST_ROWS = 60
# With more studies, this many get a row, and all share a band that is some rows high.
_NAMED, BAND = 5, 18
HEAD_ROW, HEAD_RULE = -1.35, -0.7


class Interval(NamedTuple):
    """An estimate and its limits: numbers, or an array of each."""

    value: Any
    low: Any
    high: Any

    def take(self, studies: Array) -> "Interval":
        """Return the intervals of some studies."""
        return Interval(*(each[studies] for each in self))


@dataclass(frozen=True)
class Forest:
    """What a forest plot shows.

    `own` is each study's estimate and interval. `weights` size the squares, and
    `distance` picks the studies to name if there are many. `greatest` ends the scale.
    """

    studies: Studies
    words: Words
    alpha: float
    scale: float
    own: Interval
    informative: Array
    weights: Array
    distance: Array
    greatest: float
    pooled_name: str
    pooled: Interval
    notes: list[str]
    prediction: Interval | None = None
    shrunken: Interval | None = None

    def scaled(self) -> Self:
        """Return the same with every value per `scale`, as it is drawn."""
        intervals: dict[str, Any] = {
            name: Interval(*(self.scale * np.array(each, float)))
            for name, each in vars(self).items()
            if isinstance(each, Interval)
        }
        return replace(self, greatest=self.scale * self.greatest, **intervals)

    @property
    def ranked(self) -> bool:
        """Whether there are too many studies for a row each."""
        return len(self.weights) > _MOST_ROWS

    @cached_property
    def named(self) -> Array:
        """The studies that have a row: all, or those furthest from the pooled value."""
        if not self.ranked:
            return np.arange(len(self.weights))
        order = np.argsort(-self.distance, kind="stable")[:_NAMED]
        return order[self.distance[order] > 0]

    @property
    def _first_row(self) -> float:
        return BAND + (2.0 if len(self.named) else 1.0) if self.ranked else 0.0

    @property
    def rows(self) -> Array:
        """The y of the named studies, which follow the band if there is one."""
        return np.arange(len(self.named)) + self._first_row

    @property
    def pooled_row(self) -> float:
        """The y of the diamond."""
        return self._first_row + len(self.named) + 0.4

    @property
    def bottom(self) -> float:
        """The y of the x axis."""
        return self.pooled_row + 0.9 + (self.prediction is not None)
