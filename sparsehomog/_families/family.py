"""What the engines may ask of a family of laws.

In every family a study's count has the law P(x) proportional to b(x) exp(theta x), and
the null hypothesis is that all studies share theta. Given the total count, theta drops
out, so one exact engine, one resampler and one set of follow-ups serve them all.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from sparsehomog._support.types import Array


class Urn(NamedTuple):
    """Given their total, the events are draws from an urn with these shares."""

    sizes: Array
    replace: bool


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
    def urn(self) -> Urn | None:
        """The urn that gives the counts' law given their total, if there is one."""
        return None

    @property
    def costly(self) -> bool:
        """Whether the laws at each theta take long sums, for want of a formula."""
        return False

    @property
    def informative(self) -> Array:
        """The mask of the studies that have more than one possible count."""
        return self.highest > self.lowest

    @classmethod
    def of_sizes(cls, sizes: Array) -> Self:
        """Return studies of these sizes. A family with an urn needs nothing else."""
        build: Any = cls
        return build(sizes)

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

    def cdf(self, x: Any, laws: Laws) -> Array:
        """Return P(count <= x), for funnel plots. A family with an urn has it."""
        raise NotImplementedError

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
