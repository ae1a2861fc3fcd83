"""The forest plot: what its table says, and where its marks go."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from sparsehomog._input.labels import both_ends, one_line, short_labels
from sparsehomog._results import formats
from sparsehomog._results.plots import canvas, marks, wording
from sparsehomog._results.plots.marks import Interval
from sparsehomog._results.plots.table import Row, Table
from sparsehomog._results.sample import Sample
from sparsehomog._typing import Array

_MOST_ROWS = 60
# With more studies, this many get a row, and all share a band that is some rows high.
_NAMED, _BAND = 5, 18
_LONGEST_HEAD = 20
_PADDING = 8
_HEAD_ROW, _HEAD_RULE = -1.35, -0.7
_ZERO_CELL = (
    "An open arrowhead is an estimate of 0 or \N{INFINITY}, from a zero cell. Nothing "
    "is added to zeros."
)
_UNINFORMATIVE = (
    "A study with no events, only events or an empty arm is not informative."
)


@dataclass(frozen=True)
class Forest:
    """What a forest plot shows. The intervals are on the scale of the plot."""

    sample: Sample
    alpha: float
    scale: float
    studies: Interval
    pooled_name: str
    pooled: Interval
    note: str
    prediction: Interval | None = None
    shrunken: Interval | None = None

    @property
    def ranked(self) -> bool:
        """Whether there are too many studies for a row each."""
        return len(self.sample.count) > _MOST_ROWS

    @cached_property
    def named(self) -> Array:
        """The studies that have a row: all, or those furthest from the pooled value."""
        sample = self.sample
        if not self.ranked:
            return np.arange(len(sample.count))
        used = np.flatnonzero(sample.family.informative)
        distance = (sample.count - sample.expected)[used] ** 2 / sample.family.size[
            used
        ]
        return used[np.argsort(-distance, kind="stable")[:_NAMED]]

    @property
    def rows(self) -> Array:
        """The y of the named studies, which follow the band if there is one."""
        return np.arange(len(self.named)) + (_BAND + 2.0) * self.ranked

    @property
    def pooled_row(self) -> float:
        """The y of the diamond."""
        return (_BAND + 2.0) * self.ranked + len(self.named) + 0.4

    @property
    def bottom(self) -> float:
        """The y of the x axis."""
        return self.pooled_row + 0.9 + (self.prediction is not None)


def _arm_heads(sample: Sample) -> list[str]:
    names = [one_line(name) for name in sample.arms or ()]
    return names if all(len(n) <= _LONGEST_HEAD for n in names) else ["arm 1", "arm 2"]


def _heads(forest: Forest) -> list[str]:
    counts = f"Events/{wording.size_head(forest.sample)}"
    arms = [f"{arm}\n{counts}" for arm in _arm_heads(forest.sample)]
    name = wording.quantity(forest.sample, forest.scale, short=True)
    level = f"[{wording.level(forest.alpha)} CI]"
    shrunken = [f"Shrunken {level}"] * (forest.shrunken is not None)
    return ["Study", *(arms or [counts]), f"{name} {level}", *shrunken]


def _counts(data: Array) -> list[str]:
    """Return "events/size" for each arm."""
    return [f"{formats.whole(x)}/{formats.amount(n)}" for x, n in data.reshape(-1, 2)]


def _text_rows(forest: Forest) -> list[Row]:
    sample, heads = forest.sample, _heads(forest)
    places = max(wording.decimals(*forest.pooled), 2 * sample.family.log_axis)
    data = np.array([*sample.family.columns(sample.count).values()], float).T

    def row(y: float, cells: list[str], style: str, study: bool = False) -> Row:
        return Row(y, cells + [""] * (len(heads) - len(cells)), style, study)

    def shown(each: Interval) -> str:
        known = not np.isnan(each.value)
        return wording.interval(*each, places) if known else "not informative"

    rows = [row(_HEAD_ROW, heads, "strong")]
    if forest.ranked:
        used = int(sample.family.informative.sum())
        which = "All" if used == len(data) else "The"
        kind = "studies" if used == len(data) else "informative studies"
        rows.append(row(0, [f"{which} {used:,} {kind}, ranked"], "heading"))
        rows.append(row(_BAND + 1, ["Furthest from the pooled value"], "heading"))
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
        limits = wording.interval(None, *forest.prediction[1:], places)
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


def _table(forest: Forest) -> Table:
    arms = len(forest.sample.arms or "1")
    rules = [_HEAD_RULE, forest.pooled_row - 0.7]
    top = _HEAD_ROW - 0.6 - 0.85 * (arms > 1)
    return Table(
        _text_rows(forest), 1 + arms, rules, top, forest.bottom, _notes(forest)
    )


def _draw_band(ax: Any, forest: Forest) -> None:
    """Draw every informative study as a hairline, from the highest estimate down."""
    used = np.flatnonzero(forest.sample.family.informative)
    value, low, high = forest.studies.take(used)
    order = used[np.lexsort((-low, -high, -value))]
    rows, studies = np.linspace(0, _BAND, len(order)), forest.studies.take(order)
    alpha = np.clip(150 / max(len(order), 1), 0.02, 0.6)
    thin = {"linewidth": 0.4, "alpha": alpha, "rasterized": len(order) > 1000}
    marks.lines(ax, rows, studies, 0, color=canvas.MAIN, **thin)
    dots = {"linewidths": 0, "zorder": 3, "clip_on": False}
    x = np.clip(studies.value, *ax.get_xlim())
    on = x == studies.value
    ax.scatter(x[on], rows[on], 3, canvas.MAIN, rasterized=thin["rasterized"], **dots)
    marks.squares(ax, rows[~on], studies.value[~on], 3.5, canvas.MAIN)
    named = np.isin(order, forest.named)
    ax.scatter(x[named], rows[named], 12, canvas.ACCENT, **dots | {"zorder": 5})


def _draw_rows(ax: Any, forest: Forest, font: float) -> None:
    """Draw the studies that have a row. A square's area grows with the study's size."""
    family = forest.sample.family
    used = family.informative[forest.named]
    named, rows = forest.named[used], forest.rows[used]
    color = canvas.ACCENT if forest.ranked else canvas.MAIN
    studies = forest.studies.take(named)
    marks.lines(ax, rows, studies, 0.5 * font, color=color, linewidth=0.9)
    sides = font * np.sqrt(0.12 + 0.78 * family.size[named] / (family.size.max() or 1))
    marks.squares(ax, rows, studies.value, sides, color)
    if forest.shrunken is not None:
        hollow = {"facecolor": "white", "edgecolor": "black", "linewidths": 0.7}
        values = forest.shrunken.value[forest.named]
        ax.scatter(values, forest.rows, (0.45 * font) ** 2, zorder=5, **hollow)


def _draw_marks(ax: Any, forest: Forest, font: float) -> None:
    family, pooled, new = forest.sample.family, forest.pooled, forest.prediction
    overall = [pooled] if new is None else [pooled, new]
    greatest = forest.scale * family.inverse(np.inf)
    marks.set_axis(ax, forest.studies, overall, family.log_axis, greatest)
    if forest.ranked:
        _draw_band(ax, forest)
    _draw_rows(ax, forest, font)
    if family.log_axis:
        marks.reference(ax, 1, _HEAD_RULE, forest.bottom, "-")
    if not np.isnan(pooled.value):
        marks.reference(ax, pooled.value, _HEAD_RULE, forest.pooled_row, "--")
        marks.diamond(ax, forest.pooled_row, pooled, 0.5 * font)
    if new is not None:
        row, one = np.array([forest.pooled_row + 1]), Interval(*np.array([new]).T)
        marks.lines(ax, row, one, 0.8 * font, color="black", linewidth=0.25 * font)


def plot(forest: Forest, ax: Any) -> Any:
    """Draw the studies and the pooled value, between their counts and their figures."""
    canvas.pyplot()
    table = _table(forest)
    if ax is None:
        width, height = table.natural_size()
        ax = canvas.axes(None, ((width + _PADDING) / 72, (height + _PADDING) / 72))
    else:
        width, height = canvas.extent(ax)
        table = table.fitted(width, height)
    _draw_marks(ax, forest, table.font)
    table.draw(ax, width)
    title = wording.quantity(forest.sample, forest.scale)
    if arms := _arm_heads(forest.sample):
        title += f", {' over '.join(arms)}"
    title += " (log scale)" * forest.sample.family.log_axis
    ax.set_xlabel(title, fontsize=table.font, **canvas.LITERAL)
    ax.tick_params("x", labelsize=table.font)
    ax.spines[["left", "top", "right"]].set_visible(False)
    ax.grid(False)
    return canvas.figure(ax)
