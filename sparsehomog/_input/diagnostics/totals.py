"""Spot the rows that may be no study of their own: totals, and repeats."""

import functools
import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from sparsehomog._input.cells.keys import unlabelled
from sparsehomog._support.labels import clean_text
from sparsehomog._support.messages import names
from sparsehomog._support.types import Array

_TOTAL = re.compile(
    r"\W*((grand|sub|row|column|overall)[ -]?)?"
    r"(totals?|all|sum|overall|pooled|combined|margins?)"
    r"( (of |for )?(all )?(studies|trials|groups|sites))?\W*(\(.*\))?"
)
# "North subtotal" and "All regions", but not "Total hip" or "Subtotal gastrectomy".
_PART_TOTAL = re.compile(
    r"\bsub[ -]?totals?\b(?! \w*tomy)|\bgrand total\b|^totals? (for|of|across)\b"
    r"|\b(totals?|overall|pooled)\W*(\(.*\))?$"
    r"|\bpooled (data|estimate|result|analys[ie]s|sample)s?\b"
    r"|^(all|both) .* combined$"
    r"|^all (hospital|cent(er|re)|region|patient|subject|participant|area|age)s$"
)
_TOTAL_WORD = re.compile(r"\b(totals?|all|sum|overall|pooled|combined)\b", re.I)
_MAY_BE_TOTAL = re.compile("total|all|sum|pooled|combined|margin")
# With three rows, one equals the other two too often by chance.
LEAST_ROWS = 4
# A total of exposures that is off by a larger share is not put down to rounding.
_MOST_ROUNDING = 0.02
_LONGEST_RUN = 200
# Labels repeat throughout if more than this share of the rows have a repeated one.
_MOST_ROWS = 0.8


def is_total(label: Any) -> bool:
    """Tell whether a label is no more than "Total" or "All studies"."""
    if isinstance(label, tuple):
        return any(map(is_total, label))
    return isinstance(label, str) and bool(_TOTAL.fullmatch(clean_text(label)))


def _reads_as_total(label: str) -> bool:
    text = clean_text(label.replace("_", " "))
    return is_total(text) or bool(_PART_TOTAL.search(text))


def _where(labels: pd.Index, test: Callable[[str], bool]) -> Array:
    """Return the mask of the labels that pass `test` on some level."""
    found = np.zeros(len(labels), bool)
    for level in map(labels.get_level_values, range(labels.nlevels)):
        if level.dtype.kind in "OU":
            codes, distinct = level.factorize()
            texts = map(str, distinct.tolist())
            passed = [bool(_MAY_BE_TOTAL.search(t.lower())) and test(t) for t in texts]
            found |= np.array([*passed, False])[codes]
    return found


def mentions_total(labels: pd.Index) -> bool:
    """Tell in one quick search whether any label needs a closer look."""
    if labels.dtype.kind not in "OU":
        return False
    return bool(_MAY_BE_TOTAL.search(str(labels.tolist()).lower()))


def labelled_total(labels: pd.Index) -> Array:
    """Return the mask of the studies whose label reads like a total or a subtotal."""
    return _where(labels, _reads_as_total)


def labelled_margin(outcomes: pd.Index) -> Array:
    """Return the mask of the outcomes named "All" or "Total", but not the leukaemia."""
    return _where(outcomes, lambda text: is_total(text) and text != "ALL")


def sums_its_neighbours(labels: pd.Index, *columns: Array) -> Array:
    """Return the mask of the rows such as "Total North" that add up those beside them.

    The label alone does not tell these from "Total hip" or "All Saints".
    """
    found = np.zeros(len(labels), bool)
    worded = _where(labels, lambda text: bool(_TOTAL_WORD.search(text)))
    for i in np.flatnonzero(worded).tolist():
        around = slice(max(i - _LONGEST_RUN, 0), i + _LONGEST_RUN)
        table, at = np.column_stack([c[around] for c in columns]), i - around.start
        for run in (table[:at][::-1], table[at + 1 :]):
            sums = run.cumsum(axis=0)[1:]
            found[i] |= np.isclose(sums, table[at], 1e-9, 0).all(axis=1).any()
    return found


def last_digit(exposure: Array) -> float:
    """Return the unit, such as 0.1, to which exposures were rounded."""
    places = (d for d in range(7) if np.array_equal(exposure.round(d), exposure))
    return 10.0 ** -next(places, 7)


def _half_the_total(values: Array) -> Array:
    """Tell which values equal the sum of the others: exposures, up to rounding."""
    with np.errstate(over="ignore"):
        miss = np.abs(values.sum(axis=-1, keepdims=True) - values - values)
    if values.dtype.kind != "f":
        return miss == 0
    close = miss <= _MOST_ROUNDING * values.max(axis=-1, keepdims=True)
    if not close.any():
        return close
    return close & (miss <= values.shape[-1] * last_digit(values) / 2)


def sums_the_rest(*columns: Array) -> Array:
    """Return the mask of the studies that equal the sum of all others, in each column.

    The last column holds sizes, which rule out most tables at once.
    """
    sizes, none = columns[-1], np.zeros(columns[0].shape, bool)
    if sizes.shape[-1] < LEAST_ROWS:
        return none
    whole = sizes.dtype.kind != "f"
    if whole and not np.count_nonzero(2 * sizes.max(axis=-1) == sizes.sum(axis=-1)):
        return none
    return functools.reduce(np.logical_and, map(_half_the_total, columns))


def totals_note(who: str) -> str:
    """Return the warning about a row of totals."""
    return (
        f"{who} looks like a row of totals, by its label or because it equals the "
        "sum of other rows, but was counted as a study. If it is a total, "
        "remove it."
    )


def repeats(labels: pd.Index, *columns: Array, within: Array | None = None) -> Array:
    """Return the mask of the rows with the label and the numbers of an earlier row.

    Rows with no events are often alike, and are no sign of a copy. `within` gives each
    row's outcome, where there are several.
    """
    found = np.zeros(len(labels), bool)
    if labels.is_unique:
        return found
    codes, distinct = labels.factorize(use_na_sentinel=False)
    named = ~unlabelled(distinct.set_names(labels.names))[codes]
    study = pd.Index(codes if within is None else within * len(distinct) + codes)
    if (shared := named & study.duplicated(keep=False)).any():
        table = np.column_stack([study[shared], *(c[shared] for c in columns)])
        found[shared] = pd.Index([row.tobytes() for row in table]).duplicated()
        found &= np.column_stack(columns[::2]).any(axis=1)
        # Labels such as "treated", which many different rows share, name no study.
        if 3 * study[named].nunique() <= 2 * np.count_nonzero(named & ~found):
            found[:] = False
    return found


def repeat_note(who: str) -> str:
    """Return the warning about a repeated row."""
    return (
        f"{who} is repeated, with the same label and the same numbers, and was counted "
        "each time. If it is one study, remove the copy; if not, label them apart."
    )


def share_labels(labels: pd.Index, copies: Array, within: Array | None = None) -> Array:
    """Return the mask of the rows that share a label, if nearly all rows do.

    Two trials by one author do not count, nor do the `copies` that `repeats` found.
    """
    found = np.zeros(len(labels), bool)
    if labels.is_unique:
        return found
    codes, distinct = labels.factorize(use_na_sentinel=False)
    named = ~unlabelled(distinct.set_names(labels.names))
    # Row numbers repeat after pd.concat, but start from 0.
    named |= labels.dtype.kind == "i" and labels.min() > 0
    rows = named[codes] & ~copies
    study = codes if within is None else within * len(distinct) + codes
    found[rows] = pd.Index(study[rows]).duplicated(keep=False)
    throughout = found.sum() > _MOST_ROWS * np.count_nonzero(~copies)
    return found & (throughout and len(pd.unique(codes[found])) > 1)


def groupby_line(keys: Sequence[Any], columns: Sequence[Any]) -> str:
    """Return the line that sums `columns` of the user's table, if all have names."""
    if not all(isinstance(name, str) for name in (*keys, *columns)):
        return ""
    by = keys[0] if len(keys) == 1 else list(keys)
    return f"data.groupby({by!r})[{list(dict.fromkeys(columns))!r}].sum()"


def shared_label_note(labels: pd.Index, shared: Array, line: str) -> str:
    """Return the warning about labels that repeat throughout."""
    distinct = labels[shared].unique()
    who = names(distinct, np.ones(len(distinct), bool), "label")
    line = line or "group the counts and the sizes by label, and call .sum()."
    return (
        f"The labels repeat throughout ({who}), and each row was counted as a study "
        "of its own. If that is meant, label the rows apart. To compare the labels "
        f"instead, test their sums: {line}"
    )


def margin_note(who: str) -> str:
    """Return the warning about an outcome that is the total of the others."""
    return (
        f"{who} looks like the total of the other outcomes, but was tested, and counts "
        "in the adjustment. If it is the margin of a crosstab, remove it."
    )
