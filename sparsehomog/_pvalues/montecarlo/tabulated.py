"""Draw the tables of a family that has no urn, from its studies' own laws."""

import functools

import numpy as np

from sparsehomog._families.conditional.convolution import Parts
from sparsehomog._families.conditional.null import Null
from sparsehomog._pvalues.montecarlo.draws import Drawn, Plan
from sparsehomog._pvalues.montecarlo.tree import Tree
from sparsehomog._statistics.batches import Batch
from sparsehomog._support.types import Array

# In draws of one count by NumPy: a count from narrow laws, and one from wide laws.
_NARROW_COST, _WIDE_COST = 0.6, 3.5
_NARROW_VARIANCE = 9
# The same for the work done once, per study and per tabulated count.
_STUDY_COST, _COUNT_COST = 200, 8


class FromLaws:
    """Independent counts at the pooled value, given that they make the total."""

    def __init__(self, null: Null) -> None:
        self.null, self._parts = null, Parts(null.laws, null.total)

    @functools.cached_property
    def _tree(self) -> Tree:
        return Tree(self._parts.pmfs())

    def plan(self, size: int) -> Plan:
        """Return the way to draw, with a share of the work of tabulating."""
        k, wide = self.null.k, self.null.laws.variance > _NARROW_VARIANCE
        once = _STUDY_COST * k + _COUNT_COST * self._parts.cells
        each = np.where(wide, _WIDE_COST, _NARROW_COST).sum()
        return Plan(self._draw, k, float(each + once / size))

    def _draw(self, size: int, rng: np.random.Generator) -> Batch:
        drawn = self._tree.draw(self.null.total, size, rng)
        if not (smooth := self._parts.smooth).any():
            return Drawn(self.null, drawn.T)
        counts = np.empty((size, self.null.k), np.int64)
        counts[:, ~smooth] = drawn[:-1].T
        counts[:, smooth] = self._share_out(drawn[-1], rng)
        return Drawn(self.null, counts)

    @functools.cached_property
    def _shape(self) -> tuple[Array, Array]:
        """The skewness and excess kurtosis of the smooth studies.

        A cumulant's derivative in theta is the next cumulant.
        """
        laws, step = self.null.laws[self._parts.smooth], 0.05
        below, above = (laws.family.at(laws.theta + h).variance for h in (-step, step))
        third = (above - below) / (2 * step)
        fourth = (above - 2 * laws.variance + below) / step**2
        return third / laws.variance**1.5, fourth / laws.variance**2

    def _share_out(self, totals: Array, rng: np.random.Generator) -> Array:
        """Draw the smooth studies' counts given their total, from four moments."""
        laws = self.null.laws[self._parts.smooth]
        skewness, kurtosis = self._shape
        z = rng.standard_normal((len(totals), len(skewness)))
        # The Cornish-Fisher expansion. The rounding below adds a variance of 1/6.
        square = z * z
        cubic = kurtosis / 24 * (square - 3) - skewness**2 / 36 * (2 * square - 5)
        z += skewness / 6 * (square - 1) + z * cubic
        whole = np.floor(laws.mean).astype(np.int64)
        excess = laws.mean - whole + z * np.sqrt(laws.variance - 1 / 6)
        wanted = totals - whole.sum()
        excess += np.outer(
            wanted - excess.sum(axis=1), laws.variance / laws.variance.sum()
        )
        # Rounding the running sums keeps the total.
        running = np.floor(excess.cumsum(axis=1) + rng.random((len(totals), 1)))
        running[:, -1] = wanted
        counts = whole + np.diff(running, prepend=0).astype(np.int64)
        return np.clip(counts, laws.family.lowest, laws.family.highest)
