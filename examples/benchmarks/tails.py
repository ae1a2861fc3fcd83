"""Small p-values under "auto", and its time on large tables."""

import numpy as np
from scipy import special
from timing import best, report, resampled_fisher

from sparsehomog import HomogeneityTest, OddsRatioHomogeneityTest, RateHomogeneityTest


def fits(k, events, excess, seed=0):
    """Yield default fits of each kind, on a statistic about `excess` sd too high."""
    rng = np.random.default_rng(seed)
    n = np.maximum(rng.lognormal(np.log(events / 0.02), 0.8, k), 4).astype(int)
    tau = min(np.sqrt(excess * np.sqrt(2 / k) / events), 2)
    x, y = rng.binomial(n, [special.expit(rng.normal(-3.9, tau, k)), np.full(k, 0.02)])
    for model in (
        HomogeneityTest(x, n),
        RateHomogeneityTest(x, n),
        OddsRatioHomogeneityTest(x, n, y, n),
    ):
        yield lambda model=model: model.fit(pvalue_method="auto", rng=0, progress=False)


def slowest(sizes, most):
    times = [
        best(fit, 1)
        for k in sizes
        for events in (0.5, 10, 500)
        for excess in (5, 15, 100)
        for fit in fits(k, events, excess)
    ]
    peer = resampled_fisher()[0]
    median, worst = np.median(times) / peer, max(times) / peer
    report(
        f"{len(times)} small p-values, k up to {max(sizes):,}",
        f"{median:.2g}x SciPy's time, at worst {worst:.2g}x ({max(times):.2g} s)",
        f"{most}x at worst",
        worst <= most,
    )


def growth():
    short, long = (best(next(fits(k, 2, 0)), 2) for k in (2000, 20_000))
    measured = f"{long / short:.2g}-fold ({long:.2g} s)"
    report(
        "a large p-value, k = 2,000 to 20,000", measured, "10-fold", long < 10 * short
    )


def main():
    slowest((10, 50, 200), 2)
    slowest((2000,), 10)
    growth()
