"""Tests of proportions: single fits, batches, exact and resampled p-values."""

import compileall
import subprocess
import sys
import tracemalloc
import warnings

import numpy as np
from statsmodels.stats.proportion import proportions_chisquare
from timing import TRIALS, best, in_turn, race, report, resampled_fisher

import sparsehomog
from sparsehomog import test_homogeneity, test_homogeneity_many

RNG = np.random.default_rng(0)


def sparse_table(k):
    nobs = RNG.integers(20, 2000, k)
    return RNG.binomial(nobs, 0.002), nobs


def one_fit(x, n, number):
    np.testing.assert_allclose(
        tuple(test_homogeneity(x, n, "cochran")), proportions_chisquare(x, n)[:2], 1e-8
    )
    calls = (lambda: test_homogeneity(x, n), lambda: proportions_chisquare(x, n))
    race(f"new2, k = {len(n):,}", *in_turn(*calls, repeat=20, number=number), 2)


def many_outcomes():
    warnings.filterwarnings("ignore", "Asymptotic p-values can be far too small")
    n = TRIALS["nobs_treated"].to_numpy()
    x = RNG.binomial(n, 0.005, (100_000, len(n)))
    looped = []
    peer = best(lambda: looped.extend(proportions_chisquare(row, n)[1] for row in x), 1)
    np.testing.assert_allclose(
        test_homogeneity_many(x, n, "cochran")["pvalue"], looped, 1e-8
    )
    race(
        "100,000 outcomes x 48 studies",
        best(lambda: test_homogeneity_many(x, n)),
        peer,
        100,
    )


def conditional(outcome, arm):
    x, n = (TRIALS[f"{column}_{arm}"].to_numpy() for column in (outcome, "nobs"))
    peer, resampled = resampled_fisher(outcome, arm)
    for method, widest, speed in [
        ("new2", 0.01, 1),
        ("cochran", 0.05, 0.5),
        ("fisher", 0.05, 0.5),
    ]:
        work = f"exact {method}, {outcome} {arm}"

        def fit(method=method):
            return test_homogeneity(x, n, method, pvalue_method="exact")

        race(work, best(fit, 3), peer, speed)
        lower, upper = fit().pvalue_bounds
        width = (upper - lower) / lower
        report("  its bracket", f"{width:.2%} wide", f"{widest:.0%}", width <= widest)
    error = 4 * np.sqrt(upper / 99_999) + 1e-5
    assert lower - error <= resampled <= upper + error, "fisher differs from SciPy"
    ours = best(
        lambda: test_homogeneity(x, n, pvalue_method="montecarlo", n_resamples=99_999)
    )
    race(f"99,999 resamples of new2, {outcome} {arm}", ours, peer, 10)


def auto(k, events):
    n = RNG.integers(20, 2000, k)
    x = RNG.multinomial(events, n / n.sum())
    seconds = best(
        lambda: test_homogeneity(x, n, pvalue_method="auto", progress=False), 2
    )
    report(
        f"auto, k = {k:,}, {events:,} events",
        f"{seconds:.2g} s",
        "under 10 s",
        seconds < 10,
    )


def scaling():
    small, large = sparse_table(10**6), sparse_table(10**7)
    calls = (lambda: test_homogeneity(*large), lambda: test_homogeneity(*small))
    growth = best(calls[0], 9) / best(calls[1], 9)
    report("time from k = 1e6 to 1e7", f"{growth:.3g}-fold", "12-fold", growth <= 12)
    tracemalloc.start()
    test_homogeneity(*large)
    peak = tracemalloc.get_traced_memory()[1] / (2 * large[0].nbytes)
    tracemalloc.stop()
    report(
        "peak extra memory, k = 1e7", f"{peak:.2f} times the input", "3 times", peak < 3
    )


def import_time():
    # As pip does on installing. Otherwise only our side would pay for compiling.
    compileall.compile_dir(sparsehomog.__path__[0], quiet=1)
    code = (
        "from time import perf_counter as now; a = now(); import pandas, scipy.stats; "
        "b = now(); import sparsehomog; print((now() - b) / (b - a))"
    )
    runs = [
        float(subprocess.check_output([sys.executable, "-c", code])) for _ in range(5)
    ]
    added = np.median(runs)
    report(
        "import, after pandas and scipy.stats", f"adds {added:.1%}", "10%", added < 0.1
    )


def main():
    one_fit(TRIALS["mi_treated"].to_numpy(), TRIALS["nobs_treated"].to_numpy(), 200)
    one_fit(*sparse_table(10**6), 1)
    many_outcomes()
    for arm in ("treated", "control"):
        for outcome in ("mi", "deaths"):
            conditional(outcome, arm)
    auto(2000, 2000)
    auto(100_000, 1000)
    scaling()
    import_time()
