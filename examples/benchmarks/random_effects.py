"""The speed and memory of random_effects()."""

import numpy as np
from scipy import special
from screen_check import MODELS
from statsmodels.stats.proportion import proportions_chisquare
from timing import (
    TRIALS,
    best,
    in_turn,
    peak_memory,
    race,
    report,
    resampled_fisher,
)
from unusual_studies import Design, simulate

from sparsehomog import HomogeneityTest, OddsRatioHomogeneityTest, datasets


def estimate(res, count, nobs):
    ours, peer = in_turn(
        res.random_effects, lambda: proportions_chisquare(count, nobs), repeat=30
    )
    measured = f"{ours / peer:.0f} proportions_chisquare calls ({ours:.2g} s)"
    report("estimate, 48 proportions", measured, "under 100", ours < 100 * peer)


def summaries(res):
    results = {"48 proportions": res}
    for name, events, data in [
        ("catheter odds ratios", "infections", datasets.load_catheters()),
        ("rosiglitazone odds ratios", "mi", TRIALS),
    ]:
        arms = f"{events}_treated", "nobs_treated", f"{events}_control", "nobs_control"
        model = OddsRatioHomogeneityTest(*arms, data=data)
        results[name] = model.fit("score", pvalue_method="asymptotic")
    for name, result in results.items():
        ours = best(lambda result=result: result.random_effects().summary())
        race(f"fit and summary, {name}", ours, resampled_fisher()[0], 1)


def distinct_studies(k):
    """Return a test of k studies, no two alike: those would be integrated only once."""
    rng = np.random.default_rng(0)
    nobs = 100 + rng.permutation(100_000)[:k]
    count = rng.binomial(nobs, special.expit(rng.normal(-10, 0.7, k)))
    return HomogeneityTest(count, nobs).fit()


def scaling(small=5_000, large=100_000):
    few, many = distinct_studies(small), distinct_studies(large)
    short, long = best(few.random_effects, 2), best(many.random_effects, 1)
    ratio = (long / large) / (short / small)
    measured = f"{ratio:.2f}x that at k = {small:,} ({long:.3g} s)"
    report(f"time per study, k = {large:,}", measured, "under 1.5x", ratio < 1.5)
    megabytes = peak_memory(many.random_effects) / 1e6
    work = f"peak memory, k = {large:,}"
    report(work, f"{megabytes:.0f} MB", "under 100 MB", megabytes < 100)


def unusual(k=2000):
    for kind in MODELS:
        res = simulate(Design(kind, k, 0.4, 30, 2), np.random.default_rng(0))
        seconds = best(lambda res=res: res.random_effects().posthoc(), 1)
        work = f"fit and posthoc, {k:,} {kind}"
        report(work, f"{seconds:.2g} s", "under 30 s", seconds < 30)


def main():
    count, nobs = TRIALS[["mi_treated", "nobs_treated"]].to_numpy().T
    res = HomogeneityTest(count, nobs).fit()
    estimate(res, count, nobs)
    summaries(res)
    scaling()
    unusual()
