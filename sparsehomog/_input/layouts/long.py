"""Hold many outcomes as blocks with a row each, and read them from a long table."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from sparsehomog._input.cells.keys import group_codes, unlabelled, warn_of_spelling
from sparsehomog._input.cells.numbers import UNITS, is_unit
from sparsehomog._input.diagnostics import totals
from sparsehomog._input.diagnostics.misreadings import warn_of_headers, warn_of_labels
from sparsehomog._input.diagnostics.separators import separator_notes
from sparsehomog._input.layouts.absent import fill_absent, look_absent
from sparsehomog._input.layouts.arms import Arm
from sparsehomog._input.layouts.rows import Rows, read_sheet
from sparsehomog._support.messages import plural
from sparsehomog._support.types import Array


def _taken(rows: Rows, at: Any) -> Rows:
    """Return some cells, with all the labels."""
    empty = None if rows.empty is None else rows.empty[at]
    return Rows(rows.count[at], rows.nobs[at], rows.labels, empty, rows.arm)


def numbers(arms: Sequence[Rows]) -> list[Array]:
    """Return the events and the sizes of each arm in turn."""
    return [cells.values for rows in arms for cells in (rows.count, rows.nobs)]


@dataclass(frozen=True)
class Block:
    """Outcomes with equally many rows of data: arrays of shape (outcomes, studies).

    `outcomes` are their positions in the result. `study` holds each cell's position
    in the labels, and `total` whether that label reads like a total. `repeated`
    marks the copies of an earlier row, if there are any.
    """

    outcomes: Array
    arms: list[Rows]
    study: Array
    total: Array
    repeated: Array | None = None

    def outcome(self, i: int) -> list[Rows]:
        """Return each arm's rows of one outcome."""
        labels = self.arms[0].labels[self.study[i]]
        return [replace(_taken(rows, i), labels=labels) for rows in self.arms]

    def parts(self, most_cells: int) -> Iterator["Block"]:
        """Yield smaller blocks, in which outcomes with like totals stay together."""
        cells = self.arms[0].count.values
        order = np.argsort(cells.sum(axis=1), kind="stable")
        step = max(most_cells // max(cells.shape[1], 1), 1)
        for start in range(0, len(order), step):
            at = order[start : start + step]
            arms = [_taken(rows, at) for rows in self.arms]
            repeated = None if self.repeated is None else self.repeated[at]
            yield Block(
                self.outcomes[at], arms, self.study[at], self.total[at], repeated
            )


@dataclass(frozen=True)
class Outcomes:
    """All outcomes, and the notes that concern every one.

    `unnamed` explains a last one made of the rows that have no key. `margins` marks
    those that look like the total of the others, and `lacking` those whose rows with
    no events look absent.
    """

    index: pd.Index
    blocks: list[Block]
    margins: Array
    notes: tuple[str, ...]
    unnamed: str = ""
    lacking: Array | None = None


def _long_blocks(arms: list[Rows], codes: Array, repeated: Array) -> Iterator[Block]:
    order = np.argsort(codes, kind="stable")[np.count_nonzero(codes < 0) :]
    lengths = np.bincount(codes[order])
    starts = lengths.cumsum() - lengths
    total = totals.labelled_total(arms[0].labels)
    for length in np.unique(lengths):
        outcomes = np.flatnonzero(lengths == length)
        study = order[starts[outcomes, None] + np.arange(length)]
        cells = [_taken(rows, study) for rows in arms]
        yield Block(outcomes, cells, study, total[study], repeated[study])


def _study_names(labels: pd.Index, keys: pd.Index, given: bool) -> pd.Index | None:
    """Return what names each row's study, apart from its outcome, if anything does."""
    # After set_index("term") or groupby(["term", "arm"]), the index has the outcome.
    outcome = [name for name in labels.names if name is not None and name in keys.names]
    if len(outcome) == labels.nlevels:
        return None
    labels = labels.droplevel(outcome)
    if given or outcome:
        return labels
    return None if labels.is_unique or unlabelled(labels.unique()).all() else labels


def _keyless_reason(rows: Rows, keyless: Array) -> str:
    fix = "Fill in the `by` column; for merged cells, use .ffill()."
    if all(map(is_unit, rows.count.raw[keyless])):
        fix = UNITS.advice
    number = plural(int(keyless.sum()), "row", "rows")
    return f"The outcome is missing in {number}, which no test includes. {fix}"


def read_long(
    wanted: Sequence[Arm],
    values: Sequence[Any],
    data: Any,
    labels: Any,
    by: Any,
    absent: str,
) -> Outcomes:
    """Read a row per outcome and study. `values` are as for `read_sheet`."""
    sheet = read_sheet(wanted, values, data, labels, by)
    arms, keys = sheet.arms, sheet.keys
    assert keys is not None
    rows = arms[0]
    codes, index = group_codes(keys)
    studies = _study_names(rows.labels, keys, labels is not None)
    notes = [*rows.notes, *warn_of_headers(arms)]
    notes += [note for arm in arms for note in separator_notes(arm)]
    notes += warn_of_spelling(index, "outcomes")
    copies = np.zeros(len(codes), bool)
    if studies is not None:
        notes += warn_of_spelling(studies, "labels")
        copies = totals.repeats(studies, *numbers(arms), within=codes)
        columns = [
            name if arm.summable else None for arm in arms for name in arm.headers
        ]
        line = totals.groupby_line([*keys.names, *studies.names], columns)
        notes += warn_of_labels(arms, studies, copies, line, codes)
    keyless = codes < 0 if rows.empty is None else (codes < 0) & ~rows.empty
    reason = _keyless_reason(rows, keyless) if keyless.any() else ""

    lacking = np.zeros(len(index), bool)
    if absent == "warn":
        lacking = look_absent(arms, codes, len(index), studies)
    elif absent == "zero":
        arms, codes = fill_absent(arms, codes, len(index), studies)
        copies = np.pad(copies, (0, len(codes) - len(copies)))
    blocks = list(_long_blocks(arms, codes, copies))
    if reason:
        index, lacking = index.append(keys[keyless][:1]), np.append(lacking, False)
    margins = totals.labelled_margin(index)
    return Outcomes(index, blocks, margins, tuple(notes), reason, lacking)
