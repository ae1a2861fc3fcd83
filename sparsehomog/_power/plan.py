"""Price a simulation, choose how to run it, and announce a long one.

Prices come from the design alone, and never the clock. They are in seconds on one
ordinary core, and are good to a factor of two or three.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from sparsehomog._power.alternatives import Alternative
from sparsehomog._pvalues.conditional import ConditionalTest
from sparsehomog._pvalues.exact import AUTO_LIMIT, EXACT_LIMIT
from sparsehomog._pvalues.exact.grid import Grid
from sparsehomog._pvalues.exact.problem import Problem, tabulate
from sparsehomog._pvalues.montecarlo.sampler import BATCH_CELLS, NullTables
from sparsehomog._pvalues.options import Options
from sparsehomog._support.messages import join, warn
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
# Without an urn: to draw a count, and to find the pooled value at a total, per study.
_DRAW_BY_REJECTION, _POOLING = 5e-7, 1.5e-4
# Past this many possible tables the exact engine turns from listing to a grid, which
# it sweeps several times if the p-value is close to alpha.
_MOST_LISTED, _SWEEPS = 1e12, 8
_MOST_PRICED_STUDIES = 100_000
_DEPTH = 30.0

# In seconds. A quick run takes no shortcut, and a long one is announced.
QUICK, LONG = 12.0, 25.0
# The most totals to sample, where there are too many to test them all.
_MOST_TOTALS = 100
# Resampling stands in for an exact p-value only with this many resamples, and with
# this many of them beyond the critical value.
_LEAST_RESAMPLES, _BEYOND_CRITICAL = 9999, 100
# With fewer resamples than this beyond the critical value, a test loses much power.
_FEWEST_BEYOND = 10
_RESAMPLES = (999, 9999, 99_999, 999_999)
_MOST_RESAMPLES = _RESAMPLES[-1]
SMALLER_K_MC = (2000, 1000, 500, 200, 100)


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
    """The prices for one alternative, taken at a typical number of events."""

    def __init__(self, truth: Alternative) -> None:
        self.truth, (self._null, self._deviation) = truth, truth.typical
        self._k, total, family = self._null.k, self._null.total, self._null.family
        self._rarer = int(min(total, family.highest.sum() - total))
        self._draw = _DRAW if family.urn else _DRAW_BY_REJECTION
        self._pooling = 0.0 if family.urn else 2 * _SET_UP + _POOLING * self._k
        self._brackets: dict[tuple[str, str], float | None] = {}

    def totals(self, k_mc: int) -> float:
        """Return the expected number of different totals among `k_mc` tables."""
        z, step = np.linspace(-6, 6, 121, retstep=True)
        spread = max(self._deviation, 0.2)
        expected = k_mc * np.exp(-(z**2) / 2) / (np.sqrt(2 * np.pi) * spread)
        return float(-np.expm1(-expected).sum() * step * spread)

    def tables(self, tests: list[Options], k_mc: int, fixed: bool = False) -> float:
        """Price drawing and scoring the tables, with their totals `fixed` or free."""
        cells, drawing = k_mc * self._k, _DRAW + _FIX if fixed else self._draw
        seconds = cells * (drawing + _SCORE * sum(map(_parts, tests)))
        if fixed:
            return seconds
        # Each batch is scored total by total.
        batches = -(-cells // BATCH_CELLS)
        conditional = [test for test in tests if test.pvalue_method != "asymptotic"]
        groups = batches * self.totals(max(k_mc // batches, 1))
        seconds += groups * self._pooling * len(conditional)
        return seconds + groups * _SET_UP * sum(map(_parts, conditional)) / 2

    def total(self, test: Options, tables: float, twice: bool) -> float:
        """Price deciding this many tables that share their total."""
        if test.pvalue_method == "asymptotic":
            # Only the statistics of proportions need no laws fitted to the total.
            return 0.0 if test.method.statistic else _SET_UP / 2 + self._pooling
        if bracket := self.bracket(test):
            return float(self._pooling + bracket * np.log2(1 + tables))
        if test.pvalue_method == "exact":
            return 0.0  # It is refused at once.
        return self._pooling + self._resampling(test) * (1 + twice)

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
        # Without an urn, the sampler's cost includes that.
        tabulated &= self._null.family.urn is not None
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


@dataclass(frozen=True)
class Plan:
    """Run `tests` on `k_mc` tables, which share `strata` totals if that is set.

    `drawing` and `deciding` are the prices of the tables and of their null laws.
    """

    tests: list[Options]
    k_mc: int
    strata: int | None
    drawing: float
    deciding: float

    @property
    def seconds(self) -> float:
        """The whole price."""
        return self.drawing + self.deciding


def _at_every_total(prices: Prices, tests: list[Options], k_mc: int) -> Plan:
    totals = prices.totals(k_mc)
    each = sum(prices.total(test, k_mc / totals, twice=True) for test in tests)
    return Plan(tests, k_mc, None, prices.tables(tests, k_mc), totals * each)


def _at_few_totals(
    prices: Prices, tests: list[Options], k_mc: int, strata: int
) -> Plan:
    """Return the plan that samples this many totals."""
    each = sum(prices.total(test, k_mc / strata, twice=False) for test in tests)
    drawing = prices.tables(tests, k_mc, fixed=True)
    drawing += prices.tables([], prices.truth.free_tables(k_mc, strata))
    return Plan(tests, k_mc, strata, drawing, strata * each)


def _cheaper_route(prices: Prices, test: Options, alpha: float, k_mc: int) -> Options:
    """Return the test, with resampling for its exact p-values if that costs less."""
    if test.pvalue_method != "auto" or not test.method.term:
        return test
    resampled = replace(test, pvalue_method="montecarlo")
    if prices.bracket(test) is None:
        return resampled
    if alpha * _MOST_RESAMPLES < _BEYOND_CRITICAL:
        return test
    size = max(test.n_resamples, _LEAST_RESAMPLES, math.ceil(_BEYOND_CRITICAL / alpha))
    routes = test, replace(resampled, n_resamples=size)
    tables = k_mc / prices.totals(k_mc)
    return min(routes, key=lambda route: prices.total(route, tables, twice=True))


def with_shortcuts(
    prices: Prices, tests: list[Options], alpha: float, k_mc: int, quick: float = QUICK
) -> Plan:
    """Return the plainest plan that takes at most `quick`, or else the cheapest."""
    asked = _at_every_total(prices, tests, k_mc)
    if asked.seconds <= quick or not asked.deciding:
        return asked
    tests = [_cheaper_route(prices, test, alpha, k_mc) for test in tests]
    every, fewest = _at_every_total(prices, tests, k_mc), prices.truth.fewest_totals
    if every.seconds <= quick or k_mc < fewest:
        return every
    each = _at_few_totals(prices, tests, k_mc, fewest).deciding / fewest
    strata = int(np.clip(quick / 4 / each, fewest, min(_MOST_TOTALS, k_mc)))
    few = _at_few_totals(prices, tests, k_mc, strata)
    return min(every, few, key=lambda plan: plan.seconds)


def choose(prices: Prices, tests: list[Options], alpha: float, k_mc: int) -> Plan:
    """Return the plan for a call. Only "auto" leaves the route open."""
    if any(test.pvalue_method == "auto" for test in tests):
        return with_shortcuts(prices, tests, alpha, k_mc)
    return _at_every_total(prices, tests, k_mc)


def duration(seconds: float) -> str:
    """Return a price in words."""
    for unit, length in (("days", 86_400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 1.5 * length:
            return f"roughly {seconds / length:,.0f} {unit}"
    return f"roughly {round(seconds, -1):.0f} seconds" if seconds > LONG else "seconds"


def _savings(tests: list[Options], alpha: float, k_mc: int) -> Iterator[dict[str, Any]]:
    """Yield ever more arguments to change, those that lose least precision first."""
    changes: dict[str, Any] = {}
    routes = {test.pvalue_method for test in tests}
    if routes & {"exact", "montecarlo"}:
        yield (changes := {"pvalue_method": "auto"})
    sizes = [size for size in (9999, 999, 199) if (size + 1) * alpha >= _FEWEST_BEYOND]
    sizes = [size for size in sizes if size < tests[0].n_resamples]
    sizes = [] if routes == {"asymptotic"} else sizes
    for tables in (k_mc, *(size for size in (10_000, *SMALLER_K_MC) if size < k_mc)):
        changes |= {"k_mc": tables} if tables < k_mc else {}
        yield changes
        # The fewest resamples are a last resort.
        for size in sizes if tables <= SMALLER_K_MC[-1] else sizes[:-1] or sizes:
            yield changes | {"n_resamples": size}


def cheaper_arguments(
    prices: Prices, tests: list[Options], alpha: float, k_mc: int
) -> tuple[dict[str, Any], float]:
    """Return the least changes that make a call quick, or the most, and its price."""
    for changes in _savings(tests, alpha, k_mc):
        options = {key: value for key, value in changes.items() if key != "k_mc"}
        changed = [replace(test, **options) for test in tests]
        seconds = choose(prices, changed, alpha, changes.get("k_mc", k_mc)).seconds
        if seconds <= QUICK:
            break
    return changes, seconds


def as_typed(arguments: dict[str, Any]) -> list[str]:
    """Return keyword arguments as a user would type them."""
    return [f"{key}={value!r}".replace("'", '"') for key, value in arguments.items()]


def warn_if_long(
    prices: Prices, tests: list[Options], alpha: float, plan: Plan
) -> None:
    """Announce a long simulation, and say what to pass for a short one."""
    if plan.seconds <= LONG:
        return
    changes, seconds = cheaper_arguments(prices, tests, alpha, plan.k_mc)
    if seconds < plan.seconds / 2:
        advice = f"To bring it to {duration(seconds)}, pass {join(as_typed(changes))}."
    elif all(test.method.power for test in tests):
        advice = "For the formula's answer at once, call power_homogeneity."
    else:
        advice = "Only a larger alpha or fewer studies would make it much shorter."
    warn(f"This simulation will take {duration(plan.seconds)}. {advice}")


def can_reject(test: Options, alpha: float) -> bool:
    """Tell whether a resampled p-value can be as small as alpha.

    In a combination, the table that tops one part may tie with those that top others.
    """
    return (test.n_resamples + 1) * alpha >= max(len(test.method.parts), 1)


def enough_resamples(alpha: float) -> int:
    """Return the resamples that serve a test at this level, or else the most."""
    sizes = (size for size in _RESAMPLES if (size + 1) * alpha >= _FEWEST_BEYOND)
    return next(sizes, _MOST_RESAMPLES)


def warn_if_too_few_resamples(
    prices: Prices, alpha: float, plan: Plan, how: str = "Pass"
) -> None:
    """Say so if power will be lost because resampling cannot reach alpha."""
    for test in plan.tests:
        resampled = test.pvalue_method in ("auto", "montecarlo")
        if resampled and not can_reject(test, alpha) and not prices.bracket(test):
            size = enough_resamples(alpha)
            helps = can_reject(replace(test, n_resamples=size), alpha)
            fix = f"{how} n_resamples={size}." if helps else "Use a larger alpha."
            warn(
                f"With {test.n_resamples:,} resamples, {test.name} can seldom or never "
                f"give a p-value of {alpha:g} or less, so its simulated power will be "
                f"too low. {fix}"
            )
            return
