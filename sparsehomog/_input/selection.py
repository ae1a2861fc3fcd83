"""Judge the rows: refuse bad ones, leave some out on request, keep the studies."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sparsehomog._input.cells.numbers import LARGEST, State
from sparsehomog._input.diagnostics import gaps, subtotals, totals
from sparsehomog._input.layouts import headers
from sparsehomog._input.layouts.arms import PROPORTIONS
from sparsehomog._input.layouts.rows import Rows
from sparsehomog._support.checks import check_choice, check_whole
from sparsehomog._support.messages import is_nameless, names, plural, sentence, warn
from sparsehomog._support.types import Array

MISSING = "missing values"


@dataclass(frozen=True, eq=False)
class Studies:
    """Two or more valid studies, as read-only int64 arrays that nobody else holds."""

    count: Array
    nobs: Array
    labels: pd.Index
    dropped: tuple[Hashable, ...] = ()
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class Selection:
    """The user's rules on which studies to leave out."""

    missing: str = "raise"
    min_nobs: int = 1

    @classmethod
    def of(cls, missing: Any, min_nobs: Any) -> "Selection":
        """Validate the two options."""
        return cls(
            check_choice(missing, "missing", ("raise", "drop")),
            check_whole(min_nobs, "min_nobs", 0),
        )

    def exclusions(self, *arms: Rows) -> dict[str, Array]:
        """Return disjoint masks of the rows to leave out, keyed by the reason."""
        first = arms[0]
        nobs = first.nobs.values
        complete = first.count.state is None and first.nobs.state is None
        for rows in arms[1:]:
            nobs = nobs + rows.nobs.values
            complete &= rows.count.state is None and rows.nobs.state is None
        if complete and (not nobs.size or nobs.min() >= max(self.min_nobs, 1)):
            return {}
        missing = np.any([a.count.missing | a.nobs.missing for a in arms], axis=0)
        empty = np.zeros_like(missing) if first.empty is None else first.empty
        small = (nobs > 0) & (nobs < self.min_nobs)
        masks = {
            "wholly empty": empty,
            MISSING: missing & ~empty,
            first.kind.nothing: ~missing & (nobs == 0),
            f"fewer than {self.min_nobs:,} subjects": ~missing & small,
        }
        return {reason: mask for reason, mask in masks.items() if mask.any()}

    def refuses(self, rows: Rows, exclusions: dict[str, Array]) -> Array:
        """Tell, per outcome, whether `select_studies` would refuse some value."""
        bad = _impossible(rows)
        for cells in (rows.count, rows.nobs):
            if cells.state is not None:
                bad |= cells.having(State.FAULTY)
        if self.missing == "raise" and MISSING in exclusions:
            bad |= exclusions[MISSING]
        return bad.any(axis=-1) | _too_large(rows.nobs.values)


def exclusion_note(number: int, reason: str, who: str = "") -> str:
    """Return the note on studies that were left out for one reason."""
    what = plural(number, "row", "rows")
    return f"Left out {what} ({reason}){': ' if who else ''}{who}."


def _left_out(labels: pd.Index, mask: Array, reason: str) -> str:
    nameless = all(map(is_nameless, labels[mask]))
    return exclusion_note(
        int(mask.sum()), reason, "" if nameless else names(labels, mask)
    )


def _impossible(rows: Rows) -> Array:
    """Return the mask of the rows with more events than their size allows."""
    count, size = rows.count.values, rows.nobs.values
    above = count > size if rows.kind.size.whole else (count > 0) & (size == 0)
    return above if rows.nobs.state is None else above & ~rows.nobs.missing


def _too_large(nobs: Array) -> Any:
    """Tell, per table, whether the sizes add up to more than a float holds exactly."""
    return nobs.sum(axis=-1, dtype=np.float64) > LARGEST


def check_total(values: Array, what: str = "nobs") -> None:
    """Refuse whole numbers whose total is too large."""
    if _too_large(values):
        raise ValueError(
            f"{what} must add up to less than 9e15. Check that it is the right column."
        )


def _check_values(rows: Rows) -> None:
    kind, count, nobs = rows.kind, rows.count.values, rows.nobs.values
    rows.count.raise_faults(kind.count, rows.labels)
    rows.nobs.raise_faults(kind.size, rows.labels)
    if np.count_nonzero(above := _impossible(rows)):
        if kind.size.whole:
            rule = f"{kind.count.name} must not exceed {kind.size.name}"
            cell = "{} of {}"
        else:
            rule, cell = (
                "Events need an exposure above 0",
                "{} in an exposure of 0",
            )
        culprits = names(
            rows.labels, above, has=lambda i: cell.format(count[i], nobs[i])
        )
        raise ValueError(f"{rule}, but {culprits}. {kind.if_excess}")


class Kept(NamedTuple):
    """The read-only events and sizes of each arm in turn, in two or more studies."""

    columns: list[Array]
    labels: pd.Index
    dropped: tuple[Hashable, ...]
    notes: tuple[str, ...]


def select(arms: Sequence[Rows], selection: Selection) -> Kept:
    """Return the studies to test, or raise an error that says what is wrong."""
    columns, labels = [], arms[0].labels
    for rows in arms:
        _check_values(rows)
        columns += [rows.count.values, rows.nobs.values]
    exclusions = selection.exclusions(*arms)
    if MISSING in exclusions and selection.missing == "raise":
        raise ValueError(gaps.missing_error(arms, exclusions[MISSING]))
    notes = [_left_out(labels, mask, reason) for reason, mask in exclusions.items()]
    dropped: tuple[Hashable, ...] = ()
    if exclusions:
        if MISSING in exclusions and any(gaps.lost_zeros(rows) for rows in arms):
            notes.append(gaps.LOST_ZEROS)
        out = np.any(list(exclusions.values()), axis=0)
        dropped = tuple(labels[out].tolist())
        columns, labels = [values[~out] for values in columns], labels[~out]
    if (k := len(columns[0])) < 2:
        problem = f"The test needs at least two studies, but has {k}."
        raise ValueError(" ".join([problem, *notes, "Pass a count for each study."]))
    for values in columns:
        values.flags.writeable = False
    return Kept(columns, labels, dropped, (*arms[0].notes, *notes))


def select_studies(rows: Rows, selection: Selection) -> Studies:
    """Return the studies of one proportion each."""
    (count, nobs), labels, dropped, notes = select([rows], selection)
    check_total(rows.nobs.values)
    return Studies(count, nobs, labels, dropped, notes)


def warn_of_headers(arms: Sequence[Rows]) -> list[str]:
    """Warn of columns that are named as something else, and return that as notes."""
    notes = []
    for rows in arms:
        if rows.headers[0] is not None:
            notes += headers.percentage_notes(rows.headers[0])
            if rows.kind.size.whole:
                notes += headers.non_event_notes(*rows.headers)
    return notes


def _summing_line(arms: Sequence[Rows], labels: pd.Index) -> str:
    """Return the line that sums the rows of each label."""
    columns = [
        name if rows.summable else None for rows in arms for name in rows.headers
    ]
    if line := totals.groupby_line(labels.names, columns):
        return line
    kinds = [PROPORTIONS if rows.kind.sums_cells else rows.kind for rows in arms]
    columns = [column.name for kind in kinds for column in (kind.count, kind.size)]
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
    return (*notes, *warn_of_headers(arms))
