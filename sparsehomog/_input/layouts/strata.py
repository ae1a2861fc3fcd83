"""Read a statsmodels StratifiedTable: both of its arms, or one."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from sparsehomog._input.cells.keys import key_columns, to_index
from sparsehomog._input.layouts.arms import Arm
from sparsehomog._input.layouts.crosstabs import table_rows
from sparsehomog._input.layouts.rows import Layout, read_rows
from sparsehomog._support.messages import names, warn
from sparsehomog._support.types import Array

# With a larger share of events, a StratifiedTable more likely has its non-events first.
_NEARLY_ALL = 0.8


def _cells(table: Any, labels: Any, otherwise: str) -> Array:
    """Return the raw cells of a StratifiedTable, by arm, outcome and stratum."""
    cube = getattr(table, "table", None)
    if not isinstance(cube, np.ndarray) or cube.shape[:-1] != (2, 2):
        raise TypeError(
            f"table must be a statsmodels StratifiedTable, not {type(table).__name__}. "
            + otherwise
        )
    if (shifted := (np.modf(cube)[0] == 0.5).all(axis=(0, 1))).any():
        strata = pd.RangeIndex(len(shifted))
        if labels is not None:
            columns = key_columns(labels, None, "labels")
            strata = to_index(columns, "table", len(strata))
        raise ValueError(
            f"0.5 was added to the cells of {names(strata, shifted)}. Build the "
            "StratifiedTable again from the raw counts, with shift_zeros=False: these "
            "tests need no correction."
        )
    return cube


def _first_column_note(count: Array, nobs: Array, instead: str) -> str:
    """Say which column of a StratifiedTable held the events, and warn if in doubt."""
    note = "The events are the first column of each table in the StratifiedTable."
    if count.sum() > _NEARLY_ALL * nobs.sum():
        note += (
            f" So {count.sum():,} of {nobs.sum():,} subjects had the event. "
            "StratifiedTable.from_data puts outcome 0 first: if those are the "
            f"non-events, use {instead}. If they are the events, pass the counts and "
            "sizes themselves to avoid this warning."
        )
        warn(note)
    return note


def read_strata(wanted: Sequence[Arm], table: Any, labels: Any) -> Layout:
    """Read a StratifiedTable: row 0 is arm 1, and column 0 holds the events."""
    (x1, rest1), (x2, rest2) = _cells(
        table,
        labels,
        "Wrap a list of 2 x 2 tables as StratifiedTable(tables), or pass columns to "
        "OddsRatioHomogeneityTest(count1, nobs1, count2, nobs2).",
    )
    values = x1, x1 + rest1, x2, x2 + rest2
    arms = read_rows(wanted, values, labels=labels).arms
    note = _first_column_note(
        np.array([rows.count.values for rows in arms]),
        np.array([rows.nobs.values for rows in arms]),
        "OddsRatioHomogeneityTest.from_observations(outcome, arm, groups, treated=...)",
    )
    return Layout(arms, (f"{note} Arm 1 is the first row.",))


def read_one_arm(table: Any, row: Any, labels: Any) -> Layout:
    """Read one row of each 2 x 2 table in a statsmodels StratifiedTable."""
    cube = _cells(
        table,
        labels,
        "For a table of events and non-events, use HomogeneityTest.from_table.",
    )
    if not isinstance(row, int | np.integer) or row not in (0, 1):
        raise ValueError(f"row must be 0 or 1, the arm to test, not {row!r}.")
    note = (
        f"This compares the strata in the {('first', 'second')[row]} arm alone "
        f"(row={int(row)} of the StratifiedTable), and is no test of the treatment "
        "effect. To ask whether that effect differs between strata, use "
        "OddsRatioHomogeneityTest.from_stratified_table."
    )
    rows = table_rows(cube[int(row)].T, labels)
    events = _first_column_note(
        rows.count.values,
        rows.nobs.values,
        "HomogeneityTest.from_observations(outcome, groups) on that arm's subjects",
    )
    return Layout([rows], (note, events))
