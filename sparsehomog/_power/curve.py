"""Simulated power along a line of designs, from equal rates out to the given ones."""

from dataclasses import replace
from typing import Any

import numpy as np

from sparsehomog._input.layouts.designs import Design
from sparsehomog._plots.power_curve import Curve
from sparsehomog._power import plan as plans
from sparsehomog._power.formula import asymptotic_power
from sparsehomog._power.plan import Prices
from sparsehomog._power.simulate import run, warn_if_undefined
from sparsehomog._pvalues.options import Options
from sparsehomog._statistics.power_functions import Scenario
from sparsehomog._support.checks import check_fraction, check_whole, generator
from sparsehomog._support.messages import warn
from sparsehomog._support.progress import progress_bar
from sparsehomog._support.types import Array, Seed

_POINTS = 9
_RESAMPLES = 999
# The curve is cut short if it reaches this power within this share of the way.
_FULL_POWER, _EARLY = 0.98, 0.75
# The search for that place: what a step may use, and the ratio at which it stops.
_PILOT_TABLES, _PILOT_TOTALS, _PILOT_SECONDS = 200, 2, 0.3
_CLOSE = 1.15


def _test_to_simulate(options: Options, alpha: float) -> Options:
    """Return the fit's test, with few resamples if it is conditional."""
    if options.pvalue_method == "asymptotic":
        return options
    test = replace(options, pvalue_method="montecarlo", n_resamples=_RESAMPLES)
    if plans.can_reject(test, alpha):
        return test
    test = replace(test, n_resamples=plans.enough_resamples(alpha))
    if not plans.can_reject(test, alpha):
        warn(
            f"The plot's {test.n_resamples:,} resamples can seldom or never give a "
            f"p-value of {alpha:g} or less, so its simulated power will be too low. "
            "Use a larger alpha."
        )
    return test


def _plan(prices: Prices, test: Options, alpha: float, k_mc: int) -> plans.Plan:
    """Return the plan for each point."""
    return plans.with_shortcuts(prices, [test], alpha, k_mc, plans.QUICK / _POINTS)


def _warn_if_long(prices: Prices, test: Options, alpha: float, k_mc: int) -> None:
    if (seconds := _POINTS * _plan(prices, test, alpha, k_mc).seconds) <= plans.LONG:
        return
    wait = f"This plot will take {plans.duration(seconds)}."
    for fewer in plans.SMALLER_K_MC:
        if _POINTS * _plan(prices, test, alpha, fewer).seconds <= plans.QUICK:
            warn(f"{wait} To bring it to seconds, pass k_mc={fewer}.")
            return
    if test.pvalue_method != "asymptotic":
        test = replace(test, pvalue_method="auto")
    changes, seconds = plans.cheaper_arguments(prices, [test], alpha, k_mc)
    arguments = {"method": test.name, "pvalue_method": test.pvalue_method, "k_mc": k_mc}
    if test.pvalue_method == "auto":
        arguments["n_resamples"] = test.n_resamples
    if test.variance != "published":
        arguments["variance"] = test.variance
    typed = ", ".join(plans.as_typed(arguments | {"alpha": alpha} | changes))
    warn(
        f"{wait} For one point of the curve in {plans.duration(seconds)}, call "
        f"simulate_power_homogeneity(props, nobs, {typed})."
    )


def _reach(design: Design, prices: Prices, test: Options, alpha: float) -> float:
    """Return the share of the way to the design within which the power rises."""
    scenario = Scenario(design.props, design.nobs)
    pilot = plans.with_shortcuts(prices, [test], alpha, _PILOT_TABLES, _PILOT_SECONDS)
    if pilot.strata and pilot.seconds > _PILOT_SECONDS:
        pilot = replace(pilot, strata=_PILOT_TOTALS)

    def full(share: float) -> bool:
        # A seed of its own puts the points in the same places at every call.
        props, rng = scenario.scaled(np.array([share]))[0], np.random.default_rng(0)
        return run(props, design.nobs, pilot, alpha, rng).power.item() >= _FULL_POWER

    if not full(_EARLY):
        return 1.0
    # No test has power where the departures add only 1 to Pearson's statistic.
    low, high = np.sqrt(scenario.pooled_pq / scenario.distance).item(), _EARLY
    while high > _CLOSE * low:
        middle = float(np.sqrt(low * high))
        low, high = (low, middle) if full(middle) else (middle, high)
    return high


def _simulated(
    design: Design,
    options: Options,
    alpha: float,
    k_mc: int,
    rng: np.random.Generator,
    progress: bool,
) -> tuple[Array, Array, Array]:
    """Return shares of the way to the design, the power at each, and its error."""
    test, scenario = (
        _test_to_simulate(options, alpha),
        Scenario(design.props, design.nobs),
    )
    # The total varies most, so a point costs most, where the rates are equal.
    prices = Prices(scenario.scaled(np.zeros(1))[0], design.nobs)
    _warn_if_long(prices, test, alpha, k_mc)
    plan = _plan(prices, test, alpha, k_mc)
    with progress_bar(_POINTS, "Simulating power", progress) as advance:
        shares = np.linspace(0, _reach(design, prices, test, alpha), _POINTS)
        points = [
            run(props, design.nobs, plan, alpha, rng, advance)
            for props in scenario.scaled(shares)
        ]
    undefined = sum(point.undefined.item() for point in points)
    warn_if_undefined(test, undefined, _POINTS * k_mc)
    power, se = np.array([(point.power.item(), point.se.item()) for point in points]).T
    return shares, power, se


def simulated_curve(
    design: Design, options: Options, alpha: Any, k_mc: Any, rng: Seed, progress: bool
) -> Curve:
    """Return power against the spread of the rates, as far as the power rises."""
    alpha, k_mc = check_fraction(alpha, "alpha"), check_whole(k_mc, "k_mc", 1)
    scenario, rng = Scenario(design.props, design.nobs), generator(rng)
    spread = np.sqrt(scenario.distance / scenario.subjects).item()
    if not spread:
        raise ValueError(
            "The proportions are all equal, so there is no curve to draw. Pass as "
            "props the unequal rates you want to detect."
        )
    shares, power, se = _simulated(design, options, alpha, k_mc, rng, progress)
    formula = None
    if options.method.power:
        fine = np.linspace(0, shares[-1], 61)
        designs = (Scenario(row, design.nobs) for row in scenario.scaled(fine))
        powers = [asymptotic_power(one, options, alpha) for one in designs]
        formula = fine * spread, np.array(powers)
    label = "simulated"
    if options.pvalue_method != "asymptotic":
        label += ", conditional p-values"
    xlabel = "Standard deviation of the true rates, weighted by size"
    if shares[-1] < 1:
        xlabel += f"\n(cut where power nears 1; the full spread is {spread:.2g})"
    title = options.method.title
    return Curve(title, label, xlabel, alpha, shares * spread, power, se, formula)
