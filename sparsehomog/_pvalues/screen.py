"""Give each table the cheapest route that is precise enough for its p-value.

Resampling settles the large p-values. The others get the upper end of a bracket on the
exact one, from inversion. The few whose bracket stays wide are tested as by "auto".

The result is valid. The resampled p-values are all 0.025 or more, so below that level
only the precise routes reject. At any higher level, a table is rejected only if
resampling alone would have rejected it.
"""

import zlib
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from sparsehomog._families.null import Null, Observed, Score
from sparsehomog._pvalues import inversion
from sparsehomog._pvalues.montecarlo import NullTables, count_until, resampled_pvalue
from sparsehomog._pvalues.options import Options
from sparsehomog._pvalues.pvalues import BOUND, PValue, with_approximations
from sparsehomog._pvalues.routes import ConditionalTest
from sparsehomog._statistics.tables import Counts
from sparsehomog._support.checks import generator
from sparsehomog._support.progress import Advance, silent
from sparsehomog._support.types import Array, Seed

_HITS = 20
# 800 draws in all: they settle p-values from 0.025 up, and rarely one below 0.01.
_ROUNDS = (60, 190, 550)


def rough_pvalues(
    null: Null, score: Score, cutoffs: Array, rng: np.random.Generator
) -> Array:
    """Return a p-value for each cutoff, or NaN where too few resamples reach it."""
    tables = NullTables(null)
    sums = (batch.sum(score) for size in _ROUNDS for batch in tables.batches(size, rng))
    extreme, seen = count_until(cutoffs, sums, _HITS)
    return np.where(seen < sum(_ROUNDS), resampled_pvalue(extreme, seen), np.nan)


class Screened(NamedTuple):
    """Per table: its p-value, how that was got, and any note on it."""

    pvalue: Array
    route: Array
    note: Array

    @classmethod
    def of(cls, pvalue: Array, route: str) -> Self:
        """Return p-values that all took one route."""
        routes, notes = np.empty((2, len(pvalue)), object)
        routes[:], notes[:] = route, ""
        return cls(pvalue, routes, notes)

    def put(self, rows: Array, part: "Screened", which: Array | slice) -> None:
        """Overwrite some rows with rows of `part`."""
        for column, values in zip(self, part, strict=True):
            column[rows] = values[which]


def screen(
    by_null: Iterable[tuple[Array, Observed]],
    size: int,
    options: Options,
    rng: Seed,
    advance: Advance = silent,
) -> Screened:
    """Test `size` tables, given as the rows that share each null hypothesis."""
    seed = int(generator(rng).integers(2**63))
    auto = replace(options, pvalue_method="auto")
    result = Screened.of(np.ones(size), "exact")
    for rows, table in by_null:
        if not table.null.certain:
            found = _test(ConditionalTest.of(table.null, auto), table.count, seed)
            if table.null.approximations.smoothed:
                _note_approximations(found, table.null)
            result.put(rows, found, slice(None))
        advance(len(rows))
    return result


def _note_approximations(found: Screened, null: Null) -> None:
    for i, (pvalue, route, note) in enumerate(zip(*found, strict=True)):
        noted = with_approximations(PValue(pvalue, route, notes=(note,)), null)
        found.note[i] = " ".join(noted.notes).strip()


def _test(conditional: ConditionalTest, counts: Array, seed: int) -> Screened:
    """Test tables that share their margins."""
    null, score = conditional.null, conditional.scorer.summand
    assert score is not None
    # Seeded by the margins, a table's resamples do not depend on the other outcomes.
    sizes = zlib.crc32(null.family.size.astype("<f8").tobytes())
    rng = np.random.default_rng([seed, null.total, sizes])
    later_seed = int(rng.integers(2**63))
    cutoffs = conditional.scorer.scores_and_cutoffs(Counts(null, counts))[1][0]
    result = Screened.of(rough_pvalues(null, score, cutoffs, rng), "montecarlo")
    if not len(small := np.flatnonzero(np.isnan(result.pvalue))):
        return result

    distinct, first, which = np.unique(
        cutoffs[small], return_index=True, return_inverse=True
    )
    lower, upper = inversion.brackets(null, score, distinct)
    precise = Screened.of(upper, "inversion")
    loose = upper > inversion.CLOSE * lower
    precise.route[loose], precise.note[loose] = "bound", BOUND
    for i in np.flatnonzero(~inversion.settled(lower, upper)):
        (fit,) = conditional.test(counts[small[first[i]]][None], later_seed)
        assert isinstance(fit, PValue)
        precise.pvalue[i], precise.route[i] = fit.pvalue, fit.pvalue_method
        precise.note[i] = " ".join(fit.notes)
    result.put(small, precise, which)
    return result
