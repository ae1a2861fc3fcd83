"""A table with several rows per study: line it up, and find each row's study."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sparsehomog._input.cells import containers
from sparsehomog._input.cells.keys import (
    blanks,
    group_codes,
    key_columns,
    sorted_as_text,
    to_index,
    warn_of_spelling,
)
from sparsehomog._input.diagnostics.files import column_names, file_notes
from sparsehomog._input.layouts.rows import Layout, Rows, empty_rows
from sparsehomog._support.messages import names, plural
from sparsehomog._support.types import Array

# For each column: why it may have gaps that are no missing values, and the fix.
_GAPS = {
    "outcome": "If a gap means that there was no event, fill it in as a non-event.",
    "groups": "If only the first row of each group names it, use .ffill().",
    "weights": "If a gap stands for 0, use .fillna(0).",
    "arm": "If only the first row of each arm names it, use .ffill().",
    "count": "If a gap means that there were no events, use .fillna(0).",
}


def per_row(values: Any, what: str) -> Array:
    """Return a column as an array."""
    array = containers.to_array(values, what)
    if array.ndim != 1:
        raise ValueError(
            f"{what} must hold one value per row, but has shape {array.shape}."
        )
    return array


def _refuse_gaps(gaps: dict[str, Array], empty: Array, rows: pd.Index) -> None:
    problems = [
        f"{what} is missing for {names(rows, mask & ~empty, 'row')}. "
        + _GAPS.get(what, "Fill it in.")
        for what, mask in gaps.items()
        if (mask & ~empty).any()
    ]
    if problems:
        raise ValueError(
            " ".join(problems) + " Only for values that are unknown, pass "
            'missing="drop" to leave those rows out.'
        )


@dataclass(frozen=True)
class Grouped:
    """Columns of one length, by the names of their arguments.

    `group` is each row's position in `labels`, or -1. `index` is None if no column came
    with one. `spare` are the names of the columns of `data` that no argument uses.
    """

    columns: dict[str, Any]
    group: Array
    labels: pd.Index
    index: pd.Index | None
    data: pd.DataFrame | None
    spare: list[Any]
    notes: tuple[str, ...]

    @property
    def rows(self) -> pd.Index:
        """The rows' names, for messages."""
        return pd.RangeIndex(len(self.group)) if self.index is None else self.index

    def incomplete(
        self, gaps: dict[str, Array], missing: str
    ) -> tuple[Array, list[str]]:
        """Return the mask of the rows with a gap and a note on them, or refuse them."""
        lacking = np.any(list(gaps.values()), axis=0)
        if not lacking.any():
            return lacking, []
        if missing == "raise":
            blank = np.all(list(gaps.values()), axis=0) & (self.index is not None)
            what, first = next(iter(self.columns.items()))
            blank[blank] = blanks(pd.Index(per_row(first, what)[blank], dtype=object))
            _refuse_gaps(gaps, empty_rows(blank, self.rows, self.data), self.rows)
        what = " or ".join(f"no {name.removesuffix('s')}" for name in gaps)
        return lacking, [
            f"Left out {plural(lacking.sum(), 'row', 'rows')} with {what}."
        ]

    def layout(
        self,
        arms: list[Rows],
        notes: Sequence[str],
        arm_names: tuple[str, str] | None = None,
    ) -> Layout:
        """Return the layout of `arms`, which have a row for each of `labels`."""
        return Layout(
            arms,
            (*notes, *warn_of_spelling(self.labels, "groups")),
            arm_names=arm_names,
            index=self.index,
            study=self.group,
            sorted_as_text=sorted_as_text(self.labels),
        )


def line_up(arguments: dict[str, Any], groups: Any, data: Any) -> Grouped:
    """Resolve the arguments, which are values or names of columns, and the groups."""
    given = list(arguments.values())
    data = containers.to_frame(data, *given, groups)
    notes = file_notes(data, *given)
    keys = key_columns(groups, data, "groups")
    columns = {
        what: containers.column(key, data, what) for what, key in arguments.items()
    }
    columns, index = containers.align(columns | keys)
    lengths = {what: len(per_row(columns[what], what)) for what in arguments}
    first, length = next(iter(lengths.items()))
    for what in arguments:
        containers.check_length(what, lengths[what], first, length)
    by = to_index({key: columns.pop(key) for key in keys}, first, length)
    used = column_names([*given, groups])
    spare = [] if data is None else [key for key in data if key not in used]
    return Grouped(columns, *group_codes(by), index, data, spare, notes)
