"""Count the events and subjects in each group, from a row per subject."""

from typing import Any

import numpy as np
import pandas as pd

from sparsehomog._input.cells import containers, numbers
from sparsehomog._input.cells.events import UNKNOWN, read_events
from sparsehomog._input.cells.keys import (
    blanks,
    group_codes,
    key_columns,
    sorted_as_text,
    to_index,
)
from sparsehomog._input.cells.numbers import Cells, Column, read_cells
from sparsehomog._input.diagnostics.files import column_names, file_notes
from sparsehomog._input.layouts.headers import percentage_notes
from sparsehomog._input.layouts.rows import Layout, Rows, empty_rows
from sparsehomog._input.selection import check_total
from sparsehomog._support.labels import clean_text, one_line
from sparsehomog._support.messages import names, plural, warn
from sparsehomog._support.types import Array

_WEIGHTS = Column(
    "weights",
    dict.fromkeys(
        [numbers.FRACTIONAL, numbers.PROPORTION, numbers.BOOLEAN, numbers.DURATION],
        "Pass the number of subjects that each row stands for. These tests do not "
        "hold with survey or propensity weights.",
    ),
)
_FREQUENCIES = {"freq", "frequency", "count", "counts", "n", "number", "size", "len"}
# For each column: why it may have gaps that are no missing values, and the fix.
_GAPS = {
    "outcome": "If a gap means that there was no event, fill it in as a non-event.",
    "groups": "If only the first row of each group names it, use .ffill().",
    "weights": "If a gap stands for 0, use .fillna(0).",
}


def _per_subject(values: Any, what: str) -> Array:
    array = containers.to_array(values, what)
    if array.ndim != 1:
        raise ValueError(
            f"{what} must hold one value per row, but has shape {array.shape}."
        )
    return array


def _read_weights(values: Any, subjects: pd.Index) -> Cells:
    weights = read_cells(_per_subject(values, "weights"))
    containers.check_length("weights", len(weights.raw), "outcome", len(subjects))
    weights.raise_faults(_WEIGHTS, subjects, "row")
    check_total(weights.values, "weights")
    return weights


def _refuse_gaps(gaps: dict[str, Array], empty: Array, subjects: pd.Index) -> None:
    problems = [
        f"{what} is missing for {names(subjects, mask & ~empty, 'row')}. {_GAPS[what]}"
        for what, mask in gaps.items()
        if (mask & ~empty).any()
    ]
    if problems:
        raise ValueError(
            " ".join(problems) + " Only for values that are unknown, pass "
            'missing="drop" to leave those rows out.'
        )


def _frequency_notes(group: Array, outcome: Array, spare: list[Any]) -> list[str]:
    """Warn if the rows look like the cells of a table, whose frequencies are unused.

    `spare` are the names of the columns that no argument uses.
    """
    if not len(group):
        return []
    width = outcome.max() + 1
    rows = pd.Series(group * width + outcome).value_counts().to_numpy()
    groups, outcomes = len(pd.unique(group)), len(pd.unique(outcome))
    complete = outcomes > 1 and len(rows) == groups * outcomes
    named = [key for key in spare if one_line(key).casefold() in _FREQUENCIES]
    if complete and rows.max() == 1:
        sign = "Every group has exactly one row of each outcome"
    elif named and (rows.max() == 1 or (complete and rows.min() == rows.max())):
        sign = "The rows look like the cells of a table"
    else:
        return []
    example = repr(named[0]) if named else "..."
    note = (
        f"{sign}, and each row was counted as one subject. If a column says how many "
        f"subjects a row stands for, pass it as weights={example}."
    )
    warn(note)
    return [note]


def _spelling_notes(labels: pd.Index) -> list[str]:
    """Point out groups such as "Oslo" and "oslo ", which are probably one."""
    if labels.dtype.kind not in "OU":
        return []
    folded = pd.Index([clean_text(one_line(label)) for label in labels.tolist()])
    if not (alike := folded.duplicated(keep=False)).any():
        return []
    return [
        f"The groups {names(labels, alike, 'group')} were kept apart, though their "
        "names differ only in case or spacing. To join them, use "
        ".str.strip().str.lower()."
    ]


def read_observations(
    outcome: Any, groups: Any, data: Any, missing: str, weights: Any, event: Any
) -> Layout:
    """Count the events and subjects in each group."""
    data = containers.to_frame(data, outcome, groups, weights)
    notes = list(file_notes(data, outcome, weights))
    keys = key_columns(groups, data, "groups")
    columns = {"outcome": containers.column(outcome, data, "outcome")} | keys
    if weights is not None:
        columns["weights"] = containers.column(weights, data, "weights")
    columns, index = containers.align(columns)

    values = _per_subject(columns["outcome"], "outcome")
    subjects = pd.RangeIndex(len(values)) if index is None else index
    by = to_index({key: columns[key] for key in keys}, "outcome", len(values))
    group, labels = group_codes(by)
    flags, category, split = read_events(values, event, subjects)
    gaps = {"outcome": flags == UNKNOWN, "groups": group < 0}
    times = np.ones(len(values), np.int64)
    if weights is not None:
        read = _read_weights(columns["weights"], subjects)
        times, nobody = read.values, ~read.missing & (read.values == 0)
        gaps = {what: mask & ~nobody for what, mask in gaps.items()}
        gaps["weights"] = read.missing
        notes += percentage_notes(getattr(columns["weights"], "name", None))

    lacking = np.any(list(gaps.values()), axis=0)
    if lacking.any():
        if missing == "raise":
            blank = np.all(list(gaps.values()), axis=0) & (index is not None)
            blank[blank] = blanks(pd.Index(values[blank], dtype=object))
            _refuse_gaps(gaps, empty_rows(blank, subjects, data), subjects)
        what = "no outcome or no group" + ", or no weight" * (weights is not None)
        notes.append(f"Left out {plural(lacking.sum(), 'row', 'rows')} with {what}.")
    keep = ~lacking & (times > 0)
    if weights is None:
        used = column_names([outcome, groups])
        spare = [] if data is None else [key for key in data if key not in used]
        notes += _frequency_notes(group[keep], category[keep], spare)
    count, nobs = (
        read_cells(np.bincount(group[rows], times[rows], minlength=len(labels)))
        for rows in (keep & (flags == 1), keep)
    )
    return Layout(
        [Rows(count, nobs, labels)],
        (*notes, *split, *_spelling_notes(labels)),
        index=index,
        study=group,
        sorted_as_text=sorted_as_text(labels),
    )
