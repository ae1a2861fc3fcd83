"""What the table of a forest plot says."""

import numpy as np

from sparsehomog._plots import wording
from sparsehomog._plots.forest.columns import Row, TextColumns
from sparsehomog._plots.forest.content import (
    BAND,
    HEAD_ROW,
    HEAD_RULE,
    Forest,
    Interval,
)
from sparsehomog._report import formats
from sparsehomog._report.formats import bracketed, decimals, level
from sparsehomog._support.labels import both_ends, one_line, short_labels
from sparsehomog._support.types import Array

_LONGEST_HEAD = 20
_ZERO_CELL = (
    "An open arrowhead is an estimate of 0 or \N{INFINITY}, from a zero cell. Nothing "
    "is added to zeros."
)


def _arm_heads(forest: Forest) -> list[str]:
    names = [one_line(name) for name in forest.studies.arms or ()]
    return names if all(len(n) <= _LONGEST_HEAD for n in names) else ["arm 1", "arm 2"]


def axis_title(forest: Forest) -> str:
    """Return the label of the x axis."""
    title = wording.quantity(forest.words, forest.scale)
    if arms := _arm_heads(forest):
        title += f", {' over '.join(arms)}"
    return f"{title} (log scale)" if forest.words.axis == "log" else title


def _heads(forest: Forest) -> list[str]:
    counts = f"Events/{forest.words.size}"
    arms = [f"{arm}\n{counts}" for arm in _arm_heads(forest)]
    name = wording.quantity(forest.words, forest.scale, short=True)
    limits_head = f"[{level(forest.alpha)} CI]"
    shrunken = [f"Shrunken {limits_head}"] * (forest.shrunken is not None)
    return ["Study", *(arms or [counts]), f"{name} {limits_head}", *shrunken]


def _counts(data: Array) -> list[str]:
    """Return "events/size" for each arm."""
    return [f"{formats.whole(x)}/{formats.amount(n)}" for x, n in data.reshape(-1, 2)]


def _text_rows(forest: Forest) -> list[Row]:
    studies, heads = forest.studies, _heads(forest)
    places = max(decimals(*forest.pooled), 2 * (forest.words.axis == "log"))
    data = np.array([*studies.columns.values()], float).T

    def row(y: float, cells: list[str], style: str, study: bool = False) -> Row:
        return Row(y, cells + [""] * (len(heads) - len(cells)), style, study)

    def shown(each: Interval) -> str:
        known = not np.isnan(each.value)
        return bracketed(*each, places) if known else "not informative"

    rows = [row(HEAD_ROW, heads, "strong")]
    if forest.ranked:
        used = int(forest.informative.sum())
        which = "All" if used == len(data) else "The"
        kind = "studies" if used == len(data) else "informative studies"
        rows.append(row(0, [f"{which} {used:,} {kind}, ranked"], "heading"))
    if forest.ranked and len(forest.named):
        rows.append(row(BAND + 1, ["Furthest from the pooled value"], "heading"))
    labels = short_labels(studies.labels, forest.named)
    estimates = [each for each in (forest.own, forest.shrunken) if each is not None]
    informative = forest.informative
    for y, i, label in zip(forest.rows, forest.named, labels, strict=True):
        cells = [label, *_counts(data[i]), *(shown(e.take(i)) for e in estimates)]
        rows.append(row(y, cells, "plain" if informative[i] else "faint", study=True))
    totals = _counts(data.sum(axis=0))
    cells = [forest.pooled_name, *totals, shown(forest.pooled)]
    rows.append(row(forest.pooled_row, cells, "strong"))
    if forest.prediction is not None:
        limits = bracketed(None, *forest.prediction[1:], places)
        cells = ["Prediction interval", *[""] * len(totals), limits]
        rows.append(row(forest.pooled_row + 1, cells, "plain"))
    return rows


def _notes(forest: Forest) -> list[str]:
    arms, notes = forest.studies.arms, [*forest.notes]
    if arms and _arm_heads(forest) != [*map(one_line, arms)]:
        first, second = (both_ends(one_line(name)) for name in arms)
        notes.append(f"Arm 1 is {first}, and arm 2 is {second}.")
    if forest.words.axis == "log" and np.isin(forest.own.value, [0, np.inf]).any():
        notes.append(_ZERO_CELL)
    if not forest.informative.all():
        notes.append(f"A study with {forest.words.uninformative} is not informative.")
    if forest.shrunken is not None:
        notes.append("Open circles are the shrunken estimates.")
    return notes


def write_out(forest: Forest) -> TextColumns:
    """Return the heads, rows and notes of a forest plot."""
    arms = len(forest.studies.arms or "1")
    rules = [HEAD_RULE, forest.pooled_row - 0.7]
    top = HEAD_ROW - 0.6 - 0.85 * (arms > 1)
    return TextColumns(
        _text_rows(forest), 1 + arms, rules, top, forest.bottom, _notes(forest)
    )
