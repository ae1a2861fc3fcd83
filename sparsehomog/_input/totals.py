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


def sums_the_rest(count: Array, nobs: Array) -> Array:
    """Return the mask of the studies that equal the sum of all others, in both."""
    if nobs.shape[-1] >= _LEAST_ROWS:
        total = nobs.sum(axis=-1)
        if np.count_nonzero(2 * nobs.max(axis=-1) == total):
            events = count.sum(axis=-1, keepdims=True)
            return (2 * nobs == total[..., None]) & (2 * count == events)
    return np.zeros(count.shape, bool)


def totals_note(who: str) -> str:
    """Return the warning about a row of totals."""
    return (
        f"{who} looks like a row of totals, by its label or because it equals the "
        "sum of the other rows, but was counted as a study. If it is a total, "
        "remove it."
    )
