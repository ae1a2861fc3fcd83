"""The plot of power curves."""

from dataclasses import replace
from typing import Any

import numpy as np

from sparsehomog._inference.options import Options
from sparsehomog._inference.progress import progress_bar
from sparsehomog._input.designs import Design
from sparsehomog._input.options import check_fraction, check_whole, generator
from sparsehomog._methods.power import Truth
from sparsehomog._power.formula import asymptotic_power
from sparsehomog._power.simulate import simulate
from sparsehomog._results.plots import canvas
from sparsehomog._typing import Seed

_POINTS = np.linspace(0, 1, 9)


def plot(
    design: Design,
    options: Options,
    alpha: float,
    k_mc: int,
    rng: Seed,
    progress: bool,
    ax: Any,
) -> Any:
    """Draw power against the spread of the rates, from none up to the design's."""
    alpha, k_mc = check_fraction(alpha, "alpha"), check_whole(k_mc, "k_mc", 1)
    truth, rng = Truth(design.props, design.nobs), generator(rng)
    spread = np.sqrt(truth.distance / truth.trials).item()
    if not spread:
        raise ValueError(
            "The proportions are all equal, so there is no curve to draw. Pass as "
            "props the unequal rates you want to detect."
        )
    ax = canvas.axes(ax)
    if options.method.power:
        scale = np.linspace(0, 1, 61)
        curve = [
            asymptotic_power(
                Truth(row, design.nobs), options.method, alpha, options.variance
            )
            for row in truth.scaled(scale)
        ]
        ax.plot(
            scale * spread, curve, color="black", lw=1.2, label="asymptotic formula"
        )
    label = "simulated"
    if options.pvalue_method != "asymptotic":
        options = replace(options, pvalue_method="montecarlo", n_resamples=999)
        label += ", conditional p-values"
    points = []
    with progress_bar(len(_POINTS), "Simulating", progress) as advance:
        for row in truth.scaled(_POINTS):
            points.append(
                simulate(row, design.nobs, [options], alpha, k_mc, rng, False)
            )
            advance(1)
    power, se = np.array(points)[:, :, 0].T
    ax.errorbar(
        _POINTS * spread, power, 2 * se, fmt="o", ms=4, color=canvas.MAIN, label=label
    )
    ax.axhline(alpha, color=canvas.GUIDE, lw=0.9, ls=":", label=f"level {alpha:g}")
    ax.set(ylim=(0, 1.03), ylabel="Power", title=options.method.title)
    ax.set_xlabel("Standard deviation of the true rates, weighted by size")
    ax.legend(loc="upper left", frameon=False)
    return canvas.figure(ax)
