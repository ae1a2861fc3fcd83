"""What to say of missing values, some of which are zeros or other small counts.

Counting rows leaves no entry for a study without events, and `unstack()` or a merge
then shows NaN. Dropping those studies would drop just the ones with the lowest rates.
So would dropping the small counts that a publisher has suppressed.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

from sparsehomog._input.cells.numbers import IF_SUPPRESSED, State
from sparsehomog._input.layouts.rows import Rows
from sparsehomog._support.messages import names
from sparsehomog._support.types import Array

LOST_ZEROS = (
    "Some counts are blank and none is 0. If a blank stands for 0, as after unstack() "
    "or pivot(), leaving those studies out biases the test: use .fillna(0) instead."
)
FLOOR = (
    "Some counts are missing, and the others stop at a floor that chance would hardly "
    f"produce, as when small counts are suppressed. {IF_SUPPRESSED}"
)
# A zero is plausible where the pooled rate expects up to this many events,
_FEW = 3
# or, if events are rare, where the lowest rate does up to this many: rates may differ.
_SEVERAL, _RARE = 8, 0.3


def _plausible_zeros(rows: Rows, events: Array, blank: Array) -> Any:
    """Tell, per outcome, whether there are blanks, and each could well be 0 events."""
    size = rows.nobs.values
    known = rows.count.having(State.NUMBER) & rows.nobs.having(State.NUMBER)
    known &= size > 0
    largest = np.max(size, axis=-1, where=blank, initial=0)
    # With no study known, these are NaN and inf, and nothing speaks against a zero.
    with np.errstate(all="ignore"):
        pooled = np.sum(events, axis=-1, where=known) / np.sum(size, -1, where=known)
        lowest = np.min(events / size, axis=-1, where=known, initial=np.inf)
        common = rows.arm.size.whole & (pooled > _RARE)
        too_many = (largest * pooled > _FEW) & (common | (largest * lowest > _SEVERAL))
    return blank.any(axis=-1) & ~too_many


def _counted(rows: Rows) -> list[tuple[Any, Array]]:
    """For each counted column, tell if its blanks may be zeros, and mark its zeros."""
    count, nobs = rows.count, rows.nobs
    columns = [(count, count.values, nobs)]
    if rows.arm.sums_cells:
        columns.append((nobs, nobs.values - count.values, count))
    return [
        (
            _plausible_zeros(
                rows, events, own.having(State.BLANK) & (other.values > 0)
            ),
            own.having(State.NUMBER) & (events == 0),
        )
        for own, events, other in columns
    ]


def lost_zeros(rows: Rows) -> Any:
    """Tell, per outcome, whether a column has such blanks and not a single zero."""
    lost = [plausible & ~zeros.any(axis=-1) for plausible, zeros in _counted(rows)]
    return np.any(lost, axis=0)


def stops_at_floor(rows: Rows) -> Any:
    """Tell, per outcome, whether counts are missing and the small ones are too rare.

    The test is the probability that no positive count is below the least one seen.
    Zeros are ignored, because many publishers show them.
    """
    missing = rows.count.missing
    if rows.empty is not None:
        missing = missing & ~rows.empty
    count, size = rows.count.values.astype(float), rows.nobs.values.astype(float)
    used = (count > 0) & (size > 0)
    floor = np.min(count, axis=-1, where=used, initial=np.inf, keepdims=True)
    with np.errstate(all="ignore"):  # the cells that are not used give NaN
        pooled = np.sum(count, -1, where=used) / np.sum(size, -1, where=used)
        # A study above the pooled rate keeps its own, so that real differences between
        # the studies do not pass for a floor. This makes the test very conservative.
        rate = np.maximum(count / size, pooled[..., None])
        if rows.arm.size.whole:
            tails = [special.betainc(x, size - x + 1, rate) for x in (floor, 1)]
        else:
            tails = [special.gammainc(x, rate * size) for x in (floor, 1)]
        chance = np.prod(tails[0] / tails[1], axis=-1, where=used)
    return missing.any(axis=-1) & (chance < 0.05)


def missing_error(arms: Sequence[Rows], mask: Array) -> str:
    """Return the error about the missing values in the rows where `mask` holds."""
    gaps = [
        f"{column.name} is missing for {names(rows.labels, cells.missing & mask)}."
        for rows in arms
        for column, cells in [
            (rows.arm.count, rows.count),
            (rows.arm.size, rows.nobs),
        ]
        if (cells.missing & mask).any()
    ]
    if any(plausible for rows in arms for plausible, _ in _counted(rows)):
        advice = (
            "If a blank stands for 0, as after unstack() or pivot(), use .fillna(0): "
            "studies with no events belong in the test. Only for values that are "
            'unknown, pass missing="drop".'
        )
    else:
        advice = 'Fill in the values, or pass missing="drop" to leave those rows out.'
    return " ".join([*gaps, advice])
