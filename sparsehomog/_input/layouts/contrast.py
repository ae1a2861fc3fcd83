"""Two arms from a column that names them, and from a row per study and arm."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from sparsehomog._input.cells.keys import group_codes, to_index
from sparsehomog._input.cells.numbers import Cells, read_cells
from sparsehomog._input.diagnostics.totals import groupby_line
from sparsehomog._input.layouts.arms import SUBJECTS, Arm
from sparsehomog._input.layouts.grouped import Grouped, line_up, per_row
from sparsehomog._input.layouts.rows import Layout, Rows
from sparsehomog._support.checks import suggestion
from sparsehomog._support.labels import one_line
from sparsehomog._support.messages import join, names, plural, show
from sparsehomog._support.types import Array

_UNKNOWN, _OTHER = -1, -2
_LISTED = 6


def read_arm_names(arms: Any) -> tuple[str, str] | None:
    """Validate the `arms` argument."""
    if arms is None:
        return None
    given = (
        [one_line(name) for name in arms]
        if pd.api.types.is_list_like(arms, False)
        else []
    )
    if len(given) != 2 or not all(given) or given[0] == given[1]:
        raise ValueError(
            "arms must be two different names, for arm 1 and then arm 2, as in "
            f'arms=("Vaccine", "Placebo"), not {arms!r}.'
        )
    return given[0], given[1]


class Sides(NamedTuple):
    """Each row's position in `arms`: negative if it has no arm, or another one."""

    side: Array
    arms: Sequence[Arm]
    names: tuple[str, str] | None = None
    notes: tuple[str, ...] = ()

    @classmethod
    def single(cls, rows: int) -> Self:
        """Return the sides of a table that has one arm."""
        return cls(np.zeros(rows, np.int8), [SUBJECTS])

    def gaps(self, others: dict[str, Array]) -> dict[str, Array]:
        """Add the rows with no arm to these gaps. Those in other arms do not matter."""
        kept = {what: mask & (self.side != _OTHER) for what, mask in others.items()}
        return kept | {"arm": self.side == _UNKNOWN}


def _listed(values: list[Any]) -> str:
    return join([show(value) for value in values[:_LISTED]] or ["none"], len(values))


def _position(value: Any, option: str, levels: list[Any]) -> int:
    found = [
        i for i, level in enumerate(levels) if np.ndim(value) == 0 and level == value
    ]
    if not found:
        raise ValueError(
            f"{option}={show(value)} is not among the arms, which are "
            f"{_listed(levels)}.{suggestion(value, levels)}"
        )
    return found[0]


@dataclass(frozen=True)
class Contrast:
    """The user's column of arms, the two to compare, and how each is to be read."""

    arm: Any
    treated: Any
    control: Any
    arms: Sequence[Arm]

    def sides(self, table: Grouped) -> Sides:
        """Find the rows of the treated arm, and those of its control."""
        column = to_index({"arm": table.columns["arm"]}, "groups", len(table.group))
        codes, distinct = group_codes(column)
        levels = distinct.tolist()
        first = _position(self.treated, "treated", levels)
        rest = [i for i in range(len(levels)) if i != first]
        if self.control is not None:
            second = _position(self.control, "control", levels)
        elif len(rest) > 1:
            raise ValueError(
                f"There are {len(levels):,} arms, {_listed(levels)}. Name the one to "
                f"compare {show(self.treated)} with, as control=. If several are one "
                "arm, give them one name first."
            )
        else:
            second = rest[0] if rest else first
        if first == second:
            raise ValueError(
                f"A ratio needs two arms, but {show(self.treated)} would be compared "
                f"with itself. The arms are {_listed(levels)}."
            )
        side = np.select(
            [codes == first, codes == second, codes < 0], [0, 1, _UNKNOWN], _OTHER
        )
        notes = []
        if others := [levels[i] for i in rest if i != second]:
            rows = plural(int(np.sum(side == _OTHER)), "row", "rows")
            notes.append(f"Left out {rows} of other arms: {_listed(others)}.")
        arm_names = one_line(levels[first]), one_line(levels[second])
        return Sides(side, self.arms, arm_names, tuple(notes))


def _spread(cells: Cells, rows: Array, study: Array, k: int) -> Cells:
    """Return a cell per study: that of its row, or 0 if it has none."""
    source = np.full(k, -1)
    source[study[rows]] = rows
    state = None if cells.state is None else np.append(cells.state, 0)[source]
    raw = np.append(cells.raw, 0)[source]
    return Cells(np.append(cells.values, 0)[source], state, raw)


def _refuse_repeats(table: Grouped, side: Array, used: Array) -> None:
    cells = np.bincount(
        2 * table.group[used] + side[used], minlength=2 * len(table.labels)
    )
    if (repeated := cells.reshape(-1, 2).max(axis=1) > 1).any():
        count, size, arm = (getattr(c, "name", None) for c in table.columns.values())
        line = groupby_line([*table.labels.names, arm], [count, size]) or "groupby"
        raise ValueError(
            f"from_long takes one row per study and arm, but an arm of "
            f"{names(table.labels, repeated)} has several. If they are different "
            "outcomes or times, keep one. If they are different subjects, sum them, "
            f"as with {line}."
        )


def read_long_arms(
    count: Any, size: Any, groups: Any, contrast: Contrast, data: Any, missing: str
) -> Layout:
    """Read a row per study and arm. An arm that has no row is empty."""
    table = line_up({"count": count, "size": size, "arm": contrast.arm}, groups, data)
    sides, k, arm = contrast.sides(table), len(table.labels), contrast.arms[0]
    _, left_out = table.incomplete(sides.gaps({"groups": table.group < 0}), missing)
    used = (table.group >= 0) & (sides.side >= 0)
    _refuse_repeats(table, sides.side, used)
    given = table.columns["count"], table.columns["size"]
    events = read_cells(per_row(given[0], "count"))
    sizes = read_cells(per_row(given[1], "size"), arm.size.whole)
    headers = getattr(given[0], "name", None), getattr(given[1], "name", None)
    arms = []
    for side, arm in enumerate(contrast.arms):
        rows = np.flatnonzero(used & (sides.side == side))
        both = [_spread(cells, rows, table.group, k) for cells in (events, sizes)]
        # Both arms come from the same two columns, so only one has their headers.
        arms.append(
            Rows(
                both[0],
                both[1],
                table.labels,
                arm=arm,
                headers=(None, None) if side else headers,
            )
        )
    notes = [*table.notes, *left_out, *sides.notes]
    if (absent := np.bincount(table.group[used], minlength=k) == 1).any():
        notes.append(
            f"There is no row for one arm of {names(table.labels, absent)}. If that "
            "arm had no events, add its row: it then counts in full."
        )
    return table.layout(arms, notes, sides.names)
