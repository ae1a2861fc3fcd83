"""What the benchmarks share: the clock, the report, and SciPy as a yardstick."""

import functools
import timeit
import tracemalloc

import numpy as np
from scipy import stats

from sparsehomog import datasets

TRIALS = datasets.load_rosiglitazone()


def best(call, repeat=5, number=1):
    return min(timeit.repeat(call, repeat=repeat, number=number)) / number


def in_turn(*calls, repeat, number=1):
    """Return each call's best time. Taking turns shares out a busy machine's spells."""
    rounds = [[best(call, 1, number) for call in calls] for _ in range(repeat)]
    return np.min(rounds, axis=0)


def peak_memory(call):
    """Return the most bytes that the call holds at once."""
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def report(work, measured, target, met):
    print(
        f"{work:<48}{measured:<44}{target:<18}{'met' if met else 'MISSED'}", flush=True
    )


def race(work, ours, peer, wanted):
    measured = f"{peer / ours:.3g}x as fast ({ours:.2g} s against {peer:.2g} s)"
    report(work, measured, f"{wanted:g}x", peer / ours >= wanted)


@functools.cache
def resampled_fisher(outcome="mi", arm="treated"):
    """Return the time and p-value of SciPy's fisher_exact with 99,999 resamples."""
    x, n = (TRIALS[f"{column}_{arm}"].to_numpy() for column in (outcome, "nobs"))
    resampling = stats.MonteCarloMethod(n_resamples=99_999, rng=0)
    results = []
    seconds = best(
        lambda: results.append(stats.fisher_exact(np.c_[x, n - x], method=resampling)),
        3,
    )
    return seconds, results[0].pvalue
