"""The scores that order tables with the same margins: larger is more extreme."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Self

import numpy as np

from sparsehomog._families.null import Null, Score
from sparsehomog._pvalues.options import NotApplicableError, Options
from sparsehomog._statistics.method import Method
from sparsehomog._statistics.tables import Batch
from sparsehomog._support.types import Array

# Scores this close are ties. A sum of terms is judged against the terms' own size;
# a standardised statistic, which has passed through a cancellation, against 1.
_SUM_TOLERANCE = 1e-11
_STATISTIC_TOLERANCE = 1e-9
# A combination keeps each part's score of every resample, so memory sets a limit.
_MOST_SCORES_HELD = 10_000_000


class Ordering(ABC):
    """One way to order tables."""

    @abstractmethod
    def values(self, batch: Batch) -> Array:
        """Return how extreme each table is."""

    def tolerance(self, batch: Batch, values: Array) -> Array:
        """Return how far below each value another still ties with it."""
        return _STATISTIC_TOLERANCE * (1 + np.abs(np.nan_to_num(values, posinf=0.0)))


class BySum(Ordering):
    """By a sum of one convex score per study, which has an exact tail."""

    def __init__(self, score: Score) -> None:
        self.score = score

    def values(self, batch: Batch) -> Array:
        return batch.sum(self.score)

    def tolerance(self, batch: Batch, values: Array) -> Array:
        return _SUM_TOLERANCE * batch.sum(lambda x, i: np.abs(self.score(x, i)))


class ByAbsoluteSum(Ordering):
    """By the distance of a sum from 0, on either side."""

    def __init__(self, score: Score) -> None:
        self._signed = BySum(score)

    def values(self, batch: Batch) -> Array:
        return np.abs(self._signed.values(batch))

    def tolerance(self, batch: Batch, values: Array) -> Array:
        return self._signed.tolerance(batch, values)


class ByLargest(Ordering):
    """By the largest score of any one study."""

    def __init__(self, score: Score) -> None:
        self._score = score

    def values(self, batch: Batch) -> Array:
        return batch.largest(self._score)


class ByStatistic(Ordering):
    """By a method's statistic."""

    def __init__(self, method: Method, variance: str) -> None:
        self._method, self._variance = method, variance

    def values(self, batch: Batch) -> Array:
        return self._method.measure(batch, self._variance).value


def _ordering(method: Method, null: Null, variance: str) -> Ordering:
    if method.term:
        return BySum(null.bind(method.term))
    if method.largest:
        return ByLargest(method.largest(null))
    if method.signed:
        return ByAbsoluteSum(method.signed(null))
    return ByStatistic(method, variance)


class Scorer:
    """Scores tables, with a row per ordering. `combined` says that they are parts."""

    def __init__(self, orderings: Sequence[Ordering], combined: bool = False) -> None:
        self.orderings, self.combined = orderings, combined

    @classmethod
    def of(cls, options: Options, null: Null) -> Self:
        """Return the scorer of a method."""
        method = options.method
        if options.n_resamples * len(method.parts) > _MOST_SCORES_HELD:
            raise NotApplicableError(
                f"{method.name} holds all its resamples in memory, so n_resamples can "
                f"be at most {_MOST_SCORES_HELD // len(method.parts):,}. Lower it."
            )
        parts = method.components(null.family.size.min())
        orderings = [_ordering(part, null, options.variance) for part in parts]
        return cls(orderings, bool(method.parts))

    @property
    def summand(self) -> Score | None:
        """The score of one study, if tables are ordered by its sum alone."""
        first = self.orderings[0]
        return first.score if isinstance(first, BySum) and not self.combined else None

    def scores(self, batch: Batch) -> Array:
        """Return the scores."""
        with np.errstate(all="ignore"):
            return np.array([ordering.values(batch) for ordering in self.orderings])

    def scores_and_cutoffs(self, batch: Batch) -> tuple[Array, Array]:
        """Also return the least score that is as extreme, ties included."""
        scores = self.scores(batch)
        with np.errstate(all="ignore"):
            pairs = zip(self.orderings, scores, strict=True)
            return scores, scores - [one.tolerance(batch, s) for one, s in pairs]
