"""Monte Carlo p-values, for any number of tables that share their margins."""

from collections.abc import Iterable

import numpy as np

from sparsehomog._inference.scores import Scorer
from sparsehomog._methods.tables import Tables
from sparsehomog._typing import Array, PerTable

# Calibrating a combination keeps every resample's scores, so memory sets a limit.
MOST_COMBINED_RESAMPLES = 5_000_000


def resampled_pvalue(extreme: PerTable, size: int) -> PerTable:
    """Return the p-value that counts the observed table too, and so is valid."""
    return (extreme + 1) / (size + 1)


def _at_least(ordered: Array, cutoffs: Array) -> Array:
    """Count the sorted scores that reach each cutoff."""
    return len(ordered) - ordered.searchsorted(cutoffs)


def ranks(scores: Array, cutoffs: Array) -> Array:
    """Count, per component, the scores that are as extreme as each cutoff."""
    pairs = zip(np.sort(scores), cutoffs, strict=True)
    return np.array([_at_least(ordered, cutoff) for ordered, cutoff in pairs])


def count_extreme(scorer: Scorer, cutoffs: Array, null: Iterable[Tables]) -> Array:
    """Count the null tables that are as extreme as each observed table."""
    extreme = np.zeros(cutoffs.shape[1], np.int64)
    for batch in null:
        extreme += ranks(scorer.scores(batch), cutoffs)[0]
    return extreme


def gather(scorer: Scorer, null: Iterable[Tables]) -> tuple[Array, Array]:
    """Return the scores and cutoffs of all null tables."""
    both = np.concatenate([scorer.scores_and_cutoffs(t) for t in null], axis=2)
    return both[0], both[1]


def count_combined(
    scorer: Scorer, scores: Array, cutoffs: Array, null: Iterable[Tables]
) -> tuple[Array, Array]:
    """Rank each observed table, by its smallest p-value, among itself and the nulls.

    Returns the number of null tables that are as extreme, and the table's best rank.
    """
    null_scores, null_cutoffs = gather(scorer, null)
    null_ranks = ranks(null_scores, null_cutoffs)
    least = null_ranks.min(axis=0)
    best = 1 + ranks(null_scores, cutoffs).min(axis=0)
    # The observed table is one of the B + 1, so it adds one to each rank that it ties
    # or beats. That matters only to the nulls whose own best rank is `best`: they
    # count if they hold that rank in a part where it does not.
    held, unbeaten = np.zeros(len(least), np.int8), np.zeros(len(best), np.int8)
    for part, rank in enumerate(null_ranks):
        cutoff_at = np.full(len(least) + 2, -np.inf)
        cutoff_at[rank] = null_cutoffs[part]
        held[rank == least] += 1 << part
        unbeaten[scores[part] < cutoff_at[best]] += 1 << part
    extreme = np.sort(least).searchsorted(best)
    for parts in np.unique(held):
        holders = np.bincount(least[held == parts], minlength=len(least) + 2)
        extreme += holders[best] * (unbeaten & parts > 0)
    return extreme, best
