"""Spot the signs that a table was read wrongly from its file."""

import re
from collections.abc import Sequence
from typing import Any

import pandas as pd

from sparsehomog._support.labels import is_blank
from sparsehomog._support.messages import show, warn

_MISDECODED_MARK = "\xef\xbb\xbf"
_CONTINENTAL = ' If it writes numbers as 1.172,5, add thousands="." and decimal=",".'


def header_hint(data: pd.DataFrame) -> str:
    """Return a hint if the column names show that a file was read wrongly."""
    header = " ".join(map(str, data.columns))
    if header.startswith(_MISDECODED_MARK):
        return ' Read the file with encoding="utf-8-sig".'
    if header.startswith("sep="):
        return f" Read the file with skiprows=1 and sep={header[4:5].strip() or ','!r}."
    if data.shape[1] == 1:
        for separator in "\t;|,":
            if separator in header:
                numbers = _CONTINENTAL * (separator == ";")
                return f" Read the file with sep={separator!r}.{numbers}"
    if re.search("Unnamed: [1-9]", header) or data.shape[1] == 1:
        return " If the file has rows above its header, read it with skiprows=."
    return ""


def _numbers_rows(index: pd.Index) -> bool:
    """Tell whether an index holds 0, 1, 2, ... in some order, as pandas made it."""
    return index.dtype.kind == "i" and index.min() == 0 and index.max() < len(index)


def shift_notes(data: pd.DataFrame) -> tuple[str, ...]:
    """Warn if the columns seem to have moved left, and return that as a note.

    Given the header `site,events,nobs,age` and rows such as `Oslo,3,90,61,`, read_csv
    makes an unnamed index of Oslo, calls 90 the events and 61 nobs, and leaves the
    last column empty.
    """
    index = data.index
    if data.empty or any(name is not None for name in index.names):
        return ()
    last = data.columns[-1]
    if not is_blank(data.iat[0, -1]) or str(last).startswith("Unnamed: "):
        return ()
    if _numbers_rows(index) or not all(map(is_blank, data.iloc[:, -1])):
        return ()
    note = (
        f"The table's last column, {show(last)}, is empty and its index has no name. "
        "If the rows of its file end in a comma, every column has moved one to the "
        "left: read it again with index_col=False. If not, drop the empty column."
    )
    # Selecting rows leaves such an index too, but with the names still in front.
    if index.dtype.kind != "i" or data.dtypes.iloc[0].kind in "iuf":
        warn(note)
    return (note,)


def twin_notes(data: pd.DataFrame, chosen: Sequence[Any]) -> tuple[str, ...]:
    """Point out a column that had the same name as a chosen one until it was read."""
    keys = dict.fromkeys(key for key in chosen if isinstance(key, str))
    return tuple(
        f"Used the column {key!r}, not {twin!r}. The file seems to have two columns "
        f"named {key!r}, as for two arms: check that the first is the one you mean."
        for key in keys
        for twin in (f"{key}.1", f"{key}_duplicated_0")
        if twin in data.columns and twin not in keys
    )


def file_notes(data: pd.DataFrame | None, *arguments: Any) -> tuple[str, ...]:
    """Return the doubts about `data`, whose columns the arguments may name."""
    if data is None:
        return ()
    return (*shift_notes(data), *twin_notes(data, column_names(arguments)))


def column_names(arguments: Sequence[Any]) -> list[str]:
    """Return the arguments that are text, and the text in those that are lists."""
    lists = (given if isinstance(given, list) else [given] for given in arguments)
    return [key for keys in lists for key in keys if isinstance(key, str)]
