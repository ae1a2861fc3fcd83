"""Read studies with two arms."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sparsehomog._input.keys import key_columns, to_index
from sparsehomog._input.kinds import ARMS
from sparsehomog._input.messages import names
from sparsehomog._input.rows import read_sheet
from sparsehomog._input.studies import Selection, check_total, select, warn_of_rows
from sparsehomog._typing import Array

_UNNAMED = ("arm 1", "arm 2")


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
    notes = (*warn_of_rows(kept.columns, kept.labels), *kept.notes)
    arms = _arm_names(sheet.headers)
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


def read_strata(table: Any, labels: Any = None) -> TwoArmStudies:
    """Read a StratifiedTable: row 0 is arm 1, and column 0 holds the events."""
    (x1, rest1), (x2, rest2) = strata_cells(
        table,
        labels,
        "Wrap a list of 2 x 2 tables as StratifiedTable(tables), or pass columns to "
        "OddsRatioHomogeneityTest(count1, nobs1, count2, nobs2).",
    )
    return read_two_arm_studies(x1, x1 + rest1, x2, x2 + rest2, labels=labels)
