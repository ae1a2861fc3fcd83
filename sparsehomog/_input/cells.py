"""Read cells, as spreadsheets deliver them, as whole numbers."""

import datetime
import enum
import re
from dataclasses import dataclass
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from sparsehomog._input.messages import having
from sparsehomog._typing import Array

# Every whole number up to here is exact in floating point.
LARGEST = 2**53 - 1


class State(enum.IntEnum):
    """Whether a cell holds a usable number. Later members are worse."""

    NUMBER = 0
    BLANK = 1
    NOT_REPORTED = 2
    FAULTY = 3


@dataclass(frozen=True)
class Fault:
    """Why a cell is no count: the rule it breaks, then the likely cause and fix."""

    rule: str
    advice: str


_NEGATIVE = Fault(
    "must not be negative",
    'If that is a code for a missing value, set it to NaN and pass missing="drop".',
)
_INFINITE = Fault("must be finite", "Look for a division by zero in the data.")
_TOO_LARGE = Fault("must be below 9e15", "Check that this is the right column.")
_FRACTIONAL = Fault(
    "must hold whole numbers",
    "Pass the raw counts, with no weights or continuity correction.",
)
_PROPORTION = Fault(
    "must hold whole numbers",
    "These look like proportions: pass the numbers of events and of trials, "
    "such as round(proportion * nobs) and nobs.",
)
_DOT = Fault(
    "must hold whole numbers",
    "The dot may be a thousands separator (1.172 for 1172): if so, remove it, or "
    'read the file with thousands=".". ' + _FRACTIONAL.advice,
)
_BOOLEAN = Fault(
    "must hold numbers",
    "For one True/False row per subject, use HomogeneityTest.from_observations.",
)
_DATE = Fault(
    "must hold numbers",
    "A spreadsheet may have turned an entry such as 3/12 into a date: retype it.",
)
_TEXT = Fault(
    "must hold numbers",
    "Check that this is the right column, and remove footnote marks, units and "
    'repeated headers. Write a missing value as "NA".',
)
_TEXT_FAULTS = {
    r"^[<>\u2264\u2265~]": "That is a suppressed or approximate count: enter the "
    'true one, or write "NA" and pass missing="drop".',
    r"\d\s*/\s*\d": "That looks like events/trials in one cell: split it into a "
    "count column and a nobs column.",
    r"%": "That is a percentage: pass the number of events instead.",
    r"^[\d.]*,[\d,]+$": "The comma may be a decimal comma or a misplaced thousands "
    "separator: write the whole number without it.",
}

_NOT_REPORTED = {
    *("na", "nr", "n/a", "n.a.", "#n/a", "<na>", "nan", "none", "null"),
    *("-", "--", "\u2013", "\u2014", "\u2212"),
}
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([, '\u2019])\d{3}(\1\d{3})*(\.\d*)?")
_DOTTED = re.compile(r"[1-9]\d{0,2}(\.\d{3})+")
_DECIMAL = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?|[+-]?inf(inity)?")
_INVISIBLE = re.compile("[\u200b\u200e\u200f\ufeff]")


def clean_text(text: str) -> str:
    """Return text in lower case, with plain single spaces and none at the ends."""
    return " ".join(_INVISIBLE.sub("", text).split()).casefold()


def _read_text(text: str) -> int | State | Fault:
    text = clean_text(text)
    if not text:
        return State.BLANK
    if text in _NOT_REPORTED:
        return State.NOT_REPORTED
    text = text.replace("\u2212", "-")
    if _DOTTED.fullmatch(text):  # "2.000" is 2 in London and 2000 in Berlin
        return _DOT
    if grouped := _GROUPED.fullmatch(text):
        text = text.replace(grouped[1], "")
    if _DECIMAL.fullmatch(text):
        return _read_number(float(text))
    for pattern, advice in _TEXT_FAULTS.items():
        if re.search(pattern, text):
            return Fault("must hold whole numbers", advice)
    return _TEXT


def _read_number(number: Any) -> int | State | Fault:
    if abs(number) == np.inf:
        return _INFINITE
    if number < 0:
        return _NEGATIVE
    if number > LARGEST:
        return _TOO_LARGE
    if number == int(number):
        return int(number)
    number = float(number)
    return _DOT if 1 < number < 1000 and round(number, 3) == number else _FRACTIONAL


def is_blank(cell: Any) -> bool:
    """Tell whether a cell holds nothing at all."""
    if isinstance(cell, str):
        return not clean_text(cell)
    return cell is np.ma.masked or pd.isna(cell) is True


def read_cell(cell: Any) -> int | State | Fault:
    """Return a cell's whole number, or the way it is missing, or its fault."""
    if isinstance(cell, np.timedelta64):  # NumPy counts it as an integer
        return _TEXT
    if isinstance(cell, np.floating | np.integer | np.bool_ | np.bytes_):
        cell = cell.item()
    if isinstance(cell, bytes):
        cell = cell.decode(errors="replace")
    if isinstance(cell, str):
        return _read_text(cell)
    if is_blank(cell):
        return State.BLANK
    if isinstance(cell, bool):
        return _BOOLEAN
    if isinstance(cell, datetime.date | np.datetime64):
        return _DATE
    return _read_number(cell) if isinstance(cell, Real | Decimal) else _TEXT


@dataclass(frozen=True)
class Cells:
    """An array of cells, read but not yet judged.

    `values` is a private int64 copy, 0 where `state` is not NUMBER. `state` is None
    if every cell is a number. `raw` is what the user passed, kept for messages.
    """

    values: Array
    state: Array | None
    raw: Array

    def __getitem__(self, key: Any) -> "Cells":
        state = None if self.state is None else self.state[key]
        return Cells(self.values[key], state, self.raw[key])

    def having(self, *states: State) -> Array:
        """Return the mask of the cells that are in one of `states`."""
        if self.state is None:
            return np.full(self.values.shape, State.NUMBER in states)
        return np.isin(self.state, states)

    @property
    def missing(self) -> Array:
        """The mask of the missing cells."""
        return self.having(State.BLANK, State.NOT_REPORTED)

    def raise_faults(self, what: str, labels: pd.Index, noun: str = "study") -> None:
        """Raise an error about the first kind of fault, if there is one."""
        if self.state is None or not (faulty := self.having(State.FAULTY)).any():
            return
        fault = read_cell(self.raw[faulty.argmax()])
        assert isinstance(fault, Fault)
        faulty[faulty] = [read_cell(cell) == fault for cell in self.raw[faulty]]
        if fault is _FRACTIONAL:
            numbers = pd.to_numeric(pd.Series(self.raw, dtype=object), errors="coerce")
            fault = _PROPORTION if numbers.max() <= 1 else fault
        culprits = having(labels, faulty, self.raw, noun)
        raise ValueError(f"{what} {fault.rule}, but {culprits}. {fault.advice}")


def read_cells(raw: Array) -> Cells:
    """Read an array of any dtype."""
    if raw.dtype.kind not in "iuf":
        return _read_objects(raw)
    if raw.dtype.kind != "f":
        values = raw.astype(np.int64)
        # One pass checks both ends: a negative or too large value sets a high bit.
        if 0 <= int(np.bitwise_or.reduce(values, axis=None)) <= LARGEST:
            return Cells(values, None, raw)
    floats = raw.astype(np.float64, copy=False)
    usable = (floats >= 0) & (floats <= LARGEST) & (floats == np.floor(floats))
    if usable.all():
        return Cells(floats.astype(np.int64), None, raw)
    state = np.select(
        [usable, np.isnan(floats)], [State.NUMBER, State.BLANK], State.FAULTY
    )
    return Cells(np.where(usable, floats, 0).astype(np.int64), state, raw)


def _read_objects(raw: Array) -> Cells:
    values = np.zeros(raw.size, np.int64)
    state = np.zeros(raw.size, np.int8)
    known: dict[str, int | State | Fault] = {}
    for i, cell in enumerate(raw.flat):
        if not isinstance(cell, str):
            read = read_cell(cell)
        elif cell in known:
            read = known[cell]
        else:
            read = known[cell] = read_cell(cell)
        if isinstance(read, Fault):
            state[i] = State.FAULTY
        elif isinstance(read, State):
            state[i] = read
        else:
            values[i] = read
    states = state.reshape(raw.shape) if state.any() else None
    return Cells(values.reshape(raw.shape), states, raw)
