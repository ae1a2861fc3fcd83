"""The power of a fitted test against a normal spread of the studies' thetas."""

from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from sparsehomog._followup.sample import Sample
from sparsehomog._plots import power_curve
from sparsehomog._power import curve
from sparsehomog._power import plan as plans
from sparsehomog._power.alternatives import Spread
from sparsehomog._power.plan import Plan, Prices
from sparsehomog._power.simulate import SimulatedPower, run, warn_if_undefined
from sparsehomog._pvalues.options import Options
from sparsehomog._support.checks import check_draws, check_fraction, generator
from sparsehomog._support.messages import warn
from sparsehomog._support.progress import progress_bar
from sparsehomog._support.types import Seed

# In seconds: past this a simulation takes shortcuts.
_QUICK = 6.0
# The middle 95% of studies then span a factor of 300 million, and of 130,000.
_MOST_TAU, _MOST_PLOTTED = 5.0, 3.0
# The plot's last tau is the first, in steps of this ratio, with this power in a pilot.
_STEP, _HIGH_POWER, _PILOT_TABLES = 1.3, 0.95, 400


def _check_tau(tau: Any, sample: Sample) -> float:
    if isinstance(tau, bool) or not isinstance(tau, Real):
        raise TypeError(f"tau must be one number, not {tau!r}.")
    if not 0 <= float(tau) <= _MOST_TAU:
        raise ValueError(
            f"tau must be between 0 and {_MOST_TAU:g}, not {tau}. It is the standard "
            f"deviation of the studies' true {sample.words.theta}s: for the middle 95% "
            "of studies to span a factor of 10, pass tau=np.log(10) / 3.92."
        )
    return float(tau)


def _no_spread(sample: Sample, use: str) -> Spread:
    """Return the informative studies at their pooled theta, if that is finite."""
    family, words = sample.family, sample.words
    if np.count_nonzero(family.informative) < 2:
        raise ValueError(
            f"{use} has nothing to simulate, because fewer than two studies have "
            f"{words.informative}. The p-value is 1 whatever the spread, so this test "
            "could have seen none."
        )
    for end, cause in zip((family.lowest, family.highest), words.extremes, strict=True):
        if sample.total == end.sum():
            raise ValueError(
                f"{use} has no value to spread the studies around, because {cause}: "
                f"the pooled {words.parameter} is {sample.pooled:g}, and its "
                f"{words.theta} is infinite. These data cannot show a "
                f"difference between studies. conf_int() bounds the {words.parameter}."
            )
    return Spread(family[family.informative], float(family.link(sample.pooled)), 0.0)


def _warn_if_long(prices: Prices, test: Options, alpha: float, plan: Plan) -> None:
    """Announce a long simulation. Its resamples are those of the fit."""
    if plan.seconds <= plans.LONG:
        return
    # With "auto", the advice is priced with the shortcuts that are taken here.
    route = "asymptotic" if test.pvalue_method == "asymptotic" else "auto"
    tests = [replace(test, pvalue_method=route)]
    changes, seconds = plans.cheaper_arguments(prices, tests, alpha, plan.k_mc)
    advice = "Only a larger alpha or fewer studies would make it much shorter."
    if changes and seconds < plan.seconds / 2:
        steps = (
            f"{'pass' if key == 'k_mc' else 'fit with'} {key}={value}"
            for key, value in changes.items()
        )
        advice = f"To bring it to {plans.duration(seconds)}, {' and '.join(steps)}."
    warn(f"This simulation will take {plans.duration(plan.seconds)}. {advice}")


def power_at(
    sample: Sample,
    options: Options,
    tau: Any,
    alpha: Any,
    k_mc: Any,
    rng: Seed,
    progress: bool,
) -> SimulatedPower:
    """Return the power of the fit's test against one spread."""
    tau, rng = _check_tau(tau, sample), generator(rng)
    alpha, k_mc = check_fraction(alpha, "alpha"), check_draws(k_mc, "k_mc")
    truth = replace(_no_spread(sample, "simulate_power"), tau=tau)
    if options.pvalue_method == "exact":
        # A simulated table may be past the limit that the observed one was within.
        options = replace(options, pvalue_method="auto")
    prices = Prices(truth)
    plan = plans.with_shortcuts(prices, [options], alpha, k_mc, _QUICK)
    plans.warn_if_too_few_resamples(prices, alpha, plan, "Fit with")
    _warn_if_long(prices, options, alpha, plan)
    with progress_bar(1, "Simulating power", progress) as advance:
        found = run(truth, plan, alpha, rng, advance)
    warn_if_undefined(options, found.undefined.item(), k_mc)
    return SimulatedPower(found.power.item(), found.se.item(), alpha, k_mc)


def _first_guess(truth: Spread) -> float:
    """Return the tau that raises Pearson's statistic by three standard deviations."""
    information = truth.family.at(truth.theta).variance.sum()
    rise = 3 * np.sqrt(2 * len(truth.family))
    return min(float(np.sqrt(rise / information)), _MOST_PLOTTED)


def _last_tau(truth: Spread, test: Options, alpha: float) -> float:
    """Climb from `truth` to a tau with high power, or to the largest to be plotted."""
    while truth.tau < _MOST_PLOTTED:
        pilot = curve.pilot_plan(Prices(truth), test, alpha, _PILOT_TABLES)
        # A seed of its own puts the points in the same places at every call.
        if run(truth, pilot, alpha, np.random.default_rng(0)).power >= _HIGH_POWER:
            return truth.tau
        truth = replace(truth, tau=_STEP * truth.tau)
    return _MOST_PLOTTED


def curve_over_tau(
    sample: Sample, options: Options, alpha: Any, k_mc: Any, rng: Seed, progress: bool
) -> power_curve.Curve:
    """Return power against tau, as far as the power rises."""
    alpha, k_mc = check_fraction(alpha, "alpha"), check_draws(k_mc, "k_mc")
    truth, rng = _no_spread(sample, "plot_power"), generator(rng)
    truth = replace(truth, tau=_first_guess(truth))
    test, prices = curve.test_to_simulate(options, alpha), Prices(truth)
    if wait := curve.long_wait(prices, test, alpha, k_mc):
        advice = curve.fewer_tables(prices, test, alpha)
        warn(f"{wait} {advice or 'For one point of it, call simulate_power(tau).'}")
    with progress_bar(curve.POINTS, "Simulating power", progress) as advance:
        taus = np.linspace(0, _last_tau(truth, test, alpha), curve.POINTS)
        points = []
        for point in (replace(truth, tau=tau) for tau in taus):
            plan = curve.point_plan(Prices(point), test, alpha, k_mc)
            points.append(run(point, plan, alpha, rng, advance))
    power, se = curve.gather(points, test, k_mc)
    title, label = options.method.title, curve.label(options)
    return power_curve.over_tau(title, label, sample.words, alpha, taus, power, se)
