"""The null hypothesis given the total: one law for all tables with those margins."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from sparsehomog._families.family import Approximations, Family, Laws, OfParts
from sparsehomog._families.logpmf import Window
from sparsehomog._support.types import Array

# term(x, laws): each study's contribution to a statistic.
LawTerm: TypeAlias = Callable[[Any, Laws], Array]
# score(x, study): the same, for the studies at these positions of one Null.
Score: TypeAlias = Callable[[Any, Any], Array]


class Null:
    """Informative studies in standard form, sorted by size, and their total count.

    Independent counts from `laws`, given that they add up to `total`, have the null
    law. Neighbours with the same law and `covariate` are interchangeable: `starts` and
    `repeats` give each run of them.
    """

    def __init__(
        self, family: Family, total: int, covariate: Array | None = None
    ) -> None:
        self.family, self.total, self.covariate = family, total, covariate
        self.k = len(family)

    @property
    def certain(self) -> bool:
        """Whether the margins allow only one table."""
        return self.k < 2 or not self.total

    @functools.cached_property
    def laws(self) -> Laws:
        """The laws at the pooled value, where their means add up to the total."""
        return self.family.fitted(self.total)

    @functools.cached_property
    def approximations(self) -> Approximations:
        """The results that are approximate, because the counts are too large."""
        if not self.total:
            return Approximations()
        return self.family.approximations(self.laws, self.total)

    @functools.cached_property
    def total_probability(self) -> float:
        """The probability that independent counts from `laws` make the total."""
        return self.family.total_probability(self.total, self.laws)

    @functools.cached_property
    def starts(self) -> Array:
        """The position of the first study in each run of interchangeable ones."""
        keys = [*self.family.parameters]
        keys += [] if self.covariate is None else [self.covariate]
        changes = np.any([key[1:] != key[:-1] for key in keys], axis=0)
        return np.flatnonzero(np.append(True, changes))

    @functools.cached_property
    def repeats(self) -> Array:
        """The number of studies in each run."""
        return np.diff(self.starts, append=self.k)

    def bind(self, term: LawTerm) -> Score:
        """Return a term as a function of counts and of the studies' positions."""
        return lambda x, study: term(x, self.laws[study])

    def support(self) -> Window:
        """Return the least and the greatest possible count in each run."""
        return self._support(lambda values: values[self.starts])

    def windows(self, depth: float) -> Window:
        """Return the counts in each run that are likelier than exp(-depth)."""
        return self._windows(lambda values: values[self.starts], depth)

    def running_windows(self, depth: float) -> Window:
        """Return the likely totals of the first study, of the first two, and so on."""
        return self._windows(np.cumsum, depth)

    def _support(self, of_parts: OfParts) -> Window:
        room = np.minimum(self.family.highest, self.total)
        most = of_parts(room)
        low = np.maximum(self.total - (room.sum() - most), 0)
        return low.astype(np.int64), np.minimum(most, self.total).astype(np.int64)

    def _windows(self, of_parts: OfParts, depth: float) -> Window:
        ends = self._support(of_parts)
        return self.family.window(self.laws, self.total, of_parts, ends, depth)


@dataclass(frozen=True)
class Observed:
    """A table in the form and order of its `null`.

    `studies` are the positions that its studies had in the data, and `sign` is -1 if a
    large count here was a small one there.
    """

    null: Null
    count: Array
    studies: Array
    sign: int


def condition(family: Family, count: Array, covariate: Array | None = None) -> Observed:
    """Return a table and its null hypothesis, in a form that ignores study order.

    So a seed gives one p-value, however the data were arranged. `count` may also have
    a row for each of several tables with one total.
    """
    studies = np.flatnonzero(family.informative)
    family, count = family[studies], count[..., studies]
    total = int(np.atleast_2d(count)[0].sum())
    standard, sign = family.standard(total)
    origin = (family.lowest if sign > 0 else family.highest).astype(np.int64)
    family, count, total = (
        standard,
        sign * (count - origin),
        sign * (total - origin.sum()),
    )
    keys = [family.size, *family.parameters]
    keys += [] if covariate is None else [covariate[studies]]
    order = np.lexsort(keys[::-1])
    studies = studies[order]
    covariate = None if covariate is None else covariate[studies]
    null = Null(family[order], int(total), covariate)
    return Observed(null, count[..., order], studies, sign)
