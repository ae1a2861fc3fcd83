"""Read the columns that name rows: labels, groups and outcomes."""

import unicodedata
from typing import Any

import numpy as np
import pandas as pd

from sparsehomog._input.cells.containers import (
    check_length,
    column,
    is_column,
    native,
    unmasked,
)
from sparsehomog._input.cells.numbers import LARGEST
from sparsehomog._support.labels import clean_text, is_blank, one_line
from sparsehomog._support.messages import join, warn
from sparsehomog._support.types import Array


def blanks(values: Any) -> Array:
    """Return the mask of the empty cells in a Series or a flat Index."""
    if values.dtype.kind not in "OU":
        return np.asarray(values.isna())
    return np.array([is_blank(cell) for cell in values], dtype=bool)


def unlabelled(labels: pd.Index) -> Array:
    """Return the mask of the labels that are empty or mere row numbers."""
    if labels.dtype.kind == "i" and labels.name is None:
        return np.ones(len(labels), bool)
    levels = [labels.get_level_values(i) for i in range(labels.nlevels)]
    return np.all([blanks(level) for level in levels], axis=0)


def key_columns(keys: Any, data: pd.DataFrame | None, what: str) -> dict[str, Any]:
    """Resolve an argument that is values, a column name, or a list of column names."""
    several = isinstance(keys, list) and data is not None and len(keys) > 0
    if several and data is not None:
        known = all(is_column(key, data) for key in keys)
        # A list as long as the table holds values, unless it names real columns.
        several = known and (len(keys) != len(data) or set(keys) <= set(data.columns))
    if several:
        return {f"{what}[{i}]": column(key, data, what) for i, key in enumerate(keys)}
    return {what: column(keys, data, what)}


def _level(values: Any) -> pd.Index:
    if isinstance(values := native(values), np.ma.MaskedArray):
        values = values.tolist()  # with None for a masked label
    if getattr(values, "dtype", None) == np.float16:  # which no Index can hold
        values = values.astype(str).astype(float)
    level = pd.Index(values := unmasked(values), copy=True)
    # A gap among whole numbers makes floats of them, in which long ids would merge.
    if isinstance(values, list) and level.dtype.kind == "f" and level.max() > LARGEST:
        return pd.Index(values, dtype=object)
    return level


def to_index(columns: dict[str, Any], other: str, length: int) -> pd.Index:
    """Return one or several key columns as an Index or a MultiIndex."""
    levels = []
    for what, values in columns.items():
        if np.isscalar(values) or getattr(values, "ndim", 1) != 1:
            raise TypeError(f"{what} must hold one label per row, or name a column.")
        levels.append(_level(values))
        check_length(what, len(levels[-1]), other, length)
    return levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)


def group_codes(keys: pd.Index) -> tuple[Array, pd.Index]:
    """Return each row's group number, -1 where a key is empty, and the sorted keys."""
    levels = [keys.get_level_values(i) for i in range(keys.nlevels)]
    known = np.ones(len(keys), bool)
    for level in levels:
        codes, distinct = level.factorize()
        known &= ~np.append(blanks(distinct), True)[codes]
    grouped = pd.Series(0, index=keys[known]).groupby(
        level=list(range(keys.nlevels)) if keys.nlevels > 1 else 0, observed=True
    )
    codes = np.full(len(keys), -1)
    codes[known] = grouped.ngroup().to_numpy()
    return codes, grouped.size().index


def folded(label: Any) -> str:
    """Return what labels share that differ only in case, spacing or Unicode form."""
    return clean_text(unicodedata.normalize("NFKC", one_line(label)))


def warn_of_spelling(labels: pd.Index, what: str, roles: Any = None) -> list[str]:
    """Warn of labels such as "Oslo" and "oslo ", and return the warnings as notes.

    Labels with the same number in `roles` are treated alike, and so may look alike.
    """
    notes = []
    for level in map(labels.get_level_values, range(labels.nlevels)):
        if level.dtype.kind not in "OU":
            continue
        distinct = level.unique().tolist()
        role = range(len(distinct)) if roles is None else roles
        first: dict[str, int] = {}
        fixes = {}
        # The spelling to keep is one that is in use, and has no stray spaces.
        for i in sorted(
            range(len(distinct)), key=lambda i: (role[i] < 0, len(str(distinct[i])))
        ):
            if role[kept := first.setdefault(folded(distinct[i]), i)] != role[i]:
                fixes[distinct[i]] = distinct[kept]
        if not fixes:
            continue
        shown = dict([*fixes.items()][:3])
        pairs = [f"{odd!r} beside {usual!r}" for odd, usual in shown.items()]
        notes.append(
            f"Some {what} were kept apart, though they differ only in case or spacing, "
            f"or in Unicode form: {join(pairs, len(fixes))}. If they are the same, "
            f"give them one spelling, as with .replace({shown!a})"
            + (" or .str.strip().str.lower()." if len(fixes) > len(shown) else ".")
        )
        warn(notes[-1])
    return notes


def sorted_as_text(labels: pd.Index) -> bool:
    """Tell whether `group_codes` ordered some level by the alphabet."""
    for level in map(labels.get_level_values, range(labels.nlevels)):
        if isinstance(level, pd.CategoricalIndex):
            if level.ordered or not level.categories.is_monotonic_increasing:
                continue
            level = level.categories
        if any(isinstance(label, str) for label in level.unique()):
            return True
    return False
