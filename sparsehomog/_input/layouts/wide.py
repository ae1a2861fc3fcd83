"""Read many outcomes from a table of outcomes by studies, or its transpose."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from sparsehomog._input.cells import containers
from sparsehomog._input.cells.keys import key_columns, to_index
from sparsehomog._input.cells.numbers import Cells, State, read_cells
from sparsehomog._input.diagnostics.files import file_notes
from sparsehomog._input.diagnostics.totals import (
    groupby_line,
    labelled_margin,
    labelled_total,
    repeats,
)
from sparsehomog._input.layouts.headers import non_event_notes, percentage_notes
from sparsehomog._input.layouts.long import Block, Outcomes, shared_label_notes
from sparsehomog._input.layouts.rows import Rows, empty_rows
from sparsehomog._support.types import Array


@dataclass(frozen=True)
class _Grid:
    """Cells with the studies on the last axis, and the labels that came with them."""

    cells: Array
    outcomes: pd.Index | None = None
    studies: pd.Index | None = None


def _read_axis(axis: Any) -> int:
    if not isinstance(axis, int | np.integer) or axis not in (-2, -1, 0, 1):
        raise ValueError(
            f"axis, that of the studies, must be 0, 1 or -1, not {axis!r}."
        )
    return int(axis) % 2


def _from_columns(keys: Any, data: pd.DataFrame | None, what: str) -> tuple[Any, bool]:
    """Resolve column names, and tell whether they were a list: a column per outcome."""
    if containers.is_stack(keys):  # _grid knows which of its axes has labels
        return keys, False
    columns = key_columns(keys, data, what)
    if what in columns:
        return columns[what], False
    return pd.concat(columns.values(), axis=1), True


def _grid(values: Any, what: str, axis: int) -> _Grid:
    """Turn `values`, whose studies lie along `axis`, so that they come last."""
    listed = containers.is_stack(values)
    values = containers.to_pandas(values, what) if listed else values
    cells = containers.to_array(values, what)
    if cells.ndim > 2 or (what == "count" and cells.ndim < 2):
        raise ValueError(
            f"{what} must have two dimensions, outcomes and studies, but has shape "
            f"{cells.shape}. For a long table pass by=; for one outcome use "
            "test_homogeneity."
        )
    cells = cells.T if axis == 0 else cells
    if isinstance(values, pd.DataFrame):
        axes = [None if listed else values.index, values.columns]
        return _Grid(cells, axes[1 - axis], axes[axis])
    if isinstance(values, pd.Series):
        return _Grid(cells, studies=values.index)
    return _Grid(cells)


def _check_orientation(studies: pd.Index, events: _Grid) -> None:
    """Refuse sizes whose labels are those of the other axis."""
    across, along = events.outcomes, events.studies
    if across is None or along is None or len(across) != len(studies):
        return
    if set(studies) == set(across) != set(along):
        raise ValueError(
            "The labels of nobs are on the other axis of count. Set axis to the axis "
            "of the studies: 0 if each row is a study, and 1 if each column is."
        )


def _matched_sizes(sizes: _Grid, events: _Grid) -> Array:
    """Return the sizes in the order of the events, on each axis that both label."""
    cells = sizes.cells
    if sizes.studies is not None and events.studies is not None:
        _check_orientation(sizes.studies, events)
        order = containers.match(sizes.studies, events.studies, "nobs", "count")
        cells = cells[..., order]
    if sizes.outcomes is not None and events.outcomes is not None:
        cells = cells[
            containers.match(
                sizes.outcomes, events.outcomes, "nobs", "count", "outcome"
            )
        ]
    return cells


def _check_shape(sizes: Array, events: Array, given: Array) -> None:
    k = events.shape[1]
    if sizes.shape not in ((), (k,), (1, k), events.shape):
        raise ValueError(
            f"nobs must have a length of {k:,}, a size per study, or the shape of "
            f"count, but has shape {given.shape}. Check that axis is the axis of "
            "the studies: 0 if each row is a study."
        )


def _first_labels(length: int, *candidates: pd.Index | None) -> pd.Index | None:
    """Return the first of the candidates that labels an axis of this length."""
    return next((c for c in candidates if c is not None and len(c) == length), None)


def _study_labels(
    labels: Any, data: pd.DataFrame | None, own: pd.Index | None, k: int
) -> pd.Index:
    """Return the `labels` argument in the table's order, or else the table's own."""
    if labels is None:
        return pd.RangeIndex(k) if own is None else own
    columns = key_columns(labels, data, "labels")
    if own is not None:
        columns = containers.align({"count": own.to_series()} | columns)[0]
        del columns["count"]
    return to_index(columns, "each outcome", k)


def _broadcast(cells: Cells, shape: tuple[int, ...]) -> Cells:
    state = None if cells.state is None else np.broadcast_to(cells.state, shape)
    return Cells(
        np.broadcast_to(cells.values, shape), state, np.broadcast_to(cells.raw, shape)
    )


def _empty_studies(rows: Rows, one_size: bool, data: pd.DataFrame | None) -> Array:
    """Return the mask of the cells of the studies that hold nothing in any outcome."""
    blank = rows.count.having(State.BLANK) & (rows.nobs.having(State.BLANK) | one_size)
    empty = empty_rows(np.all(blank, axis=0), rows.labels, data)
    return np.broadcast_to(empty, blank.shape)


def _block(rows: Rows) -> Block:
    outcomes, k = shape = rows.count.values.shape
    study = np.broadcast_to(np.arange(k), shape)
    total = np.broadcast_to(labelled_total(rows.labels), shape)
    repeated = repeats(rows.labels, rows.count.values.T, rows.nobs.values.T)
    copies = np.broadcast_to(repeated, shape) if repeated.any() else None
    return Block(np.arange(outcomes), rows, study, total, copies)


def _margins(outcomes: pd.Index, count: Array) -> Array:
    """Return the mask of the outcomes that look like the margin of a crosstab."""
    margins = labelled_margin(outcomes)
    # A margin may have any name, but comes last.
    if len(outcomes) > 3 and isinstance(outcomes[-1], str) and count[-1].any():
        margins[-1] |= np.array_equal(count[:-1].sum(axis=0), count[-1])
    return margins


def _fits_only_down(count: Any, data: pd.DataFrame | None) -> bool:
    """Tell whether a nested list fits the rows of data with its rows alone."""
    if data is None or not isinstance(count, list) or len(count) != len(data):
        return False
    return containers.to_array(count, "count").shape[-1] != len(data)


def read_wide(count: Any, nobs: Any, data: Any, labels: Any, axis: Any) -> Outcomes:
    """Read a table of outcomes by studies, or of studies by outcomes."""
    axis, data = _read_axis(axis), containers.to_frame(data, count, nobs, labels)
    notes = file_notes(data, count, nobs)
    table, named = _from_columns(count, data, "count")
    size_table, _ = _from_columns(nobs, data, "nobs")
    if named or _fits_only_down(table, data):
        axis = 0
    events, sizes = _grid(table, "count", axis), _grid(size_table, "nobs", axis)
    if named:  # two lists of column names pair up in order
        sizes = replace(sizes, outcomes=None)
    matched = _matched_sizes(sizes, events)
    _check_shape(matched, events.cells, sizes.cells.T if axis == 0 else sizes.cells)

    m, k = events.cells.shape
    outcomes = _first_labels(m, events.outcomes, sizes.outcomes, pd.RangeIndex(m))
    own = _first_labels(k, events.studies, sizes.studies)
    studies = _study_labels(labels, data, own, k)

    x = read_cells(events.cells, copy=False)
    n = _broadcast(read_cells(matched, copy=False), (m, k))
    rows = Rows(x, n, studies)
    if x.state is not None and isinstance(table, pd.DataFrame):
        rows = replace(rows, empty=_empty_studies(rows, matched.ndim == 0, data))
    block = _block(rows)
    copies = np.zeros(k, bool) if block.repeated is None else block.repeated[0]
    line = ""
    if named:
        size_names = nobs if isinstance(nobs, list) else [nobs]
        notes += tuple(percentage_notes(*count))
        for pair in zip(count, size_names, strict=False):
            notes += tuple(non_event_notes(*pair))
        if rows.summable:
            line = groupby_line(studies.names, [*count, *size_names])
    notes += tuple(shared_label_notes(studies, copies, line))
    return Outcomes(outcomes, [block], _margins(outcomes, x.values), notes)
