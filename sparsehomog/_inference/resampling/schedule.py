"""How long "auto" resamples: a plainly large p-value needs few resamples."""

from typing import NamedTuple

import numpy as np

from sparsehomog._inference.resampling.sampler import NullTables

# The resampling that takes about a second, in the units of NullTables.cost.
ONE_SECOND = 8e6
USUAL_RESAMPLES = 9999
# A p-value below this level is rough if it rests on too few extreme tables.
_ROUGH_LEVEL, _FEW = 0.005, (5, 50)
# Costly resampling stops once this share of the resamples asked for is extreme.
_ENOUGH, _LEAST_ENOUGH = 0.01, 20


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
