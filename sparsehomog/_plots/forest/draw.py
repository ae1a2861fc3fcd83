"""Draw a forest plot: the marks, and the table around them."""

from typing import Any

import numpy as np

from sparsehomog._plots import canvas
from sparsehomog._plots.forest import marks
from sparsehomog._plots.forest.content import BAND, HEAD_RULE, Forest, Interval
from sparsehomog._plots.forest.text import axis_title, write_out

_PADDING = 8
# Hairlines pile up to this colour at most, so that the estimates show on them.
_PALE = "#80B8D8"


def _draw_band(ax: Any, forest: Forest) -> None:
    """Draw every informative study as a hairline, from the highest estimate down."""
    used = np.flatnonzero(forest.informative)
    value, low, high = forest.own.take(used)
    order = used[np.lexsort((-low, -high, -value))]
    rows, studies = np.linspace(0, BAND, len(order)), forest.own.take(order)
    alpha = np.clip(300 / max(len(order), 1), 0.04, 1)
    thin = {"linewidth": 0.4, "alpha": alpha, "rasterized": len(order) > 1000}
    marks.lines(ax, rows, studies, 0, color=_PALE, **thin)
    dots = {"linewidths": 0, "zorder": 3, "clip_on": False}
    x = np.clip(studies.value, *ax.get_xbound())
    on = x == studies.value
    ax.scatter(x[on], rows[on], 3, canvas.MAIN, rasterized=thin["rasterized"], **dots)
    marks.squares(ax, rows[~on], studies.value[~on], 3.5, canvas.MAIN)
    named = np.isin(order, forest.named)
    ax.scatter(x[named], rows[named], 12, canvas.ACCENT, **dots | {"zorder": 5})


def _draw_rows(ax: Any, forest: Forest, font: float) -> None:
    """Draw the studies that have a row. A square's area grows with the study's size."""
    used = forest.informative[forest.named]
    named, rows = forest.named[used], forest.rows[used]
    color = canvas.ACCENT if forest.ranked else canvas.MAIN
    studies = forest.own.take(named)
    marks.lines(ax, rows, studies, 0.5 * font, color=color, linewidth=0.9)
    sides = font * np.sqrt(
        0.12 + 0.78 * forest.weights[named] / (forest.weights.max() or 1)
    )
    marks.squares(ax, rows, studies.value, sides, color)
    if forest.shrunken is not None:
        hollow = {"facecolor": "white", "edgecolor": "black", "linewidths": 0.7}
        values = forest.shrunken.value[forest.named]
        ax.scatter(values, forest.rows, (0.45 * font) ** 2, zorder=5, **hollow)


def _draw_marks(ax: Any, forest: Forest, font: float) -> None:
    pooled, new = forest.pooled, forest.prediction
    if forest.ranked:
        _draw_band(ax, forest)
    _draw_rows(ax, forest, font)
    if (no_effect := forest.words.no_effect) is not None:
        marks.reference(ax, no_effect, HEAD_RULE, forest.bottom)
    if not np.isnan(pooled.value):
        dashed = {"linestyle": "--", "label": forest.pooled_name}
        marks.reference(ax, pooled.value, HEAD_RULE, forest.pooled_row, **dashed)
        marks.diamond(ax, forest.pooled_row, pooled, 0.5 * font)
    if new is not None:
        row, one = np.array([forest.pooled_row + 1]), Interval(*np.array([new]).T)
        marks.lines(ax, row, one, 0.8 * font, color=canvas.ink(), linewidth=0.25 * font)


def plot(forest: Forest, ax: Any) -> Any:
    """Draw the studies and the pooled value, between their counts and their figures."""
    canvas.pyplot()
    table = write_out(forest)
    if ax is None:
        width, height = table.natural_size()
    else:
        width, height = canvas.extent(ax)
        table = table.fitted(width, height)
    ax = canvas.axes(ax, ((width + _PADDING) / 72, (height + _PADDING) / 72))
    overall = [each for each in (forest.pooled, forest.prediction) if each is not None]
    marks.set_axis(ax, forest.own, overall, forest.words.axis == "log", forest.greatest)
    table.draw(ax, width)
    marks.follow_axis(ax, lambda: _draw_marks(ax, forest, table.font))
    font, gap = table.font, 0.4 * table.font
    ax.set_xlabel(axis_title(forest), fontsize=font, labelpad=gap, **canvas.LITERAL)
    ax.tick_params("x", labelsize=font, length=gap, pad=gap)
    ax.spines[["left", "top", "right"]].set_visible(False)
    ax.grid(False)
    return canvas.figure(ax)
