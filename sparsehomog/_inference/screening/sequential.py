"""Resample until enough tables are as extreme, which is soon for a large p-value.

If the h-th such table is draw number d, then h/d is a valid p-value (Besag and Clifford
1991, Biometrika 78:301), with a relative error of about 1/sqrt(h).
"""

import numpy as np

from sparsehomog._families.null import Null, Score
from sparsehomog._inference.resampling.sampler import NullTables
from sparsehomog._typing import Array

_HITS = 20
# 800 draws in all: they settle p-values from 0.025 up, and rarely one below 0.01.
_ROUNDS = (60, 190, 550)


def rough_pvalues(
    null: Null, score: Score, cutoffs: Array, rng: np.random.Generator
) -> Array:
    """Return a p-value for each cutoff, or NaN where too few resamples reach it."""
    pvalues = np.full(len(cutoffs), np.nan)
    tables, sums = NullTables(null), np.zeros(0)
    waiting = np.arange(len(cutoffs))
    for size in _ROUNDS:
        drawn = [batch.sum(score) for batch in tables.batches(size, rng)]
        sums = np.concatenate([sums, *drawn])
        reached = cutoffs[waiting] <= np.partition(sums, -_HITS)[-_HITS]
        settled, waiting = waiting[reached], waiting[~reached]
        pvalues[settled] = _HITS / _draws_needed(sums, cutoffs[settled])
        if not len(waiting):
            break
    return pvalues


def _draws_needed(sums: Array, cutoffs: Array) -> Array:
    """Return the number of the draw at which each cutoff has been reached enough."""
    # Cutoffs between the same two sums have one answer, which bounds the work.
    ordered = np.sort(sums)
    places, which = np.unique(ordered.searchsorted(cutoffs), return_inverse=True)
    hits = (sums >= ordered[places, None]).cumsum(axis=1)
    return 1 + (hits < _HITS).sum(axis=1)[which]
