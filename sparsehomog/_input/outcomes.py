"""Hold many outcomes as blocks with a row each, and read them from a long table."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sparsehomog._input.keys import group_codes
from sparsehomog._input.kinds import PROPORTIONS
from sparsehomog._input.messages import plural
from sparsehomog._input.rows import Rows, read_sheet
from sparsehomog._input.totals import labelled_margin, labelled_total, repeats
from sparsehomog._typing import Array


@dataclass(frozen=True)
class Block:
    """Outcomes with equally many rows of data: arrays of shape (outcomes, studies).

    `outcomes` are their positions in the result. `study` holds each cell's position
    in `rows.labels`, and `total` whether that label reads like a total. `repeated`
    marks the copies of an earlier row, if there are any.
    """

    outcomes: Array
    rows: Rows
    study: Array
    total: Array
    repeated: Array | None = None

    def outcome(self, i: int) -> Rows:
        """Return the rows of one outcome."""
        rows = self.rows
        empty = None if rows.empty is None else rows.empty[i]
        return Rows(rows.count[i], rows.nobs[i], rows.labels[self.study[i]], empty)

    def parts(self, most_cells: int) -> Iterator["Block"]:
        """Yield smaller blocks, in which outcomes with like totals stay together."""
        rows, cells = self.rows, self.rows.count.values
        order = np.argsort(cells.sum(axis=1), kind="stable")
        step = max(most_cells // max(cells.shape[1], 1), 1)
        for start in range(0, len(order), step):
            at = order[start : start + step]
            empty, repeated = (
                None if mask is None else mask[at]
                for mask in (rows.empty, self.repeated)
            )
            part = Rows(rows.count[at], rows.nobs[at], rows.labels, empty)
            yield Block(
                self.outcomes[at], part, self.study[at], self.total[at], repeated
            )


@dataclass(frozen=True)
class Outcomes:
    """All outcomes, and the notes that concern every one.

    `unnamed` explains a last one made of the rows that have no key. `margins` marks
    those that look like the total of the others.
    """

    index: pd.Index
    blocks: list[Block]
    margins: Array
    notes: tuple[str, ...]
    unnamed: str = ""


def _long_blocks(rows: Rows, codes: Array, repeated: Array) -> Iterator[Block]:
    order = np.argsort(codes, kind="stable")[np.count_nonzero(codes < 0) :]
    lengths = np.bincount(codes[order])
    starts = lengths.cumsum() - lengths
    total = labelled_total(rows.labels)
    for length in np.unique(lengths):
        outcomes = np.flatnonzero(lengths == length)
        study = order[starts[outcomes, None] + np.arange(length)]
        empty = None if rows.empty is None else rows.empty[study]
        cells = Rows(rows.count[study], rows.nobs[study], rows.labels, empty)
        yield Block(outcomes, cells, study, total[study], repeated[study])


def read_long(count: Any, nobs: Any, data: Any, labels: Any, by: Any) -> Outcomes:
    """Read a row per outcome and study."""
    sheet = read_sheet([PROPORTIONS], [count, nobs], data, labels, by)
    rows, keys = sheet.arms[0], sheet.keys
    assert keys is not None
    codes, index = group_codes(keys)
    repeated = np.zeros(len(codes), bool)
    # An index of outcomes, as after set_index("term"), labels no study.
    if rows.labels.name is None or rows.labels.name not in keys.names:
        numbers = rows.count.values, rows.nobs.values
        repeated = repeats(rows.labels, *numbers, within=codes)
    blocks = list(_long_blocks(rows, codes, repeated))
    keyless = codes < 0 if rows.empty is None else (codes < 0) & ~rows.empty
    reason = ""
    if keyless.any():
        index = index.append(keys[keyless][:1])
        reason = (
            f"The outcome is missing in {plural(int(keyless.sum()), 'row', 'rows')}, "
            "which no test includes. Fill in the `by` column; for merged cells, use "
            ".ffill()."
        )
    return Outcomes(index, blocks, labelled_margin(index), rows.notes, reason)
