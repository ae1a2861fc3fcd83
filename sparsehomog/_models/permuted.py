"""A test that permutes subjects, and the follow-ups that permute them too."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from sparsehomog._followup.leave_one_out import warn_if_slow
from sparsehomog._followup.model_data import ModelData
from sparsehomog._followup.posthoc import Comparisons, Tails, choose_pairs, comparisons
from sparsehomog._models.base import TotalsRoute
from sparsehomog._plots.histogram import Resampled
from sparsehomog._pvalues import permutation
from sparsehomog._pvalues.options import Options
from sparsehomog._pvalues.permutation import Subjects
from sparsehomog._pvalues.pvalues import PValue, Significance
from sparsehomog._support.checks import MOST_DRAWS, generator
from sparsehomog._support.progress import progress_bar
from sparsehomog._support.types import Array, Seed

# Each pair takes permutations of its own, and 40 studies make 780 pairs.
_MOST_PAIRED = 40
_FLOOR = (
    "No permutation was as extreme: pvalue, pvalue_adjusted and log10_pvalue are upper "
    "bounds."
)


def _as_tails(pvalue: Array, bound: Array) -> Tails:
    note = np.where(bound, _FLOOR, "").astype(object)
    return Tails(pvalue, np.log(pvalue), note, bound)


class PermutationRoute(TotalsRoute):
    """The route for subjects who may each have several events."""

    @property
    def subjects(self) -> Subjects:
        """The model's subjects."""
        assert self.model._subjects is not None
        return self.model._subjects

    def dataset_for(self, use: str) -> ModelData:
        if use in ("simulate_power", "plot_power"):
            raise ValueError(
                f"{use} draws Poisson totals, which have no subjects to permute. After "
                'fit("dean") it gives about the power that this test would have if no '
                "subject were more prone to events than another."
            )
        return super().dataset_for(use)

    def test(self, rng: Seed, progress: bool) -> tuple[Significance, dict[str, Any]]:
        seed = int((rng := generator(rng)).integers(2**63))
        with progress_bar(1, "Permuting subjects", progress) as advance:
            found = permutation.test(self.subjects, self.options, rng, advance)
        test = Significance(np.nan, 1.0, None, None, ()).conditional(found)
        return test, {"pooled": self.model._dataset.pooled, "_seed": seed}

    def test_among(self, studies: Array) -> PValue | None:
        some = self.subjects.among(studies)
        options = replace(self.options, pvalue_method="auto")
        return None if some.certain else permutation.test(some, options, generator(0))

    def _draws(self, comparisons: int, alpha: float) -> int:
        """Return enough draws that the floor stops no flag, whatever the adjustment."""
        # The floor of a two-sided p-value is a twentieth of Bonferroni's threshold.
        needed = math.ceil(40 * comparisons / alpha)
        if needed > MOST_DRAWS:
            raise ValueError(
                f"To flag one of {comparisons:,} comparisons at alpha={alpha:g} takes "
                f"over {MOST_DRAWS:,} permutations. Use a larger alpha."
            )
        return max(needed, self.options.n_resamples)

    def against_rest(self, side: int = 0, alpha: float = 0.05) -> Tails:
        """Compare each study with random sets of equally many subjects."""
        subjects, k = self.subjects, self.subjects.k
        if not subjects.count.any():
            return Tails.ones(k)
        size, rng = self._draws(k, alpha), generator(self.seed)
        with progress_bar(1, "Permuting subjects", True) as advance:
            found = permutation.study_tails(
                subjects, np.arange(k), side, size, rng, advance
            )
        return _as_tails(*found)

    def _in_pairs(self, pairs: Array, side: int, alpha: float) -> Tails:
        """Permute the subjects of each pair of studies between those two."""
        size, rng, rows = self._draws(len(pairs), alpha), generator(self.seed), []
        with progress_bar(len(pairs), "Permuting subjects", True) as advance:
            for pair in pairs:
                both, found = self.subjects.among(pair), (np.ones(1), np.zeros(1, bool))
                if both.count.any():
                    found = permutation.study_tails(
                        both, np.array([0]), side, size, rng
                    )
                rows.append(found)
                advance(1)
        return _as_tails(*map(np.concatenate, zip(*rows, strict=True)))

    def comparisons(
        self, compare: Any, reference: Any, side: int, alpha: float
    ) -> Comparisons:
        if compare == "value":
            return super().comparisons(compare, reference, side, alpha)
        dataset = self.model._dataset
        rows = comparisons(dataset, compare, reference, side)
        if compare == "rest":
            return rows._replace(tails=self.against_rest(side, alpha))
        if compare == "pairs" and len(dataset.count) > _MOST_PAIRED:
            raise ValueError(
                f'With permutations, compare="pairs" takes at most {_MOST_PAIRED} '
                f'studies, not {len(dataset.count):,}. Use compare="rest" or "control".'
            )
        pairs = np.transpose(choose_pairs(dataset, compare, reference))
        return rows._replace(tails=self._in_pairs(pairs, side, alpha))

    def leave_one_out(
        self, options: Options, rng: Seed, progress: bool
    ) -> pd.DataFrame:
        subjects, dataset = self.subjects, self.model._dataset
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
        columns = ["statistic", "pvalue", dataset.words.pooled, "note"]
        return pd.DataFrame(rows, index=dataset.labels.copy(), columns=columns)

    def resample(self, size: int, rng: Seed) -> Resampled:
        subjects = self.subjects
        if subjects.certain:
            raise ValueError(
                f"There is no null distribution to plot. {permutation.CERTAIN}"
            )
        with progress_bar(1, "Permuting subjects", True) as advance:
            null = permutation.permuted_statistics(
                subjects, size, generator(rng), advance
            )
            values = np.concatenate([*null])
        found = Resampled(subjects.statistic, values, "permutation statistic")
        return found._replace(drawn="permutations of the subjects")
