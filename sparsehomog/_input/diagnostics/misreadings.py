"""Gather the warnings about the rows and columns of one table of studies."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from sparsehomog._input.diagnostics import subtotals, totals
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


def warn_of_rows(
    arms: Sequence[Rows], columns: Sequence[Array], labels: pd.Index
) -> tuple[str, ...]:
    """Warn of what may have been misread, and return that as notes.

    `columns` and `labels` are what `select` kept of `arms`.
    """
    notes = []
    total = totals.sums_the_rest(*columns) | subtotals.sums_a_run(columns)
    if totals.mentions_total(labels):
        total |= totals.labelled_total(labels)
        total |= totals.sums_its_neighbours(labels, *columns)
    if np.count_nonzero(total):
        notes.append(totals.totals_note(sentence(names(labels, total))))
    if not labels.is_unique:
        if (copies := totals.repeats(labels, *columns)).any():
            notes.append(totals.repeat_note(sentence(names(labels, copies))))
        if (shared := totals.share_labels(labels, copies)).any():
            line = _summing_line(arms, labels)
            notes.append(totals.shared_label_note(labels, shared, line))
    for note in notes:
        warn(note)
    for rows in arms:
        notes += separator_notes(rows)
    return (*notes, *warn_of_headers(arms))
