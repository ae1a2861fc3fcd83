"""Convert polars and Dask containers to pandas, without importing either."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd


def made_by(library: str, kind: type) -> bool:
    """Tell whether a class belongs to a library."""
    return kind.__module__.startswith(library)


def _polars_column(series: Any) -> Any:
    """Return a column's values without pyarrow, which polars' to_pandas needs."""
    dtype = series.dtype
    if dtype.is_nested() or str(dtype).endswith("Int128"):  # NumPy has neither
        return pd.Series(series.to_list(), dtype=object)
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
