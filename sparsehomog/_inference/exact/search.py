"""Narrow a bracket on the tail, until the next step is needless or too costly.

Each pass is priced before it runs, from the data alone, so the answer never depends
on the clock.
"""

from collections.abc import Callable, Iterator
from typing import TypeAlias

import numpy as np

from sparsehomog._inference.exact import listing
from sparsehomog._inference.exact.grid import Grid
from sparsehomog._inference.exact.problem import Problem, tabulate
from sparsehomog._methods.tables import Term
from sparsehomog._typing import Array

Bracket: TypeAlias = tuple[float, float]

# Limits on the grid's work, in multiply-adds: roughly 10 s and 1 s.
EXACT_LIMIT = 2.5e10
AUTO_LIMIT = 3e9
# Relative widths: the first is sought while cheap, the second up to the limit.
_GOAL, _FAIR = 0.007, 0.04
_CHEAP = 1.8e9
# A p-value below this is not worth more than the cheap work.
_IMMATERIAL = 1e-50
# The share of the p-value that pruning may cost, in an exact sum and on a grid.
_CLOSED, _ROUNDED = 1e-13, 1e-3
# Below this, products of probabilities underflow.
_SMALLEST = 1e-280


class _Search:
    """The stages of the search. Each yields brackets, and reads `best` as it goes."""

    def __init__(
        self, term: Term, nobs: Array, events: int, cutoff: float, limit: float
    ) -> None:
        self._table = (term, *np.unique(nobs, return_counts=True), events, cutoff)
        self._margin = np.log(4 * len(nobs))
        self._limit, self._spent = limit, 0.0
        self._problems: dict[float, Problem | None] = {}
        self.best: Bracket | None = None

    def _problem(self, negligible: float) -> Problem | None:
        """Tabulate so that the mass pruned is about `negligible`."""
        if negligible not in self._problems:
            depth = self._margin - np.log(max(negligible, _SMALLEST))
            self._problems[negligible] = tabulate(*self._table, depth)
        return self._problems[negligible]

    def _negligible(self, share: float, previous: float) -> float:
        """Return what may be pruned, now that more is known of the p-value."""
        assert self.best is not None
        return share * self.best[0] if self.best[0] else previous**3

    def _unrounded(
        self, solve: Callable[[Problem], Bracket | None]
    ) -> Iterator[Bracket]:
        negligible = 1e-18
        while problem := self._problem(negligible):
            # With a threshold of 0 the observed table is the least extreme of all.
            bracket = solve(problem) if problem.threshold > 0 else (1.0, 1.0)
            if bracket is None:
                return
            yield bracket
            wanted = self._negligible(_CLOSED / 1e3, negligible)
            if negligible <= _SMALLEST or wanted >= negligible:
                return
            negligible = wanted

    def _run(self, grid: Grid, cells: int) -> Bracket:
        self._spent += grid.cost(cells)
        return grid.bracket(cells)

    def _affordable(self, problem: Problem) -> Grid | None:
        if not Grid.conceivable(problem):
            return None
        grid = Grid(problem)
        fits = grid.cells_needed() <= grid.cells_within(self._limit - self._spent)
        return grid if fits else None

    def _on_lattice(self, problem: Problem) -> Bracket | None:
        grid = self._affordable(problem) if problem.whole else None
        return self._run(grid, grid.cells_needed()) if grid else None

    def _on_grid(self) -> Iterator[Bracket]:
        negligible = 1e-11
        problem = self._problem(negligible)
        if not problem or problem.whole or not (grid := self._affordable(problem)):
            return
        cells = grid.cells_needed() // 4
        while True:
            lower, upper = self._run(grid, cells)
            yield lower, upper
            wanted = self._negligible(_ROUNDED, negligible)
            shallow = negligible > _SMALLEST and grid.pruned > 2 * wanted
            # Width falls in proportion to the cells.
            width = np.log(max(upper - grid.pruned, lower) / lower) if lower else _FAIR
            if not shallow and width <= 1.25 * _GOAL:
                return
            negligible = wanted
            if not (problem := self._problem(negligible)) or problem.whole:
                return
            grid, before = Grid(problem), cells
            cheap = min(cells * width / _GOAL, grid.cells_within(_CHEAP - self._spent))
            fair = cells * width / _FAIR if upper > _IMMATERIAL else 0
            cells = int(max(cheap, fair, cells))
            cells = min(cells, grid.cells_within(self._limit - self._spent))
            if cells < before * (0.25 if shallow else 1.5):
                return

    def brackets(self) -> Iterator[Bracket]:
        """Yield brackets from the stages that resolve ties, then from the grid."""
        yield from self._unrounded(listing.bracket)
        yield from self._unrounded(self._on_lattice)
        yield from self._on_grid()


def tail(
    term: Term,
    nobs: Array,
    events: int,
    cutoff: float,
    limit: float,
    alpha: float | None = None,
) -> Bracket | None:
    """Bracket P(sum of terms >= cutoff), given the events; None if past `limit`.

    With `alpha`, stop as soon as the bracket lies on one side of it.
    """
    search = _Search(term, nobs, events, cutoff, limit)
    with np.errstate(under="ignore"):
        for bracket in search.brackets():
            lower, upper = search.best or (0.0, 1.0)
            lower, upper = search.best = max(lower, bracket[0]), min(upper, bracket[1])
            decided = alpha is not None and not lower <= alpha < upper
            if decided or upper <= max(lower * (1 + 100 * _CLOSED), 10 * _SMALLEST):
                break
    if search.best is None or search.best == (1.0, 1.0):
        return search.best
    # Allow for rounding error, so that the bracket holds to the last digit.
    slack = 1e-15 * (len(nobs) + 200)
    upper = min(max(upper * (1 + slack), _SMALLEST), 1.0)
    return float(min(lower, upper) * (1 - slack)), float(upper)
