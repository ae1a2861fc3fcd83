"""The null hypothesis given the total: one law for all tables with those margins."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from sparsehomog._families.conditional.convolution import Parts
from sparsehomog._families.conditional.windows import (
    Window,
    bennett_window,
    binomial_window,
)
from sparsehomog._families.family import Family, Laws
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
    def parts(self) -> Parts:
        """The laws as they are tabulated, for a family that has no urn."""
        return Parts(self.laws, self.total)

    @property
    def smoothed(self) -> bool:
        """Whether some laws are too wide to tabulate, and so are approximated."""
        return not (self.family.urn or self.certain) and bool(self.parts.smooth.any())

    @functools.cached_property
    def total_probability(self) -> float:
        """The probability that independent counts from `laws` make the total."""
        if self.family.urn is None:
            return self.parts.total_probability()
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

    def _support(self, of_parts: Callable[[Array], Array]) -> Window:
        room = np.minimum(self.family.highest, self.total)
        most = of_parts(room)
        low = np.maximum(self.total - (room.sum() - most), 0)
        return low.astype(np.int64), np.minimum(most, self.total).astype(np.int64)

    def _windows(self, of_parts: Callable[[Array], Array], depth: float) -> Window:
        """`of_parts` adds up a value per study over each part in question."""
        least, most = self._support(of_parts)
        if urn := self.family.urn:
            share = of_parts(urn.sizes) / urn.sizes.sum()
            low, high = binomial_window(self.total, share, depth)
            return np.maximum(low, least), np.minimum(high, most)
        # To keep the total, the other studies must stray as far the other way. That
        # joint probability is divided by the total's, at least 1/sqrt(1 + 12 variance).
        variance, own = self.laws.variance.sum(), of_parts(self.laws.variance)
        depth += np.log1p(12 * variance) / 2
        mean = of_parts(self.laws.mean)
        return bennett_window(mean, [own, variance - own], (least, most), depth)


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
