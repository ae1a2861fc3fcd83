"""What a method needs and has: one row of the table of methods."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TypeAlias

from sparsehomog._families.null import Null, Score, StudyTerm
from sparsehomog._statistics.power_functions import Limit, Scenario
from sparsehomog._statistics.tables import Batch, BatchTables, Statistic, Tables
from sparsehomog._support.types import Array


@dataclass(frozen=True)
class Method:
    """One row of the table.

    Attributes
    ----------
    statistic
        For proportions, the statistic of any `Tables`. None for a method that combines
        the p-values of `parts`.
    from_sum
        For the other families, the statistic as a function of the sum of `term`.
    distribution
        "normal" or "chi2", or None where there is no asymptotic distribution.
    term
        Convex in x. Given the margins, its sum at the pooled value orders
        tables as the test does. With one, the method has exact p-values.
    largest
        For a part that orders tables by their largest score, what makes that score.
    signed
        The same, for a part that orders tables by the absolute value of a sum.
    parts
        For each part, the candidates in order of preference: the first that the
        study sizes allow is used.
    quadratic
        Whether all its terms are at most quadratic in their third argument, which
        makes leave-one-out O(k).
    uses_a1
        Whether the `variance` option matters.
    like_pearson
        Whether, on dense data, it orders tables as Pearson's statistic does.
    is_probability
        Whether its statistic is the table's probability, which is shown as a logarithm.
    permutes
        Whether it permutes subjects, and so needs more than the studies' totals.
    """

    name: str
    title: str
    statistic: Callable[[Tables, str], Statistic] | None
    distribution: str | None
    min_nobs: int = 1
    equal_sizes: bool = False
    term: StudyTerm | None = None
    from_sum: Callable[[Array, Null], Statistic] | None = None
    largest: Callable[[Null], Score] | None = None
    signed: Callable[[Null], Score] | None = None
    power: Callable[[Scenario, float, str], Limit] | None = None
    parts: tuple[tuple["Method", ...], ...] = ()
    quadratic: bool = True
    uses_a1: bool = False
    like_pearson: bool = True
    is_probability: bool = False
    permutes: bool = False

    def components(self, smallest: float) -> list["Method"]:
        """Return the methods whose statistics are resampled for this one."""
        allowed = [
            [method for method in part if method.min_nobs <= smallest]
            for part in self.parts
        ]
        return [part[0] for part in allowed if part] or [self]

    def measure(self, batch: Batch, variance: str) -> Statistic:
        """Return the statistic of each table in a batch."""
        if self.from_sum and self.term:
            return self.from_sum(batch.sum(batch.null.bind(self.term)), batch.null)
        assert self.statistic is not None
        return self.statistic(BatchTables(batch), variance)


# The methods of one kind of data, by name. Errors offer the first one that applies.
Methods: TypeAlias = Mapping[str, Method]


def by_name(*methods: Method) -> Methods:
    """Return a table of methods."""
    return {method.name: method for method in methods}
