"""Spot a row of totals among the studies."""

import re
from typing import Any

import numpy as np
import pandas as pd

from sparsehomog._input.cells import clean_text
from sparsehomog._typing import Array

_TOTAL = re.compile(
    r"\W*((grand|sub|row|column|overall)[ -]?)?"
    r"(totals?|all|sum|overall|pooled|combined|margins?)"
    r"( (of |for )?(all )?(studies|trials|groups|sites))?\W*(\(.*\))?"
)
# With three rows, one equals the other two too often by chance.
_LEAST_ROWS = 4
# A total of exposures that is off by a larger share is not put down to rounding.
_MOST_ROUNDING = 0.02


def is_total(label: Any) -> bool:
    """Tell whether a label reads like "Total" or "All studies"."""
    if isinstance(label, tuple):
        return any(map(is_total, label))
    return isinstance(label, str) and bool(_TOTAL.fullmatch(clean_text(label)))


def labelled_total(labels: pd.Index) -> Array:
    """Return the mask of the labels that read like a total."""
    if labels.dtype.kind not in "OU":
        return np.zeros(len(labels), bool)
    codes, distinct = labels.factorize()
    return np.array([*map(is_total, distinct), False])[codes]


def _rounding(exposure: Array) -> float:
    """Return how far rounded exposures may add up to other than their printed total."""
    places = [d for d in range(7) if np.array_equal(exposure.round(d), exposure)]
    last_digit = 10.0 ** -min(places, default=7)
    return min(len(exposure) * last_digit / 2, _MOST_ROUNDING * exposure.max())


def sums_the_rest(*columns: Array) -> Array:
    """Return the mask of the studies that equal the sum of all others, in each column.

    The last column holds sizes, which rule out most tables at once.
    """
    sizes, none = columns[-1], np.zeros(columns[0].shape, bool)
    if sizes.shape[-1] < _LEAST_ROWS:
        return none
    if sizes.dtype.kind == "f":
        with np.errstate(over="ignore"):
            found = np.abs(sizes.sum() - sizes - sizes) <= _rounding(sizes)
    else:
        total = sizes.sum(axis=-1)
        if not np.count_nonzero(2 * sizes.max(axis=-1) == total):
            return none
        found = 2 * sizes == total[..., None]
    for values in columns[:-1]:
        found = found & (2 * values == values.sum(axis=-1, keepdims=True))
    return found


def totals_note(who: str) -> str:
    """Return the warning about a row of totals."""
    return (
        f"{who} looks like a row of totals, by its label or because it equals the "
        "sum of the other rows, but was counted as a study. If it is a total, "
        "remove it."
    )
