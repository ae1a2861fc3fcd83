"""fit_many against loops over statsmodels, and leave_one_out("screen")."""

import functools

import numpy as np
from screen_check import SIZES, fit, simulate
from statsmodels.stats.contingency_tables import StratifiedTable
from statsmodels.stats.proportion import proportions_chisquare
from timing import best, peak_memory, race, report, resampled_fisher

from sparsehomog import OddsRatioHomogeneityTest, datasets

OUTCOMES = 100_000
COHORTS = np.geomspace(5_000, 100_000, 8).round().astype(int)
# A carrier frequency from 1 in 100,000 to 1 in 1,000.
RARE_ALLELES = (1e-5, 1e-3)


def equal_odds(x1, n1, x2, n2):
    StratifiedTable(np.array([[x1, n1 - x1], [x2, n2 - x2]])).test_equal_odds()


def loop(columns):
    test = proportions_chisquare if len(columns) == 2 else equal_odds
    # They divide by zero where there are no events.
    with np.errstate(all="ignore"):
        for outcome in zip(*np.broadcast_arrays(*columns), strict=True):
            test(*outcome)


def against_loop(work, kind, wanted, **design):
    columns = simulate(kind, OUTCOMES, 0.05, **design)[0]
    ours, peer = best(lambda: fit(kind, columns), 1), best(lambda: loop(columns), 1)
    race(work, ours, peer, wanted)


def own_sizes(nobs):
    """Return sizes for every outcome, as if up to a tenth of subjects were missing."""
    kept = np.random.default_rng(1).uniform(0.9, 1, (OUTCOMES, len(nobs)))
    return (nobs * kept).round().astype(int)


def growth(kind, fewer):
    times, extra = [], []
    for outcomes in (fewer, 10 * fewer):
        call = functools.partial(fit, kind, simulate(kind, outcomes, 0.05)[0])
        times.append(best(call, 1))
        extra.append(peak_memory(call) / 1e6)
    ratio, work = times[1] / times[0], f"{kind}, {fewer:,} to {10 * fewer:,} outcomes"
    report(work, f"{ratio:.3g} times the time", "12-fold", ratio < 12)
    measured = f"{extra[0]:.0f} MB, then {extra[1]:.0f} MB"
    report("  memory, with the output", measured, "under 400 MB", extra[1] < 400)


def left_out():
    bcg = datasets.load_bcg()
    res = OddsRatioHomogeneityTest(*bcg.columns[:4], data=bcg).fit(rng=0)
    ours = best(lambda: res.leave_one_out("screen", rng=0), 3)
    race('leave_one_out("screen"), BCG', ours, resampled_fisher()[0], 1)


def main():
    against_loop("100,000 outcomes, 48 proportions", "proportions", 1)
    own = "  each with its own sizes", "proportions", 0.1
    against_loop(*own, nobs=own_sizes(SIZES))
    alleles = {"nobs": COHORTS, "rates": RARE_ALLELES}
    against_loop("100,000 rare alleles, 8 cohorts", "proportions", 1, **alleles)
    against_loop(*own, **alleles | {"nobs": own_sizes(COHORTS)})
    for kind, wanted in [("rates", 1), ("odds ratios", 0.1), ("rate ratios", 0.1)]:
        against_loop(f"100,000 outcomes, 48 {kind}", kind, wanted)
    growth("proportions", OUTCOMES)
    growth("rates", OUTCOMES)
    growth("odds ratios", 3000)
    left_out()
