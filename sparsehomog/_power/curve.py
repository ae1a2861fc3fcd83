"""The points of a power curve, and the curve from equal proportions to given ones."""

from dataclasses import replace
from typing import Any

import numpy as np

from sparsehomog._input.layouts.designs import Design
from sparsehomog._plots.power_curve import Curve
from sparsehomog._power import plan as plans
from sparsehomog._power.alternatives import Proportions
from sparsehomog._power.formula import asymptotic_power
from sparsehomog._power.plan import Prices
from sparsehomog._power.simulate import Rejections, run, warn_if_undefined
from sparsehomog._pvalues.options import Options
from sparsehomog._statistics.power_functions import Scenario
from sparsehomog._support.checks import check_draws, check_fraction, generator
from sparsehomog._support.messages import warn
from sparsehomog._support.progress import progress_bar
from sparsehomog._support.types import Array, Seed

POINTS = 9
_RESAMPLES = 999
# The curve is cut short if it reaches this power within this share of the way.
_FULL_POWER, _EARLY = 0.98, 0.75
# The search for that place: what a step may use, and the ratio at which it stops.
_PILOT_TABLES, _PILOT_SECONDS = 200, 0.3
_CLOSE = 1.15


def test_to_simulate(options: Options, alpha: float) -> Options:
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


def point_plan(prices: Prices, test: Options, alpha: float, k_mc: int) -> plans.Plan:
    """Return the plan for a point."""
    return plans.with_shortcuts(prices, [test], alpha, k_mc, plans.QUICK / POINTS)


def pilot_plan(prices: Prices, test: Options, alpha: float, k_mc: int) -> plans.Plan:
    """Return the plan for a step of the search for the curve's end."""
    pilot = plans.with_shortcuts(prices, [test], alpha, k_mc, _PILOT_SECONDS)
    if pilot.strata and pilot.seconds > _PILOT_SECONDS:
        return replace(pilot, strata=prices.truth.fewest_totals // 2)
    return pilot


def long_wait(prices: Prices, test: Options, alpha: float, k_mc: int) -> str:
    """Return the sentence that announces a long wait, if there will be one."""
    seconds = POINTS * point_plan(prices, test, alpha, k_mc).seconds
    return f"This plot will take {plans.duration(seconds)}." * (seconds > plans.LONG)


def fewer_tables(prices: Prices, test: Options, alpha: float) -> str:
    """Return the advice on k_mc, if that alone can make the plot quick."""
    for fewer in plans.SMALLER_K_MC:
        if POINTS * point_plan(prices, test, alpha, fewer).seconds <= plans.QUICK:
            return f"To bring it to seconds, pass k_mc={fewer}."
    return ""


def gather(points: list[Rejections], test: Options, k_mc: int) -> tuple[Array, Array]:
    """Return the power at each point, and its standard error."""
    undefined = sum(point.undefined.item() for point in points)
    warn_if_undefined(test, undefined, len(points) * k_mc)
    power, se = np.array([(point.power.item(), point.se.item()) for point in points]).T
    return power, se


def label(options: Options) -> str:
    """Return the legend's entry for the points."""
    conditional = options.pvalue_method != "asymptotic"
    return "simulated" + ", conditional p-values" * conditional


def _warn_if_long(prices: Prices, test: Options, alpha: float, k_mc: int) -> None:
    if not (wait := long_wait(prices, test, alpha, k_mc)):
        return
    if advice := fewer_tables(prices, test, alpha):
        warn(f"{wait} {advice}")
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
    pilot = pilot_plan(prices, test, alpha, _PILOT_TABLES)

    def full(share: float) -> bool:
        # A seed of its own puts the points in the same places at every call.
        props, rng = scenario.scaled(np.array([share]))[0], np.random.default_rng(0)
        found = run(Proportions(props, design.nobs), pilot, alpha, rng)
        return found.power.item() >= _FULL_POWER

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
        test_to_simulate(options, alpha),
        Scenario(design.props, design.nobs),
    )
    # The total varies most, so a point costs most, where the rates are equal.
    prices = Prices(Proportions(scenario.scaled(np.zeros(1))[0], design.nobs))
    _warn_if_long(prices, test, alpha, k_mc)
    plan = point_plan(prices, test, alpha, k_mc)
    with progress_bar(POINTS, "Simulating power", progress) as advance:
        shares = np.linspace(0, _reach(design, prices, test, alpha), POINTS)
        points = [
            run(Proportions(props, design.nobs), plan, alpha, rng, advance)
            for props in scenario.scaled(shares)
        ]
    return shares, *gather(points, test, k_mc)


def simulated_curve(
    design: Design, options: Options, alpha: Any, k_mc: Any, rng: Seed, progress: bool
) -> Curve:
    """Return power against the spread of the rates, as far as the power rises."""
    alpha, k_mc = check_fraction(alpha, "alpha"), check_draws(k_mc, "k_mc")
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
    xlabel = "Standard deviation of the true rates, weighted by size"
    if shares[-1] < 1:
        xlabel += f"\n(cut where power nears 1; the full spread is {spread:.2g})"
    title = options.method.title
    return Curve(
        title, label(options), xlabel, alpha, shares * spread, power, se, formula
    )
