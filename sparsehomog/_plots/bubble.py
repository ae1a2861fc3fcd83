"""The bubble plot: studies against a moderator, with the fitted median and its band."""

import textwrap
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sparsehomog._plots import canvas
from sparsehomog._report import formats
from sparsehomog._report.formats import level
from sparsehomog._support.messages import label_text, plural, short_labels
from sparsehomog._support.types import Array, Wording

# In square points: the least bubble, the largest, and all together at most.
_LEAST_AREA, _MOST_AREA, _ALL_AREAS = 9, 600, 9000
# The share of the axis that is left free at each end.
_MARGIN = 0.09
# How many times longer the axis may get to show the band whole.
_MOST_STRETCH = 6


class Bubbles(NamedTuple):
    """What a bubble plot shows, on the scale of the plot, which ends at `greatest`.

    Each informative study has an `x`, a value and a weight. `curve` has three rows, the
    fitted value and its limits, at each x of `grid`. A factor's x counts its `levels`.
    The other moderators are `held` at some values. `caption` reports the slope.
    """

    name: str
    words: Wording
    arms: tuple[str, str] | None
    alpha: float
    scale: float
    x: Array
    values: Array
    weights: Array
    greatest: float
    uninformative: int
    grid: Array
    curve: Array
    levels: pd.Index | None
    held: dict[str, Any]
    caption: str = ""


def _view(shown: Bubbles) -> tuple[float, float]:
    """Return a range with the studies and the curve, and the band if that is near."""
    log = shown.words.axis == "log"
    with np.errstate(divide="ignore"):
        core, band = (
            np.log(each) if log else each
            for each in (np.append(shown.values, shown.curve[0]), shown.curve[1:])
        )
    core = core[np.isfinite(core)]
    span = np.ptp(core) or 3 * (1 if log else core.max())
    if not np.ptp(np.append(core, band)) <= _MOST_STRETCH * span:
        band = np.clip(band, core.min() - span / 3, core.max() + span / 3)
    low, high = min(core.min(), band.min()), max(core.max(), band.max())
    ends = np.array([low, high]) + _MARGIN * (high - low) * np.array([-1, 1])
    # A fitted line can run beyond what a float holds.
    return tuple(np.exp(ends.clip(-100, 100)) if log else ends)


def _places(shown: Bubbles) -> Array:
    """Return each study's x. Those of one level stand side by side, left of its fit."""
    if shown.levels is None:
        return shown.x
    alike = pd.Series(shown.x).groupby(shown.x)
    share = (alike.cumcount() + 0.5) / alike.transform("size")
    return shown.x + 0.5 * share.to_numpy() - 0.35


def _draw_studies(ax: Any, shown: Bubbles) -> None:
    x, values, weights = _places(shown), shown.values, shown.weights
    unit = min(_MOST_AREA / (weights.max() or 1), _ALL_AREAS / (weights.sum() or 1))
    areas = np.maximum(unit * weights, _LEAST_AREA)
    low, high = values == 0, values == shown.greatest
    if shown.words.axis == "log":
        # A log axis has no place for them, so they stand just inside its ends.
        ends = np.exp(np.interp([0.04, 0.96], [0, 1], np.log(ax.get_ylim())))
        values = np.select([low, high], ends, values)
    solid = {"color": canvas.MAIN, "alpha": 0.45, "edgecolors": "white"}
    hollow = {"facecolors": "none", "edgecolors": canvas.MAIN}
    bottom, top = shown.words.own_extremes
    for chosen, label, style in (
        (~low & ~high, "study, sized by weight", solid),
        (low, bottom, hollow | {"marker": "v"}),
        (high, top, hollow | {"marker": "^"}),
    ):
        if chosen.any():
            size = np.maximum(areas[chosen], 0 if style is solid else 2 * _LEAST_AREA)
            dots = ax.scatter(
                x[chosen], values[chosen], size, lw=0.7, zorder=3, **style
            )
            canvas.clip_loosely(ax, dots)
            ax.scatter([], [], 40, lw=0.7, label=label, **style)


def _draw_fit(ax: Any, shown: Bubbles) -> None:
    bottom, top = ax.get_ylim()
    # A value of 0 or inf is drawn off the axis.
    far = bottom / 2 if bottom > 0 else 0, 2 * top
    (value, low, high), ink = np.clip(shown.curve, *far), canvas.ink()
    interval = f"{level(shown.alpha)} interval"
    if shown.levels is None:
        ax.plot(shown.grid, value, color=ink, lw=1.3, zorder=4, label="median study")
        ax.locator_params(axis="x", integer=bool(np.all(shown.x % 1 == 0)))
        grey = {"color": "0.5", "alpha": 0.18, "lw": 0}
        ax.fill_between(shown.grid, low, high, label=interval, **grey)
        return
    x = shown.grid + 0.3
    ax.plot(x, value, "D", color=ink, ms=5, zorder=4, label="median study")
    ax.vlines(x, low, high, color=ink, lw=1.1, label=interval)
    labels = [
        textwrap.fill(text, 70 // len(x) + 4) for text in short_labels(shown.levels)
    ]
    ax.set_xticks(shown.grid, labels, **canvas.LITERAL)
    ax.set_xlim(-0.55, len(x) - 0.45)


def _remarks(shown: Bubbles, bottom: float, top: float) -> list[str]:
    held = [
        f"{label_text(name)} = "
        + (f"{value:.6g}" if isinstance(value, float) else label_text(value))
        for name, value in shown.held.items()
    ]
    remarks = [f"The fit is at {', '.join(held)}."] * bool(held)
    if np.any((shown.curve < bottom) | (shown.curve > top)):
        remarks.append(f"The {level(shown.alpha)} interval goes beyond the axis.")
    if shown.uninformative:
        studies = plural(shown.uninformative, "study", "studies")
        remarks.append(f"Not shown: {studies} with {shown.words.uninformative}.")
    return [shown.caption, " ".join(remarks)]


def plot(shown: Bubbles, ax: Any) -> Any:
    """Draw the studies' own estimates against a moderator, with the fit."""
    ax = canvas.axes(ax)
    from sparsehomog._plots import ticks

    ax.set(yscale=shown.words.axis, ylim=_view(shown))
    ax.ticklabel_format(axis="x", useOffset=False)
    if shown.words.no_effect is not None:
        ax.axhline(shown.words.no_effect, color=canvas.GUIDE, lw=0.7, ls=":")
    _draw_studies(ax, shown)
    _draw_fit(ax, shown)
    arms = " over ".join(map(label_text, shown.arms or ()))
    title = formats.quantity(shown.words, shown.scale)
    title += " (log scale)" * (shown.words.axis == "log")
    ax.set_ylabel("\n".join([title, *textwrap.wrap(arms, 45)]), **canvas.LITERAL)
    ax.set_xlabel(label_text(shown.name), **canvas.LITERAL)
    ticks.plain(ax.yaxis)
    canvas.legend_below(ax, _remarks(shown, *ax.get_ylim()))
    return canvas.finish(ax)
