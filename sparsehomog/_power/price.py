"""What the steps of a simulation cost, from the design alone and never the clock.

Prices are in seconds on one ordinary core, and are good to a factor of two or three.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from sparsehomog._families.binomial import Binomial
from sparsehomog._families.conditional.null import Null
from sparsehomog._pvalues.conditional import ConditionalTest
from sparsehomog._pvalues.exact import AUTO_LIMIT, EXACT_LIMIT
from sparsehomog._pvalues.exact.grid import Grid
from sparsehomog._pvalues.exact.problem import Problem, tabulate
from sparsehomog._pvalues.montecarlo.sampler import BATCH_CELLS, NullTables
from sparsehomog._pvalues.options import Options
from sparsehomog._support.types import Array

# For one count of a simulated table: to draw it, to score it, and to fix its total.
_DRAW, _SCORE, _FIX = 1.1e-7, 3e-8, 3e-7
# For resampling: a unit of NullTables.cost, to score a count, and to tabulate a law.
_RESAMPLE, _RESCORE, _TABULATE = 1.6e-7, 1.5e-8, 4e-6
# To rank a resample costs as much as to score this many counts.
_RANKING = 10
# For exact p-values: a listed state, a multiply-add on the grid, and a study's law.
_STATE, _MULTIPLY_ADD, _LAW = 1.2e-6, 3e-10, 1e-4
# To set up a total, for each part of a test.
_SET_UP = 1e-3
# Past this many possible tables the exact engine turns from listing to a grid, which
# it sweeps several times if the p-value is close to alpha.
_MOST_LISTED, _SWEEPS = 1e12, 8
_MOST_PRICED_STUDIES = 100_000
_DEPTH = 30.0


def _parts(test: Options) -> int:
    return max(len(test.method.parts), 1)


def _log_multisets(kinds: Array | float, size: Array | float) -> Array:
    """Return the log of the ways to share `size` like things among `kinds`."""
    log_gamma = special.gammaln
    return log_gamma(kinds + size) - log_gamma(kinds) - log_gamma(size + 1)


def _log_tables(problem: Problem, events: int) -> float:
    """Return the log of the number of tables with different scores, roughly."""
    groups = problem.groups
    counts = np.array([len(group.scores) for group in groups])
    by_study = _log_multisets(counts, np.array([group.studies for group in groups]))
    # If no event and one event score alike, only pairs of events tell tables apart.
    alike = max(np.median([np.sum(group.scores == 0) for group in groups]), 1)
    return float(min(by_study.sum(), _log_multisets(problem.null.k, events / alike)))


class Prices:
    """The prices for one design, taken at its expected number of events."""

    def __init__(self, props: Array, nobs: Array) -> None:
        self._k, subjects = len(nobs), int(nobs.sum())
        self._spread = float(np.sqrt(np.sum(nobs * props * (1 - props))))
        total = min(max(round(np.sum(nobs * props)), 1), subjects - 1)
        self._null = Null(Binomial(np.sort(nobs)), total)
        self._rarer = min(total, subjects - total)
        self._brackets: dict[tuple[str, str], float | None] = {}

    def totals(self, k_mc: int) -> float:
        """Return the expected number of different totals among `k_mc` tables."""
        z, step = np.linspace(-6, 6, 121, retstep=True)
        spread = max(self._spread, 0.2)
        expected = k_mc * np.exp(-(z**2) / 2) / (np.sqrt(2 * np.pi) * spread)
        return float(-np.expm1(-expected).sum() * step * spread)

    def tables(self, tests: list[Options], k_mc: int, fixed: bool = False) -> float:
        """Price drawing and scoring the tables, with their totals `fixed` or free."""
        cells = k_mc * self._k
        seconds = cells * (_DRAW + _FIX * fixed + _SCORE * sum(map(_parts, tests)))
        if fixed:
            return seconds
        # Each batch is scored total by total.
        batches = -(-cells // BATCH_CELLS)
        conditional = [test for test in tests if test.pvalue_method != "asymptotic"]
        groups = batches * self.totals(max(k_mc // batches, 1))
        return seconds + groups * _SET_UP * sum(map(_parts, conditional)) / 2

    def total(self, test: Options, tables: float, twice: bool) -> float:
        """Price deciding this many tables that share their total."""
        if test.pvalue_method == "asymptotic":
            return 0.0
        if bracket := self.bracket(test):
            return float(bracket * np.log2(1 + tables))
        if test.pvalue_method == "exact":
            return 0.0  # It is refused at once.
        return self._resampling(test) * (1 + twice)

    def _resampling(self, test: Options) -> float:
        size, events, sampler = (
            test.n_resamples,
            self._null.total,
            NullTables(self._null),
        )
        counts = min(self._k, events) + _RANKING
        scoring = _parts(test) * (_SET_UP + _RESCORE * size * counts)
        # Drawing is cheaper in bulk only where the laws are tabulated first.
        tabulated = sampler.cost(size) < 0.99 * size * sampler.cost(1)
        tabulating = _TABULATE * self._k * events * tabulated
        return _RESAMPLE * sampler.cost(size) + scoring + tabulating

    def bracket(self, test: Options) -> float | None:
        """Price one exact p-value near the critical value; None if none is tried."""
        if test.pvalue_method not in ("auto", "exact") or not test.method.term:
            return None
        if (key := (test.name, test.pvalue_method)) not in self._brackets:
            self._brackets[key] = self._bracket(test)
        return self._brackets[key]

    def _bracket(self, test: Options) -> float | None:
        if self._k > _MOST_PRICED_STUDIES or not (problem := self._problem(test)):
            return None
        least = 2 * _SET_UP + _LAW * len(problem.groups)
        if problem.threshold <= 0:
            return least
        log_tables = _log_tables(problem, self._rarer)
        # The listing meets in the middle, so it holds the square root of the tables.
        listing = _STATE * np.exp(min(log_tables, np.log(_MOST_LISTED)) / 2)
        listed = log_tables < np.log(_MOST_LISTED)
        if listed and not problem.whole:
            return float(least + listing)
        grid = Grid(problem)
        limit = EXACT_LIMIT if test.pvalue_method == "exact" else AUTO_LIMIT
        if grid.cells_needed() > grid.cells_within(limit):
            return float(least + listing) if listed else None
        # On a lattice, few enough sums differ that the grid's set-up is seldom paid.
        work = grid.cost(grid.cells_needed()) - grid.cost(0) * problem.whole
        sweeping = _MULTIPLY_ADD * min(_SWEEPS * work, limit)
        return float(least + min(listing, sweeping))

    def _problem(self, test: Options) -> Problem | None:
        """Pose the exact problem for the most extreme of 19 null tables."""
        conditional = ConditionalTest.of(self._null, replace(test, n_resamples=19))
        cutoff = max(
            conditional.scorer.scores(batch).max() for batch in conditional.draw(0)
        )
        assert conditional.scorer.summand is not None
        return tabulate(self._null, conditional.scorer.summand, cutoff, _DEPTH)
