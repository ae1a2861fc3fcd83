"""Two arms from a column that names them, and from a row per study and arm."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from sparsehomog._input.cells.keys import group_codes, to_index, warn_of_spelling
from sparsehomog._input.cells.numbers import Cells, read_cells
from sparsehomog._input.diagnostics.totals import groupby_line
from sparsehomog._input.layouts.arms import SUBJECTS, Arm
from sparsehomog._input.layouts.grouped import Grouped, line_up, per_row
from sparsehomog._input.layouts.rows import Layout, Rows
from sparsehomog._input.selection import check_rows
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
    """Each row's position in `arms`: negative if it has no arm, or another one.

    `level` numbers the arms as the user named them, before any were added up.
    """

    side: Array
    level: Array
    arms: Sequence[Arm]
    names: tuple[str, str] | None = None
    notes: tuple[str, ...] = ()

    @classmethod
    def single(cls, rows: int) -> Self:
        """Return the sides of a table that has one arm."""
        return cls(side := np.zeros(rows, np.int8), side, [SUBJECTS])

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
        """Find the rows of the treated arms, and those of their control."""
        column = to_index({"arm": table.columns["arm"]}, "groups", len(table.group))
        codes, distinct = group_codes(column)
        levels = distinct.tolist()
        several = pd.api.types.is_list_like(self.treated)
        given = list(self.treated) if several else [self.treated]
        if not given:
            raise ValueError(f"treated must name some of the arms: {_listed(levels)}.")
        first = [*dict.fromkeys(_position(one, "treated", levels) for one in given)]
        treated = [levels[i] for i in first]
        rest = [i for i in range(len(levels)) if i not in first]
        if self.control is not None:
            second = _position(self.control, "control", levels)
        elif len(rest) > 1:
            raise ValueError(
                f"There are {len(levels):,} arms, {_listed(levels)}. Name the one to "
                f"compare {_listed(treated)} with, as control=. To add up several "
                "treated arms, pass them all in a list, as treated=. If one arm is "
                "spelt in several ways, give it one name first."
            )
        else:
            second = rest[0] if rest else first[-1]
        if second in first:
            raise ValueError(
                f"A ratio needs two arms, but {show(levels[second])} would be compared "
                f"with itself. The arms are {_listed(levels)}."
            )
        roles = np.full(len(levels), _OTHER)
        roles[first], roles[second] = 0, 1
        side = np.append(roles, _UNKNOWN)[codes]
        notes = warn_of_spelling(distinct, "arms", roles)
        if len(first) > 1:
            notes.append(f"Added up the arms {_listed(treated)} in each study.")
        if others := [levels[i] for i in rest if i != second]:
            rows = plural(int(np.sum(side == _OTHER)), "row", "rows")
            notes.append(f"Left out {rows} of other arms: {_listed(others)}.")
        arm_names = " + ".join(map(one_line, treated)), one_line(levels[second])
        return Sides(side, codes, self.arms, arm_names, tuple(notes))


def _only(cells: Cells, rows: Array) -> Cells:
    """Return the cells with 0 outside a mask, so that rows keep their numbers."""
    state = None if cells.state is None else cells.state * rows
    return Cells(cells.values * rows, state, cells.raw)


def _add_up(cells: Cells, rows: Array, study: Array, k: int) -> Cells:
    """Return a cell per study: the sum of its rows, or else the worst of them."""
    state = np.zeros(len(study), np.int8) if cells.state is None else cells.state
    source = np.full(k, -1)
    for worse in np.unique(state[rows]):
        own = rows[state[rows] == worse]
        source[study[own]] = own
    state, raw = np.append(state, 0)[source], np.append(cells.raw, 0)[source]
    sums = np.bincount(study[rows], cells.values[rows], k).astype(cells.values.dtype)
    sums[state > 0] = 0
    if (several := (np.bincount(study[rows], minlength=k) > 1) & (state == 0)).any():
        raw = np.where(several, sums, raw)
    return Cells(sums, None if cells.state is None else state, raw)


def _refuse_repeats(table: Grouped, sides: Sides, used: Array, *cells: Cells) -> None:
    """Refuse several rows for one arm, with advice that counts no subject twice."""
    rows = pd.DataFrame(
        dict(enumerate([table.group, sides.level, *(one.values for one in cells)]))
    )
    if not (repeated := used & rows.duplicated([0, 1]).to_numpy()).any():
        return

    def studies(mask: Array) -> str:
        return names(table.labels, np.isin(range(len(table.labels)), table.group[mask]))

    count, size, arm = (getattr(c, "name", None) for c in table.columns.values())
    keys = [*table.labels.names, arm]
    line = groupby_line(keys, [count, size])
    advice = "If they are different subjects"
    if (shared := repeated & (sides.side == 1) & rows.duplicated().to_numpy()).any():
        control = pd.Index(table.columns["arm"])[shared].tolist()[0]
        once = f"~data.duplicated({[*keys, count, size]!r})"
        how = f": data[(data[{arm!r}] != {control!r}) | {once}]" if line else ""
        advice = (
            f"The control arm of {studies(shared)} repeats the same numbers. If "
            "several treated arms share it, a sum would count it twice, so keep it "
            f"once{how}. Only if all the rows are different subjects"
        )
    raise ValueError(
        f"from_long takes one row per study and arm, but an arm of {studies(repeated)} "
        f"has several. If they are different outcomes or times, keep one. {advice}, "
        f"sum them, as with {line or 'groupby'}."
    )


def read_long_arms(
    count: Any, size: Any, groups: Any, contrast: Contrast, data: Any, missing: str
) -> Layout:
    """Read a row per study and arm. An arm that has no row is empty."""
    table = line_up({"count": count, "size": size, "arm": contrast.arm}, groups, data)
    sides, k, arm = contrast.sides(table), len(table.labels), contrast.arms[0]
    _, left_out = table.incomplete(sides.gaps({"groups": table.group < 0}), missing)
    used = (table.group >= 0) & (sides.side >= 0)
    given = table.columns["count"], table.columns["size"]
    events = read_cells(per_row(given[0], "count"))
    sizes = read_cells(per_row(given[1], "size"), arm.size.whole)
    _refuse_repeats(table, sides, used, events, sizes)
    headers = getattr(given[0], "name", None), getattr(given[1], "name", None)
    arms = []
    for side, arm in enumerate(contrast.arms):
        rows = np.flatnonzero(own := used & (sides.side == side))
        if len(np.unique(table.group[rows])) < len(rows):
            # A sum could hide a row with more events than its size allows.
            parts = _only(events, own), _only(sizes, own)
            check_rows(Rows(*parts, table.labels[table.group], arm=arm))
        both = [_add_up(cells, rows, table.group, k) for cells in (events, sizes)]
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
    present = np.zeros((2, k), bool)
    present[sides.side[used], table.group[used]] = True
    if (absent := present[0] != present[1]).any():
        notes.append(
            f"There is no row for one arm of {names(table.labels, absent)}. If that "
            "arm had no events, add its row: it then counts in full."
        )
    return table.layout(arms, notes, sides.names)
