"""Choose how to run a simulation, and announce a long one.

Work is counted from the design alone, in the time that NumPy takes to draw one count.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sparsehomog._families.conditional.null import Null
from sparsehomog._power.alternatives import Alternative
from sparsehomog._pvalues.montecarlo.sampler import (
    ONE_SECOND,
    USUAL_RESAMPLES,
    NullTables,
)
from sparsehomog._pvalues.options import Options
from sparsehomog._support.messages import warn

# Past this a simulation takes shortcuts, and past four times this it warns of the wait.
QUICK = 6 * ONE_SECOND
_MOST_RESAMPLES = 999_999


class Plan(NamedTuple):
    """Run `tests` on `k_mc` tables, which share `strata` totals if that is set."""

    tests: list[Options]
    k_mc: int
    strata: int | None
    work: float


def _number_of_totals(deviation: float, k_mc: int) -> float:
    """Return the expected number of different totals among `k_mc` tables."""
    z, step = np.linspace(-6, 6, 121, retstep=True)
    deviation = max(deviation, 0.2)
    expected = k_mc * np.exp(-(z**2) / 2) / (np.sqrt(2 * np.pi) * deviation)
    return float(-np.expm1(-expected).sum() * step * deviation)


def _is_exact(test: Options) -> bool:
    return bool(test.method.term) and test.pvalue_method in ("auto", "exact")


def _work_per_total(truth: Alternative, null: Null, test: Options) -> float:
    """Return the work of deciding all the tables that have one total."""
    if test.pvalue_method == "asymptotic" and not truth.tables.fits_each_total:
        return 0.0
    fitting = ONE_SECOND / 500 * (1 + null.family.costly * null.k / 10)
    if test.pvalue_method == "asymptotic":
        return fitting
    if _is_exact(test):
        # A bisection for the critical value finds about ten exact p-values.
        return fitting + 10 * ONE_SECOND / 8000 * (null.k + 10) * np.log2(
            2 + null.total
        )
    scoring = max(len(test.method.parts), 1) * (min(null.k, null.total) + 10) / 10
    return (
        fitting + NullTables(null).cost(test.n_resamples) + test.n_resamples * scoring
    )


def _resampled(test: Options, alpha: float) -> Options:
    """Return "auto" with resamples for its exact p-values, if enough can be had."""
    size = max(test.n_resamples, USUAL_RESAMPLES, math.ceil(100 / alpha))
    if test.pvalue_method != "auto" or not test.method.term or size > _MOST_RESAMPLES:
        return test
    return replace(test, pvalue_method="montecarlo", n_resamples=size)


def make_plan(
    truth: Alternative, tests: list[Options], alpha: float, k_mc: int, budget: float
) -> Plan:
    """Return the plainest plan within the budget, or else the quickest.

    The first shortcut is to resample in place of exact p-values. The second is to
    simulate at a sample of the totals only. Both estimate the same power.
    """
    null, deviation = truth.typical
    totals = _number_of_totals(deviation, k_mc)

    def at_every_total(tests: list[Options]) -> float:
        return 2 * totals * sum(_work_per_total(truth, null, test) for test in tests)

    if at_every_total(tests) > budget:
        tests = min(
            tests, [_resampled(test, alpha) for test in tests], key=at_every_total
        )
    tables, deciding = k_mc * null.k * (1 + len(tests) / 3), at_every_total(tests)
    if deciding <= max(budget, 3 * tables) or min(k_mc, totals) < truth.fewest_totals:
        return Plan(tests, k_mc, None, tables + deciding)
    each = deciding / (2 * totals)
    strata = int(np.clip(budget / 2 / each, truth.fewest_totals, min(100, k_mc)))
    return Plan(tests, k_mc, strata, 3 * tables + strata * each)


def warn_if_long(work: float, tests: list[Options], instead: str = "") -> None:
    """Announce a long simulation, and say what shortens it."""
    if work <= 4 * QUICK:
        return
    ways = ["pass a smaller k_mc"]
    if any(test.pvalue_method != "asymptotic" for test in tests):
        ways.append(instead or "use a smaller n_resamples")
    warn(
        "This simulation will take half a minute or more. To shorten it, "
        f"{', or '.join(ways)}."
    )


def can_reject(test: Options, alpha: float) -> bool:
    """Tell whether the test's p-value can be as small as alpha.

    In a combination, the table that tops one part may tie with those that top others.
    """
    if test.pvalue_method == "asymptotic" or _is_exact(test):
        return True
    return (test.n_resamples + 1) * alpha >= max(len(test.method.parts), 1)


def enough_resamples(alpha: float) -> int:
    """Return 999, 9,999 or more: enough to put ten beyond the critical value."""
    return min(10 ** math.ceil(math.log10(max(10 / alpha, 1000))) - 1, _MOST_RESAMPLES)


def warn_if_too_few_resamples(tests: list[Options], alpha: float, how: str) -> None:
    """Say so if power will be lost because resampling cannot reach alpha."""
    for test in tests:
        if not can_reject(test, alpha):
            size = enough_resamples(alpha)
            helps = can_reject(replace(test, n_resamples=size), alpha)
            fix = f"{how} n_resamples={size}." if helps else "Use a larger alpha."
            warn(
                f"With {test.n_resamples:,} resamples, {test.name} can seldom or never "
                f"give a p-value of {alpha:g} or less, so its simulated power will be "
                f"too low. {fix}"
            )
            return
