"""Give each table the cheapest route that is precise enough for its p-value.

Resampling settles the large p-values. The others get an upper bound on the exact one:
from inversion or, where that leaves a wide bracket, from the exact engine.

The result is valid. Resampled p-values are all 0.025 or more, so at a lower level only
a table whose exact p-value is below that level is rejected. At a higher level, only one
that resampling alone would have rejected.
"""

import zlib
from typing import NamedTuple

import numpy as np

from sparsehomog._families.null import Null, Score
from sparsehomog._inference import exact
from sparsehomog._inference.grouping import by_margins
from sparsehomog._inference.progress import Advance, silent
from sparsehomog._inference.resampling.sampler import BATCH_CELLS
from sparsehomog._inference.scores import BySum, Scorer
from sparsehomog._inference.screening import inversion
from sparsehomog._inference.screening.sequential import rough_pvalues
from sparsehomog._input.options import generator
from sparsehomog._methods.batches import Counts
from sparsehomog._methods.method import Method
from sparsehomog._methods.tables import Dense
from sparsehomog._typing import Array, Seed


class Screened(NamedTuple):
    """Per table: its p-value, and "montecarlo", "inversion", "exact" or "bound"."""

    pvalue: Array
    route: Array


def screen(
    count: Array, nobs: Array, method: Method, rng: Seed, advance: Advance = silent
) -> Screened:
    """Test each row of `count`. `nobs` has the same shape, or is shared."""
    assert method.term is not None
    seed = int(generator(rng).integers(2**63))
    result = Screened(np.ones(len(count)), np.empty(len(count), object))
    result.route[:] = "exact"
    # Grouping by sizes copies them, so it takes some rows at a time.
    step = max(len(count) if nobs.ndim == 1 else BATCH_CELLS // count.shape[1], 1)
    for start in range(0, len(count), step):
        part = slice(start, start + step)
        tables = Dense(count[part], nobs if nobs.ndim == 1 else nobs[part])
        for null, rows, order in by_margins(tables):
            if not null.certain:
                score = null.bind(method.term)
                cutoffs = _cutoffs(null, score, tables.count, rows, order)
                found = _pvalues(null, score, cutoffs, _stream(seed, null))
                result.pvalue[start + rows], result.route[start + rows] = found
            advance(len(rows))
    return result


def _stream(seed: int, null: Null) -> np.random.Generator:
    """Seed by the margins, so that no other outcome changes a table's resamples."""
    sizes = zlib.crc32(null.family.size.astype("<f8").tobytes())
    return np.random.default_rng([seed, null.total, sizes])


def _cutoffs(
    null: Null, score: Score, count: Array, rows: Array, order: Array
) -> Array:
    """Return the least sum that is as extreme as each of these rows."""
    scorer, step = Scorer([BySum(score)]), max(BATCH_CELLS // null.k, 1)
    cutoffs = np.empty(len(rows))
    for start in range(0, len(rows), step):
        part = slice(start, start + step)
        own = order if order.ndim == 1 else order[part]
        batch = Counts(null, count[rows[part, None], own])
        cutoffs[part] = scorer.scores_and_cutoffs(batch)[1][0]
    return cutoffs


def _pvalues(
    null: Null, score: Score, cutoffs: Array, rng: np.random.Generator
) -> Screened:
    pvalue, route = (
        rough_pvalues(null, score, cutoffs, rng),
        np.empty(len(cutoffs), object),
    )
    route[:] = "montecarlo"
    if (small := np.isnan(pvalue)).any():
        distinct, which = np.unique(cutoffs[small], return_inverse=True)
        found = small_pvalues(null, score, distinct)
        pvalue[small], route[small] = found.pvalue[which], found.route[which]
    return Screened(pvalue, route)


def small_pvalues(null: Null, score: Score, cutoffs: Array) -> Screened:
    """Return the upper end of a bracket on each tail, a close one if possible."""
    with np.errstate(under="ignore"):
        lower, upper = inversion.brackets(null, score, cutoffs)
    route = np.full(len(cutoffs), "inversion", object)
    for i in np.flatnonzero(~inversion.settled(lower, upper)):
        if bracket := exact.tail(null, score, cutoffs[i], exact.AUTO_LIMIT):
            lower[i], upper[i] = max(lower[i], bracket[0]), min(upper[i], bracket[1])
            route[i] = "exact"
    route[upper > inversion.CLOSE * lower] = "bound"
    return Screened(upper, route)
