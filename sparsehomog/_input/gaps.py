"""What to say of missing values, some of which are zeros.

Counting rows leaves no entry for a study without events, and `unstack()` or a merge
then shows NaN. Dropping those studies would drop just the ones with the lowest rates.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sparsehomog._input.cells import State
from sparsehomog._input.columns import Cells
from sparsehomog._input.messages import names
from sparsehomog._input.rows import Rows
from sparsehomog._typing import Array

LOST_ZEROS = (
    "Some counts are blank and none is 0. If a blank stands for 0, as after unstack() "
    "or pivot(), leaving those studies out biases the test: use .fillna(0) instead."
)


def _counted(rows: Rows) -> list[tuple[Cells, Array]]:
    """Return each column that was counted, and its blanks that could be zeros."""
    count, nobs = rows.count, rows.nobs
    columns = [(count, count.having(State.BLANK) & (nobs.values > 0))]
    if rows.kind.sums_cells:
        columns.append((nobs, nobs.having(State.BLANK) & (count.values > 0)))
    return columns


def lost_zeros(rows: Rows) -> Any:
    """Tell, per outcome, whether a column has such blanks and not a single zero."""
    lost = False
    for cells, blank in _counted(rows):
        # A table has no non-events where its size equals its events.
        zero = 0 if cells is rows.count else rows.count.values
        zeros = cells.having(State.NUMBER) & (cells.values == zero)
        lost = lost | (blank.any(axis=-1) & ~zeros.any(axis=-1))
    return lost


def missing_error(arms: Sequence[Rows], mask: Array) -> str:
    """Return the error about the missing values in the rows where `mask` holds."""
    gaps = [
        f"{column.name} is missing for {names(rows.labels, cells.missing & mask)}."
        for rows in arms
        for column, cells in [
            (rows.kind.count, rows.count),
            (rows.kind.size, rows.nobs),
        ]
        if (cells.missing & mask).any()
    ]
    if np.any([blank for rows in arms for _, blank in _counted(rows)]):
        advice = (
            "If a blank stands for 0, as after unstack() or pivot(), use .fillna(0): "
            "studies with no events belong in the test. Only for values that are "
            'unknown, pass missing="drop".'
        )
    else:
        advice = 'Fill in the values, or pass missing="drop" to leave those rows out.'
    return " ".join([*gaps, advice])
