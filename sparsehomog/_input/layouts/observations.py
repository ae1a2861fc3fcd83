"""Count the events and subjects in each group, from a row per subject."""

from typing import Any

import numpy as np
import pandas as pd

from sparsehomog._input.cells import numbers
from sparsehomog._input.cells.events import UNKNOWN, read_events
from sparsehomog._input.cells.numbers import Cells, Column, read_cells
from sparsehomog._input.layouts.contrast import Contrast, Sides
from sparsehomog._input.layouts.grouped import line_up, per_row
from sparsehomog._input.layouts.headers import percentage_notes
from sparsehomog._input.layouts.rows import Layout, Rows
from sparsehomog._input.selection import check_total
from sparsehomog._support.labels import one_line
from sparsehomog._support.messages import warn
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


def _read_weights(values: Any, subjects: pd.Index) -> Cells:
    weights = read_cells(per_row(values, "weights"))
    weights.raise_faults(_WEIGHTS, subjects, "row")
    check_total(weights.values, "weights")
    return weights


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


def read_observations(
    outcome: Any,
    groups: Any,
    data: Any,
    missing: str,
    weights: Any,
    event: Any,
    contrast: Contrast | None = None,
) -> Layout:
    """Count the events and subjects in each group, or in each of its two arms."""
    arguments = {"outcome": outcome}
    arguments |= {} if weights is None else {"weights": weights}
    arguments |= {} if contrast is None else {"arm": contrast.arm}
    table = line_up(arguments, groups, data)
    values, notes = per_row(table.columns["outcome"], "outcome"), list(table.notes)
    flags, category, split = read_events(values, event, table.rows)

    gaps = {"outcome": flags == UNKNOWN, "groups": table.group < 0}
    sides = Sides.single(len(values))
    if contrast is not None:
        sides = contrast.sides(table)
        gaps = sides.gaps(gaps)
    times = np.ones(len(values), np.int64)
    if weights is not None:
        read = _read_weights(table.columns["weights"], table.rows)
        times, nobody = read.values, ~read.missing & (read.values == 0)
        gaps = {what: mask & ~nobody for what, mask in gaps.items()}
        gaps["weights"] = read.missing
        notes += percentage_notes(getattr(table.columns["weights"], "name", None))
    lacking, left_out = table.incomplete(gaps, missing)

    keep = ~lacking & (times > 0) & (sides.side >= 0)
    if weights is None:
        cell = table.group * len(sides.arms) + sides.side
        notes += _frequency_notes(cell[keep], category[keep], table.spare)

    def total(rows: Array) -> Cells:
        return read_cells(
            np.bincount(table.group[rows], times[rows], len(table.labels))
        )

    arms = []
    for side, arm in enumerate(sides.arms):
        own = keep & (sides.side == side)
        arms.append(Rows(total(own & (flags == 1)), total(own), table.labels, arm=arm))
    return table.layout(arms, [*notes, *left_out, *sides.notes, *split], sides.names)
