"""Judge the rows: refuse bad ones, leave some out on request, keep the studies."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sparsehomog._input import totals
from sparsehomog._input.cells import LARGEST, State
from sparsehomog._input.messages import first_few, name, names, plural, warn
from sparsehomog._input.options import check_choice, check_whole
from sparsehomog._input.rows import Rows
from sparsehomog._typing import Array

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

    def exclusions(self, rows: Rows) -> dict[str, Array]:
        """Return disjoint masks of the rows to leave out, keyed by the reason."""
        nobs = rows.nobs.values
        complete = rows.count.state is None and rows.nobs.state is None
        if complete and (not nobs.size or nobs.min() >= max(self.min_nobs, 1)):
            return {}
        missing = rows.count.missing | rows.nobs.missing
        empty = np.zeros_like(missing) if rows.empty is None else rows.empty
        small = (nobs > 0) & (nobs < self.min_nobs)
        masks = {
            "wholly empty": empty,
            MISSING: missing & ~empty,
            "no trials": ~missing & (nobs == 0),
            f"fewer than {self.min_nobs:,} trials": ~missing & small,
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


def _impossible(rows: Rows) -> Array:
    """Return the mask of the rows with more events than trials."""
    above = rows.count.values > rows.nobs.values
    return above if rows.nobs.state is None else above & ~rows.nobs.missing


def _too_large(nobs: Array) -> Any:
    """Tell, per table, whether the trials add up to more than a float holds exactly."""
    return nobs.sum(axis=-1, dtype=np.float64) > LARGEST


def check_total(nobs: Array) -> None:
    """Refuse sizes whose total is too large."""
    if _too_large(nobs):
        raise ValueError(
            "nobs must add up to less than 9e15. Check that it is the right column."
        )


def _check_values(rows: Rows) -> None:
    rows.count.raise_faults("count", rows.labels)
    rows.nobs.raise_faults("nobs", rows.labels)
    count, nobs = rows.count.values, rows.nobs.values
    if np.count_nonzero(above := _impossible(rows)):
        culprits = first_few(
            above, lambda i: f"{name(rows.labels[i])} has {count[i]} of {nobs[i]}"
        )
        raise ValueError(
            f"count must not exceed nobs, but {culprits}. Pass the events first and "
            "the trials (events plus non-events) second."
        )
    check_total(nobs)


def select_studies(rows: Rows, selection: Selection) -> Studies:
    """Return the studies to test, or raise an error that says what is wrong."""
    _check_values(rows)
    count, nobs, labels = rows.count.values, rows.nobs.values, rows.labels
    exclusions = selection.exclusions(rows)
    if MISSING in exclusions and selection.missing == "raise":
        raise ValueError(
            f"count or nobs is missing for {names(labels, exclusions[MISSING])}. "
            'Fill in the values, or pass missing="drop" to leave those studies out.'
        )
    notes = [
        exclusion_note(int(mask.sum()), reason, names(labels, mask))
        for reason, mask in exclusions.items()
    ]
    dropped: tuple[Hashable, ...] = ()
    if exclusions:
        out = np.any(list(exclusions.values()), axis=0)
        dropped = tuple(labels[out].tolist())
        count, nobs, labels = count[~out], nobs[~out], labels[~out]
    if len(count) < 2:
        problem = f"The test needs at least two studies, but has {len(count)}."
        raise ValueError(" ".join([problem, *notes, "Pass a count for each study."]))
    count.flags.writeable = nobs.flags.writeable = False
    return Studies(count, nobs, labels, dropped, tuple(notes))


def warn_of_totals(studies: Studies) -> tuple[str, ...]:
    """Warn if a study looks like a row of totals, and return that as a note."""
    suspect = totals.sums_the_rest(studies.count, studies.nobs)
    suspect |= totals.labelled_total(studies.labels)
    if not np.count_nonzero(suspect):
        return ()
    who = names(studies.labels, suspect)
    note = totals.totals_note(who[0].upper() + who[1:])
    warn(note)
    return (note,)
