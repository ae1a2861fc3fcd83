"""The marks of a forest plot: intervals, squares, arrows and the diamond."""

from typing import Any, NamedTuple

import numpy as np

from sparsehomog._results.plots import canvas
from sparsehomog._typing import Array

# The share of the axis that an estimate keeps from its ends.
_MARGIN = 0.04
# How far past the estimates the axis may reach for the sake of intervals.
_REACH = 0.3


class Interval(NamedTuple):
    """An estimate and its limits: numbers, or an array of each."""

    value: Any
    low: Any
    high: Any

    def take(self, studies: Array) -> "Interval":
        """Return the intervals of some studies."""
        return Interval(*(each[studies] for each in self))


def _span(shown: Array, low: Array, high: Array) -> tuple[float, float]:
    """Return a range with all of `shown` and most limits. Any may be infinite."""
    shown, low, high = (each[np.isfinite(each)] for each in (shown, low, high))
    left = shown.min(initial=np.quantile(low, 0.2) if len(low) else np.inf)
    right = shown.max(initial=np.quantile(high, 0.8) if len(high) else -np.inf)
    span = (right - left) or 1.0
    left = max(left - _REACH * span, low.min(initial=left))
    right = min(right + _REACH * span, high.max(initial=right))
    return left - _MARGIN * span, right + _MARGIN * span


def set_axis(
    ax: Any, studies: Interval, overall: list[Interval], log: bool, greatest: float
) -> None:
    """Set the x axis, cutting intervals so long that they would flatten the rest."""
    from sparsehomog._results.plots import ticks

    shown = np.hstack([studies.value, *overall[0]])
    low = np.hstack([studies.low, *(each.low for each in overall)])
    high = np.hstack([studies.high, *(each.high for each in overall)])
    if log:
        with np.errstate(divide="ignore"):
            logs = map(np.log, (np.append(shown, [1 / 1.1, 1.1]), low, high))
            ax.set(xscale="log", xlim=np.exp(_span(*logs)))
    else:
        left, right = _span(shown, low, high)
        ax.set_xlim(left, min(right, greatest))
        ax.spines["bottom"].set_bounds(max(left, 0), min(right, greatest))
    ticks.plain(ax.xaxis)


def _arrows(ax: Any, rows: Array, cut: tuple[Array, Array], **style: Any) -> None:
    for edge, marker, beyond in zip(ax.get_xlim(), "<>", cut, strict=True):
        if len(at := rows[beyond]):
            ax.scatter([edge] * len(at), at, marker=marker, clip_on=False, **style)


def lines(ax: Any, rows: Array, each: Interval, size: float, **style: Any) -> None:
    """Draw intervals, with an arrowhead of this size where one leaves the axis."""
    left, right = ax.get_xlim()
    ax.hlines(rows, *np.clip([each.low, each.high], left, right), **style)
    if size:
        cut = each.low < left, each.high > right
        _arrows(ax, rows, cut, s=size**2, color=style["color"], linewidths=0)


def squares(ax: Any, rows: Array, values: Array, sides: Any, color: str) -> None:
    """Draw estimates. One that is 0 or inf on a log axis is an open arrowhead."""
    left, right = ax.get_xlim()
    areas = np.broadcast_to(np.square(sides), rows.shape)
    on = (left <= values) & (values <= right)
    style = {"marker": "s", "color": color, "linewidths": 0, "zorder": 3}
    ax.scatter(values[on], rows[on], areas[on], clip_on=False, **style)
    hollow = {"facecolor": "white", "edgecolor": color, "linewidths": 0.8, "zorder": 4}
    off = values < left, values > right
    _arrows(ax, rows, off, s=0.6 * areas.max(initial=0), **hollow)


def diamond(ax: Any, y: float, pooled: Interval, size: float) -> None:
    """Draw the pooled value and its interval. An unbounded one is a line."""
    left, right = ax.get_xlim()
    if left <= pooled.low and pooled.high <= right:
        x = [pooled.low, pooled.value, pooled.high, pooled.value]
        ax.fill(x, y + np.array([0, -0.4, 0, 0.4]), color="black", lw=0.6, zorder=3)
        return
    rows, one = np.array([y]), Interval(*np.array([pooled]).T)
    lines(ax, rows, one, size, color="black", linewidth=1.5)
    squares(ax, rows, one.value, 1.5 * size, "black")


def reference(ax: Any, x: float, top: float, bottom: float, style: str) -> None:
    """Draw a vertical line behind the studies, if it is on the axis."""
    if ax.get_xlim()[0] < x < ax.get_xlim()[1]:
        ax.plot([x, x], [top, bottom], style, color=canvas.GUIDE, lw=0.7, zorder=1)
