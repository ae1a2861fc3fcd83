"""The funnel plots of one arm and of two."""

import textwrap
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sparsehomog._plots import canvas
from sparsehomog._report import formats
from sparsehomog._report.formats import level
from sparsehomog._support.messages import label_text, plural, short_labels
from sparsehomog._support.types import Array, Wording

# Label points of a scatter plot, so that no label covers a point or another label. All
# lengths are in points, and a box is (left, bottom, right, top).


_FONT = 7.5
_DISTANCES = (7, 13, 21, 32, 46, 64, 88, 120)
_DIRECTIONS = 24
# The space kept around a point, which is more than its radius.
_CLEAR = 4.5
# What a flaw costs, as the distance that is worth going to avoid it.
_OVER_A_CURVE, _LEADER_OVER_A_POINT = 30, 15


def _offsets() -> Array:
    angles = np.linspace(0, 2 * np.pi, _DIRECTIONS, endpoint=False)
    directions = np.column_stack([np.cos(angles), np.sin(angles)]).round(9)
    return np.concatenate([distance * directions for distance in _DISTANCES])


def _covers(boxes: Array, points: Array, margin: float) -> Array:
    """Tell, for each box, whether one of the points is in it or near it."""
    low, high = boxes[:, None, :2] - margin, boxes[:, None, 2:] + margin
    return np.all((low < points) & (points < high), axis=2).any(axis=1)


def _thinned(points: Array) -> Array:
    """Keep one of the points that are drawn in the same spot."""
    return np.unique(points[np.isfinite(points).all(axis=1)].round(), axis=0)


def _along(start: Array, ends: Array, steps: int) -> Array:
    """Return points on the line to each end, of shape (ends, steps, 2)."""
    shares = np.linspace(0, 1, steps + 1)[1:, None]
    return start + shares * (ends - start)[:, None]


class _Occupied:
    """What is on the axes so far: points, curves, labels and their leader lines."""

    def __init__(self, ax: Any, points: Array) -> None:
        canvas.finish(ax).draw_without_rendering()
        self._ax, self._unit = ax, 72 / ax.figure.dpi
        self._frame = ax.get_window_extent().extents * self._unit
        self._points = _thinned(self.place(points))
        paths = [
            line.get_transform().transform_path(line.get_path()) for line in ax.lines
        ]
        # A straight line has vertices only at its ends.
        curves = [
            path.interpolated(max(200 // len(path), 1)).vertices for path in paths
        ]
        self._curves = _thinned(np.concatenate(curves) * self._unit)
        self._leaders, self._labels = np.empty((0, 2)), np.empty((0, 4))

    def place(self, data: Array) -> Array:
        """Return where data are on the page."""
        return self._ax.transData.transform(data) * self._unit

    def _free(self, boxes: Array) -> Array:
        low, high = boxes[:, :2], boxes[:, 2:]
        inside = (low >= self._frame[:2] + 2) & (high <= self._frame[2:])
        others = self._labels + np.array([-2, -2, 2, 2])
        meets = (low[:, None] < others[:, 2:]) & (others[:, :2] < high[:, None])
        return (
            inside.all(axis=1)
            & ~np.any(meets.all(axis=2), axis=1)
            & ~_covers(boxes, self._points, _CLEAR)
            & ~_covers(boxes, self._leaders, 1)
        )

    def _cost(self, point: Array, offset: Array, box: Array) -> float:
        leader = _along(point, (point + offset)[None], 40)[0]
        if _covers(self._labels, leader, 1).any():
            return np.inf
        others = self._points[np.hypot(*(self._points - point).T) > _CLEAR]
        return float(
            np.hypot(*offset)
            + _OVER_A_CURVE * _covers(box[None], self._curves, 1)[0]
            + _LEADER_OVER_A_POINT * _covers(np.tile(leader, 2), others, 3).any()
        )

    def reserve(self, point: Array, size: Array) -> Array | None:
        """Take the best free spot for a label. Return its offset, if there is one."""
        offsets = _offsets()
        # A label lies on the far side of the end of its leader.
        corners = point + offsets + size * (np.sign(offsets) - 1) / 2
        boxes = np.hstack([corners, corners + size])
        best, least = None, np.inf
        for i in np.flatnonzero(self._free(boxes)):
            if np.hypot(*offsets[i]) >= least:
                break
            if (cost := self._cost(point, offsets[i], boxes[i])) < least - 0.01:
                best, least = i, cost
        if best is None:
            return None
        leader = _along(point, (point + offsets[best])[None], 40)[0]
        self._leaders = np.vstack([self._leaders, leader])
        self._labels = np.vstack([self._labels, boxes[best]])
        return offsets[best]


def label_points(ax: Any, points: Array, chosen: Array, labels: list[str]) -> None:
    """Label the chosen points in turn, leaving out any for which no spot is free."""
    page = _Occupied(ax, points)
    for point, label in zip(points[chosen], labels, strict=True):
        size = np.array([canvas.text_width(label, _FONT) + 2, 1.2 * _FONT])
        if (offset := page.reserve(page.place(point), size)) is None:
            continue
        across, up = np.sign(offset).astype(int)
        leader = {"arrowstyle": "-", "color": canvas.GUIDE, "linewidth": 0.5}
        ends = {"relpos": ((1 - across) / 2, (1 - up) / 2), "shrinkA": 1, "shrinkB": 3}
        ax.annotate(
            label,
            tuple(point),
            tuple(offset),
            textcoords="offset points",
            ha=("center", "left", "right")[across],
            va=("center", "bottom", "top")[up],
            fontsize=_FONT,
            arrowprops=leader | ends | {"patchA": None},
            annotation_clip=True,
            zorder=5,
            in_layout=False,
            **canvas.LITERAL,
        )


# How many times longer an axis may get to show limits whole.
_MOST_STRETCH = 2.5
# In log units from the pooled ratio: where the axis of a two-arm funnel stops at most.
_FURTHEST = 20


class Funnel(NamedTuple):
    """What a funnel plot shows, on the scale of the plot, which ends at `most`.

    Each study has a size, a value, its smaller tail and a `distance` that ranks ties.
    `inner` and `outer` are the two limits at each size of `grid`. `limits_of` says what
    they allow for, and `counted` that sizes are whole numbers. Without an `outer_alpha`
    the outer limits are for all studies at once. If the curves are not each study's own
    limits, `drawn_at` says what they assume.
    """

    labels: pd.Index
    size_name: str
    value_name: str
    alpha: float
    outer_alpha: float | None
    sizes: Array
    values: Array
    tails: Array
    distance: Array
    grid: Array
    inner: Array
    outer: Array
    centre: float
    centre_name: str
    limits_of: str
    drawn_at: str
    most: float
    counted: bool


def _draw_limits(
    ax: Any, sizes: Array, limits: Array, most: float, **line: Any
) -> None:
    low, high = np.where((limits > 0) & (limits < most), limits, np.nan)
    label = line.pop("label")
    ax.plot(sizes, high, color=canvas.GUIDE, linewidth=0.8, label=label, **line)
    ax.plot(sizes, low, color=canvas.GUIDE, linewidth=0.8, **line)


def _view(funnel: Funnel) -> tuple[float, float]:
    """Return a range with the studies, and with all limits unless that flattens them.

    Failing that, it has the inner limits, or else those of a study of the median size.
    """
    values, most = funnel.values, funnel.most
    typical = funnel.outer[:, np.searchsorted(funnel.grid, np.median(funnel.sizes))]
    least = np.clip(np.append(values, typical), 0, most)
    for limits in (funnel.outer, funnel.inner, least):
        shown = np.clip(np.append(least, limits), 0, most)
        if np.ptp(shown) <= _MOST_STRETCH * np.ptp(least):
            break
    span = np.ptp(shown)
    return shown.min() - 0.05 * span, min(shown.max() + 0.1 * span, most)


def _remarks(funnel: Funnel, bottom: float, top: float) -> list[str]:
    drawn = np.append(funnel.inner, funnel.outer)
    drawn = drawn[(drawn > 0) & (drawn < funnel.most)]
    remarks = []
    if funnel.drawn_at:
        remarks.append(f"The lines are drawn at {funnel.drawn_at}.")
        remarks.append("Each study is marked by its own limits.")
    if np.any((drawn < bottom) | (drawn > top)):
        remarks.append("The limits of the smallest studies go beyond the axis.")
    return remarks


def _to_label(funnel: Funnel, most: int) -> Array:
    """Return the flagged studies to label, the most extreme first."""
    tails, alpha = funnel.tails, funnel.alpha
    count = int(np.sum(tails < alpha / 2))
    # Among many studies, some pass the inner limits by chance.
    if count > most:
        outer = funnel.outer_alpha or alpha / len(tails)
        count = min(int(np.sum(tails < outer / 2)) or count, most)
    return np.lexsort((-funnel.distance, np.maximum(tails, 1e-14)))[:count]


def _draw_studies(ax: Any, funnel: Funnel) -> None:
    """Mark the studies by the limits that they are outside of."""
    flagged, percent = funnel.tails < funnel.alpha / 2, level(funnel.alpha)
    diamond: dict[str, Any] = {"color": canvas.ACCENT, "marker": "D"}
    groups = [
        (~flagged, f"within the {percent}", {"color": canvas.MAIN, "alpha": 0.7}),
        (flagged, f"outside the {percent}", diamond),
    ]
    if funnel.outer_alpha:
        far = funnel.tails < funnel.outer_alpha / 2
        hollow = diamond | {"facecolors": "white", "linewidths": 0.9}
        groups[1:] = [
            (flagged & ~far, "between the", hollow),
            (far, f"outside the {level(funnel.outer_alpha)}", diamond),
        ]
    dots = {"s": 16 if len(flagged) <= 100 else 9, "linewidths": 0, "zorder": 3}
    for chosen, where, style in groups:
        label = f"{where} limits ({chosen.sum():,})"
        x, y = funnel.sizes[chosen], funnel.values[chosen]
        canvas.clip_loosely(ax, ax.scatter(x, y, label=label, **dots | style))


def plot(funnel: Funnel, max_labels: int, ax: Any) -> Any:
    """Draw estimates against sizes, inside their limits."""
    ax = canvas.axes(ax)
    from sparsehomog._plots import ticks

    sizes, values, grid, most = funnel.sizes, funnel.values, funnel.grid, funnel.most
    inner, outer, k = funnel.inner, funnel.outer, len(sizes)
    percent = level(funnel.alpha)
    _draw_studies(ax, funnel)
    name = f"{percent} {funnel.limits_of}limits"
    _draw_limits(ax, grid, inner, most, linestyle="-", label=name)
    name = f"limits for all {k:,} at once"
    if funnel.outer_alpha:
        name = f"{level(funnel.outer_alpha)} limits"
    _draw_limits(ax, grid, outer, most, linestyle=":", label=name)
    ax.fill_between(grid, *np.clip(inner, 0, most), color="0.5", alpha=0.12, lw=0)
    middle = np.full(len(grid), funnel.centre)
    name = f"{funnel.centre_name}: {formats.amount(middle[0], 3)}"
    ax.plot(grid, middle, color=canvas.ink(), linewidth=0.9, linestyle="--", label=name)

    ends = min(grid[0], 0.95 * sizes.min()), grid[-1]
    ax.set(xscale="log", xlim=ends, ylim=_view(funnel))
    ax.set_xlabel(f"{funnel.size_name} (log scale)")
    ax.set_ylabel(funnel.value_name)
    ticks.plain(ax.xaxis, whole=funnel.counted)
    ticks.plain(ax.yaxis)
    canvas.legend_below(ax, _remarks(funnel, *ax.get_ylim()))
    if len(worst := _to_label(funnel, max_labels)):
        points = np.column_stack([sizes, values])
        label_points(ax, points, worst, short_labels(funnel.labels, worst))
    return canvas.finish(ax)


class Triangle(NamedTuple):
    """What the funnel plot of two arms shows.

    The studies at the positions `used` have log ratios that are `steps` from the pooled
    one, with standard `errors`. The limits are `critical` standard errors from it.
    """

    labels: pd.Index
    words: Wording
    arms: tuple[str, str] | None
    alpha: float
    critical: float
    pooled: float
    used: Array
    steps: Array
    errors: Array


def plot_triangle(shown: Triangle, max_labels: int, ax: Any) -> Any:
    """Draw ratios against their standard errors, inside pseudo-confidence limits."""
    ax = canvas.axes(ax)
    from sparsehomog._plots import ticks

    words, percent, critical = shown.words, level(shown.alpha), shown.critical
    near = np.maximum(np.abs(shown.steps), shown.errors) < _FURTHEST
    steps, errors = shown.steps[near], shown.errors[near]
    points = np.column_stack([shown.pooled * np.exp(steps), errors])
    z = np.abs(steps) / errors
    dots = {"s": 16 if len(z) <= 100 else 9, "linewidths": 0, "zorder": 3}
    for chosen, where, style in (
        (z <= critical, "within", {"color": canvas.MAIN, "alpha": 0.7}),
        (z > critical, "outside", {"color": canvas.ACCENT, "marker": "D"}),
    ):
        label = f"{where} the limits ({chosen.sum():,})"
        ax.scatter(*points[chosen].T, label=label, **dots | style)

    depth = 1.08 * (errors.max(initial=0) or 1)
    x = shown.pooled * np.exp(critical * depth * np.array([-1, 0, 1]))
    y, name = [depth, 0, depth], f"{percent} pseudo-confidence limits"
    ax.plot(x, y, color=canvas.GUIDE, linewidth=0.8, label=name)
    ax.fill(x, y, color="0.5", alpha=0.12, lw=0)
    name = f"pooled: {formats.amount(shown.pooled, 3)}"
    ax.axvline(shown.pooled, color=canvas.ink(), lw=0.9, ls="--", label=name)
    ax.axvline(words.no_effect, color=canvas.GUIDE, lw=0.7, ls=":")
    # The axis is symmetric, so that an asymmetry is that of the studies.
    reach = 1.08 * np.abs(steps).max(initial=critical * depth)
    ax.set(xscale="log", xlim=shown.pooled * np.exp([-reach, reach]), ylim=(depth, 0))
    arms = " over ".join(map(label_text, shown.arms or ()))
    title = f"{words.parameter.capitalize()}, {arms} (one-step estimate, log scale)"
    ax.set_xlabel(textwrap.fill(title, 80), **canvas.LITERAL)
    ax.set_ylabel(f"Standard error of the {words.theta}")
    ticks.plain(ax.xaxis)
    ticks.plain(ax.yaxis)
    remarks = []
    for count, why in (
        (len(shown.labels) - len(near), f"with {words.uninformative}"),
        (int(np.sum(~near)), "beyond the axes"),
    ):
        if count:
            remarks.append(f"Not shown: {plural(count, 'study', 'studies')} {why}.")
    canvas.legend_below(ax, remarks)
    if len(worst := np.argsort(-z)[: min(max_labels, np.sum(z > critical))]):
        labels = short_labels(shown.labels, shown.used[near][worst])
        label_points(ax, points, worst, labels)
    return canvas.finish(ax)
