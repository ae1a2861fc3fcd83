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
from sparsehomog._pvalues.montecarlo.urn import top_up
from sparsehomog._support.types import Array

# The tables drawn to choose each total from.
PER_STRATUM = 10
# Up to this variance of the total, tables are drawn exactly from tabulated laws. Past
# it free tables are moved to the total, with an error that falls as 1 / variance.
_MOST_VARIANCE = 2000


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
                top_up(count, self._nobs, total, self._props, rng)
            else:
                rest = total - count[0, ~self._varies].sum()
                count[:, self._varies] = self._tree.draw(rest, len(count), rng).T
            yield count
