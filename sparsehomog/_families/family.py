"""What the engines may ask of a family of laws.

In every family a study's count has the law P(x) proportional to b(x) exp(theta x), and
the null hypothesis is that all studies share theta. Given the total count, theta drops
out, so one exact engine, one resampler and one set of follow-ups serve them all.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self, TypeAlias

import numpy as np

from sparsehomog._families.logpmf import Window, binomial_window
from sparsehomog._support.types import Array

# Smaller p-values are reported as this: products of probabilities underflow below it.
SMALLEST = 1e-280
# Counts less likely than exp(-FULL_DEPTH) change no p-value above SMALLEST.
FULL_DEPTH = 30 - np.log(SMALLEST)


# log_weight(x, row): the log probability of x in the laws `row`, plus a constant each.
LogWeight: TypeAlias = Callable[[Any, Any], Array]


# Adds up a value per study over each part in question: a study, or the first few.
OfParts: TypeAlias = Callable[[Array], Array]


class Unimodal(NamedTuple):
    """Laws on the counts from `low` to `high`, with their modes if these are known."""

    log_weight: LogWeight
    low: Array
    high: Array
    mode: Array | None = None

    def with_mode(self, mean: Array) -> "Unimodal":
        """Look for the mode of a sum of 0/1 variables where it is: next to its mean."""
        near = np.clip(np.rint(mean) + np.arange(-2, 3)[:, None], self.low, self.high)
        row = np.arange(len(mean))
        best = np.argmax([self.log_weight(x, row) for x in near], axis=0)
        return self._replace(mode=near[best, row])


def of_others(values: Array) -> Array:
    """Return the sum of all values but each one, without cancellation."""
    sums = np.zeros_like(values)
    sums[..., 1:] += values[..., :-1].cumsum(axis=-1)
    sums[..., :-1] += values[..., :0:-1].cumsum(axis=-1)[..., ::-1]
    return sums


@dataclass(frozen=True)
class Laws:
    """Each study's law at given values of the parameter, with its mean and variance.

    `common` is `theta` on the user's scale. `normaliser` is log sum b(x) exp(theta x),
    kept only by a family that has no formula for it.
    """

    family: "Family"
    theta: Any
    common: Any
    mean: Array
    variance: Array
    normaliser: Any = 0.0

    def __getitem__(self, studies: Any) -> "Laws":
        values = (self.theta, self.common, self.mean, self.variance, self.normaliser)
        taken = (value[studies] if np.ndim(value) else value for value in values)
        return Laws(self.family[studies], *taken)

    def surprisal(self, x: Any) -> Array:
        """Return -log P(x), for counts that are possible."""
        return self.family.surprisal(x, self)

    def unimodal(self, observed: Array) -> Unimodal:
        """Return the laws in the form that gives the p-values of `observed` counts."""
        # An endless range stops where it no longer matters to the observed count.
        high = np.minimum(
            self.family.highest, 4 * (self.mean + observed + FULL_DEPTH) // 1
        )
        own = Unimodal(lambda x, row: -self[row].surprisal(x), self.family.lowest, high)
        return own.with_mode(self.mean)


class Family(ABC):
    """The laws of k studies' counts, as functions of theta. Indexing takes studies.

    Arrays hold floats, with the studies on their last axis.
    """

    @property
    @abstractmethod
    def parameters(self) -> tuple[Array, ...]:
        """The arguments of the constructor: studies with equal ones have one law."""

    @property
    @abstractmethod
    def size(self) -> Array:
        """How large each study is, for sorting and for plots."""

    @property
    @abstractmethod
    def lowest(self) -> Array:
        """The least possible count of each study."""

    @property
    @abstractmethod
    def highest(self) -> Array:
        """The greatest possible count of each study, which may be inf."""

    @property
    def costly(self) -> bool:
        """Whether the laws at each theta take long sums, for want of a formula."""
        return False

    @property
    def informative(self) -> Array:
        """The mask of the studies that have more than one possible count."""
        return self.highest > self.lowest

    def __len__(self) -> int:
        return len(self.parameters[0])

    def __getitem__(self, studies: Any) -> Self:
        return type(self)(*(values[studies] for values in self.parameters))

    @staticmethod
    def link(value: Any) -> Any:
        """Return theta for a value on the user's scale."""
        with np.errstate(divide="ignore"):
            return np.log(value)

    @staticmethod
    def inverse(theta: Any) -> Any:
        """Return theta on the user's scale."""
        with np.errstate(over="ignore"):
            return np.exp(theta)

    def at(self, theta: Any) -> Laws:
        """Return the laws at a finite theta: one number, or of shape (..., k)."""
        return self._laws(theta, self.inverse(theta))

    def at_value(self, value: float) -> Laws:
        """Return the laws at one value on the user's scale, which is not rounded."""
        return self._laws(self.link(value), value)

    def fitted(self, total: float) -> Laws:
        """Return the laws whose means add up to `total`, which is inside its range."""
        return self.at_value(self.pooled(total))

    def expected(self, total: float) -> Array:
        """Return the count that each study expects at the pooled value."""
        for end in (self.lowest, self.highest):
            if total == end.sum():
                return end
        return self.fitted(total).mean

    @abstractmethod
    def _laws(self, theta: Any, common: Any) -> Laws:
        """Return the laws at a value given on both scales, so that none is rounded."""

    @abstractmethod
    def surprisal(self, x: Any, laws: Laws) -> Array:
        """Return -log P(x)."""

    def log_kernel(self, x: Any, laws: Laws) -> Array:
        """Return log P(x) less any term that is free of theta, to save its cost."""
        return -self.surprisal(x, laws)

    @abstractmethod
    def draw(self, theta: Array, rng: np.random.Generator) -> Array:
        """Return a table for each row of `theta`. The studies must be informative."""

    @abstractmethod
    def total_probability(self, total: int, laws: Laws) -> float:
        """Return the probability that independent counts add up to `total`."""

    @abstractmethod
    def pooled(self, total: float) -> float:
        """Return the maximum likelihood estimate of the common value."""

    @abstractmethod
    def pooled_interval(self, total: int, alpha: float) -> tuple[float, float]:
        """Return the exact interval for the common value, with equal tails."""

    @abstractmethod
    def estimates(self, count: Array) -> Array:
        """Return each study's own estimate; NaN if it is not informative."""

    @abstractmethod
    def intervals(self, count: Array, alpha: float) -> tuple[Array, Array]:
        """Return each study's own exact interval."""

    @abstractmethod
    def standard(self, total: int) -> tuple[Self, int]:
        """Return the one form, of all with the same p-values, that the engines work on.

        That makes a p-value independent of which outcome, arm or unit came first. Its
        counts are measured up from `lowest`, or down from `highest` if the sign that is
        returned with it is -1.
        """

    # Sums of counts. Below, `laws` are at the pooled value unless the total is free,
    # and the studies are informative.

    @abstractmethod
    def of_total(self, laws: Laws, observed: int) -> tuple[Unimodal, bool]:
        """Return the law of the free total, and whether it is an approximation."""

    @abstractmethod
    def given_total(self, laws: Laws, total: int) -> Unimodal:
        """Return each study's law, given a total that allows several tables."""

    @abstractmethod
    def given_pair(self, first: Array, second: Array, total: Array) -> Unimodal:
        """Return the law of each study `first`, given its total with study `second`."""

    @abstractmethod
    def mean_shifts(self, laws: Laws, total: int) -> Array:
        """Return each count's mean given the total, less its mean under `laws`."""

    @abstractmethod
    def pooled_without(self, count: Array) -> Array:
        """Return the pooled estimate of all studies but each one."""

    @abstractmethod
    def window(
        self, laws: Laws, total: int, of_parts: OfParts, ends: Window, depth: float
    ) -> Window:
        """Return the window of each part's count given the total, within its `ends`."""

    def log_bounds(self, laws: Laws, count: Array, studies: Array) -> Array | None:
        """Bound log p-values below SMALLEST, if `given_total` does not reach so far."""
        return None

    def approximations(self, laws: Laws, total: int) -> "Approximations":
        """Tell which results are approximate, because the counts are too large."""
        return Approximations()


class Approximations(NamedTuple):
    """What is approximate for a table with very large counts.

    `saddlepoint` is about `given_total`, and `normal_interval` about `pooled_interval`.
    `smoothed` says that some laws are too wide to tabulate for a test's p-value.
    """

    saddlepoint: bool = False
    normal_interval: bool = False
    smoothed: bool = False


class OneArmFamily(Family):
    """Counts whose sum is the count of one study of their total size.

    So every law of a sum, or given a sum, has a closed form.
    """

    # Whether sizes are whole numbers.
    whole_sizes: ClassVar[bool]

    def __init__(self, size: Array) -> None:
        self._size = np.asarray(size, float)

    @property
    def size(self) -> Array:
        return self._size

    @staticmethod
    @abstractmethod
    def _given_sum(size: Array, rest: Array, total: Array) -> Unimodal:
        """Return the law of a study's count, given its sum with the count of a rest."""

    @abstractmethod
    def cdf(self, x: Any, laws: Laws) -> Array:
        """Return P(count <= x), for funnel plots."""

    @property
    def parameters(self) -> tuple[Array, ...]:
        return (self.size,)

    @property
    def lowest(self) -> Array:
        return np.zeros(self.size.shape)

    def _merged(self) -> Self:
        return type(self)(self.size.sum(keepdims=True))

    def pooled(self, total: float) -> float:
        return float(total / self.size.sum())

    def pooled_interval(self, total: int, alpha: float) -> tuple[float, float]:
        low, high = self._merged().intervals(np.array([total]), alpha)
        return low.item(), high.item()

    def estimates(self, count: Array) -> Array:
        return count / self.size

    def total_probability(self, total: int, laws: Laws) -> float:
        merged = self._merged()._laws(laws.theta, laws.common)
        return np.exp(-merged.surprisal(float(total))).item()

    def of_total(self, laws: Laws, observed: int) -> tuple[Unimodal, bool]:
        return self._merged().at_value(laws.common).unimodal(
            np.array([observed])
        ), False

    def given_total(self, laws: Laws, total: int) -> Unimodal:
        totals = np.full(len(self), float(total))
        return self._given_sum(self.size, of_others(self.size), totals)

    def given_pair(self, first: Array, second: Array, total: Array) -> Unimodal:
        return self._given_sum(self.size[first], self.size[second], total * 1.0)

    def mean_shifts(self, laws: Laws, total: int) -> Array:
        return np.zeros(len(self))

    def pooled_without(self, count: Array) -> Array:
        return of_others(count) / of_others(self.size)

    def window(
        self, laws: Laws, total: int, of_parts: OfParts, ends: Window, depth: float
    ) -> Window:
        low, high = binomial_window(total, of_parts(self.size) / self.size.sum(), depth)
        return np.maximum(low, ends[0]), np.minimum(high, ends[1])
