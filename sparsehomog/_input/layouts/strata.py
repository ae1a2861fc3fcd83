"""Read studies with two arms."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from sparsehomog._input.cells.keys import key_columns, to_index
from sparsehomog._input.layouts.arms import ARMS
from sparsehomog._input.layouts.rows import read_sheet
from sparsehomog._input.selection import Selection, check_total, select, warn_of_rows
from sparsehomog._support.messages import names, warn
from sparsehomog._support.types import Array

_UNNAMED = ("arm 1", "arm 2")
# With a larger share of events, a StratifiedTable more likely has its non-events first.
_NEARLY_ALL = 0.8


@dataclass(frozen=True, eq=False)
class TwoArmStudies:
    """Two or more valid studies, as read-only int64 arrays that nobody else holds.

    One arm of a study may be empty, but not both. `arms` are the arms' names.
    """

    count1: Array
    nobs1: Array
    count2: Array
    nobs2: Array
    labels: pd.Index
    dropped: tuple[Hashable, ...] = ()
    notes: tuple[str, ...] = ()
    arms: tuple[str, str] = _UNNAMED


def _arm_names(headers: list[Any]) -> tuple[str, str]:
    """Name the arms after their columns of events, if those tell them apart."""
    if not all(isinstance(header, str | tuple) for header in headers):
        return _UNNAMED
    first, second = (
        (header if isinstance(header, str) else ", ".join(map(str, header))).strip()
        for header in headers
    )
    return (first, second) if first and second and first != second else _UNNAMED


def read_two_arm_studies(
    count1: Any,
    nobs1: Any,
    count2: Any,
    nobs2: Any,
    data: Any = None,
    labels: Any = None,
    missing: Any = "raise",
) -> TwoArmStudies:
    """Return the studies to test, or raise an error that says what is wrong."""
    selection = Selection.of(missing, min_nobs=0)
    sheet = read_sheet(ARMS, [count1, nobs1, count2, nobs2], data, labels)
    kept = select(sheet.arms, selection)
    x1, n1, x2, n2 = kept.columns
    check_total(n1 + n2, "nobs1 + nobs2")
    notes = (*warn_of_rows(sheet.arms, kept.columns, kept.labels), *kept.notes)
    arms = _arm_names([rows.headers[0] for rows in sheet.arms])
    return TwoArmStudies(x1, n1, x2, n2, kept.labels, kept.dropped, notes, arms)


def strata_cells(table: Any, labels: Any, otherwise: str) -> Array:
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


def first_column_note(count: Array, nobs: Array, instead: str) -> str:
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


def read_strata(table: Any, labels: Any = None) -> TwoArmStudies:
    """Read a StratifiedTable: row 0 is arm 1, and column 0 holds the events."""
    (x1, rest1), (x2, rest2) = strata_cells(
        table,
        labels,
        "Wrap a list of 2 x 2 tables as StratifiedTable(tables), or pass columns to "
        "OddsRatioHomogeneityTest(count1, nobs1, count2, nobs2).",
    )
    studies = read_two_arm_studies(x1, x1 + rest1, x2, x2 + rest2, labels=labels)
    note = first_column_note(
        studies.count1 + studies.count2,
        studies.nobs1 + studies.nobs2,
        "OddsRatioHomogeneityTest.from_observations(outcome, arm, groups, treated=...)",
    )
    return replace(studies, notes=(*studies.notes, f"{note} Arm 1 is the first row."))
