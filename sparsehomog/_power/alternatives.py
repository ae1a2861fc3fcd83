"""Draw tables where the studies differ: freely, or with a given number of events.

A conditional test needs a null distribution for each total number of events, and a
large design has hundreds of totals. But power is the mean, over the total, of the power
given the total, and that changes slowly. So a stratified sample of a few totals will
do, with many tables at each.
"""

import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar, Protocol

import numpy as np
from scipy import special

from sparsehomog._families.binomial import Binomial
from sparsehomog._families.convolution import DEPTH, tabulate
from sparsehomog._families.family import Family
from sparsehomog._families.logpmf import bennett_window
from sparsehomog._families.null import Null, condition
from sparsehomog._followup.model_data import ModelData
from sparsehomog._pvalues.montecarlo import BATCH_CELLS
from sparsehomog._pvalues.samplers import Tree, top_up
from sparsehomog._pvalues.table_sets import TableSet
from sparsehomog._support.types import Array

# The tables drawn to choose each total from.
_PER_STRATUM = 10
# Up to this variance of the total, tables are drawn exactly from tabulated
# distributions. Past it free tables are moved to the total, with an error that falls as
# 1 / variance.
_MOST_VARIANCE = 2000
# The free tables that show which totals a spread gives.
_PILOT_TABLES = 200
# A pool is made larger for widely spread totals up to this many tables.
_LARGE_POOL = 20_000
# The temporaries of so many counts stay in the processor's cache.
_CELLS_AT_ONCE = 50_000


class Alternative(Protocol):
    """A distribution of tables, against which power is wanted."""

    # The least number of totals whose sample can stand for all.
    fewest_totals: ClassVar[int]

    @property
    def family(self) -> Family:
        """The studies' distributions."""

    @property
    def tables(self) -> type[TableSet]:
        """What tests tables of their kind."""

    @property
    def typical(self) -> tuple[Null, float]:
        """A typical null hypothesis, and the total's standard deviation."""

    def draw(self, size: int, rng: np.random.Generator) -> Iterator[Array]:
        """Yield `size` tables, in batches of bounded memory."""

    def by_total(
        self, sizes: Array, rng: np.random.Generator
    ) -> Iterator[Iterator[Array]]:
        """Yield batches of this many tables at each total of a stratified sample."""

    def shared_variance(self, power: Array, k_mc: int) -> Array:
        """Return the variance of the error that all totals of `by_total` share."""


def _batch_sizes(size: int, k: int, cells: int = BATCH_CELLS) -> list[int]:
    step = max(cells // k, 1)
    return [min(step, size - start) for start in range(0, size, step)]


def _one_per_stratum(totals: Array, strata: int, rng: np.random.Generator) -> Array:
    """Return a random total from each of `strata` equally likely ranges, ascending."""
    each = len(totals) // strata
    return np.sort(totals[: each * strata])[
        each * np.arange(strata) + rng.integers(0, each, strata)
    ]


def _binomial_tables(
    props: Array, nobs: Array, size: int, rng: np.random.Generator
) -> Iterator[Array]:
    """Yield `size` tables, in batches of bounded memory."""
    for rows in _batch_sizes(size, len(nobs)):
        yield rng.binomial(nobs, props, (rows, len(nobs)))


class GivenTotal:
    """The tables at the true proportions that have a given total."""

    def __init__(self, props: Array, nobs: Array) -> None:
        self._props, self._nobs = props, nobs
        self._varies = varies = (props > 0) & (props < 1)
        self._tree = None
        if varies.any() and np.sum(nobs * props * (1 - props)) <= _MOST_VARIANCE:
            dists = Binomial(nobs[varies]).at(special.logit(props[varies]))
            ends = dists.family.lowest, dists.family.highest
            window = bennett_window(dists.mean, [dists.variance], ends, DEPTH)
            self._tree = Tree(tabulate(dists, *window))

    def draw(self, total: int, size: int, rng: np.random.Generator) -> Iterator[Array]:
        """Yield `size` tables, in batches of bounded memory."""
        for count in _binomial_tables(self._props, self._nobs, size, rng):
            if self._tree is None:
                top_up(count, self._nobs, total, self._props, rng)
            else:
                rest = total - count[0, ~self._varies].sum()
                count[:, self._varies] = self._tree.draw(rest, len(count), rng).T
            yield count


class GivenProportions:
    """The alternative that gives each study's true proportion."""

    fewest_totals: ClassVar[int] = 5

    def __init__(self, props: Array, nobs: Array, tables: type[TableSet]) -> None:
        self._props, self._nobs = props, nobs
        self.family, self.tables = Binomial(nobs), tables

    @property
    def typical(self) -> tuple[Null, float]:
        props, nobs = self._props, self._nobs
        total = min(max(round(np.sum(nobs * props)), 1), int(nobs.sum()) - 1)
        deviation = float(np.sqrt(np.sum(nobs * props * (1 - props))))
        return Null(Binomial(np.sort(nobs)), total), deviation

    def draw(self, size: int, rng: np.random.Generator) -> Iterator[Array]:
        return _binomial_tables(self._props, self._nobs, size, rng)

    def by_total(
        self, sizes: Array, rng: np.random.Generator
    ) -> Iterator[Iterator[Array]]:
        batches = self.draw(len(sizes) * _PER_STRATUM, rng)
        free = np.concatenate([count.sum(axis=1) for count in batches])
        given = GivenTotal(self._props, self._nobs)
        totals = _one_per_stratum(free, len(sizes), rng)
        for total, size in zip(totals, sizes, strict=True):
            yield given.draw(total, size, rng)

    def shared_variance(self, power: Array, k_mc: int) -> Array:
        return 0 * power


class Pool:
    """Free tables, whose halves are paired anew to make tables with a given total.

    Studies are independent, so the even studies of one table and the odd ones of any
    other make a table with the same distribution. A pool of 10,000 thus holds 100
    million tables, and as a rule many of them have the total wanted. Drawing from those
    needs no formula for the distribution, and is unbiased however few they are.
    """

    def __init__(self, tables: Array) -> None:
        self._tables = tables
        self._even, odd = tables[:, ::2].sum(axis=1), tables[:, 1::2].sum(axis=1)
        self._by_odd = np.argsort(odd, kind="stable")
        self._odd = odd[self._by_odd]

    def draw(self, total: int, size: int, rng: np.random.Generator) -> Iterator[Array]:
        """Yield `size` tables with a total that some table of the pool has."""
        first = self._odd.searchsorted(total - self._even)
        partners = self._odd.searchsorted(total - self._even, side="right") - first
        for rows in _batch_sizes(size, self._tables.shape[1]):
            even = rng.choice(len(partners), rows, p=partners / partners.sum())
            odd = self._by_odd[first[even] + rng.integers(partners[even])]
            count = self._tables[even]
            count[:, 1::2] = self._tables[odd, 1::2]
            yield count


@dataclass(frozen=True)
class NormalThetas:
    """The alternative that draws each study's theta from Normal(`theta`, `tau`**2)."""

    family: Family
    tables: type[TableSet]
    theta: float
    tau: float

    # The total says much about the spread that was drawn, and so about the power.
    fewest_totals: ClassVar[int] = 10

    @functools.cached_property
    def typical(self) -> tuple[Null, float]:
        """The total is skewed, and large ones cost most: so take a large one."""
        tables = np.concatenate([*self.draw(_PILOT_TABLES, np.random.default_rng(0))])
        totals, family = tables.sum(axis=1), self.family
        rarer = np.minimum(totals - family.lowest.sum(), family.highest.sum() - totals)
        null = condition(family, tables[np.argsort(rarer)[-_PILOT_TABLES // 10]]).null
        return Null(null.family, max(null.total, 1)), float(totals.std())

    def _chunks(self, size: int, rng: np.random.Generator) -> Iterator[Array]:
        k = len(self.family)
        for rows in _batch_sizes(size, k, _CELLS_AT_ONCE):
            theta = rng.normal(self.theta, self.tau, (rows, k))
            yield self.family.draw(theta, rng)

    def draw(self, size: int, rng: np.random.Generator) -> Iterator[Array]:
        for rows in _batch_sizes(size, len(self.family)):
            yield np.concatenate([*self._chunks(rows, rng)])

    def _pool_size(self, k_mc: int) -> int:
        """Return a size at which a total has several times the pairs that it needs."""
        wanted = min(np.sqrt(k_mc * self.typical[1]), _LARGE_POOL)
        # Time and memory bound the counts of a pool with many studies.
        room = max(1000 * min(k_mc, 10_000) // len(self.family), _PILOT_TABLES)
        return min(max(int(wanted), 2 * k_mc), room)

    def by_total(
        self, sizes: Array, rng: np.random.Generator
    ) -> Iterator[Iterator[Array]]:
        tables = np.concatenate([*self._chunks(self._pool_size(sizes.sum()), rng)])
        pool, totals = (
            Pool(tables),
            _one_per_stratum(tables.sum(axis=1), len(sizes), rng),
        )
        for total, size in zip(totals, sizes, strict=True):
            yield pool.draw(total, size, rng)

    def shared_variance(self, power: Array, k_mc: int) -> Array:
        """All pairs of a pool vary no more than its own tables do."""
        return power * (1 - power) / self._pool_size(k_mc)


def at_pooled_value(
    dataset: ModelData, tables: type[TableSet], use: str
) -> NormalThetas:
    """Return the informative studies at their pooled theta, if that is finite."""
    family, words = dataset.family, dataset.words
    if np.count_nonzero(family.informative) < 2:
        raise ValueError(
            f"{use} has nothing to simulate, because fewer than two studies have "
            f"{words.informative}. The p-value is 1 whatever the spread, so this test "
            "could have seen none."
        )
    for end, cause in zip((family.lowest, family.highest), words.extremes, strict=True):
        if dataset.total == end.sum():
            raise ValueError(
                f"{use} has no value to spread the studies around, because {cause}: "
                f"the pooled {words.parameter} is {dataset.pooled:g}, and its "
                f"{words.theta} is infinite. These data cannot show a "
                f"difference between studies. conf_int() bounds the {words.parameter}."
            )
    theta = float(family.link(dataset.pooled))
    return NormalThetas(family[family.informative], tables, theta, 0.0)
