"""Draw tables under the null hypothesis in bounded batches, and decide how many."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from sparsehomog._families.binomial import Binomial
from sparsehomog._families.conditional.narrow import NarrowNull
from sparsehomog._families.conditional.null import Null
from sparsehomog._families.poisson import Poisson
from sparsehomog._pvalues.montecarlo.draws import Sampler
from sparsehomog._pvalues.montecarlo.rejection import ByRejection
from sparsehomog._pvalues.montecarlo.tabulated import FromLaws
from sparsehomog._pvalues.montecarlo.urn import WithoutReplacement, WithReplacement
from sparsehomog._statistics.batches import Batch
from sparsehomog._support.progress import Advance, silent

# Cells held at once, which bounds memory whatever the number of tables.
BATCH_CELLS = 2_000_000


# The resampling that takes about a second, in the units of NullTables.cost.
ONE_SECOND = 8e6
USUAL_RESAMPLES = 9999
# A p-value below this level is rough if it rests on too few extreme tables.
_ROUGH_LEVEL, _FEW = 0.005, (5, 50)
# Costly resampling stops once this share of the resamples asked for is extreme.
_ENOUGH, _LEAST_ENOUGH = 0.01, 20


def _sampler(null: Null) -> Sampler:
    if isinstance(null, NarrowNull):
        return ByRejection(null)
    in_closed_form: dict[type, Any] = {
        Binomial: WithoutReplacement,
        Poisson: WithReplacement,
    }
    return in_closed_form.get(type(null.family), FromLaws)(null)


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


class Schedule(NamedTuple):
    """Draw `size` tables, but stop at the `enough`-th extreme one if that is set.

    A p-value up to `rough` is better found by tilting, where that applies. Replacing
    all p-values below a fixed level by accurate ones leaves the test valid.
    """

    size: int
    enough: int | None = None
    rough: float = 0.0


def schedule(tables: NullTables, asked: int, can_tilt: bool) -> Schedule:
    """Return the schedule when `asked` resamples are the most to draw."""
    seconds = tables.cost(min(asked, USUAL_RESAMPLES)) / ONE_SECOND
    if seconds <= 2:
        few = np.clip(round(_ROUGH_LEVEL * asked), *_FEW)
        return Schedule(asked, rough=float(few / (asked + 1)))
    enough = max(round(_ENOUGH * asked), _LEAST_ENOUGH)
    if not can_tilt:
        return Schedule(asked, 2 * enough)
    size = min(max(10 * enough, int(asked / seconds)), asked)
    return Schedule(size, enough, enough / (size + 1))
