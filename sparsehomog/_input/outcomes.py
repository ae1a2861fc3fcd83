"""Hold many outcomes as blocks with a row each, and read them from a long table."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sparsehomog._input import containers
from sparsehomog._input.kinds import PROPORTIONS
from sparsehomog._input.messages import plural
from sparsehomog._input.rows import Rows, read_sheet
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
