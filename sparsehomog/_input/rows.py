"""Line up `count`, `nobs` and labels, before any of their values is judged."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sparsehomog._input import containers
from sparsehomog._input.cells import Cells, State, read_cells
from sparsehomog._typing import Array


@dataclass(frozen=True)
class Rows:
    """Columns of equal length. `empty` marks wholly empty rows, if there are any."""

    count: Cells
    nobs: Cells
    labels: pd.Index
    empty: Array | None = None


@functools.lru_cache(maxsize=16)
def _positions(length: int) -> pd.Index:
    """Return the default labels; making an Index is a tenth of a small fit's time."""
    return pd.RangeIndex(length)


def _flat(values: Any, what: str) -> Array:
    array = containers.to_array(values, what)
    if array.ndim > 1:
        raise ValueError(
            f"{what} must hold one value per study, but has shape {array.shape}. For "
            "several outcomes use test_homogeneity_many; for a table of events and "
            "non-events, HomogeneityTest.from_table."
        )
    return array


def empty_rows(blank: Array, labels: pd.Index, data: pd.DataFrame | None) -> Array:
    """Narrow the mask `blank` to the rows with no label and nothing else in `data`."""
    empty = blank.copy()
    empty[empty] = containers.unlabelled(labels[empty])
    if data is not None and len(data) == len(empty):
        for _, values in data.items():
            empty[empty] = containers.blanks(values.iloc[empty])
    return empty


def read_rows(
    count: Any, nobs: Any, data: Any = None, labels: Any = None, by: Any = None
) -> tuple[Rows, pd.Index | None]:
    """Return the rows that the arguments describe, and their `by` keys if given."""
    data = containers.to_frame(data)
    keys = {
        what: containers.key_columns(values, data, what)
        for what, values in (("labels", labels), ("by", by))
        if values is not None
    }
    columns = {
        "count": containers.column(count, data, "count"),
        "nobs": containers.column(nobs, data, "nobs"),
    }
    for key_columns in keys.values():
        columns |= key_columns
    columns, index = containers.align(columns)

    events = np.atleast_1d(_flat(columns["count"], "count"))
    sizes = _flat(columns["nobs"], "nobs")
    shared_size = sizes.ndim == 0
    if shared_size:
        sizes = np.broadcast_to(sizes, events.shape)
    containers.check_length("nobs", len(sizes), "count", len(events))
    indexes = {
        what: containers.to_index({k: columns[k] for k in cols}, "count", len(events))
        for what, cols in keys.items()
    }
    names = indexes.get("labels", index)
    if names is None:
        names = _positions(len(events))

    x, n, empty = read_cells(events), read_cells(sizes), None
    # In a bare array, or a lone column, a gap is a missing value, not an empty row.
    tabular = index is not None and (data is not None or not shared_size)
    if x.state is not None and tabular:
        blank = x.having(State.BLANK) & (shared_size | n.having(State.BLANK))
        if "by" in indexes:
            blank[blank] = containers.unlabelled(indexes["by"][blank])
        empty = empty_rows(blank, names, data)
    return Rows(x, n, names, empty), indexes.get("by")
