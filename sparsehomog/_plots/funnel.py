"""The funnel plot."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sparsehomog._plots import canvas, wording
from sparsehomog._plots.annotations import label_points
from sparsehomog._report import formats
from sparsehomog._report.formats import level
from sparsehomog._support.labels import short_labels
from sparsehomog._support.types import Array
from sparsehomog._support.words import Words


class Funnel(NamedTuple):
    """What a funnel plot shows, on the scale of the plot, which ends at `most`.

    Each study has a size, a value, its smaller tail and a `distance` that ranks ties.
    `inner` and `outer` are the two limits at each size of `grid`. `limits_of` says what
    they allow for, and `counted` that sizes are whole numbers. Without an `outer_alpha`
    the outer limits are for all studies at once.
    """

    labels: pd.Index
    words: Words
    alpha: float
    outer_alpha: float | None
    scale: float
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
    most: float
    counted: bool


def _draw_limits(
    ax: Any, sizes: Array, limits: Array, most: float, **line: Any
) -> None:
    low, high = np.where((limits > 0) & (limits < most), limits, np.nan)
    label = line.pop("label")
    ax.plot(sizes, high, color=canvas.GUIDE, linewidth=0.8, label=label, **line)
    ax.plot(sizes, low, color=canvas.GUIDE, linewidth=0.8, **line)


def _view(values: Array, typical: Array, most: float) -> tuple[float, float]:
    """Return a range with the studies, and the limits of one of the median size.

    Those of tiny studies would flatten everything else.
    """
    low, high = max(min(values.min(), typical[0]), 0), max(values.max(), typical[1])
    span = min(high, most) - low
    return low - 0.05 * span, min(high + 0.15 * span, most)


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

    typical = outer[:, np.searchsorted(grid, np.median(sizes))]
    ends = min(grid[0], 0.95 * sizes.min()), grid[-1]
    ax.set(xscale="log", xlim=ends, ylim=_view(values, typical, most))
    ax.set_xlabel(f"{funnel.words.size} (log scale)")
    ax.set_ylabel(wording.quantity(funnel.words, funnel.scale))
    ticks.plain(ax.xaxis, whole=funnel.counted)
    ticks.plain(ax.yaxis)
    canvas.legend_below(ax)
    if len(worst := _to_label(funnel, max_labels)):
        points = np.column_stack([sizes, values])
        label_points(ax, points, worst, short_labels(funnel.labels, worst))
    return canvas.finish(ax)
