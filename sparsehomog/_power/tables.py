"""Draw tables at the true proportions: freely, or with a given number of events.

A conditional test needs a null distribution for each total number of events, and a
large design has hundreds of totals. But power is the mean, over the total, of the power
given the total, and that changes slowly. So a stratified sample of a few totals will
do, with many tables at each.
"""

from collections.abc import Iterator

import numpy as np

from sparsehomog._inference.resampling.sampler import BATCH_CELLS
from sparsehomog._typing import Array

# The tables drawn to choose each total from.
PER_STRATUM = 10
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


def with_total(
    count: Array, props: Array, nobs: Array, total: int, rng: np.random.Generator
) -> Array:
    """Add or remove events at random until every table has this total.

    A subject gains an event with a chance in proportion to p, or loses one in
    proportion to 1 - p. That shifts all log odds alike, which leaves the law given the
    total as it is: exactly if the proportions are equal, and otherwise to first order.
    """
    count = count.copy()
    while (rows := np.flatnonzero(count.sum(axis=1) != total)).size:
        have = count[rows]
        short = total - have.sum(axis=1, keepdims=True)
        pool = np.where(short > 0, nobs - have, have)
        weight = np.where(short > 0, props, 1 - props)
        chance = weight * (np.abs(short) / (pool * weight).sum(axis=1, keepdims=True))
        count[rows] += np.sign(short) * _binomial(pool, np.minimum(chance, 1), rng)
    return count


def _binomial(n: Array, p: Array, rng: np.random.Generator) -> Array:
    tiny = p < _TINY
    draws = rng.binomial(n, np.where(tiny, 0, p))
    draws[tiny] = np.minimum(rng.poisson(n[tiny] * p[tiny]), n[tiny])
    return draws
