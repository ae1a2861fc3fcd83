"""Read each subject's events and exposure, and add them up by study."""

from typing import Any

import numpy as np

from sparsehomog._input.cells.numbers import Cells, State, read_cell, read_cells
from sparsehomog._input.diagnostics.separators import separator_notes
from sparsehomog._input.layouts.arms import Arm
from sparsehomog._input.layouts.grouped import line_up, per_row
from sparsehomog._input.layouts.rows import Layout, Rows
from sparsehomog._input.selection import check_rows
from sparsehomog._support.messages import plural, warn
from sparsehomog._support.types import Array

# With so many subjects who have one event, some would have none.
_MANY_SINGLES = 20


def _doubts(count: Array, group: Array) -> list[str]:
    """Warn of rows that are totals, or of subjects without events who were left out."""
    notes = []
    if len(group) and np.bincount(group).max() == 1:
        notes.append(
            "Every study has a single row, so permuting the rows changes nothing. If "
            "they are totals, use RateHomogeneityTest(count, exposure)."
        )
    elif count.all() and np.count_nonzero(count == 1) >= max(
        _MANY_SINGLES, len(count) / 4
    ):
        notes.append(
            "Every subject has an event, as when the rows come from a list of events. "
            "Give each subject one row, with a count of 0 for those who had none."
        )
    for note in notes:
        warn(note)
    return notes


def read_subjects(
    arm: Arm, count: Any, exposure: Any, groups: Any, data: Any, missing: str
) -> tuple[Layout, Array, Array]:
    """Return the studies' totals, and each row's events and exposure.

    A row that is left out, or says nothing, has an exposure of 0.
    """
    shared = np.ndim(exposure) == 0 and not isinstance(exposure, str)
    shared = shared and exposure not in getattr(data, "columns", ())
    given = {"count": count} | ({} if shared else {"exposure": exposure})
    table = line_up(given, groups, data)
    raw = per_row(table.columns["count"], "count")
    if raw.dtype.kind in "bO":
        flags = np.array([isinstance(cell, bool | np.bool_) for cell in raw], bool)
        if all(isinstance(read_cell(cell), State) for cell in raw[~flags]):
            raw = raw.astype(object)
            raw[flags] = raw[flags].astype(np.int64)
            raw = raw.astype(np.int64) if flags.all() else raw
    sizes = np.full(len(raw), exposure) if shared else table.columns["exposure"]
    cells = read_cells(raw), read_cells(per_row(sizes, "exposure"), whole=False)
    check_rows(rows := Rows(*cells, table.rows, arm=arm), "row")
    gaps = {"count": rows.count.missing, "exposure": rows.nobs.missing}
    lacking, notes = table.incomplete(gaps | {"groups": table.group < 0}, missing)
    events, time = (np.where(lacking, 0, column.values) for column in cells)
    if idle := int(np.sum(~lacking & (time == 0))):
        notes.append(f"Left out {plural(idle, 'row', 'rows')} with no exposure.")
    used = time > 0
    notes += [*separator_notes(rows), *_doubts(events[used], table.group[used])]

    def total(values: Array, whole: bool) -> Cells:
        sums = np.bincount(table.group[used], values[used], len(table.labels))
        return read_cells(sums, whole)

    totals = Rows(total(events, True), total(time, False), table.labels, arm=arm)
    return table.layout([totals], [*table.notes, *notes]), events, time
