"""Get plain arrays and labels out of pandas, polars and NumPy containers."""

from collections.abc import Hashable, Iterator, Mapping, Set
from typing import Any

import numpy as np
import pandas as pd

from sparsehomog._input.cells import is_blank
from sparsehomog._input.messages import join, names
from sparsehomog._input.options import suggestion
from sparsehomog._typing import Array

_COLUMNS_LISTED = 12


def to_pandas(values: Any) -> Any:
    """Convert a dict or a polars container to pandas; return anything else as is."""
    if isinstance(values, Mapping):
        return pd.Series(values)
    if not type(values).__module__.startswith("polars"):
        return values
    if hasattr(values, "collect"):
        raise TypeError("A polars LazyFrame holds no data yet: call .collect() first.")
    # polars' own to_pandas needs pyarrow.
    if hasattr(values, "columns"):
        return pd.DataFrame({key: values[key].to_numpy() for key in values.columns})
    return pd.Series(values.to_numpy(), name=values.name)


def to_frame(data: Any) -> pd.DataFrame | None:
    """Return the `data` argument as a DataFrame."""
    if data is None:
        return None
    if isinstance(data, Mapping) or getattr(getattr(data, "dtype", 0), "names", None):
        return pd.DataFrame(data)
    data = to_pandas(data)
    if isinstance(data, pd.DataFrame):
        return data
    raise TypeError(
        "data must be a pandas or polars DataFrame, or a dict of columns, not a "
        f"{type(data).__name__}. To use a file, read it first, as with pd.read_csv."
    )


def to_array(values: Any, what: str) -> Array:
    """Return the values as an ndarray, with NaN or None for the missing ones."""
    if type(values) is np.ndarray:
        return values
    if isinstance(values, pd.Series | pd.Index | pd.DataFrame):
        dtypes = set(values.dtypes) if values.ndim == 2 else {values.dtype}
        if any(dtype.kind not in "iuf" for dtype in dtypes):
            return values.astype(object).to_numpy()
        if all(isinstance(dtype, np.dtype) for dtype in dtypes):
            return values.to_numpy()
        return values.to_numpy(dtype=np.float64, na_value=np.nan)
    if isinstance(values, np.ma.MaskedArray):
        blank: Any = np.nan if values.dtype.kind in "iuf" else None
        return np.where(np.ma.getmaskarray(values), blank, values.data)
    if values is None or isinstance(values, Set | Iterator):
        raise TypeError(
            f"{what} must be a list, array or Series, not {type(values).__name__}."
        )
    try:
        array = np.asarray(values)
    except ValueError:
        raise ValueError(
            f"The rows of {what} have unequal lengths. Pad them with NaN and pass "
            'missing="drop".'
        ) from None
    # One string in a list would turn its numbers into strings too.
    return np.asarray(values, dtype=object) if array.dtype.kind in "US" else array


def is_column(key: Any, data: pd.DataFrame | None) -> bool:
    """Tell whether `key` names a column, as opposed to holding values."""
    if isinstance(key, str):
        return True
    scalar = isinstance(key, Hashable) and not isinstance(key, range)
    try:
        return data is not None and scalar and key in data.columns
    except TypeError:  # a tuple of unhashable things
        return False


def column(key: Any, data: pd.DataFrame | None, what: str) -> Any:
    """Return the column or index level that `key` names, or else `key` itself."""
    if isinstance(key, np.ndarray):
        return key
    if not is_column(key, data):
        return to_pandas(key)
    if data is None:
        raise TypeError(
            f"{what}={key!r} looks like a column name, but there is no table to look "
            "it up in. Pass data=, or pass the values themselves."
        )
    if key in data.columns:
        if isinstance(values := data[key], pd.DataFrame):
            raise ValueError(
                f"{what}={key!r} matches {values.shape[1]} columns of data. Give "
                "them different names."
            )
        return values
    if key in data.index.names:
        return pd.Series(data.index.get_level_values(key), index=data.index)
    listed = [repr(key) for key in data.columns[:_COLUMNS_LISTED]] or ["none"]
    raise ValueError(
        f"{what}={key!r} is not a column of data.{suggestion(key, data.columns)} "
        f"The columns are {join(listed, data.shape[1])}.{_misread(data)}"
    )


def _misread(data: pd.DataFrame) -> str:
    """Return a hint if the column names show that a file was read wrongly."""
    header = " ".join(map(str, data.columns))
    if data.shape[1] == 1 and (separators := set(header) & set(";\t,")):
        return f" Read the file with sep={min(separators)!r}."
    if "Unnamed: 1" in header:
        return " If the file has a title above its header, read it with skiprows=."
    return ""


def match(
    have: pd.Index, want: pd.Index, what: str, other: str, noun: str = "study"
) -> Array | slice:
    """Return the positions that put the labels `have` in the order of `want`."""
    if have.equals(want):
        return slice(None)
    problems = [
        f"only {owner} has {names(labels, alone, noun)}"
        for owner, labels, rest in ((other, want, have), (what, have, want))
        if (alone := ~labels.to_flat_index().isin(rest.to_flat_index())).any()
    ] or [
        f"{owner} repeats {names(labels, labels.duplicated(), noun)}"
        for owner, labels in ((other, want), (what, have))
        if labels.has_duplicates
    ]
    if problems:
        raise ValueError(
            f"The labels of {other} and {what} do not match: {'; '.join(problems)}. "
            "Give both the same labels, or pass arrays (.to_numpy()) to match by "
            "position."
        )
    return have.get_indexer(want)


def align(columns: dict[str, Any]) -> tuple[dict[str, Any], pd.Index | None]:
    """Put every Series in the order of the first one, and return its index too."""
    series = [key for key, values in columns.items() if isinstance(values, pd.Series)]
    if not series:
        return columns, None
    index = columns[series[0]].index
    reordered = {
        key: columns[key].iloc[match(columns[key].index, index, key, series[0])]
        for key in series[1:]
    }
    return columns | reordered, index


def check_length(what: str, length: int, other: str, expected: int) -> None:
    """Refuse two columns of unequal lengths."""
    if length != expected:
        raise ValueError(
            f"{other} and {what} must have the same length, but {other} has "
            f"{expected:,} values and {what} has {length:,}."
        )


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


def to_index(columns: dict[str, Any], other: str, length: int) -> pd.Index:
    """Return one or several key columns as an Index or a MultiIndex."""
    levels = []
    for what, values in columns.items():
        if np.isscalar(values) or getattr(values, "ndim", 1) != 1:
            raise TypeError(f"{what} must hold one label per row, or name a column.")
        levels.append(pd.Index(values, copy=True))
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
