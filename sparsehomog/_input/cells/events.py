"""Tell which subjects had the event, from 0/1, yes/no or any two named outcomes."""

from typing import Any

import numpy as np
import pandas as pd

from sparsehomog._input.cells.keys import folded
from sparsehomog._input.cells.numbers import Fault, State, read_cell
from sparsehomog._input.layouts.headers import binary
from sparsehomog._support.checks import suggestion
from sparsehomog._support.labels import clean_text, is_blank
from sparsehomog._support.messages import having, join, show
from sparsehomog._support.types import Array

UNKNOWN = -1
# Among named outcomes, "None", "NR" and "-" may be none, no response and negative.
_NOT_AVAILABLE = {"na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null"}
_LISTED = 6


def _listed(values: list[Any]) -> str:
    return join([show(value) for value in values[:_LISTED]], len(values))


def _flag(value: Any) -> int | None:
    """Return 0, 1 or UNKNOWN for a binary outcome, and None for anything else."""
    read = read_cell(binary(value))
    if isinstance(read, State):
        return UNKNOWN
    return None if isinstance(read, Fault) or read > 1 else int(read)


def _key(value: Any) -> Any:
    """Return what two spellings of one outcome share: 1 for True, "1" and "Yes"."""
    read = read_cell(binary(value))
    if not isinstance(read, State | Fault):
        return read
    return " ".join(value.split()) if isinstance(value, str) else value


def _is_unknown(value: Any) -> bool:
    return is_blank(value) or clean_text(str(value)) in _NOT_AVAILABLE


def _check_spelling(wanted: list[Any], events: list[Any], rest: list[Any]) -> None:
    """Refuse an `event` that misses the outcomes which it was meant to match."""
    spellings = set(map(folded, wanted))
    if alike := [value for value in rest if folded(value) in spellings]:
        raise ValueError(
            f"outcome has {_listed(alike)}, which differs from event only in how it is "
            f"written. If that is an event too, pass event={[*events, *alike]!r}; if "
            "not, give it another name."
        )
    found = set(map(_key, events))
    for value in wanted:
        hint = "" if _key(value) in found else suggestion(value, rest)
        if hint or (not events and len(rest) > 1):
            raise ValueError(
                f"event={show(value)} is not among the outcomes, which are "
                f"{_listed([*events, *rest])}.{hint}"
            )


def _named_flags(distinct: list[Any], event: Any) -> tuple[list[int], list[str]]:
    """Return 1, 0 or UNKNOWN for each outcome, and a note on how they were split."""
    wanted = list(event) if pd.api.types.is_list_like(event) else [event]
    if not wanted:
        raise ValueError("event must name at least one outcome.")
    keys = set(map(_key, wanted))
    flags = [
        1 if _key(value) in keys else UNKNOWN if _is_unknown(value) else 0
        for value in distinct
    ]
    events, rest = (
        [value for value, flag in zip(distinct, flags, strict=True) if flag == side]
        for side in (1, 0)
    )
    _check_spelling(wanted, events, rest)
    if not rest or (events and len(rest) == 1):
        return flags, []
    return flags, [
        f"Counted {_listed(wanted)} as events, and {_listed(rest)} as non-events."
    ]


def _distinct(outcome: Array) -> tuple[Array, list[Any]]:
    """Return codes and the few values that they stand for, so each is read once."""
    try:
        codes, values = pd.factorize(outcome)
    except TypeError:  # cells such as lists, which are then refused as text
        codes, values = pd.factorize(np.array([str(cell) for cell in outcome]))
    return codes, values.tolist()


def read_events(
    outcome: Array, event: Any, subjects: pd.Index
) -> tuple[Array, Array, list[str]]:
    """Return 1, 0 or UNKNOWN per subject, each one's outcome as a code, and notes."""
    codes, distinct = _distinct(outcome)
    flags: list[Any]
    if event is not None:
        flags, notes = _named_flags(distinct, event)
    else:
        flags, notes = [_flag(value) for value in distinct], []
    if None in flags:
        bad = np.array([flag is None for flag in flags] + [False])[codes]
        raise ValueError(
            "outcome must be 0/1, False/True or no/yes, but "
            f"{having(subjects, bad, outcome, 'row')}. Name the outcome that is the "
            'event, as in event="Died". For counts per study, use '
            "HomogeneityTest(count, nobs)."
        )
    return np.array([*flags, UNKNOWN], np.int8)[codes], codes, notes
