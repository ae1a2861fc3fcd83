"""Get plain arrays and labels out of pandas, NumPy, polars and Dask containers.

The last two are recognised by name, and never imported.
"""

from collections.abc import Collection, Hashable, Iterator, Mapping, Set
from typing import Any

import numpy as np
import pandas as pd

from sparsehomog._input.diagnostics.files import column_names, header_hint
from sparsehomog._support.checks import suggestion
from sparsehomog._support.messages import join, names
from sparsehomog._support.types import Array

_COLUMNS_LISTED = 12


def made_by(library: str, kind: type) -> bool:
    """Tell whether a class belongs to a library."""
    return kind.__module__.startswith(library)


def _is_unusual(dtype: Any) -> bool:
    swapped = isinstance(dtype, np.dtype) and not dtype.isnative
    return swapped or isinstance(dtype, pd.SparseDtype)


def native(values: Any) -> Any:
    """Return sparse or big-endian columns as ordinary ones, which pandas can group."""
    if isinstance(values, pd.DataFrame):
        if not any(map(_is_unusual, set(values.dtypes))):
            return values
        columns = {i: native(one).array for i, (_, one) in enumerate(values.items())}
        return pd.DataFrame(columns, values.index).set_axis(values.columns, axis=1)
    if not _is_unusual(getattr(values, "dtype", None)):
        return values
    array = np.asanyarray(values)
    array = array.astype(array.dtype.newbyteorder("="))
    if isinstance(values, pd.Series):
        return pd.Series(array, values.index, name=values.name)
    return pd.Index(array, name=values.name) if isinstance(values, pd.Index) else array


def _polars_column(series: Any) -> Any:
    """Return a column's values without pyarrow, which polars' to_pandas needs."""
    dtype = series.dtype
    if dtype.is_nested() or str(dtype).endswith("Int128"):  # NumPy has neither
        return pd.Series(series.to_list(), dtype=object)
    if type(dtype).__name__ == "Enum":
        return pd.Categorical(series.to_list(), list(dtype.categories), ordered=True)
    if dtype.is_integer() and series.null_count():  # as floats, long ids would merge
        whole, gaps = series.fill_null(0).to_numpy(), series.is_null().to_numpy()
        return pd.arrays.IntegerArray(whole, gaps, copy=True)
    return series.to_numpy()


def _polars_gaps(series: Any) -> Any:
    """Return NaN where a column is empty, which is all we ask of an unused one."""
    if str(series.dtype) == "String":
        series = series.str.strip_chars() == ""
    elif series.dtype.is_float():
        series = series.is_nan()
    else:
        series = series.is_null()
    return np.where(series.fill_null(True).to_numpy(), np.float32("nan"), np.float32(1))


def from_polars(values: Any, used: Collection[str] | None = None) -> Any:
    """Convert a polars Series, or a DataFrame of which only `used` columns matter."""
    if hasattr(values, "collect"):
        raise TypeError("A polars LazyFrame holds no data yet: call .collect() first.")
    if not hasattr(values, "columns"):
        return pd.Series(_polars_column(values), name=values.name)
    used = values.columns if used is None else used
    return pd.DataFrame(
        {
            key: (_polars_column if key in used else _polars_gaps)(values[key])
            for key in values.columns
        }
    )


def is_stack(values: Any) -> bool:
    """Tell whether `values` is a list of rows that may have labels of their own."""
    return isinstance(values, list | tuple) and any(
        issubclass(kind, pd.Series | Mapping) or made_by("dask", kind)
        for kind in set(map(type, values))
    )


def _stack(rows: Any, what: str) -> Any:
    """Return rows as a DataFrame, with each Series in the order of the first."""
    named = {f"{what}[{i}]": to_pandas(row, what) for i, row in enumerate(rows)}
    named, index = align(named)
    if index is None:
        return list(named.values())
    cells = [to_array(row, what) for row in named.values()]
    for key, row in zip(named, cells, strict=True):
        check_length(key, row.size, f"{what}[0]", cells[0].size)
    return pd.DataFrame(np.array(cells), columns=index)


def to_pandas(values: Any, what: str = "values") -> Any:
    """Convert a dict, a list of Series, polars or Dask; return anything else as is."""
    if isinstance(values, Mapping):
        return pd.Series(values)
    if is_stack(values):
        return _stack(values, what)
    if made_by("dask", type(values)):
        return values.compute()
    return from_polars(values) if made_by("polars", type(values)) else native(values)


def to_frame(data: Any, *arguments: Any) -> pd.DataFrame | None:
    """Return `data`, whose columns the arguments may name, as a DataFrame."""
    if data is None or isinstance(data, pd.DataFrame):
        return native(data)
    if isinstance(data, Mapping) or getattr(getattr(data, "dtype", 0), "names", None):
        return native(pd.DataFrame(data))
    if made_by("dask", kind := type(data)):
        raise TypeError(
            "data is a Dask collection, which holds no data yet: select the columns "
            "you need and call .compute() first."
        )
    if made_by("polars", kind) and kind.__name__ != "Series":
        return from_polars(data, column_names(arguments))
    library = kind.__module__.split(".")[0]
    raise TypeError(
        "data must be a pandas or polars DataFrame, or a dict of columns, not a "
        f"{'' if library == 'builtins' else library + ' '}{kind.__name__}. Convert it "
        "to one; to use a file, read it first, as with pd.read_csv."
    )


def unmasked(values: Any) -> Any:
    """Put NaN or None in the masked cells of an array, or of the arrays in a list."""
    if isinstance(values, np.ma.MaskedArray):
        if values is np.ma.masked:
            return None
        blank: Any = np.nan if values.dtype.kind in "iuf" else None
        return np.where(np.ma.getmaskarray(values), blank, values.data)
    if isinstance(values, list | tuple):
        nested = (np.ma.MaskedArray, list)
        if any(issubclass(kind, nested) for kind in set(map(type, values))):
            return [unmasked(item) for item in values]
    return values


def to_array(values: Any, what: str) -> Array:
    """Return the values as an ndarray, with NaN or None for the missing ones."""
    if type(values) is np.ndarray:
        return values
    if isinstance(values := native(values), pd.Series | pd.Index | pd.DataFrame):
        dtypes = set(values.dtypes) if values.ndim == 2 else {values.dtype}
        if dtypes == {np.dtype(bool)}:
            return values.to_numpy()
        if any(dtype.kind not in "iuf" for dtype in dtypes):
            return values.astype(object).to_numpy()
        if all(isinstance(dtype, np.dtype) for dtype in dtypes):
            return values.to_numpy()
        return values.to_numpy(dtype=np.float64, na_value=np.nan)
    if values is None or isinstance(values, Set | Iterator):
        raise TypeError(
            f"{what} must be a list, array or Series, not {type(values).__name__}."
        )
    try:
        array = np.asarray(values := unmasked(values))
    except ValueError:
        raise ValueError(
            f"The rows of {what} have unequal lengths. Give each study the same place "
            "in every row: write 0 where it had no events, and NaN where they are "
            'unknown, with missing="drop".'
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
        return native(key)
    if not is_column(key, data):
        return to_pandas(key, what)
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
        f"The columns are {join(listed, data.shape[1])}.{header_hint(data)}"
    )


def _zeros_hint(have: pd.Index, want: pd.Index, what: str, other: str) -> str:
    """Return a hint if the events lack some studies, as those that were counted do."""
    sized = other.startswith("count") and what.startswith(("nobs", "exposure"))
    if not (sized and len(want) < len(have) and want.isin(have).all()):
        return ""
    return (
        f"If the studies that {other} lacks had no events, put them back with "
        ".reindex(..., fill_value=0). "
    )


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
            f"{_zeros_hint(have, want, what, other)}Give both the same labels. Only if "
            "they are in the same order, you may pass arrays (.to_numpy()) instead."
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
