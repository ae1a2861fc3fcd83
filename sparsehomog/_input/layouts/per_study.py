"""Read the scores of a trend test: a dose, a year or a grade for each study."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from sparsehomog._input.cells import containers
from sparsehomog._input.cells.numbers import NEGATIVE, Fault, State, read_cell
from sparsehomog._support.labels import clean_text
from sparsehomog._support.messages import having, is_nameless, names, show
from sparsehomog._support.types import Array

_BY_LABEL = "a dict or Series of scores by label"


def _are_row_numbers(labels: pd.Index, dropped: tuple[Hashable, ...]) -> bool:
    """Tell whether the labels give each study's place among all the rows."""
    if labels.dtype.kind != "i" or labels.name or not labels.is_monotonic_increasing:
        return False
    return {*labels, *dropped} == set(range(len(labels) + len(dropped)))


def _left_out(dropped: tuple[Hashable, ...]) -> str:
    return names(pd.Index(dropped, tupleize_cols=False), np.ones(len(dropped), bool))


def _places(labels: pd.Index, dropped: tuple[Hashable, ...]) -> Array:
    """Return 0, 1, 2, ..., with a gap for each study that was left out."""
    if _are_row_numbers(labels, dropped):
        return labels.to_numpy()
    if named := tuple(label for label in dropped if not is_nameless(label)):
        raise ValueError(
            f"The fit left out {_left_out(named)}, so the scores 0, 1, 2, ... could "
            f"close a gap in the order. Pass {_BY_LABEL}, or scores=range("
            f"{len(labels)}) to space the remaining studies evenly."
        )
    return np.arange(len(labels))


def _by_label(
    scores: pd.Series, labels: pd.Index, dropped: tuple[Hashable, ...]
) -> pd.Series:
    have, want = scores.index.to_flat_index(), labels.to_flat_index()
    needed = have.isin(want) | ~have.isin(dropped)
    scores, have = scores[needed], have[needed]
    if have.is_unique and want.has_duplicates:  # studies share their label's score
        containers.match(have, want.unique(), "scores", "the studies")
        return scores.iloc[have.get_indexer(want)]
    return scores.iloc[containers.match(have, want, "scores", "the studies")]


def _by_position(raw: Array, labels: pd.Index, dropped: tuple[Hashable, ...]) -> Array:
    k = len(labels)
    if raw.ndim != 1:
        raise ValueError(
            f"scores must hold one number per study, but has shape {raw.shape}."
        )
    if len(raw) == k:
        return raw
    if len(raw) == k + len(dropped) and _are_row_numbers(labels, dropped):
        return raw[labels.to_numpy()]
    why = f", as it left out {_left_out(dropped)}" if dropped else ""
    raise ValueError(
        f"scores has {len(raw):,} values, but the fit has {k:,} studies{why}. Pass "
        f"one for each study of the fit, or {_BY_LABEL}."
    )


def _number(cell: Any) -> float:
    """Return a cell's number, of either sign, or NaN."""
    if isinstance(cell, bool | np.bool_):
        return float(cell)
    read = read_cell(cell, whole=False)
    if read is NEGATIVE:
        return -_number(clean_text(cell)[1:] if isinstance(cell, str) else -cell)
    return np.nan if isinstance(read, Fault | State) else read


def read_scores(scores: Any, labels: pd.Index, dropped: tuple[Hashable, ...]) -> Array:
    """Return a finite score for each study of a fit, not all equal."""
    if isinstance(scores, str):
        raise TypeError(
            f"scores={scores!r} looks like a column name, but a result does not keep "
            f"the table. Pass the column itself, as in data[{scores!r}]."
        )
    if scores is None:
        scores = _places(labels, dropped)
    if isinstance(scores := containers.to_pandas(scores, "scores"), pd.Series):
        scores = _by_label(scores, labels, dropped)
    raw = _by_position(containers.to_array(scores, "scores"), labels, dropped)
    numeric = raw.dtype.kind in "iuf"
    values = np.array(raw if numeric else [_number(cell) for cell in raw], float)
    if (bad := ~np.isfinite(values)).any():
        raise ValueError(
            f"Every study needs a finite number as its score, but "
            f"{having(labels, bad, raw)}. Give it one, or fit without it. Write grades "
            "as 0, 1, 2, ..., and dates as years or days."
        )
    if values.min() == values.max():
        raise ValueError(
            f"A trend needs scores that differ, but {names(labels, ~bad)} all have "
            f"{show(raw[0])}. Pass each study's own dose, year or grade."
        )
    return values
