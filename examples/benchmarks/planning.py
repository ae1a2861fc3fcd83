"""Simulated power of a conditional test, against a loop over SciPy's resampling."""

import functools

import numpy as np
from scipy import stats
from screen_check import MODELS, some
from screen_check import simulate as simulate_outcomes
from timing import best, race, report

from sparsehomog import simulate_power_homogeneity

TABLES = 10_000
SIZES = np.random.default_rng(0).integers(100, 1000, 200)
RATES = np.linspace(0.186, 0.214, 200)


def one_table_by_scipy():
    x = np.random.default_rng(0).binomial(SIZES, RATES)
    resampling = stats.MonteCarloMethod(n_resamples=9999, rng=0)
    stats.chi2_contingency(np.c_[x, SIZES - x], correction=False, method=resampling)


def against_a_spread():
    for kind, model in MODELS.items():
        columns = some(simulate_outcomes(kind, 1, 0, rates=(0.004, 0.004))[0], 0)
        res = model(*columns).fit(pvalue_method="auto", rng=0)
        power = best(functools.partial(res.simulate_power, 0.5, rng=0), 1)
        plot = best(functools.partial(res.plot_power, rng=0), 1)
        measured = f"{power:.2g} s, and {plot:.2g} s for the plot"
        work = f"simulate_power(0.5), 48 {kind}"
        report(work, measured, "under 15 s", max(power, plot) < 15)


def main():
    # The whole loop would take hours, so its time is that of one table, multiplied.
    loop = TABLES * best(one_table_by_scipy, 3)
    options = {"pvalue_method": "auto", "k_mc": TABLES, "rng": 0, "progress": False}
    simulate = functools.partial(simulate_power_homogeneity, RATES, SIZES, **options)
    for method in ("cochran", "adaptive"):
        ours = best(functools.partial(simulate, method=method), 2)
        race(f"power of {method}, 200 dense studies", ours, loop, 300)
    against_a_spread()
