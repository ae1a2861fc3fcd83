"""The plot of a power curve."""

from typing import Any, NamedTuple

from sparsehomog._plots import canvas
from sparsehomog._support.types import Array


class Curve(NamedTuple):
    """Simulated power and its standard error at each `x`, beside a formula's curve."""

    title: str
    label: str
    xlabel: str
    alpha: float
    x: Array
    power: Array
    se: Array
    formula: tuple[Array, Array] | None = None


def plot(curve: Curve, ax: Any) -> Any:
    """Draw power against the spread between studies."""
    ax, alpha = canvas.axes(ax), curve.alpha
    if curve.formula:
        ax.plot(*curve.formula, color="black", lw=1.2, label="asymptotic formula")
    dots = {"fmt": "o", "ms": 4, "color": canvas.MAIN}
    ax.errorbar(curve.x, curve.power, 2 * curve.se, label=curve.label, **dots)
    ax.axhline(alpha, color=canvas.GUIDE, lw=0.9, ls=":", label=f"level {alpha:g}")
    ax.set(ylim=(0, 1.03), xlabel=curve.xlabel, ylabel="Power", title=curve.title)
    ax.locator_params(axis="x", nbins=6)
    canvas.legend_below(ax)
    return canvas.figure(ax)
