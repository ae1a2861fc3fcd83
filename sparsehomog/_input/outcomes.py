"""Read many outcomes, wide or long, as blocks with a row per outcome."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sparsehomog._input import containers
from sparsehomog._input.cells import State
from sparsehomog._input.columns import Cells, read_cells
from sparsehomog._input.kinds import PROPORTIONS
from sparsehomog._input.messages import plural
from sparsehomog._input.rows import Rows, empty_rows, read_sheet
from sparsehomog._input.totals import labelled_total
from sparsehomog._typing import Array


@dataclass(frozen=True)
class Block:
    """Outcomes with equally many rows of data: arrays of shape (outcomes, studies).

    `outcomes` are their positions in the result. `study` holds each cell's position
    in `rows.labels`, and `total` whether that label reads like a total.
    """

    outcomes: Array
    rows: Rows
    study: Array
    total: Array

    def outcome(self, i: int) -> Rows:
        """Return the rows of one outcome."""
        rows = self.rows
        empty = None if rows.empty is None else rows.empty[i]
        return Rows(rows.count[i], rows.nobs[i], rows.labels[self.study[i]], empty)


@dataclass(frozen=True)
class Outcomes:
    """All outcomes. `unnamed` explains a last one made of the rows that have no key."""

    index: pd.Index
    blocks: list[Block]
    unnamed: str = ""


def _long_blocks(rows: Rows, codes: Array) -> Iterator[Block]:
    order = np.argsort(codes, kind="stable")[np.count_nonzero(codes < 0) :]
    lengths = np.bincount(codes[order])
    starts = lengths.cumsum() - lengths
    total = labelled_total(rows.labels)
    for length in np.unique(lengths):
        outcomes = np.flatnonzero(lengths == length)
        study = order[starts[outcomes, None] + np.arange(length)]
        empty = None if rows.empty is None else rows.empty[study]
        cells = Rows(rows.count[study], rows.nobs[study], rows.labels, empty)
        yield Block(outcomes, cells, study, total[study])


def read_long(count: Any, nobs: Any, data: Any, labels: Any, by: Any) -> Outcomes:
    """Read a row per outcome and study."""
    sheet = read_sheet([PROPORTIONS], [count, nobs], data, labels, by)
    rows, keys = sheet.arms[0], sheet.keys
    assert keys is not None
    codes, index = containers.group_codes(keys)
    blocks = list(_long_blocks(rows, codes))
    keyless = codes < 0 if rows.empty is None else (codes < 0) & ~rows.empty
    if not keyless.any():
        return Outcomes(index, blocks)
    reason = (
        f"The outcome is missing in {plural(int(keyless.sum()), 'row', 'rows')}, which "
        "no test includes. Fill in the `by` column; for merged cells, use .ffill()."
    )
    return Outcomes(index.append(keys[keyless][:1]), blocks, reason)


def _from_columns(keys: Any, data: pd.DataFrame | None, what: str) -> Any:
    """Resolve column names in `data`; a list of them gives a column per outcome."""
    columns = containers.key_columns(keys, data, what)
    if what in columns:
        return columns[what]
    return pd.concat(columns.values(), axis=1)


def _studies_last(values: Any, what: str, axis: int) -> tuple[Array, list[Any]]:
    """Return an array, and the labels of its axes, with the studies on the last."""
    array = containers.to_array(values, what)
    if array.ndim > 2 or (what == "count" and array.ndim < 2):
        raise ValueError(
            f"{what} must have two dimensions, outcomes and studies, but has shape "
            f"{array.shape}. For a long table pass by=; for one outcome use "
            "test_homogeneity."
        )
    labelled = isinstance(values, pd.Series | pd.DataFrame)
    axes = list(values.axes) if labelled else [None] * array.ndim
    return (array.T, axes[::-1]) if axis == 0 else (array, axes)


def _broadcast(cells: Cells, shape: tuple[int, ...]) -> Cells:
    state = None if cells.state is None else np.broadcast_to(cells.state, shape)
    return Cells(
        np.broadcast_to(cells.values, shape), state, np.broadcast_to(cells.raw, shape)
    )


def read_wide(count: Any, nobs: Any, data: Any, labels: Any, axis: Any) -> Outcomes:
    """Read a table of outcomes by studies, or of studies by outcomes."""
    if not isinstance(axis, int | np.integer) or axis not in (-2, -1, 0, 1):
        raise ValueError(
            f"axis, that of the studies, must be 0, 1 or -1, not {axis!r}."
        )
    data = containers.to_frame(data)
    named = isinstance(count, list) and data is not None
    count, nobs = _from_columns(count, data, "count"), _from_columns(nobs, data, "nobs")
    axis = 0 if named else int(axis) % 2
    events, axes = _studies_last(count, "count", axis)
    sizes, own = _studies_last(nobs, "nobs", axis)
    if named and sizes.ndim == 2:
        own[0] = None  # the two lists of names pair up in order
    for i, noun in zip((-1, -2), ("study", "outcome")[: sizes.ndim], strict=False):
        if axes[i] is None:
            axes[i] = own[i] if sizes.shape[i] == events.shape[i] else None
        elif own[i] is not None:
            order = containers.match(own[i], axes[i], "nobs", "count", noun)
            sizes = sizes[..., order] if i == -1 else sizes[order]
    if sizes.shape not in ((), events.shape[1:], (1, events.shape[1]), events.shape):
        raise ValueError(
            f"nobs must have a length of {events.shape[1]:,}, a size per study, or the "
            f"shape of count, but has shape {np.shape(nobs)}. Check that axis is the "
            "axis of the studies: 0 if each row is a study."
        )
    index, studies = (
        pd.RangeIndex(length) if names is None else names
        for names, length in zip(axes, events.shape, strict=True)
    )
    if labels is not None:
        columns = containers.key_columns(labels, data, "labels")
        if axes[1] is not None:
            columns = containers.align({"count": studies.to_series()} | columns)[0]
            del columns["count"]
        studies = containers.to_index(columns, "each outcome", len(studies))

    x, n = read_cells(events), _broadcast(read_cells(sizes), events.shape)
    empty = None
    if x.state is not None and isinstance(count, pd.DataFrame):
        blank = x.having(State.BLANK) & (n.having(State.BLANK) | (sizes.ndim == 0))
        empty = np.broadcast_to(
            empty_rows(np.all(blank, axis=0), studies, data), blank.shape
        )
    study, total = (
        np.broadcast_to(values, events.shape)
        for values in (np.arange(len(studies)), labelled_total(studies))
    )
    block = Block(np.arange(len(index)), Rows(x, n, studies, empty), study, total)
    return Outcomes(index, [block])
