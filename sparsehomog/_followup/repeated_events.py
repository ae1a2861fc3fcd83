"""What follows a test on subjects, who may each have several events."""

import math
from typing import Any

import numpy as np
import pandas as pd

from sparsehomog._followup.leave_one_out import warn_if_slow
from sparsehomog._followup.posthoc import Tails, choose_pairs
from sparsehomog._followup.sample import Sample
from sparsehomog._plots.histogram import Resampled
from sparsehomog._pvalues import permutation
from sparsehomog._pvalues.options import Options
from sparsehomog._pvalues.permutation import Subjects
from sparsehomog._support.checks import MOST_DRAWS, generator
from sparsehomog._support.progress import progress_bar
from sparsehomog._support.types import Array, Seed

# The floor of a two-sided p-value is then a twentieth of Bonferroni's threshold.
_DRAWS_PER_THRESHOLD = 40
_MOST_PAIRED = 40
_LEAST_OVERDISPERSION = 1.1
_FLOOR = (
    "No permutation was as extreme: pvalue, pvalue_adjusted and log10_pvalue are upper "
    "bounds."
)


def overdispersion_note(subjects: Subjects) -> str:
    """Say how much more than Poisson counts the subjects vary, if they plainly do.

    That is measured within studies, so that differences between them do not count.
    """
    count, study = subjects.count, subjects.study
    share = subjects.exposure / np.bincount(study, subjects.exposure)[study]
    mu = np.bincount(study, count)[study] * share
    # Given its study's total, a Poisson count is binomial.
    variance = mu * (1 - share)
    squares, by_chance = np.sum((count - mu) ** 2), variance.sum()
    margin = 2 * np.sqrt(2 * np.sum(variance**2))
    if not by_chance or squares < max(
        _LEAST_OVERDISPERSION * by_chance, by_chance + margin
    ):
        return ""
    factor = squares / by_chance
    return (
        f"The subjects' counts are overdispersed, with {factor:,.1f} times the Poisson "
        "variance. The permutation test and its comparisons between studies allow for "
        f"that. All else does not: exact intervals should be about {factor**0.5:,.1f} "
        "times as wide, p-values may be far too small, and tau2 too large."
    )


def _draws(comparisons: int, alpha: float, options: Options) -> int:
    """Return enough draws that the floor stops no flag, whatever the adjustment."""
    needed = math.ceil(_DRAWS_PER_THRESHOLD * comparisons / alpha)
    if needed > MOST_DRAWS:
        raise ValueError(
            f"To flag one of {comparisons:,} comparisons at alpha={alpha:g} takes over "
            f"{MOST_DRAWS:,} permutations. Use a larger alpha."
        )
    return max(needed, options.n_resamples)


def _as_tails(pvalue: Array, bound: Array) -> Tails:
    note = np.where(bound, _FLOOR, "").astype(object)
    return Tails(pvalue, np.log(pvalue), note, bound)


def against_rest(
    subjects: Subjects, options: Options, side: int, alpha: float, seed: int
) -> Tails:
    """Compare each study with random sets of equally many subjects."""
    if not subjects.count.any():
        return Tails.ones(subjects.k)
    size, rng = _draws(subjects.k, alpha, options), generator(seed)
    with progress_bar(1, "Permuting subjects", True) as advance:
        everyone = np.arange(subjects.k)
        found = permutation.study_tails(subjects, everyone, side, size, rng, advance)
    return _as_tails(*found)


def in_pairs(
    subjects: Subjects,
    pairs: tuple[Array, Array],
    options: Options,
    side: int,
    alpha: float,
    seed: int,
) -> Tails:
    """Permute the subjects of each pair of studies between those two."""
    size, rng, rows = _draws(len(pairs[0]), alpha, options), generator(seed), []
    with progress_bar(len(pairs[0]), "Permuting subjects", True) as advance:
        for pair in np.transpose(pairs):
            both, found = subjects.among(pair), (np.ones(1), np.zeros(1, bool))
            if both.count.any():
                found = permutation.study_tails(both, np.array([0]), side, size, rng)
            rows.append(found)
            advance(1)
    pvalue, bound = map(np.concatenate, zip(*rows, strict=True))
    return _as_tails(pvalue, bound)


def permuted_pairs(sample: Sample, compare: str, reference: Any) -> tuple[Array, Array]:
    """Return the pairs to compare, unless they are too many to permute."""
    if compare == "pairs" and len(sample.count) > _MOST_PAIRED:
        raise ValueError(
            f'With permutations, compare="pairs" takes at most {_MOST_PAIRED} studies, '
            f'not {len(sample.count):,}. Use compare="rest" or "control".'
        )
    return choose_pairs(sample, compare, reference)


def without_each(
    subjects: Subjects, sample: Sample, options: Options, rng: Seed, progress: bool
) -> pd.DataFrame:
    """Return a row per study: the permutation test without its subjects."""
    rows, k, rng = [], subjects.k, generator(rng)
    with progress_bar(k, "Leaving one out", progress) as advance:
        # A million subjects are permuted in the time that ten studies are fitted.
        size = len(subjects.study) * options.n_resamples // 100_000
        warn_if_slow(k, size, "Fit with fewer n_resamples for a quicker one.")
        for gone in range(k):
            rest = subjects.among(np.delete(np.arange(k), gone))
            test = permutation.test(rest, options, rng, hurry=True)
            pooled = rest.count.sum() / rest.exposure.sum()
            rows.append((test.statistic, test.pvalue, pooled, " ".join(test.notes)))
            advance(1)
    columns = ["statistic", "pvalue", sample.words.pooled, "note"]
    return pd.DataFrame(rows, index=sample.labels.copy(), columns=columns)


def resample(subjects: Subjects, size: int, rng: Seed) -> Resampled:
    """Return the statistic of the data, and of `size` permutations."""
    if subjects.certain:
        raise ValueError(
            f"There is no null distribution to plot. {permutation.CERTAIN}"
        )
    with progress_bar(1, "Permuting subjects", True) as advance:
        null = permutation.permuted_statistics(subjects, size, generator(rng), advance)
        values = np.concatenate([*null])
    found = Resampled(subjects.statistic, values, "permutation statistic")
    return found._replace(drawn="permutations of the subjects")
