"""Read the true proportions and the sizes of a design, for power."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sparsehomog._input import cells, containers
from sparsehomog._input.cells import Column, check_total, read_cells
from sparsehomog._support.messages import having, names
from sparsehomog._support.types import Array

_NOBS = Column(
    "nobs",
    dict.fromkeys(
        [*cells.NOT_WHOLE, cells.NEGATIVE, cells.BOOLEAN, cells.DURATION],
        "Pass the proportions first, then each study's planned number of subjects, "
        "rounded to a whole number.",
    ),
)


@dataclass(frozen=True)
class Design:
    """Sizes, shape (k,), and true proportions, shape (k,) or (scenarios, k)."""

    props: Array
    nobs: Array
    labels: pd.Index


def _study_labels(values: Any) -> pd.Index | None:
    return values.axes[-1] if isinstance(values, pd.Series | pd.DataFrame) else None


def _read_props(props: Any) -> Array:
    array = containers.to_array(props, "props")
    if array.ndim > 2:
        raise ValueError(
            "props must hold a proportion per study, or a row of them per scenario, "
            f"but has shape {array.shape}."
        )
    if array.dtype.kind in "iufb":
        return array.astype(np.float64)
    numbers = pd.to_numeric(array.astype(object).ravel(), errors="coerce")
    return numbers.astype(np.float64).reshape(array.shape)


def read_design(props: Any, nobs: Any) -> Design:
    """Validate a design. Either argument may be one number for all studies."""
    props = containers.to_pandas(props, "props")
    nobs = containers.to_pandas(nobs, "nobs")
    labels, own = _study_labels(nobs), _study_labels(props)
    rates, sizes = _read_props(props), containers.to_array(nobs, "nobs")
    if sizes.ndim > 1:
        raise ValueError(
            f"nobs must hold one size per study, but has shape {sizes.shape}."
        )
    if labels is not None and own is not None:
        rates = rates[..., containers.match(own, labels, "props", "nobs")]
    if rates.ndim and sizes.ndim:
        containers.check_length("props", rates.shape[-1], "nobs", len(sizes))
    rates, sizes = np.atleast_1d(rates, sizes)
    k = rates.shape[-1] if len(sizes) == 1 else len(sizes)
    if k < 2:
        raise ValueError(
            f"The test needs at least two studies, but the design has {k}. Pass a "
            "proportion and a size for each study."
        )
    if labels is None:
        labels = pd.RangeIndex(k) if own is None else own
    rates = np.broadcast_to(rates, (*rates.shape[:-1], k))
    read = read_cells(np.broadcast_to(sizes, k))
    read.raise_faults(_NOBS, labels)
    if (unsized := read.values == 0).any():
        raise ValueError(
            f"nobs is zero or missing for {names(labels, unsized)}. Give every study "
            "a size, or remove it from the design."
        )
    check_total(read.values)
    rows = np.atleast_2d(rates)
    if (bad := ~((rows >= 0) & (rows <= 1))).any():
        row = bad.any(axis=1).argmax()
        hint = " Text and gaps show as nan." if np.isnan(rows[row]).any() else ""
        raise ValueError(
            f"props must be between 0 and 1, but {having(labels, bad[row], rows[row])}."
            " Pass each study's true event probability, not a count or a percentage."
            + hint
        )
    return Design(rates, read.values, labels)


def one_scenario(design: Design) -> Design:
    """Return the design, if it has a single row of proportions."""
    if design.props.ndim > 1:
        raise ValueError(
            "props must hold one proportion per study, but has shape "
            f"{design.props.shape}. Make one call for each scenario."
        )
    return design


def without(props: Any, dropped: tuple[Any, ...], kept: pd.Index) -> Any:
    """Remove from labelled proportions the studies that a fit left out."""
    labels = _study_labels(props := containers.to_pandas(props, "props"))
    if labels is None or not dropped:
        return props
    keep = ~labels.isin(dropped) | labels.isin(kept)
    return props.iloc[keep] if props.ndim == 1 else props.iloc[:, keep]
