"""The wording that errors, warnings and notes share."""

import inspect
import os
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from sparsehomog._typing import Array

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
_SHOWN = 3
_LONGEST_LABEL = 40


class HomogeneityWarning(UserWarning):
    """The category of every warning that sparsehomog emits.

    Examples
    --------
    Turn the warnings into errors, here the one about a row of totals:

    >>> import warnings
    >>> from sparsehomog import HomogeneityTest, HomogeneityWarning
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", HomogeneityWarning)
    ...     HomogeneityTest([1, 2, 3], [40, 50, 90], labels=["a", "b", "Total"])
    Traceback (most recent call last):
    sparsehomog...HomogeneityWarning: 'Total' looks like a row of totals...
    """


def warn(message: str) -> None:
    """Emit a HomogeneityWarning that points at the caller's own line."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, HomogeneityWarning, stacklevel=level)


def label_text(label: Any) -> str:
    """Return a label as one line of text, short enough for a table or an axis."""
    parts = label if isinstance(label, tuple) else (label,)
    text = " ".join(", ".join(map(str, parts)).split())
    text = "".join(char for char in text if char.isprintable())
    return text if len(text) <= _LONGEST_LABEL else text[: _LONGEST_LABEL - 3] + "..."


def name(label: Any, noun: str = "study") -> str:
    """Return how a sentence refers to one label: 'Oslo', or study 3."""
    text = label_text(label)
    return f"'{text}'" if isinstance(label, str | tuple) else f"{noun} {text}"


def show(value: Any) -> str:
    """Return a cell as the user would have typed it."""
    return repr(str(value)) if isinstance(value, str) else str(value)


def join(items: Sequence[str], total: int = 0) -> str:
    """Join items as "a, b and c", counting those up to `total` that are not given."""
    if total > len(items):
        items = [*items, f"{total - len(items):,} more"]
    return " and ".join(filter(None, [", ".join(items[:-1]), items[-1]]))


def first_few(mask: Array, describe: Callable[[int], str]) -> str:
    """Describe the first few positions where `mask` holds, and count the others."""
    where = np.flatnonzero(mask)
    return join([describe(i) for i in where[:_SHOWN]], len(where))


def names(labels: pd.Index, mask: Array, noun: str = "study") -> str:
    """Name the first few labels where `mask` holds."""
    return first_few(mask, lambda i: name(labels[i], noun))


def having(labels: pd.Index, mask: Array, values: Array, noun: str = "study") -> str:
    """Return "'Oslo' has 3 and 'Bergen' has 2" for the studies where `mask` holds."""
    return first_few(mask, lambda i: f"{name(labels[i], noun)} has {show(values[i])}")


def plural(number: int, one: str, many: str) -> str:
    """Return "1 study" or "2 studies"."""
    return f"{number:,} {one if number == 1 else many}"
