"""Draw tables under the null hypothesis, in batches of bounded memory."""

from collections.abc import Iterator

import numpy as np

from sparsehomog._families.null import Null
from sparsehomog._inference.progress import Advance, silent
from sparsehomog._inference.resampling.urn import WithoutReplacement
from sparsehomog._methods.batches import Batch

# Cells held at once, which bounds memory whatever the number of tables.
BATCH_CELLS = 2_000_000


class NullTables:
    """The tables of one null hypothesis."""

    def __init__(self, null: Null) -> None:
        urn = null.family.urn
        assert urn is not None
        self._sampler = WithoutReplacement(null, urn.sizes)

    def cost(self, size: int) -> float:
        """Return the work of drawing `size` tables, in draws of one NumPy count."""
        return size * self._sampler.plan(size).cost

    def batches(
        self, size: int, rng: np.random.Generator, advance: Advance = silent
    ) -> Iterator[Batch]:
        """Yield `size` random tables in batches, reporting the share that is done."""
        draw, cells, _ = self._sampler.plan(size)
        step = max(BATCH_CELLS // max(cells, 20), 1)
        for start in range(0, size, step):
            batch = min(step, size - start)
            yield draw(batch, rng)
            advance(batch / size)
