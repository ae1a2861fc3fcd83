"""Shorten labels for summaries, plots and messages, and keep them distinct."""

import os
import re
from collections import Counter, defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

_INVISIBLE = re.compile("[\u200b\u200e\u200f\ufeff]")

_LONGEST = 40
# Every short form keeps this many characters at each end of the label.
_END = 8


def clean_text(text: str) -> str:
    """Return text in lower case, with plain single spaces and none at the ends."""
    return " ".join(_INVISIBLE.sub("", text).split()).casefold()


def is_blank(cell: Any) -> bool:
    """Tell whether a cell holds nothing at all."""
    if isinstance(cell, str):
        return not clean_text(cell)
    return cell is np.ma.masked or pd.isna(cell) is True


def one_line(label: Any) -> str:
    """Return a whole label as one line of printable text."""
    text = ", ".join(map(str, label)) if isinstance(label, tuple) else str(label)
    text = " ".join(text.split())
    return text if text.isprintable() else "".join(filter(str.isprintable, text))


def both_ends(text: str) -> str:
    """Return a text that is short enough, by cutting out its middle if need be."""
    return text if len(text) <= _LONGEST else f"{text[:22]}...{text[-15:]}"


def _differing_parts(texts: list[str]) -> list[str]:
    """Shorten texts with equal ends around the word where they first differ."""
    shared = os.path.commonprefix(texts)  # noqa: RUF071 (these are no paths)
    start = max(shared.rfind(" ") + 1, len(shared) - 10)
    return [f"{t[:_END]}...{t[start : start + 18]}...{t[-_END:]}" for t in texts]


def _short_forms(texts: list[str]) -> dict[str, str]:
    """Map different texts to different short ones."""
    alike = defaultdict(list)
    for text in texts:
        alike[both_ends(text)].append(text)
    forms: dict[str, str] = {}
    for form, group in alike.items():
        parts = _differing_parts(group) if len(group) > 1 else [form]
        forms.update(zip(group, parts, strict=True))
    uses, seen = Counter(forms.values()), Counter[str]()
    for text, form in forms.items():
        if uses[form] > 1:  # they differ in several places, far apart
            seen[form] += 1
            forms[text] = f"{form} #{seen[form]}"
    return forms


def short_labels(labels: pd.Index, positions: Iterable[int] | None = None) -> list[str]:
    """Return the labels at `positions`, or all, as lines of about 40 characters.

    A long label loses its middle. If it would then read like another one, wherever in
    `labels` that is, it shows the part that differs instead:

        University Hospital of...ngham, site 007
        Universi...Northumberland and...site 012

    A label comes out the same whichever positions are asked for, and the other labels
    are looked at only if it is long.
    """
    wanted = labels if positions is None else labels.take(list(positions))
    texts = [one_line(label) for label in wanted.tolist()]
    ends = {(text[:_END], text[-_END:]) for text in texts if len(text) > _LONGEST}
    if not ends:
        return texts
    everyone = texts if positions is None else map(one_line, labels.tolist())
    rivals = [
        t for t in everyone if len(t) > _LONGEST and (t[:_END], t[-_END:]) in ends
    ]
    forms = _short_forms(list(dict.fromkeys(rivals)))
    return [forms.get(text, text) for text in texts]
