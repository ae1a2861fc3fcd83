"""Gather the warnings about the rows and columns of one table of studies."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from sparsehomog._input.cells.numbers import State
from sparsehomog._input.diagnostics import gaps, subtotals, totals
from sparsehomog._input.diagnostics.separators import separator_notes
from sparsehomog._input.layouts import headers
from sparsehomog._input.layouts.rows import Rows
from sparsehomog._support.messages import names, sentence, warn
from sparsehomog._support.types import Array


def warn_of_headers(arms: Sequence[Rows]) -> list[str]:
    """Warn of columns that are named as something else, and return that as notes."""
    notes = []
    for rows in arms:
        if rows.headers[0] is not None:
            notes += headers.percentage_notes(rows.headers[0])
            if rows.arm.size.whole:
                notes += headers.non_event_notes(*rows.headers)
    return notes


def _summing_line(arms: Sequence[Rows], labels: pd.Index) -> str:
    """Return the line that sums the rows of each label."""
    columns = [
        name if rows.summable else None for rows in arms for name in rows.headers
    ]
    if line := totals.groupby_line(labels.names, columns):
        return line
    columns = [name for rows in arms for name in rows.arm.names]
    level = list(range(labels.nlevels)) if labels.nlevels > 1 else 0
    return f"res.summary_frame().groupby(level={level})[{columns}].sum()"


def warn_of_labels(
    arms: Sequence[Rows],
    labels: pd.Index,
    copies: Array,
    line: str,
    within: Array | None = None,
    out: Array | None = None,
) -> list[str]:
    """Warn of shared arms and of replicates, and return that as notes.

    `within` gives each row's outcome, and `out` marks the rows that were left out.
    """
    if labels.is_unique:
        return []
    columns = []
    for rows in arms:
        known = rows.count.having(State.NUMBER) & (rows.nobs.values > 0)
        known &= True if out is None else ~out
        columns += [(cells.values * known).T for cells in (rows.count, rows.nobs)]
    whole = arms[0].arm.size.whole
    notes = totals.label_notes(labels, columns, whole, copies, line, within)
    for note in notes:
        warn(note)
    return notes


def warn_of_rows(
    arms: Sequence[Rows], columns: Sequence[Array], labels: pd.Index, out: Array | None
) -> tuple[str, ...]:
    """Warn of what may have been misread, and return that as notes.

    `columns` and `labels` are what `select` kept of `arms`, and `out` marks the rest.
    """
    notes, given = [], arms[0].labels

    def as_given(mask: Array) -> Array:
        """Put back the rows that were left out, so that row numbers are the user's."""
        if out is None:
            return mask
        every = ~out
        every[~out] = mask
        return every

    total = totals.sums_the_rest(*columns) | subtotals.sums_a_run(columns)
    if totals.mentions_total(labels):
        total |= totals.labelled_total(labels)
        total |= totals.sums_its_neighbours(labels, *columns)
    if np.count_nonzero(total):
        notes.append(totals.totals_note(sentence(names(given, as_given(total)))))
    if repeated := not labels.is_unique:
        copies = as_given(totals.repeats(labels, *columns))
        if copies.any():
            shared = " If they share only a control arm, add up their treated arms."
            who = sentence(names(given, copies))
            notes.append(totals.repeat_note(who) + shared * (len(arms) > 1))
    if out is not None and any(map(gaps.stops_at_floor, arms)):
        notes.append(gaps.FLOOR)
    for note in notes:
        warn(note)
    if repeated:
        line = _summing_line(arms, labels)
        notes += warn_of_labels(arms, given, copies, line, out=out)
    for rows in arms:
        notes += separator_notes(rows)
    return (*notes, *warn_of_headers(arms))
