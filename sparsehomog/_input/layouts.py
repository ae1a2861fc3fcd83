"""Read the other layouts of one outcome: tables, subjects, stratified tables."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sparsehomog._input import containers
from sparsehomog._input.arms import strata_cells
from sparsehomog._input.cells import State, clean_text, read_cell
from sparsehomog._input.columns import Cells, Column, read_cells
from sparsehomog._input.messages import having, names, plural, show, warn
from sparsehomog._input.rows import Rows, empty_rows, read_rows
from sparsehomog._input.totals import is_total
from sparsehomog._typing import Array

_WORDS = {"false": 0, "true": 1, "no": 0, "yes": 1}


@dataclass(frozen=True)
class Layout:
    """Rows of studies, with what was decided or left out while reading them."""

    rows: Rows
    notes: tuple[str, ...] = ()
    dropped: tuple[Any, ...] = ()


def _binary(value: Any) -> Any:
    """Return 0 or 1 for a boolean or its usual spellings, else the value itself."""
    if isinstance(value, bool | np.bool_):
        return int(value)
    return _WORDS.get(clean_text(value), value) if isinstance(value, str) else value


def _without_margins(table: pd.DataFrame) -> tuple[pd.DataFrame, tuple[Any, ...]]:
    """Remove a last column of row totals, and the row of totals that comes with it."""
    if table.shape[1] < 2 or table.empty:
        return table, ()
    # pandas gives both margins one name, which the user may choose.
    margin, last = table.columns[-1], table.index[-1]
    twin = isinstance(margin, str) and table.shape[1] == 3 and margin == last
    if not (twin or is_total(margin)):
        return table, ()
    cells = read_cells(containers.to_array(table, "table")).values
    lone = table.shape[1] == 2 and _event_flags(table.columns[:1]) is None
    if lone or not np.array_equal(cells[:, :-1].sum(axis=1), cells[:, -1]):
        raise ValueError(
            f"The table's column {show(margin)} is neither non-events nor a margin. "
            "If it holds the subjects, pass it as nobs to HomogeneityTest."
        )
    if (twin or is_total(last)) and (cells[:-1].sum(axis=0) == cells[-1]).all():
        return table.iloc[:-1, :-1], (last,)
    return table.iloc[:, :-1], ()


def _event_flags(columns: pd.Index) -> list[int] | None:
    """Return the columns' labels as 0s and 1s, if that is what they are."""
    flags = [read_cell(_binary(label)) for label in columns]
    # A State is an int too, so the test is on the exact type.
    numbers: list[Any] = [flag for flag in flags if type(flag) is int]
    binary = len(numbers) == len(flags) and sorted(numbers) in ([0], [1], [0, 1])
    return numbers if binary else None


def read_table(table: Any, labels: Any) -> Layout:
    """Read a k x 2 table of events and non-events."""
    table = containers.to_pandas(table)
    notes: list[str] = []
    dropped: tuple[Any, ...] = ()
    index = None
    if isinstance(table, pd.DataFrame):
        table, dropped = _without_margins(table)
        if dropped:
            notes.append(f"Left out the margins ({show(dropped[0])}): they are totals.")
            warn(notes[-1] + " Build the table without margins to avoid this warning.")
        if (flags := _event_flags(table.columns)) is not None:
            if 1 in flags:
                event = show(table.columns[flags.index(1)])
                notes.append(f"The events are the table's column {event}.")
            # A crosstab lacks the column of an outcome that never occurred.
            table = table.set_axis(flags, axis=1).reindex(columns=[1, 0], fill_value=0)
        index = table.index
    array = containers.to_array(table, "table")
    if array.ndim != 2 or array.shape[1] != 2:
        raise ValueError(
            "table must have a row per study and two columns, events and non-events, "
            f"but has shape {array.shape}. Transpose it if the studies are columns, "
            "and move study names into the index."
        )
    sides = [array[:, i] for i in (0, 1)]
    if index is not None:
        sides = [pd.Series(side, index=index) for side in sides]
    rows = read_rows(sides[0], sides[1], labels=labels)
    events, rest = rows.count, rows.nobs
    events.raise_faults(Column("The column of events"), rows.labels)
    rest.raise_faults(Column("The column of non-events"), rows.labels)
    total = events.values + rest.values
    nobs = Cells(total, rest.state, total)
    return Layout(Rows(events, nobs, rows.labels, rows.empty), tuple(notes), dropped)


def read_stratified(table: Any, row: Any, labels: Any) -> Layout:
    """Read one row of each 2 x 2 table in a statsmodels StratifiedTable."""
    cube = strata_cells(
        table,
        labels,
        "For a table of events and non-events, use HomogeneityTest.from_table.",
    )
    if not isinstance(row, int | np.integer) or row not in (0, 1):
        raise ValueError(f"row must be 0 or 1, the arm to test, not {row!r}.")
    return read_table(cube[int(row)].T, labels)


def _read_outcomes(outcome: Array, subjects: pd.Index) -> Cells:
    if outcome.dtype.kind == "b":
        outcome = outcome.astype(np.int8)
    elif outcome.dtype.kind not in "iuf":
        outcome = np.array([_binary(cell) for cell in outcome], dtype=object)
    cells = read_cells(outcome)
    if (bad := cells.having(State.FAULTY) | (cells.values > 1)).any():
        raise ValueError(
            "outcome must be 0/1 or False/True, but "
            f"{having(subjects, bad, outcome, 'row')}. Pass a comparison, such as "
            'status == "dead"; for counts per study use HomogeneityTest(count, nobs).'
        )
    return cells


def read_observations(outcome: Any, groups: Any, data: Any, missing: str) -> Layout:
    """Count the events and subjects in each group, from a row per subject."""
    data = containers.to_frame(data)
    keys = containers.key_columns(groups, data, "groups")
    columns = {"outcome": containers.column(outcome, data, "outcome")} | keys
    columns, index = containers.align(columns)
    values = containers.to_array(columns.pop("outcome"), "outcome")
    if values.ndim != 1:
        raise ValueError(
            f"outcome must hold one value per subject, but has shape {values.shape}."
        )
    subjects = pd.RangeIndex(len(values)) if index is None else index
    group = containers.to_index(columns, "outcome", len(values))
    codes, labels = containers.group_codes(group)
    cells = _read_outcomes(values, subjects)

    lacking = cells.missing | (codes < 0)
    empty = cells.having(State.BLANK) & (codes < 0) & (index is not None)
    unexplained = lacking & ~empty_rows(empty, subjects, data)
    if missing == "raise" and unexplained.any():
        raise ValueError(
            f"outcome or groups is missing for {names(subjects, unexplained, 'row')}. "
            'Fill in the values, or pass missing="drop" to leave those rows out.'
        )
    left_out = plural(int(lacking.sum()), "row", "rows")
    notes = (f"Left out {left_out} with no outcome or no group.",) * bool(lacking.any())
    count, nobs = (
        read_cells(np.bincount(codes[keep], minlength=len(labels)))
        for keep in (~lacking & (cells.values == 1), ~lacking)
    )
    return Layout(Rows(count, nobs, labels), notes)
