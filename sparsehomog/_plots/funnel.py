"""The funnel plot."""

from collections.abc import Callable
from typing import Any

import numpy as np

from sparsehomog._families.family import Family
from sparsehomog._followup.funnel_limits import Spread
from sparsehomog._followup.sample import Sample
from sparsehomog._plots import canvas, wording
from sparsehomog._plots.annotations import label_points
from sparsehomog._report import formats
from sparsehomog._report.formats import level
from sparsehomog._support.labels import short_labels
from sparsehomog._support.types import Array

_GRID, _MOST_OWN_SIZES = 400, 500
# How many events past the last count inside a limit is drawn.
_BEYOND = 0.2


def _counted(family: Family) -> bool:
    """Tell whether sizes are whole numbers."""
    return bool(family.urn and not family.urn.replace)


def _grid(family: Family) -> Family:
    """Return studies of all sizes, with the data's own so that none is misplaced."""
    own = np.unique(family.size)
    margin = max((own[-1] / own[0]) ** 0.04, 1.1)
    sizes = np.geomspace(own[0] / margin, own[-1] * margin, _GRID)
    if _counted(family):
        sizes = np.maximum(np.floor(sizes), 1)
        sizes[-1] = np.ceil(own[-1] * margin)
    # A family of one arm is made from its sizes alone.
    of_sizes: Callable[..., Family] = type(family)
    return of_sizes(np.union1d(sizes, own[:_MOST_OWN_SIZES]))


def _limits(family: Family, spread: Spread, alpha: float) -> Array:
    """Return the limits that each tail passes with probability at most alpha / 2.

    They run just past the last count inside, so that no study lies on one and a flagged
    study has most of the gap. Where no count is outside, they are past all values.
    """
    low, high = (spread.quantiles(family, p) for p in (alpha / 2, 1 - alpha / 2))
    return np.array([low - _BEYOND, high + _BEYOND]) / family.size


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


def _to_label(sample: Sample, tails: Array, alpha: float, most: int) -> Array:
    """Return the flagged studies to label, the most extreme first."""
    count = int(np.sum(tails < alpha / 2))
    # Among many studies, some pass the inner limits by chance.
    if count > most:
        count = min(int(np.sum(tails < alpha / len(tails) / 2)) or count, most)
    distance = (sample.count - sample.expected) ** 2 / sample.family.size
    return np.lexsort((-distance, np.maximum(tails, 1e-14)))[:count]


def plot(
    sample: Sample,
    spread: Spread | None,
    alpha: float,
    scale: float,
    max_labels: int,
    ax: Any,
) -> Any:
    """Draw estimates against sizes, inside the limits of one value or of a `spread`."""
    ax = canvas.axes(ax)
    from sparsehomog._plots import ticks

    family, k = sample.family, len(sample.count)
    centre, kind = (
        ("pooled", "") if spread is None else ("median study", "random-effects ")
    )
    spread = spread or Spread(family.link(sample.pooled))
    grid, most = _grid(family), scale * family.inverse(np.inf)
    inner, outer = (scale * _limits(grid, spread, each) for each in (alpha, alpha / k))
    values, percent = scale * family.estimates(sample.count), level(alpha)
    tails = spread.tails(family, sample.count)
    flagged = tails < alpha / 2

    dots = {"s": 16 if k <= 100 else 9, "linewidths": 0, "zorder": 3}
    for chosen, where, style in (
        (~flagged, "within", {"color": canvas.MAIN, "alpha": 0.7}),
        (flagged, "outside", {"color": canvas.ACCENT, "marker": "D"}),
    ):
        label = f"{where} the {percent} limits ({chosen.sum():,})"
        x, y = family.size[chosen], values[chosen]
        canvas.clip_loosely(ax, ax.scatter(x, y, label=label, **dots, **style))
    name = f"{percent} {kind}limits"
    _draw_limits(ax, grid.size, inner, most, linestyle="-", label=name)
    name = f"limits for all {k:,} at once"
    _draw_limits(ax, grid.size, outer, most, linestyle=":", label=name)
    ax.fill_between(grid.size, *np.clip(inner, 0, most), color="0.5", alpha=0.12, lw=0)
    middle = np.full(len(grid), scale * family.inverse(spread.mean))
    name = f"{centre}: {formats.amount(middle[0], 3)}"
    ax.plot(
        grid.size, middle, color=canvas.ink(), linewidth=0.9, linestyle="--", label=name
    )

    typical = outer[:, np.searchsorted(grid.size, np.median(family.size))]
    sizes = min(grid.size[0], 0.95 * family.size.min()), grid.size[-1]
    ax.set(xscale="log", xlim=sizes, ylim=_view(values, typical, most))
    ax.set_xlabel(f"{wording.size_head(sample)} (log scale)")
    ax.set_ylabel(wording.quantity(sample, scale))
    ticks.plain(ax.xaxis, whole=_counted(family))
    ticks.plain(ax.yaxis)
    canvas.legend_below(ax)
    if len(worst := _to_label(sample, tails, alpha, max_labels)):
        points = np.column_stack([family.size, values])
        label_points(ax, points, worst, short_labels(sample.labels, worst))
    return canvas.figure(ax)
