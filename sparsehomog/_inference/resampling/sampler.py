"""Draw tables under the null hypothesis, in batches of bounded memory."""

from collections.abc import Iterator

import numpy as np

from sparsehomog._families.null import Null
from sparsehomog._inference.progress import Advance, silent
from sparsehomog._inference.resampling.plan import Sampler
from sparsehomog._inference.resampling.tabulated import FromLaws
from sparsehomog._inference.resampling.urn import WithoutReplacement, WithReplacement
from sparsehomog._methods.batches import Batch

# Cells held at once, which bounds memory whatever the number of tables.
BATCH_CELLS = 2_000_000


def _sampler(null: Null) -> Sampler:
    if (urn := null.family.urn) is None:
        return FromLaws(null)
    return (WithReplacement if urn.replace else WithoutReplacement)(null, urn.sizes)


class NullTables:
    """The tables of one null hypothesis."""

    def __init__(self, null: Null) -> None:
        self._sampler = _sampler(null)

    def cost(self, size: int) -> float:
        """Return the work of drawing `size` tables, in draws of one NumPy count."""
        return size * self._sampler.plan(size).cost

    def batches(
        self,
        size: int,
        rng: np.random.Generator,
        advance: Advance = silent,
        first: int | None = None,
    ) -> Iterator[Batch]:
        """Yield `size` random tables in batches, reporting the share that is done.

        For a caller that may stop early, batches can start at the size `first`.
        """
        draw, cells, _ = self._sampler.plan(size)
        step, done = max(BATCH_CELLS // max(cells, 20), 1), 0
        while batch := min(step, size - done, (first or step) + done):
            yield draw(batch, rng)
            advance(batch / size)
            done += batch
