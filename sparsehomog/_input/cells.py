"""Read one cell, as spreadsheets deliver it, as a whole number or an exposure."""

import datetime
import enum
import re
import sys
from dataclasses import dataclass
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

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
    """Why a cell is of no use: the rule it breaks, then the likely cause and fix."""

    rule: str
    advice: str


_WHOLE, _NUMBERS = "must hold whole numbers", "must hold numbers"

NEGATIVE = Fault(
    "must not be negative",
    'If that is a code for a missing value, set it to NaN and pass missing="drop".',
)
INFINITE = Fault("must be finite", "Look for a division by zero in the data.")
TOO_LARGE = Fault("must be below 9e15", "Check that this is the right column.")
FRACTIONAL = Fault(
    _WHOLE,
    "Pass the raw counts, not percentages or rates, and with no weights or "
    "continuity correction.",
)
PROPORTION = Fault(
    _WHOLE,
    "These look like proportions: pass the numbers of events, which are "
    "round(proportion * nobs) if the proportions have enough digits.",
)
DOT = Fault(
    _WHOLE,
    "The dot may be a thousands separator (1.172 for 1172): if so, read the file "
    'again with thousands="." and decimal=",".',
)
COMMA = Fault(
    _WHOLE,
    'If the comma is a decimal comma, read the file with decimal=",". If it is a '
    "misplaced thousands separator, retype the number.",
)
SUPPRESSED = Fault(
    _NUMBERS,
    "That is a suppressed or approximate value: enter the true one. Leaving out the "
    "studies with small counts would bias the test.",
)
RATIO = Fault(
    _NUMBERS,
    "That looks like events/subjects in one cell: split it into two columns.",
)
PERCENTAGE = Fault(
    _NUMBERS, "That holds a percentage: pass the number itself, with nothing beside it."
)
BOOLEAN = Fault(
    _NUMBERS,
    "For one True/False row per subject, use HomogeneityTest.from_observations.",
)
DATE = Fault(
    _NUMBERS,
    "A spreadsheet may have turned an entry such as 3/12 into a date: retype it.",
)
DURATION = Fault(
    _NUMBERS,
    "That is a duration. For events per person-time, use RateHomogeneityTest.",
)
TEXT = Fault(
    _NUMBERS,
    "Check that this is the right column. Remove footnote marks and units, and rows "
    "of units or of repeated headers (skiprows=[1] skips the row below the header). "
    'Write a missing value as "NA".',
)
UNITS = Fault(
    _NUMBERS,
    "That looks like a row of units: remove it. If it is just below the header, read "
    "the file with skiprows=[1].",
)
_UNIT = re.compile(
    r"[(\[]\D*[)\]]|[n#%]|no\.|n \(%\)|(no\.?|number) of \D+|py|pyrs?|yrs?"
    r"|(count|number|event|case|death|subject|patient|person|participant)s?|people"
    r"|([a-z]+[ -])?(year|month|week|day|hour)s?"
)
_TEXT_FAULTS = {
    r"^[<>\u2264\u2265~]": SUPPRESSED,
    r"\d\s*/\s*\d": RATIO,
    r"\d\s*%": PERCENTAGE,
    r"^[\d. ]*,[\d,]+$": COMMA,
    r"^[1-9]\d{0,2}(\.\d{3})+$": DOT,
    r"^\d+ days?,?( \d+:\d\d:[\d.]+)?$": DURATION,
}

_NOT_REPORTED = {
    *("na", "nr", "n/a", "n.a.", "#n/a", "<na>", "nan", "none", "null"),
    *("-", "--", "\u2013", "\u2014", "\u2212"),
}
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([, '\u2019])\d{3}(\1\d{3})*(\.\d*)?")
_DOTTED = re.compile(r"[1-9]\d{0,2}\.\d{3}")
_DECIMAL = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?|[+-]?inf(inity)?")
_INVISIBLE = re.compile("[\u200b\u200e\u200f\ufeff]")


def clean_text(text: str) -> str:
    """Return text in lower case, with plain single spaces and none at the ends."""
    return " ".join(_INVISIBLE.sub("", text).split()).casefold()


def is_blank(cell: Any) -> bool:
    """Tell whether a cell holds nothing at all."""
    if isinstance(cell, str):
        return not clean_text(cell)
    return cell is np.ma.masked or pd.isna(cell) is True


def is_unit(cell: Any) -> bool:
    """Tell whether a cell reads like a unit, such as "n" or "(person-years)"."""
    return isinstance(cell, str) and bool(_UNIT.fullmatch(clean_text(cell)))


def _read_text(text: str, whole: bool) -> float | State | Fault:
    text = clean_text(text)
    if not text:
        return State.BLANK
    if text in _NOT_REPORTED:
        return State.NOT_REPORTED
    text = text.replace("\u2212", "-")
    if whole and _DOTTED.fullmatch(text):  # "2.000" is 2 in London and 2000 in Berlin
        return DOT
    if grouped := _GROUPED.fullmatch(text):
        text = text.replace(grouped[1], "")
    if _DECIMAL.fullmatch(text):
        return _read_number(float(text), whole)
    for pattern, fault in _TEXT_FAULTS.items():
        if re.search(pattern, text):
            return fault
    return TEXT


def _read_number(number: Any, whole: bool) -> float | Fault:
    if abs(number) > sys.float_info.max:
        return INFINITE
    if number < 0:
        return NEGATIVE
    if not whole:
        return float(number)
    if number > LARGEST:
        return TOO_LARGE
    if number == int(number):
        return int(number)
    number = float(number)
    return DOT if 1 < number < 1000 and round(number, 3) == number else FRACTIONAL


def read_cell(cell: Any, whole: bool = True) -> float | State | Fault:
    """Return a cell's number, or the way it is missing, or its fault."""
    if isinstance(cell, np.timedelta64):  # NumPy counts it as an integer
        return DURATION
    if isinstance(cell, np.floating | np.integer | np.bool_ | np.bytes_):
        cell = cell.item()
    if isinstance(cell, bytes):
        cell = cell.decode(errors="replace")
    if isinstance(cell, str):
        return _read_text(cell, whole)
    if is_blank(cell):
        return State.BLANK
    if isinstance(cell, bool):
        return BOOLEAN
    if isinstance(cell, datetime.date | np.datetime64):
        return DATE
    if isinstance(cell, datetime.timedelta):
        return DURATION
    return _read_number(cell, whole) if isinstance(cell, Real | Decimal) else TEXT
