"""The asymptotic power function, and when not to believe it."""

import numpy as np
import pandas as pd
from scipy import special

from sparsehomog._input.designs import Design
from sparsehomog._pvalues.options import NotApplicableError, Options, check_sizes
from sparsehomog._statistics.power_functions import Scenario, signal_events
from sparsehomog._support.checks import check_fraction
from sparsehomog._support.messages import names, warn
from sparsehomog._support.types import Array, PerTable

# Both are checked against simulation by examples/check_power_function.py.
_FEWEST_EVENTS = 4
_MOST_SKEWNESS = 2


def check_has_power(options: Options) -> None:
    """Refuse a method with no asymptotic power function, and say what to use."""
    if (method := options.method).power is None:
        others = ", ".join(row.name for row in options.methods.values() if row.power)
        raise NotApplicableError(
            f"{method.name} has no asymptotic power function. Use "
            f'simulate_power_homogeneity(props, nobs, method="{method.name}"), or one '
            f"of the methods that have one: {others}."
        )


def _evaluate(
    scenario: Scenario, options: Options, alpha: float
) -> tuple[Array, PerTable]:
    """Return the power and the statistic's null skewness, in each scenario."""
    limit = options.method.power
    assert limit is not None
    with np.errstate(all="ignore"):
        mean, spread, critical, skewness = limit(scenario, alpha, options.variance)
        power = special.ndtr((mean - critical) / np.sqrt(spread))
        # Without randomness the outcome is certain; without events nothing rejects.
        return np.where(spread > 0, power, mean > critical)[..., 0], skewness


def asymptotic_power(scenario: Scenario, options: Options, alpha: float) -> Array:
    """Return the power in each scenario."""
    return _evaluate(scenario, options, alpha)[0]


def checked_power(
    scenario: Scenario, options: Options, alpha: float, labels: pd.Index
) -> Array:
    """Return the power, and warn if the normal limit is a poor guide to it."""
    power, skewness = _evaluate(scenario, options, alpha)
    # A critical value that is right by construction needs no warning under the null.
    skewed = (np.ravel(skewness) > _MOST_SKEWNESS) & ~np.isclose(power, alpha).ravel()
    _warn_if_unreliable(scenario, skewed, labels)
    return power


def _warn_if_unreliable(scenario: Scenario, skewed: Array, labels: pd.Index) -> None:
    with np.errstate(all="ignore"):
        events = signal_events(scenario).ravel()
    few = events < _FEWEST_EVENTS
    if not (few | skewed).any():
        return
    row = int(few.argmax() if few.any() else skewed.argmax())
    if few.any():
        largest = np.atleast_2d(scenario.n * scenario.gap**2)[row].argmax()
        study = names(labels, np.arange(len(labels)) == largest)
        cause = (
            f"the difference rests on only about {events[row]:.2g} expected events, "
            f"chiefly in {study}"
        )
    else:
        cause = "studies that expect far less than one event dominate this statistic"
    where = f" (first in row {row} of props)" if scenario.props.ndim > 1 else ""
    warn(
        f"The asymptotic power may be far off{where}: {cause}. Check it with "
        "simulate_power_homogeneity."
    )


def design_power(design: Design, options: Options, alpha: float) -> float | Array:
    """Check a design, and return its power: a float, or an array for several."""
    alpha = check_fraction(alpha, "alpha")
    check_has_power(options)
    check_sizes(options, design.nobs, design.labels, planned=True)
    scenario = Scenario(design.props, design.nobs)
    power = checked_power(scenario, options, alpha, design.labels)
    return power if power.ndim else float(power)
