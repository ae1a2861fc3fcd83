"""Count the simulated tables that one test rejects."""

import bisect
from collections import defaultdict

import numpy as np

from sparsehomog._families.binomial import Binomial
from sparsehomog._families.conditional.null import Null
from sparsehomog._pvalues.asymptotic import asymptotic_test
from sparsehomog._pvalues.conditional import ConditionalTest
from sparsehomog._pvalues.montecarlo.counting import resampled_pvalue
from sparsehomog._pvalues.options import Options
from sparsehomog._pvalues.stack import equal_rows
from sparsehomog._statistics.batches import Counts
from sparsehomog._statistics.tables import Dense
from sparsehomog._support.progress import Advance
from sparsehomog._support.types import Array


class Tally:
    """Counts the rejections of one asymptotic test."""

    def __init__(self, options: Options, alpha: float) -> None:
        self.options, self.alpha = options, alpha
        self.rejected, self.undefined = 0.0, 0
        # The variance of `rejected` that comes from resampled null distributions.
        self.null_variance = 0.0

    def add(self, t: Dense) -> None:
        """Test a batch of tables."""
        pvalue = asymptotic_test(t, self.options)[1]
        self.rejected += int(np.count_nonzero(pvalue <= self.alpha))
        self.undefined += int(np.count_nonzero(np.isnan(pvalue)))


class ConditionalTally(Tally):
    """Keeps each table's scores, then decides all tables with one total together."""

    def __init__(self, options: Options, alpha: float, nobs: Array) -> None:
        super().__init__(options, alpha)
        self._order = np.argsort(nobs)
        self._family = Binomial(nobs[self._order])
        self._kept: dict[int, list[tuple[Array, Array]]] = defaultdict(list)

    def _conditional(self, total: int) -> ConditionalTest:
        return ConditionalTest.of(Null(self._family, total), self.options)

    def add(self, t: Dense) -> None:
        """Score a batch of tables."""
        for rows in equal_rows(t.events):
            if total := int(t.events[rows[0]]):
                conditional = self._conditional(total)
                batch = Counts(conditional.null, t.count[rows][:, self._order])
                self._kept[total].append(conditional.scorer.scores_and_cutoffs(batch))

    def decide(self, seed: int, twice: bool, advance: Advance) -> None:
        """Test the tables kept, reporting the share that is done.

        Resampling `twice` measures the error that shared resamples bring.
        """
        for total, kept in sorted(self._kept.items()):
            conditional = self._conditional(total)
            scores, cutoffs = np.concatenate(kept, axis=2)
            if not self._decide_exactly(conditional, cutoffs[0]):
                rng = np.random.default_rng([seed, total])
                first = self._resample(conditional, scores, cutoffs, rng)
                again = (
                    self._resample(conditional, scores, cutoffs, rng)
                    if twice
                    else first
                )
                self.rejected += (first + again) / 2
                self.null_variance += (first - again) ** 2 / 4
            advance(1 / len(self._kept))

    def _decide_exactly(self, conditional: ConditionalTest, cutoffs: Array) -> bool:
        """Bisect for the critical value: p-values fall as scores rise."""
        affordable = True

        def rejects(cutoff: float) -> bool:
            nonlocal affordable
            bracket = conditional.bracket(cutoff, self.alpha) if affordable else None
            affordable = bracket is not None
            return bracket is not None and bracket[1] <= self.alpha

        distinct = np.unique(cutoffs)
        first = bisect.bisect_left(distinct.tolist(), True, key=rejects)
        if affordable and first < len(distinct):
            self.rejected += int(np.count_nonzero(cutoffs >= distinct[first]))
        return affordable

    def _resample(
        self,
        conditional: ConditionalTest,
        scores: Array,
        cutoffs: Array,
        rng: np.random.Generator,
    ) -> int:
        """Return how many tables are rejected against one set of resamples."""
        extreme, _ = conditional.resample(scores, cutoffs, rng)
        pvalues = resampled_pvalue(extreme, self.options.n_resamples)
        return int(np.count_nonzero(pvalues <= self.alpha))


def new_tally(options: Options, alpha: float, nobs: Array) -> Tally:
    """Return an empty tally of the kind that a test needs."""
    if options.pvalue_method == "asymptotic":
        return Tally(options, alpha)
    return ConditionalTally(options, alpha, nobs)
