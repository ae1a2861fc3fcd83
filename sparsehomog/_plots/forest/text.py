"""What the table of a forest plot says."""

from typing import Any

import numpy as np

from sparsehomog._plots import wording
from sparsehomog._plots.forest.columns import Row, TextColumns
from sparsehomog._plots.forest.content import (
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
# The distance between rows, in font sizes.
_PITCH, _PITCH_IF_SHRUNKEN = 1.6, 2.3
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
    return [
        "Study",
        *(arms or [counts]),
        f"{name} {limits_head}",
        *shrunken,
        *forest.weights,
    ]


def _counts(data: Array) -> list[str]:
    """Return "events/size" for each arm."""
    return [f"{formats.whole(x)}/{formats.amount(n)}" for x, n in data.reshape(-1, 2)]


def _shares(forest: Forest, studies: Any) -> list[str]:
    """Return the weight of some studies in each model."""
    shares = (
        each[studies].sum() / (each.sum() or 1) for each in forest.weights.values()
    )
    return ["<0.1%" if 0 < share < 0.0005 else f"{share:.1%}" for share in shares]


def _text_rows(forest: Forest) -> list[Row]:
    studies, heads, page = forest.studies, _heads(forest), forest.page
    diamonds = [line.interval for _, line, _ in page.overall if not line.bar]
    places = max(
        *(decimals(*each) for each in diamonds), 2 * (forest.words.axis == "log")
    )
    data = np.array([*studies.columns.values()], float).T

    def row(y: float, cells: list[str], style: str, **more: bool) -> Row:
        return Row(y, cells + [""] * (len(heads) - len(cells)), style, **more)

    def shown(each: Interval) -> str:
        known = not np.isnan(each.value)
        return bracketed(*each, places) if known else "not informative"

    rows = [row(HEAD_ROW, heads, "strong")]
    rows += [row(y, [text], style, spans=True) for y, text, style in page.captions]
    labels = short_labels(studies.labels, page.named)
    estimates = [each for each in (forest.own, forest.shrunken) if each is not None]
    for y, i, label in zip(page.rows, page.named, labels, strict=True):
        used = forest.informative[i]
        cells = [label, *_counts(data[i]), *(shown(e.take(i)) for e in estimates)]
        cells += _shares(forest, i) if used else []
        rows.append(row(y, cells, "plain" if used else "faint", study=True))
    for y, line, members in page.overall:
        totals = _counts(data[members].sum(axis=0))
        if line.bar:
            limits = bracketed(None, *line.interval[1:], places)
            rows.append(row(y, [line.name, *[""] * len(totals), limits], "plain"))
        else:
            cells = [
                line.name,
                *totals,
                shown(line.interval),
                *[""] * (len(estimates) - 1),
            ]
            cells += _shares(forest, members) if len(members) < len(data) else []
            rows.append(row(y, cells, "strong"))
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
        notes.append("Open circles, below the squares, are the shrunken estimates.")
    return notes


def write_out(forest: Forest) -> TextColumns:
    """Return the heads, rows and notes of a forest plot."""
    arms, page = len(forest.studies.arms or "1"), forest.page
    top = HEAD_ROW - 0.6 - 0.85 * any("\n" in head for head in _heads(forest))
    rows, rules = _text_rows(forest), [HEAD_RULE, page.rule]
    pitch = _PITCH if forest.shrunken is None else _PITCH_IF_SHRUNKEN
    return TextColumns(rows, 1 + arms, rules, top, page.y, _notes(forest), pitch)
