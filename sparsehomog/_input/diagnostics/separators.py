"""Spot exposures whose commas or dots may have been read the wrong way."""

import re

import numpy as np
from scipy.special import xlogy

from sparsehomog._input.cells.numbers import State
from sparsehomog._input.layouts.rows import Rows
from sparsehomog._support.labels import clean_text
from sparsehomog._support.messages import having, warn
from sparsehomog._support.types import Array

_ONE_COMMA = re.compile(r"\+?\d{1,3},\d{3}")
# Another reading of the exposures fits far better if it gains this in log-likelihood.
_FAR_BETTER = 10


def _fits_better(rows: Rows, unsure: Array, factor: float) -> bool:
    """Tell whether the rates agree far better with some exposures times `factor`."""
    used = rows.count.having(State.NUMBER) & (rows.nobs.values > 0)
    count, exposure = rows.count.values[used], rows.nobs.values[used]
    other = np.where(unsure[used], factor * exposure, exposure)
    before, after = (xlogy(count, e / e.sum()).sum() for e in (exposure, other))
    return bool(after > before + _FAR_BETTER)


def _comma_notes(rows: Rows) -> list[str]:
    """Say how "1,172" was read, unless a decimal point elsewhere settles it.

    That reading is the usual one, so it warns only if the events speak against it.
    """
    raw = rows.nobs.raw
    if raw.dtype.kind not in "OU":
        return []
    texts = [clean_text(cell) if isinstance(cell, str) else "" for cell in raw]
    unsure = np.array([bool(_ONE_COMMA.fullmatch(text)) for text in texts])
    if not unsure.any() or any(re.search(r"\d\.\d", text) for text in texts):
        return []
    note = (
        f"Commas in {rows.arm.size.name} were read as thousands separators: "
        f"{having(rows.labels, unsure, raw)}. If they are decimal commas, read the "
        'file with decimal=",".'
    )
    if _fits_better(rows, unsure, 1 / 1000):
        warn(note)
    return [note]


def _dot_notes(rows: Rows) -> list[str]:
    """Warn of exposures such as 370, 729, 1.344, 12.012, whose dots may group digits.

    Those with a dot then have three decimals and seem smaller than all the others, or
    have far too many events.
    """
    exposure = rows.nobs.values
    if exposure.max(initial=0) >= 1000:
        return []
    dotted = exposure != np.floor(exposure)
    small, plain = exposure[dotted], exposure[~dotted & (exposure > 0)]
    if not (small.size and plain.size and small.min() > 1):
        return []
    if (small.round(3) != small).any():
        return []
    large = plain[plain >= 100]
    apart = large.size and small.max() < large.min() and (small.round(2) != small).any()
    if not (apart or _fits_better(rows, dotted, 1000)):
        return []
    note = (
        f"Dots in {rows.arm.size.name} were read as decimal points: "
        f"{having(rows.labels, dotted, exposure)}. If they separate thousands, read "
        'the file with thousands="." and decimal=",".'
    )
    warn(note)
    return [note]


def separator_notes(rows: Rows) -> list[str]:
    """Say how the commas and dots in an exposure were read, if that is in doubt."""
    return [] if rows.arm.size.whole else [*_comma_notes(rows), *_dot_notes(rows)]
