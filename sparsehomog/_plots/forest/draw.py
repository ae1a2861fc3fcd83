"""Draw a forest plot: the marks, and the table around them."""

from typing import Any

import numpy as np

from sparsehomog._plots import canvas
from sparsehomog._plots.forest import marks
from sparsehomog._plots.forest.content import HEAD_RULE, Forest, Interval, Overall
from sparsehomog._plots.forest.text import axis_title, write_out
from sparsehomog._support.types import Array

_PADDING = 8
# In rows: how far below a study its shrunken estimate is.
_BELOW = 0.36
# Hairlines pile up to this colour at most, so that the estimates show on them.
_PALE = "#80B8D8"


def _draw_band(ax: Any, forest: Forest, rows: Array, order: Array) -> None:
    """Draw studies as hairlines."""
    studies = forest.own.take(order)
    alpha = np.clip(300 / len(forest.informative), 0.04, 1)
    thin = {"linewidth": 0.4, "alpha": alpha, "rasterized": len(order) > 1000}
    marks.lines(ax, rows, studies, 0, color=_PALE, **thin)
    dots = {"linewidths": 0, "zorder": 3, "clip_on": False}
    x = np.clip(studies.value, *ax.get_xbound())
    on = x == studies.value
    ax.scatter(x[on], rows[on], 3, canvas.MAIN, rasterized=thin["rasterized"], **dots)
    marks.squares(ax, rows[~on], studies.value[~on], 3.5, canvas.MAIN)
    named = np.isin(order, forest.page.named)
    ax.scatter(x[named], rows[named], 12, canvas.ACCENT, **dots | {"zorder": 5})


def _draw_rows(ax: Any, forest: Forest, font: float) -> None:
    """Draw the studies that have a row. A square's area grows with its weight."""
    named, rows = np.array(forest.page.named, int), np.array(forest.page.rows)
    used, (*_, weights) = forest.informative[named], forest.weights.values()
    color = canvas.ACCENT if forest.banded else canvas.MAIN
    studies = forest.own.take(named[used])
    marks.lines(ax, rows[used], studies, 0.5 * font, color=color, linewidth=0.9)
    sides = font * np.sqrt(0.12 + 0.78 * weights[named[used]] / (weights.max() or 1))
    marks.squares(ax, rows[used], studies.value, sides, color)
    if forest.shrunken is not None:
        shrunken, ink = forest.shrunken.take(named), canvas.ink()
        marks.lines(ax, rows + _BELOW, shrunken, 0, color=ink, linewidth=0.4)
        hollow = {"facecolor": "white", "edgecolor": ink, "linewidths": 0.7}
        ax.scatter(
            shrunken.value, rows + _BELOW, (0.45 * font) ** 2, zorder=5, **hollow
        )


def _draw_overall(ax: Any, y: float, line: Overall, font: float) -> None:
    if line.bar:
        row, one = np.array([y]), Interval(*np.array([line.interval]).T)
        marks.lines(ax, row, one, 0.8 * font, color=canvas.ink(), linewidth=0.25 * font)
    elif not np.isnan(line.interval.value):
        marks.diamond(ax, y, line.interval, 0.5 * font)


def _draw_marks(ax: Any, forest: Forest, font: float) -> None:
    page = forest.page
    for rows, order in page.bands:
        _draw_band(ax, forest, rows, order)
    _draw_rows(ax, forest, font)
    if (no_effect := forest.words.no_effect) is not None:
        marks.reference(ax, no_effect, HEAD_RULE, page.y)
    # A dashed line runs up from the last diamond on all studies.
    diamonds = [
        (y, line) for y, line, _ in page.overall if y > page.rule and not line.bar
    ]
    for y, line in diamonds[-1:]:
        dashed = {"linestyle": "--", "label": line.name}
        marks.reference(ax, line.interval.value, HEAD_RULE, y, **dashed)
    for y, line, _ in page.overall:
        _draw_overall(ax, y, line, font)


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
    overall = [line.interval for _, line, _ in forest.page.overall]
    marks.set_axis(ax, forest.own, overall, forest.words.axis == "log", forest.greatest)
    table.draw(ax, width)
    marks.follow_axis(ax, lambda: _draw_marks(ax, forest, table.font))
    font, gap = table.font, 0.4 * table.font
    ax.set_xlabel(axis_title(forest), fontsize=font, labelpad=gap, **canvas.LITERAL)
    ax.tick_params("x", labelsize=font, length=gap, pad=gap)
    ax.spines[["left", "top", "right"]].set_visible(False)
    ax.grid(False)
    return canvas.finish(ax)
