"""Draw tables at the true proportions: freely, or with a given number of events.

A conditional test needs a null distribution for each total number of events, and a
large design has hundreds of totals. But power is the mean, over the total, of the power
given the total, and that changes slowly. So a stratified sample of a few totals will
do, with many tables at each.
"""

from collections.abc import Iterator

import numpy as np
from scipy import special

from sparsehomog._families.binomial import Binomial
from sparsehomog._families.conditional.convolution import DEPTH, tabulate
from sparsehomog._families.conditional.windows import bennett_window
from sparsehomog._pvalues.montecarlo.sampler import BATCH_CELLS
from sparsehomog._pvalues.montecarlo.tree import Tree
from sparsehomog._support.types import Array

# The tables drawn to choose each total from.
PER_STRATUM = 10
# Up to this variance of the total, tables are drawn exactly from tabulated laws. Past
# it free tables are moved to the total, with an error that falls as 1 / variance.
_MOST_VARIANCE = 2000
# NumPy's binomial rounds 1 - p, which distorts a smaller p more than Poisson does.
_TINY = 1e-8


def draw(
    props: Array, nobs: Array, size: int, rng: np.random.Generator
) -> Iterator[Array]:
    """Yield `size` tables, in batches of bounded memory."""
    step = max(BATCH_CELLS // len(nobs), 1)
    for start in range(0, size, step):
        yield rng.binomial(nobs, props, (min(step, size - start), len(nobs)))


def stratified_totals(
    props: Array, nobs: Array, strata: int, rng: np.random.Generator
) -> Array:
    """Return a random total from each of `strata` equally likely ranges, ascending."""
    batches = draw(props, nobs, strata * PER_STRATUM, rng)
    totals = np.sort(np.concatenate([count.sum(axis=1) for count in batches]))
    return totals[
        PER_STRATUM * np.arange(strata) + rng.integers(0, PER_STRATUM, strata)
    ]


class GivenTotal:
    """The tables at the true proportions that have a given total."""

    def __init__(self, props: Array, nobs: Array) -> None:
        self._props, self._nobs = props, nobs
        self._varies = varies = (props > 0) & (props < 1)
        self._tree = None
        if varies.any() and np.sum(nobs * props * (1 - props)) <= _MOST_VARIANCE:
            laws = Binomial(nobs[varies]).at(special.logit(props[varies]))
            ends = laws.family.lowest, laws.family.highest
            window = bennett_window(laws.mean, [laws.variance], ends, DEPTH)
            self._tree = Tree(tabulate(laws, *window))

    def draw(self, total: int, size: int, rng: np.random.Generator) -> Iterator[Array]:
        """Yield `size` tables, in batches of bounded memory."""
        for count in draw(self._props, self._nobs, size, rng):
            if self._tree is None:
                self._move(count, total, rng)
            else:
                rest = total - count[0, ~self._varies].sum()
                count[:, self._varies] = self._tree.draw(rest, len(count), rng).T
            yield count

    def _move(self, count: Array, total: int, rng: np.random.Generator) -> None:
        """Add or remove events at random until every table has this total.

        A subject gains an event with a chance in proportion to p, or loses one in
        proportion to 1 - p. To first order that shifts all log odds alike, which leaves
        the law given the total as it is.
        """
        while (rows := np.flatnonzero(count.sum(axis=1) != total)).size:
            have = count[rows]
            short = total - have.sum(axis=1, keepdims=True)
            pool = np.where(short > 0, self._nobs - have, have)
            weight = np.where(short > 0, self._props, 1 - self._props)
            rate = np.abs(short) / (pool * weight).sum(axis=1, keepdims=True)
            chance = np.minimum(weight * rate, 1)
            count[rows] += np.sign(short) * _binomial(pool, chance, rng)


def _binomial(n: Array, p: Array, rng: np.random.Generator) -> Array:
    tiny = p < _TINY
    draws = rng.binomial(n, np.where(tiny, 0, p))
    draws[tiny] = np.minimum(rng.poisson(n[tiny] * p[tiny]), n[tiny])
    return draws
