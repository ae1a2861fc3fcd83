"""Whether to sweep another grid, and with how many cells."""

from dataclasses import dataclass

import numpy as np

from sparsehomog._inference.exact.grid import Grid

# Relative widths: the first is sought while cheap, the second up to the limit.
_GOAL, _FAIR = 0.007, 0.04
# In multiply-adds.
_CHEAP = 1.8e9
# A p-value below this is not worth more than the cheap work.
_IMMATERIAL = 1e-50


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
