"""The wording that errors, warnings and notes share."""

import inspect
import os
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from sparsehomog._support.labels import both_ends, is_blank, one_line, short_labels
from sparsehomog._support.types import Array

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
_SHOWN = 3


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


def warned(*messages: str) -> list[str]:
    """Warn of each message, and return them all, to be kept as notes."""
    for message in messages:
        warn(message)
    return list(messages)


def label_text(label: Any) -> str:
    """Return a lone label as one short line. For studies, use `short_labels`."""
    return both_ends(one_line(label))


def is_nameless(label: Any) -> bool:
    """Tell whether a label is blank on every level."""
    return all(map(is_blank, label)) if isinstance(label, tuple) else is_blank(label)


def _referred(label: Any, text: str, noun: str) -> str:
    if is_nameless(label):
        return "an unlabelled row"
    return f"'{text}'" if isinstance(label, str | tuple) else f"{noun} {text}"


def name(label: Any, noun: str = "study") -> str:
    """Return how a sentence refers to a lone label: 'Oslo', or study 3."""
    return _referred(label, label_text(label), noun)


def sentence(text: str) -> str:
    """Return text with a capital first letter."""
    return text[:1].upper() + text[1:]


def show(value: Any) -> str:
    """Return a cell as the user would have typed it."""
    return repr(str(value)) if isinstance(value, str) else str(value)


def join(items: Sequence[str], total: int = 0) -> str:
    """Join items as "a, b and c", counting those up to `total` that are not given."""
    if total > len(items):
        items = [*items, f"{total - len(items):,} more"]
    return " and ".join(filter(None, [", ".join(items[:-1]), items[-1]]))


def listed(values: Any) -> str:
    """Return the first few values of a list or an Index, and count the others."""
    first = values[:6].tolist() if isinstance(values, pd.Index) else values[:6]
    return join([show(value) for value in first] or ["none"], len(values))


def names(
    labels: pd.Index,
    mask: Array,
    noun: str = "study",
    has: Callable[[int], str] | None = None,
) -> str:
    """Name the first few labels where `mask` holds, and count the others.

    `has` describes a position, as in "'Oslo' has 3 of 2". A label that repeats gets its
    position in `labels`, as in "'Oslo' (row 4)", so pass all of them.
    """
    where = np.flatnonzero(mask)
    shown = where[:_SHOWN].tolist()
    items, nameless = [], 0
    repeated = None if labels.is_unique else labels.duplicated(keep=False)
    for i, text in zip(shown, short_labels(labels, shown), strict=True):
        who = _referred(labels[i], text, noun)
        if not is_nameless(labels[i]):
            who += f" (row {i})" if repeated is not None and repeated[i] else ""
        elif not has:
            nameless += 1
            continue
        items.append(f"{who} has {has(i)}" if has else who)
    others = len(where) - len(shown)
    if nameless:
        items.append(plural(nameless, "unlabelled row", "unlabelled rows"))
    return join(items, len(items) + others)


def having(labels: pd.Index, mask: Array, values: Array, noun: str = "study") -> str:
    """Return "'Oslo' has 3 and 'Bergen' has 2" for the studies where `mask` holds."""
    return names(labels, mask, noun, lambda i: show(values[i]))


def plural(number: int, one: str, many: str) -> str:
    """Return "1 study" or "2 studies"."""
    return f"{number:,} {one if number == 1 else many}"


def add_note(notes: Array, where: Array, note: str | Array) -> None:
    """Append a sentence to some of the notes."""
    before = notes[where]
    notes[where] = np.where(before == "", before, before + " ") + note


def note_numbers(notes: Array, number: Array, note: Callable[[int], str]) -> None:
    """Add a note wherever the number of studies that it concerns is not 0."""
    for studies in np.unique(number[number > 0]).tolist():
        add_note(notes, number == studies, note(studies))
