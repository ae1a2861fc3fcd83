"""Draw the tables of a narrow null by rejection, which needs next to no set-up.

Draw all studies but one independently, and give that one the rest of the total. Keeping
such a table in proportion to the probability of its last count gives the null law
exactly (Arratia and DeSalvo 2016, Combin Probab Comput 25:324). The study with the
flattest law goes last, as it rejects the fewest.
"""

import numpy as np

from sparsehomog._families.conditional.narrow import NarrowNull
from sparsehomog._pvalues.montecarlo.draws import Plan
from sparsehomog._statistics.batches import Batch, Counts
from sparsehomog._support.types import Array

# In draws of one count by NumPy.
_COUNT_COST = 0.2


class ByRejection:
    """Independent counts at the pooled value, kept if they can make the total."""

    def __init__(self, null: NarrowNull) -> None:
        self._null = null
        peaks = np.maximum.reduceat(null.weights, null.zeros)
        self._last = last = peaks.argmin()
        law = null.weights[null.zeros[last] :][: null.widths[last]]
        # A zero at each end turns down the counts that are not possible.
        self._chances = np.concatenate([[0], law / peaks[last], [0]])
        self._kept_share = null.total_probability / peaks[last]
        # A row per law. Zeros go first, as NumPy gives the last column what is left.
        width = null.widths.max()
        self._counts = np.arange(width) - (width - null.widths)[:, None]
        self._laws = np.zeros(self._counts.shape)
        self._laws[self._counts >= 0] = null.weights
        self._laws /= self._laws.sum(axis=1, keepdims=True)

    def plan(self, size: int) -> Plan:
        """Return the way to draw, counting the tables that are rejected."""
        cells = self._null.k / self._kept_share
        return Plan(self._draw, int(cells), _COUNT_COST * cells)

    def _draw(self, size: int, rng: np.random.Generator) -> Batch:
        parts = []
        while size:
            # A few to spare, so that one pass is usually enough.
            proposals = int((size + 1.5 * size**0.5) / self._kept_share)
            parts.append(self._kept(proposals, rng)[:size])
            size -= len(parts[-1])
        return Counts(self._null, np.concatenate(parts))

    def _kept(self, proposals: int, rng: np.random.Generator) -> Array:
        null, last = self._null, self._last
        # How often each count comes up, then in what order: quicker than inversion.
        times = rng.multinomial(proposals, self._laws)
        counts = self._counts.repeat(times.ravel()).reshape(null.k, proposals)
        rng.permuted(counts, axis=1, out=counts)
        counts[last] += null.total - counts.sum(axis=0)
        chances = self._chances.take(counts[last] + 1, mode="clip")
        return counts.T[rng.random(proposals) < chances]
