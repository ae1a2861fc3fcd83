"""Power by simulation."""

import bisect
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsehomog._families.binomial import Binomial
from sparsehomog._families.null import Null
from sparsehomog._inference.asymptotic import asymptotic_test
from sparsehomog._inference.conditional import Margins
from sparsehomog._inference.grouping import equal_rows
from sparsehomog._inference.options import Options
from sparsehomog._inference.progress import Advance, progress_bar
from sparsehomog._inference.resampling.montecarlo import resampled_pvalue
from sparsehomog._inference.resampling.sampler import BATCH_CELLS
from sparsehomog._input.messages import warn
from sparsehomog._methods.batches import Counts
from sparsehomog._methods.tables import Dense
from sparsehomog._typing import Array


@dataclass(frozen=True, eq=False)
class SimulatedPower:
    """The result of `simulate_power_homogeneity`.

    Attributes
    ----------
    power : float or pandas.Series
        The share of simulated tables with a p-value of at most `alpha`. A Series,
        indexed by method, if a list of methods was given.
    power_se : float or pandas.Series
        Its standard error. For Monte Carlo p-values it includes a rough estimate of
        the error from the resampled null distributions.
    alpha : float
        The level of the test.
    k_mc : int
        The number of simulated tables.

    Examples
    --------
    >>> from sparsehomog import simulate_power_homogeneity
    >>> sim = simulate_power_homogeneity([0.01, 0.01, 0.04], 300, rng=0)
    >>> print(f"{sim.power:.1f} +/- {sim.power_se:.3f}")
    0.8 +/- 0.004
    """

    power: Any
    power_se: Any
    alpha: float
    k_mc: int


class _Tally:
    """Counts the rejections of one asymptotic test."""

    def __init__(self, options: Options, alpha: float) -> None:
        self.options, self.alpha = options, alpha
        self.rejected, self.undefined = 0.0, 0
        # The variance of `rejected` that comes from resampled null distributions.
        self.null_variance = 0.0

    def add(self, t: Dense) -> None:
        pvalue = asymptotic_test(t, self.options).pvalue
        self.rejected += int(np.count_nonzero(pvalue <= self.alpha))
        self.undefined += int(np.count_nonzero(np.isnan(pvalue)))


class _ConditionalTally(_Tally):
    """Keeps each table's scores, then decides all tables with one total together."""

    def __init__(self, options: Options, alpha: float, nobs: Array) -> None:
        super().__init__(options, alpha)
        self._order = np.argsort(nobs)
        self._family = Binomial(nobs[self._order])
        self._kept: dict[int, list[tuple[Array, Array]]] = defaultdict(list)

    def _margins(self, total: int) -> Margins:
        return Margins.of(Null(self._family, total), self.options)

    def add(self, t: Dense) -> None:
        for rows in equal_rows(t.events):
            if total := int(t.events[rows[0]]):
                margins = self._margins(total)
                batch = Counts(margins.null, t.count[rows][:, self._order])
                self._kept[total].append(margins.scorer.scores_and_cutoffs(batch))

    def decide(self, seed: int, advance: Advance) -> None:
        for total, kept in sorted(self._kept.items()):
            margins, (scores, cutoffs) = (
                self._margins(total),
                np.concatenate(kept, axis=2),
            )
            if not self._decide_exactly(margins, cutoffs[0]):
                self._resample(
                    margins, scores, cutoffs, np.random.default_rng([seed, total])
                )
            advance(scores.shape[1])

    def _decide_exactly(self, margins: Margins, cutoffs: Array) -> bool:
        """Bisect for the critical value: p-values fall as scores rise."""
        affordable = True

        def rejects(cutoff: float) -> bool:
            nonlocal affordable
            bracket = margins.bracket(cutoff, self.alpha) if affordable else None
            affordable = bracket is not None
            return bracket is not None and bracket[1] <= self.alpha

        distinct = np.unique(cutoffs)
        first = bisect.bisect_left(distinct.tolist(), True, key=rejects)
        if affordable and first < len(distinct):
            self.rejected += int(np.count_nonzero(cutoffs >= distinct[first]))
        return affordable

    def _resample(
        self, margins: Margins, scores: Array, cutoffs: Array, rng: np.random.Generator
    ) -> None:
        """Decide twice, which measures the error that shared resamples bring."""
        counts = [margins.resample(scores, cutoffs, rng)[0] for _ in range(2)]
        pvalues = resampled_pvalue(np.array(counts), self.options.n_resamples)
        first, second = np.count_nonzero(pvalues <= self.alpha, axis=1)
        self.rejected += (first + second) / 2
        self.null_variance += (first - second) ** 2 / 4


def simulate(
    props: Array,
    nobs: Array,
    tests: list[Options],
    alpha: float,
    k_mc: int,
    rng: np.random.Generator,
    progress: bool,
) -> tuple[Array, Array]:
    """Return each test's power and its standard error, on the same simulated tables."""
    # Resampling has streams of its own, so a test's power ignores the other tests.
    seed = int(rng.integers(2**63))
    tallies = [
        _Tally(test, alpha)
        if test.pvalue_method == "asymptotic"
        else _ConditionalTally(test, alpha, nobs)
        for test in tests
    ]
    conditional = [tally for tally in tallies if isinstance(tally, _ConditionalTally)]
    step = max(BATCH_CELLS // len(nobs), 1)
    with progress_bar(k_mc * (1 + len(conditional)), "Simulating", progress) as advance:
        for start in range(0, k_mc, step):
            size = min(step, k_mc - start)
            t = Dense(rng.binomial(nobs, props, (size, len(nobs))), nobs)
            for tally in tallies:
                tally.add(t)
            advance(size)
        for tally in conditional:
            tally.decide(seed, advance)
    for tally in tallies:
        if tally.undefined:
            warn(
                f"{tally.options.name} had a zero variance estimate, so no p-value, in "
                f"{tally.undefined:,} of {k_mc:,} simulated tables. They count as not "
                'rejected. pvalue_method="auto" gives every table a p-value.'
            )
    power = np.array([tally.rejected for tally in tallies]) / k_mc
    shared = np.array([tally.null_variance for tally in tallies]) / k_mc**2
    return power, np.sqrt(power * (1 - power) / k_mc + shared)
