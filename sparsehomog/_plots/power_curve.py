"""The plot of power curves."""

from typing import Any

import numpy as np

from sparsehomog._input.layouts.designs import Design
from sparsehomog._plots import canvas
from sparsehomog._power.curve import simulated_curve
from sparsehomog._power.formula import asymptotic_power
from sparsehomog._pvalues.options import Options
from sparsehomog._statistics.power_functions import Scenario
from sparsehomog._support.checks import check_fraction, check_whole, generator
from sparsehomog._support.types import Seed


def plot(
    design: Design,
    options: Options,
    alpha: float,
    k_mc: int,
    rng: Seed,
    progress: bool,
    ax: Any,
) -> Any:
    """Draw power against the spread of the rates, as far as the power rises."""
    alpha, k_mc = check_fraction(alpha, "alpha"), check_whole(k_mc, "k_mc", 1)
    scenario, rng = Scenario(design.props, design.nobs), generator(rng)
    spread = np.sqrt(scenario.distance / scenario.subjects).item()
    if not spread:
        raise ValueError(
            "The proportions are all equal, so there is no curve to draw. Pass as "
            "props the unequal rates you want to detect."
        )
    if ax is None:
        canvas.pyplot()  # Without matplotlib, fail before the wait.
    shares, power, se = simulated_curve(design, options, alpha, k_mc, rng, progress)
    ax = canvas.axes(ax)
    if options.method.power:
        fine = np.linspace(0, shares[-1], 61)
        curve = [
            asymptotic_power(
                Scenario(row, design.nobs), options.method, alpha, options.variance
            )
            for row in scenario.scaled(fine)
        ]
        ax.plot(fine * spread, curve, color="black", lw=1.2, label="asymptotic formula")
    label = "simulated"
    if options.pvalue_method != "asymptotic":
        label += ", conditional p-values"
    ax.errorbar(
        shares * spread, power, 2 * se, fmt="o", ms=4, color=canvas.MAIN, label=label
    )
    ax.axhline(alpha, color=canvas.GUIDE, lw=0.9, ls=":", label=f"level {alpha:g}")
    ax.set(ylim=(0, 1.03), ylabel="Power", title=options.method.title)
    ax.locator_params(axis="x", nbins=6)
    xlabel = "Standard deviation of the true rates, weighted by size"
    if shares[-1] < 1:
        xlabel += f"\n(cut where power nears 1; the full spread is {spread:.2g})"
    ax.set_xlabel(xlabel)
    canvas.legend_below(ax)
    return canvas.figure(ax)
