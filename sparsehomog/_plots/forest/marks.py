"""The marks of a forest plot: intervals, squares, arrows and the diamond."""

from collections.abc import Callable
from typing import Any

import numpy as np

from sparsehomog._plots import canvas
from sparsehomog._plots.forest.content import Interval
from sparsehomog._support.types import Array

# The share of the axis that an estimate keeps from its ends.
_MARGIN = 0.04
# How far past the estimates the axis reaches for a long interval, as a share of their
# range: for that of a study, and to show all of a prediction interval.
_REACH, _OVERALL_REACH = 0.3, 1.5


def _end(core: float, width: float, studies: Array, overall: Array) -> float:
    """Return how far right of `core` the axis goes, for the sake of upper limits."""
    end = studies.max(initial=core)
    if end > core + 2 * _REACH * width:
        end = core + _REACH * width
    return float(overall[overall < core + _OVERALL_REACH * width].max(initial=end))


def _span(*values: Array) -> tuple[float, float]:
    """Return a range with all estimates and most limits. Any may be infinite."""
    shown, low, high, overall = (each[np.isfinite(each)] for each in values)
    left = shown.min(initial=np.quantile(low, 0.2) if len(low) else np.inf)
    right = shown.max(initial=np.quantile(high, 0.8) if len(high) else -np.inf)
    width = (right - left) or 1.0
    left, right = -_end(-left, width, -low, -overall), _end(right, width, high, overall)
    margin = _MARGIN * ((right - left) or 1.0)
    return left - margin, right + margin


def set_axis(
    ax: Any, studies: Interval, overall: list[Interval], log: bool, greatest: float
) -> None:
    """Set the x axis, cutting intervals so long that they would flatten the rest."""
    from sparsehomog._plots import ticks

    shown = np.hstack(
        [studies.value, *(each.value for each in overall), *[1 / 1.1, 1.1] * log]
    )
    values = shown, studies.low, studies.high, np.hstack(overall)
    if log:
        with np.errstate(divide="ignore"):
            ax.set(xscale="log", xlim=np.exp(_span(*map(np.log, values))))
    else:
        left, right = _span(*values)
        ax.set_xlim(left, min(right, greatest))
    ticks.plain(ax.xaxis)


def follow_axis(ax: Any, draw: Callable[[], None]) -> None:
    """Draw marks now, and anew when the user sets the x axis, as it cuts intervals."""
    drawn: set[Any] = set()

    def redraw(_ax: Any) -> None:
        others = set(ax.get_children()) - drawn
        for artist in drawn.intersection(ax.get_children()):
            artist.remove()
        draw()
        drawn.clear()
        drawn.update(set(ax.get_children()) - others)

    redraw(ax)
    ax.callbacks.connect("xlim_changed", redraw)


def _arrows(ax: Any, rows: Array, cut: tuple[Array, Array], **style: Any) -> None:
    heads = "><" if ax.xaxis_inverted() else "<>"
    for edge, marker, beyond in zip(ax.get_xbound(), heads, cut, strict=True):
        if len(at := rows[beyond]):
            ax.scatter([edge] * len(at), at, marker=marker, clip_on=False, **style)


def lines(ax: Any, rows: Array, each: Interval, size: float, **style: Any) -> None:
    """Draw intervals, with an arrowhead of this size where one leaves the axis."""
    left, right = ax.get_xbound()
    ax.hlines(rows, *np.clip([each.low, each.high], left, right), **style)
    if size:
        cut = each.low < left, each.high > right
        _arrows(ax, rows, cut, s=size**2, color=style["color"], linewidths=0)


def squares(ax: Any, rows: Array, values: Array, sides: Any, color: str) -> None:
    """Draw estimates. One that is 0 or inf on a log axis is an open arrowhead."""
    left, right = ax.get_xbound()
    areas = np.broadcast_to(np.square(sides), rows.shape)
    on = (left <= values) & (values <= right)
    style = {"marker": "s", "color": color, "linewidths": 0, "zorder": 3}
    ax.scatter(values[on], rows[on], areas[on], clip_on=False, **style)
    hollow = {"facecolor": "white", "edgecolor": color, "linewidths": 0.8, "zorder": 4}
    off = (values == 0) & (values < left), values == np.inf
    _arrows(ax, rows, off, s=0.6 * areas.max(initial=0), **hollow)


def diamond(ax: Any, y: float, pooled: Interval, size: float) -> None:
    """Draw the pooled value and its interval. An unbounded one is a line."""
    left, right = ax.get_xbound()
    if left <= pooled.low and pooled.high <= right:
        x = [pooled.low, pooled.value, pooled.high, pooled.value]
        ax.fill(
            x, y + np.array([0, -0.4, 0, 0.4]), color=canvas.ink(), lw=0.6, zorder=3
        )
        return
    rows, one = np.array([y]), Interval(*np.array([pooled]).T)
    lines(ax, rows, one, size, color=canvas.ink(), linewidth=1.5)
    squares(ax, rows, one.value, 1.5 * size, canvas.ink())


def reference(ax: Any, x: float, top: float, bottom: float, **style: Any) -> None:
    """Draw a vertical line behind the studies, if it is on the axis."""
    if ax.get_xbound()[0] < x < ax.get_xbound()[1]:
        ax.plot([x, x], [top, bottom], color=canvas.GUIDE, lw=0.7, zorder=1, **style)
