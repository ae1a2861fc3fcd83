"""The laws of counts that must make a total, tabulated in bounded memory."""

import numpy as np

from sparsehomog._families.family import Laws
from sparsehomog._families.pmf import DEPTH, Pmf, add_all, tabulate
from sparsehomog._families.windows import bennett_window

# Tried in turn: the variance from which a law counts as smooth, and the most counts
# that the others may have. The last leaves about 100 counts a study, at any k.
_LIMITS = (
    (np.inf, 300_000),
    (1e6, 300_000),
    (1e5, 1_000_000),
    (1e4, 3_000_000),
    (1e3, 3_000_000),
    (100, 3_000_000),
    (25, np.inf),
)


class Parts:
    """Independent counts whose means add up to `total`.

    If their laws are too wide to tabulate, the widest are `smooth`: their sum is one
    part, with a normal law. `cells` is the number of counts tabulated for the others.
    """

    def __init__(self, laws: Laws, total: int) -> None:
        self._laws, self._total = laws, total
        variance, ends = laws.variance, (laws.family.lowest, laws.family.highest)
        # A count strays only as far as the other studies can stray the other way.
        spreads = [variance, variance.sum() - variance]
        self._low, self._high = bennett_window(laws.mean, spreads, ends, DEPTH)
        widths = self._high - self._low + 1
        for least, most_cells in _LIMITS:
            self.smooth = variance >= least
            self.cells = int(widths[~self.smooth].sum())
            if self.cells <= most_cells:
                break

    def pmfs(self) -> list[Pmf]:
        """Return the law of each study that is not smooth, then that of the rest."""
        kept = ~self.smooth
        pmfs = tabulate(self._laws[kept], self._low[kept], self._high[kept])
        return [*pmfs, self._smooth_sum()] if self.smooth.any() else pmfs

    def _smooth_sum(self) -> Pmf:
        """Return the normal law, at the counts that the other studies may leave."""
        others, variance = self._laws[~self.smooth], self._laws.variance[self.smooth]
        reach = int(DEPTH + np.sqrt(2 * DEPTH * others.variance.sum()))
        whole, fraction = divmod(float(others.mean.sum()), 1)
        excess = np.arange(-reach, reach + 1) + fraction
        density = np.exp(-(excess**2) / (2 * variance.sum()))
        low = self._total - int(whole) - reach
        return Pmf(low, density / np.sqrt(2 * np.pi * variance.sum()))

    def total_probability(self) -> float:
        """Return the probability that the counts make the total."""
        return add_all(self.pmfs()).at(self._total)
