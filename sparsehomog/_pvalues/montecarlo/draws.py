"""What every sampler offers."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from sparsehomog._families.conditional.convolution import Ragged
from sparsehomog._families.conditional.null import Score
from sparsehomog._statistics.batches import Batch, Counts
from sparsehomog._support.types import Array

# How often a score must be read, on average, to be worth storing.
_REUSE = 6
_BLOCK = 200_000


class Plan(NamedTuple):
    """A way to draw a batch of tables, and what one table takes.

    `cells` is its memory, and `cost` its time, in draws of one count by NumPy.
    """

    draw: Callable[[int, np.random.Generator], Batch]
    cells: int
    cost: float


class Sampler(Protocol):
    """The ways to draw the tables of one null hypothesis."""

    def plan(self, size: int) -> Plan:
        """Return the cheapest way to draw this many tables."""


class Drawn(Counts):
    """Full tables in which a study's counts repeat, so that each is scored once."""

    def sum(self, score: Score) -> Array:
        low, high = self.count.min(axis=0), self.count.max(axis=0)
        if _REUSE * np.sum(high - low + 1) > self.count.size:
            return super().sum(score)
        seen = Ragged(low, high)
        scores, offset = score(seen.x, seen.study), seen.starts - low
        blocks = np.array_split(self.count, -(-self.count.size // _BLOCK))
        return np.concatenate([scores.take(b + offset).sum(axis=1) for b in blocks])
