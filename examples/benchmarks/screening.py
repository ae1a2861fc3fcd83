"""pvalue_method="screen", against a loop over statsmodels' proportions_chisquare."""

import tracemalloc

import numpy as np
from screen_check import SIZES, simulate
from statsmodels.stats.proportion import proportions_chisquare

from benchmarks.timing import best, race, report
from sparsehomog import test_homogeneity_many

OUTCOMES = 100_000
COHORTS = np.geomspace(5_000, 100_000, 8).round().astype(int)
# A carrier frequency from 1 in 100,000 to 1 in 1,000.
RARE_ALLELES = (1e-5, 1e-3)


def screen(counts, nobs):
    options = {"pvalue_method": "screen", "rng": 0, "progress": False}
    return test_homogeneity_many(counts, nobs, **options)


def loop(counts, nobs):
    # It divides by zero where an outcome has no events.
    with np.errstate(all="ignore"):
        for x, n in zip(counts, np.broadcast_to(nobs, counts.shape), strict=True):
            proportions_chisquare(x, n)


def against_loop(work, nobs, wanted, **design):
    counts = simulate(OUTCOMES, 0.05, nobs, **design)[0]
    ours, peer = (best(lambda f=f: f(counts, nobs), 1) for f in (screen, loop))
    race(work, ours, peer, wanted)


def own_sizes(nobs):
    """Return sizes for every outcome, as if up to a tenth of subjects were missing."""
    kept = np.random.default_rng(1).uniform(0.9, 1, (OUTCOMES, len(nobs)))
    return (nobs * kept).round().astype(int)


def growth():
    times, extra = [], []
    for outcomes in (OUTCOMES, 10 * OUTCOMES):
        counts = simulate(outcomes, 0.05)[0]
        times.append(best(lambda counts=counts: screen(counts, SIZES), 1))
        tracemalloc.start()
        table = screen(counts, SIZES)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        extra.append((peak - table.memory_usage().sum()) / 1e6)
    ratio = times[1] / times[0]
    report(
        "time for ten times the outcomes", f"{ratio:.2g}-fold", "12-fold", ratio < 12
    )
    measured = f"{extra[0]:.0f} MB, then {extra[1]:.0f} MB"
    below_input = extra[1] < counts.nbytes / 1e6
    report("  memory beyond input and output", measured, "below the input", below_input)


def main():
    against_loop("100,000 outcomes, 48 studies, shared sizes", SIZES, 1)
    against_loop("  each with its own sizes", own_sizes(SIZES), 0.1)
    against_loop("100,000 rare alleles, 8 cohorts", COHORTS, 1, rates=RARE_ALLELES)
    against_loop(
        "  each with its own sizes", own_sizes(COHORTS), 0.1, rates=RARE_ALLELES
    )
    growth()
