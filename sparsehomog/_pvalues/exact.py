"""Narrow a bracket on the tail, until the next step is needless or too costly.

Three stages run in turn: listing the partial sums, a lattice, and a grid. The first two
do not round, so they resolve ties. Each pass is priced before it runs, from the data
alone, so the answer never depends on the clock.

How much may be pruned depends on the p-value, which is not known at first. So a stage
starts shallow, and repeats with less pruned if the p-value turns out to be small. Where
the caller has a cheap upper bound, a tiny p-value goes straight to the right depth.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from sparsehomog._families.family import SMALLEST
from sparsehomog._families.null import Null, Score
from sparsehomog._pvalues import enumeration
from sparsehomog._pvalues.grid import Grid
from sparsehomog._pvalues.scores import Problem, tabulate

# Relative widths: the first is sought while cheap, the second up to the limit.
_GOAL, _FAIR = 0.007, 0.04
# In multiply-adds.
_CHEAP = 1.8e9
# A p-value below this is not worth more than the cheap work.
_IMMATERIAL = 1e-50

Bracket: TypeAlias = tuple[float, float]

# Limits on the grid's work, in multiply-adds: roughly 10 s and 1 s.
EXACT_LIMIT = 2.5e10
AUTO_LIMIT = 3e9
# The probability pruned in a first pass, and the share of the p-value in later ones.
_UNROUNDED_FIRST, _UNROUNDED_SHARE = 1e-18, 1e-16
_GRID_FIRST, _GRID_SHARE = 1e-11, 1e-3
# A guess at the p-value, as a share of its upper bound.
_BELOW_BOUND = 1e-3
# A bracket of this relative width is closed.
_CLOSED = 1e-11


@dataclass(frozen=True)
class Pass:
    """One sweep's bracket. It is `shallow` if it pruned too much for this p-value."""

    cells: int
    lower: float
    upper: float
    pruned: float
    shallow: bool

    @property
    def width(self) -> float:
        """The relative width that rounding caused, which more cells would shrink."""
        if not self.lower:
            return _FAIR
        return float(np.log(max(self.upper - self.pruned, self.lower) / self.lower))

    @property
    def good_enough(self) -> bool:
        """Whether neither rounding nor pruning is worth another sweep."""
        return not self.shallow and self.width <= 1.25 * _GOAL

    def cells_for(self, width: float) -> float:
        """Return the cells that would give a width: it falls in proportion to them."""
        return self.cells * self.width / width


def next_cells(last: Pass, grid: Grid, spent: float, limit: float) -> int:
    """Return the cells for the next sweep, or 0 if it would gain too little."""
    for_goal = min(last.cells_for(_GOAL), grid.cells_within(_CHEAP - spent))
    for_fair = last.cells_for(_FAIR) if last.upper > _IMMATERIAL else 0
    wanted = int(max(for_goal, for_fair, last.cells))
    cells = min(wanted, grid.cells_within(limit - spent))
    # A deeper sweep helps even on a coarser grid; otherwise it must be clearly finer.
    least = last.cells * (0.25 if last.shallow else 1.5)
    return cells if cells >= least else 0


class _Search:
    """The best bracket so far, the work spent on it, and the stages that narrow it."""

    def __init__(
        self,
        null: Null,
        score: Score,
        cutoff: float,
        limit: float,
        alpha: float | None,
        bound: Callable[[], float] | None,
    ) -> None:
        self._null, self._score, self._cutoff = null, score, cutoff
        self._limit, self._alpha, self._bound = limit, alpha, bound
        self._problems: dict[float, Problem | None] = {}
        self._spent = 0.0
        self.lower, self.upper, self.found = 0.0, 1.0, False

    @property
    def settled(self) -> bool:
        """Whether the bracket is closed, or lies on one side of alpha."""
        alpha = self._alpha
        decided = alpha is not None and not self.lower <= alpha < self.upper
        return decided or self.upper <= max(self.lower * (1 + _CLOSED), 10 * SMALLEST)

    def _narrow(self, lower: float, upper: float) -> None:
        self.lower, self.upper = max(self.lower, lower), min(self.upper, upper)
        self.found = True

    def _problem(self, pruned: float) -> Problem | None:
        """Tabulate so that the probability left out is about `pruned`."""
        if pruned not in self._problems:
            depth = np.log(4 * self._null.k) - np.log(max(pruned, SMALLEST))
            self._problems[pruned] = tabulate(
                self._null, self._score, self._cutoff, depth
            )
        return self._problems[pruned]

    @functools.cached_property
    def _ceiling(self) -> float:
        """The caller's upper bound, if the p-value looks small enough to need it."""
        problem = self._problem(_UNROUNDED_FIRST)
        if not (self._bound and problem and problem.threshold > 0 and problem.remote):
            return 1.0
        if (ceiling := self._bound()) <= SMALLEST:
            self._narrow(0.0, ceiling)
        return ceiling

    def _first_pruned(self, usual: float, share: float) -> float:
        """Return the usual amount to prune, unless the p-value is known to be less."""
        guess = max(self.lower, _BELOW_BOUND * self._ceiling)
        return usual if guess > usual else share * guess

    def _may_prune(self, share: float, before: float) -> float:
        """Return a share of the p-value or, with no lower bound yet, far less."""
        if self.lower:
            return share * self.lower
        return before * 1e-10 if self._ceiling < 1 else before**3

    def _affordable_grid(self, problem: Problem) -> Grid | None:
        if not Grid.conceivable(problem):
            return None
        grid = Grid(problem)
        fits = grid.cells_needed() <= grid.cells_within(self._limit - self._spent)
        return grid if fits else None

    def _sweep(self, grid: Grid, cells: int) -> Bracket:
        self._spent += grid.cost(cells)
        return grid.bracket(cells)

    def _without_rounding(self, solve: Callable[[Problem], Bracket | None]) -> None:
        pruned = self._first_pruned(_UNROUNDED_FIRST, _UNROUNDED_SHARE)
        while not self.settled and (problem := self._problem(pruned)):
            # With a threshold of 0 the observed table is the least extreme of all.
            bracket = solve(problem) if problem.threshold > 0 else (1.0, 1.0)
            if bracket is None:
                return
            self._narrow(*bracket)
            wanted = self._may_prune(_UNROUNDED_SHARE, pruned)
            if self.settled or pruned <= SMALLEST or wanted >= pruned:
                return
            pruned = wanted

    def by_listing(self) -> None:
        """List the partial sums, if there are few enough."""
        self._without_rounding(enumeration.bracket)

    def on_lattice(self) -> None:
        """Sweep a grid with a cell per unit, if the scores are multiples of one."""

        def solve(problem: Problem) -> Bracket | None:
            grid = self._affordable_grid(problem) if problem.whole else None
            return self._sweep(grid, grid.cells_needed()) if grid else None

        self._without_rounding(solve)

    def on_grid(self) -> None:
        """Sweep a coarse grid, then finer or deeper ones while they are worth it."""
        pruned = self._first_pruned(_GRID_FIRST, _GRID_SHARE)
        problem = self._problem(pruned)
        if not problem or problem.whole or not (grid := self._affordable_grid(problem)):
            return
        cells = grid.cells_needed() // 4
        while cells:
            lower, upper = self._sweep(grid, cells)
            self._narrow(lower, upper)
            wanted = self._may_prune(_GRID_SHARE, pruned)
            shallow = pruned > SMALLEST and grid.pruned > 2 * wanted
            last = Pass(cells, lower, upper, grid.pruned, shallow)
            if self.settled or last.good_enough:
                return
            pruned = wanted
            if not (problem := self._problem(pruned)) or problem.whole:
                return
            grid = Grid(problem)
            cells = next_cells(last, grid, self._spent, self._limit)


def tail(
    null: Null,
    score: Score,
    cutoff: float,
    limit: float,
    alpha: float | None = None,
    bound: Callable[[], float] | None = None,
) -> Bracket | None:
    """Bracket P(sum of scores >= cutoff); None if the work would pass `limit`.

    The score must be convex in the count. With `alpha`, stop as soon as the bracket
    lies on one side of it. `bound` gives an upper bound, and is called only if needed.
    """
    search = _Search(null, score, cutoff, limit, alpha, bound)
    with np.errstate(under="ignore"):
        for stage in (search.by_listing, search.on_lattice, search.on_grid):
            if not search.settled:
                stage()
    if not search.found:
        return None
    if search.lower == search.upper == 1:
        return 1.0, 1.0
    # Allow for rounding error, so that the bracket holds to the last digit.
    slack = 1e-15 * (null.k + 200)
    upper = min(max(search.upper * (1 + slack), SMALLEST), 1.0)
    return float(min(search.lower, upper) * (1 - slack)), float(upper)
