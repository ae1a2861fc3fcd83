"""Line up events, sizes and labels, before any of their values is judged."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sparsehomog._input.cells import containers
from sparsehomog._input.cells.keys import blanks, key_columns, to_index, unlabelled
from sparsehomog._input.cells.numbers import Cells, State, read_cells
from sparsehomog._input.diagnostics.files import file_notes
from sparsehomog._input.layouts.arms import SUBJECTS, Arm
from sparsehomog._support.types import Array


@dataclass(frozen=True)
class Rows:
    """Columns of equal length, and the notes made while reading them.

    `empty` marks wholly empty rows, if there are any. `headers` are the user's names
    for the two columns.
    """

    count: Cells
    nobs: Cells
    labels: pd.Index
    empty: Array | None = None
    arm: Arm = SUBJECTS
    notes: tuple[str, ...] = ()
    headers: tuple[Any, Any] = (None, None)

    @property
    def summable(self) -> bool:
        """Whether pandas would sum the user's columns rightly: no text and no gaps."""
        both = self.count, self.nobs
        return all(c.state is None and c.raw.dtype.kind in "iuf" for c in both)


@dataclass(frozen=True)
class Sheet:
    """The rows of each arm, their `by` keys, and the index that they came with."""

    arms: list[Rows]
    keys: pd.Index | None
    index: pd.Index | None


@dataclass(frozen=True)
class Layout:
    """The rows of each arm, with what was decided or left out while reading them.

    `arm_names` are set where the layout itself names the arms. `index` is that of the
    user's table. If its rows were gathered into studies, `study` has each one's
    position among them, or -1, and `sorted_as_text` says that we put them
    in alphabetical order.
    """

    arms: list[Rows]
    notes: tuple[str, ...] = ()
    dropped: tuple[Any, ...] = ()
    arm_names: tuple[str, str] | None = None
    index: pd.Index | None = None
    study: Array | None = None
    sorted_as_text: bool = False


@functools.lru_cache(maxsize=16)
def _positions(length: int) -> pd.Index:
    """Return the default labels; making an Index is a tenth of a small fit's time."""
    return pd.RangeIndex(length)


def _flat(values: Any, what: str, arm: Arm) -> Array:
    array = containers.to_array(values, what)
    if array.ndim > 1:
        raise ValueError(
            f"{what} must hold one value per study, but has shape {array.shape}. "
            + ("Pass the column itself." if array.shape[1] == 1 else arm.if_table)
        )
    return array


def empty_rows(blank: Array, labels: pd.Index, data: pd.DataFrame | None) -> Array:
    """Narrow the mask `blank` to the rows with no label and nothing else in `data`."""
    empty = blank.copy()
    empty[empty] = unlabelled(labels[empty])
    if data is not None and len(data) == len(empty):
        for _, values in data.items():
            empty[empty] = blanks(values.iloc[empty])
    return empty


def _read_numbers(
    columns: dict[str, Any], wanted: Sequence[Arm]
) -> tuple[dict[str, Cells], list[Cells]]:
    """Return every column of numbers, and those that are not one size for all."""
    cells: dict[str, Cells] = {}
    own: list[Cells] = []
    for arm in wanted:
        for column in (arm.count, arm.size):
            array = _flat(columns[column.name], column.name, arm)
            if shared := array.ndim == 0 and column is arm.size:
                array = np.broadcast_to(array, own[0].raw.shape)
            cells[column.name] = read_cells(np.atleast_1d(array), column.whole)
            if not shared:
                own.append(cells[column.name])
                containers.check_length(
                    column.name, array.size, wanted[0].count.name, own[0].raw.size
                )
    return cells, own


def _header(values: Any) -> Any:
    return getattr(values, "name", None)


def read_sheet(
    wanted: Sequence[Arm],
    values: Sequence[Any],
    data: Any = None,
    labels: Any = None,
    by: Any = None,
) -> Sheet:
    """Read `values`, which are the events and the sizes of each arm in turn."""
    data = containers.to_frame(data, *values, labels, by)
    notes = file_notes(data, *values)
    keys = {
        what: key_columns(given, data, what)
        for what, given in (("labels", labels), ("by", by))
        if given is not None
    }
    titles = [column.name for arm in wanted for column in (arm.count, arm.size)]
    columns = {
        what: containers.column(given, data, what)
        for what, given in zip(titles, values, strict=True)
    }
    for named in keys.values():
        columns |= named
    columns, index = containers.align(columns)

    cells, own = _read_numbers(columns, wanted)
    length = len(own[0].raw)
    indexes = {
        what: to_index({k: columns[k] for k in cols}, titles[0], length)
        for what, cols in keys.items()
    }
    names = indexes.get("labels", index)
    if names is None:
        names = _positions(length)

    empty = None
    # In a bare array, or a lone column, a gap is a missing value, not an empty row.
    tabular = index is not None and (data is not None or len(own) > 1)
    if own[0].state is not None and tabular:
        blank = np.all([column.having(State.BLANK) for column in own], axis=0)
        if "by" in indexes:
            blank[blank] = unlabelled(indexes["by"][blank])
        empty = empty_rows(blank, names, data)
    arms = []
    for arm in wanted:
        count, size = arm.count.name, arm.size.name
        headers = _header(columns[count]), _header(columns[size])
        arms.append(Rows(cells[count], cells[size], names, empty, arm, notes, headers))
    return Sheet(arms, indexes.get("by"), index)


def _plain(values: Any) -> Any:
    """Return a list of Python integers as an array, and anything else as it is."""
    integers = type(values) is list and set(map(type, values)) == {int}
    return np.array(values) if integers else values


def read_rows(
    wanted: Sequence[Arm], values: Sequence[Any], data: Any = None, labels: Any = None
) -> Layout:
    """Read a row per study. `values` are the events and sizes of each arm in turn."""
    values = [_plain(column) for column in values]
    if len(wanted) == 1 and data is None and labels is None:
        (arm,), (count, nobs) = wanted, values
        plain = type(count) is type(nobs) is np.ndarray
        # Two plain arrays have nothing to line up.
        if plain and count.ndim == 1 and count.shape == nobs.shape:
            cells = read_cells(count), read_cells(nobs, arm.size.whole)
            return Layout([Rows(*cells, _positions(len(count)), None, arm)])
    sheet = read_sheet(wanted, values, data, labels)
    return Layout(sheet.arms, index=sheet.index)
