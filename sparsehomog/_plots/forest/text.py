"""What the table of a forest plot says."""

import numpy as np

from sparsehomog._followup.sample import Sample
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
_UNINFORMATIVE = (
    "A study with no events, only events or an empty arm is not informative."
)


def _arm_heads(sample: Sample) -> list[str]:
    names = [one_line(name) for name in sample.arms or ()]
    return names if all(len(n) <= _LONGEST_HEAD for n in names) else ["arm 1", "arm 2"]


def axis_title(forest: Forest) -> str:
    """Return the label of the x axis."""
    title = wording.quantity(forest.sample, forest.scale)
    if arms := _arm_heads(forest.sample):
        title += f", {' over '.join(arms)}"
    return f"{title} (log scale)" if forest.sample.family.log_axis else title


def _heads(forest: Forest) -> list[str]:
    counts = f"Events/{wording.size_head(forest.sample)}"
    arms = [f"{arm}\n{counts}" for arm in _arm_heads(forest.sample)]
    name = wording.quantity(forest.sample, forest.scale, short=True)
    limits_head = f"[{level(forest.alpha)} CI]"
    shrunken = [f"Shrunken {limits_head}"] * (forest.shrunken is not None)
    return ["Study", *(arms or [counts]), f"{name} {limits_head}", *shrunken]


def _counts(data: Array) -> list[str]:
    """Return "events/size" for each arm."""
    return [f"{formats.whole(x)}/{formats.amount(n)}" for x, n in data.reshape(-1, 2)]


def _text_rows(forest: Forest) -> list[Row]:
    sample, heads = forest.sample, _heads(forest)
    places = max(decimals(*forest.pooled), 2 * sample.family.log_axis)
    data = np.array([*sample.family.columns(sample.count).values()], float).T

    def row(y: float, cells: list[str], style: str, study: bool = False) -> Row:
        return Row(y, cells + [""] * (len(heads) - len(cells)), style, study)

    def shown(each: Interval) -> str:
        known = not np.isnan(each.value)
        return bracketed(*each, places) if known else "not informative"

    rows = [row(HEAD_ROW, heads, "strong")]
    if forest.ranked:
        used = int(sample.family.informative.sum())
        which = "All" if used == len(data) else "The"
        kind = "studies" if used == len(data) else "informative studies"
        rows.append(row(0, [f"{which} {used:,} {kind}, ranked"], "heading"))
    if forest.ranked and len(forest.named):
        rows.append(row(BAND + 1, ["Furthest from the pooled value"], "heading"))
    labels = short_labels(sample.labels, forest.named)
    estimates = [each for each in (forest.studies, forest.shrunken) if each is not None]
    informative = sample.family.informative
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
    sample, notes = forest.sample, [forest.note]
    if sample.arms and _arm_heads(sample) != [*map(one_line, sample.arms)]:
        first, second = (both_ends(one_line(name)) for name in sample.arms)
        notes.append(f"Arm 1 is {first}, and arm 2 is {second}.")
    if sample.family.log_axis and np.isin(forest.studies.value, [0, np.inf]).any():
        notes.append(_ZERO_CELL)
    if not sample.family.informative.all():
        notes.append(_UNINFORMATIVE)
    if forest.shrunken is not None:
        notes.append("Open circles are the shrunken estimates.")
    return notes


def write_out(forest: Forest) -> TextColumns:
    """Return the heads, rows and notes of a forest plot."""
    arms = len(forest.sample.arms or "1")
    rules = [HEAD_RULE, forest.pooled_row - 0.7]
    top = HEAD_ROW - 0.6 - 0.85 * (arms > 1)
    return TextColumns(
        _text_rows(forest), 1 + arms, rules, top, forest.bottom, _notes(forest)
    )
