"""Measure how far "adaptive" and "omnibus" fall behind the best single statistic.

Each design is crossed with each departure from equal rates, scaled so that the best
single statistic has a power of 0.6 at the 5% level. Which is best differs from case to
case, and an analyst does not know it beforehand.

All tests are conditional on the total count. So the tables of a case are drawn at five
totals that span its distribution, and tables with one total share their resamples.
"""

import numpy as np
import pandas as pd
from scipy import stats

from sparsehomog import datasets, simulate_power_homogeneity, test_homogeneity_many

SINGLE = ["new2", "cochran", "tarone", "likelihood-ratio", "fisher"]
COMBINED = ["omnibus", "adaptive"]
ALPHA, POWER, RESAMPLES = 0.05, 0.6, 9999
EFFECTS = np.geomspace(0.1, 12, 16)
TRIALS = datasets.load_rosiglitazone()


def log_normal(k, sigma):
    """Return sizes at log-normal quantiles, with a median of 500."""
    return np.ceil(500 * np.exp(sigma * stats.norm.ppf((np.arange(k) + 0.5) / k)))


# The sizes of the studies, and the expected number of events.
DESIGNS = {
    "8 equal, 40 events": ([500] * 8, 40),
    "8 doubling, 8 events": (50 * 2 ** np.arange(8), 8),
    "8 doubling, 60 events": (50 * 2 ** np.arange(8), 60),
    "40 equal, 40 events": ([500] * 40, 40),
    "40 doubling, 100 events": (np.repeat(50 * 2 ** np.arange(8), 5), 100),
    "48 rosiglitazone, 25 events": (TRIALS["nobs_control"], 25),
    "48 rosiglitazone, 100 events": (TRIALS["nobs_treated"], 100),
    "150 log-normal, 60 events": (log_normal(150, 1), 60),
    "150 log-normal, 250 events": (log_normal(150, 1), 250),
}
# Unlike those above, as a check on the choice of the test's parts.
FURTHER_DESIGNS = {
    "5 unequal, 30 events": ([80, 150, 400, 900, 3000], 30),
    "18 catheter trials, 90 events": (datasets.load_catheters()["nobs_control"], 90),
    "20 in even steps, 50 events": (100 * np.arange(1, 21), 50),
    "25 very unequal, 150 events": (log_normal(25, 1.5), 150),
    "63 with three large, 70 events": ([150] * 60 + [4000] * 3, 70),
    "100 alike, 400 events": (log_normal(100, 0.5), 400),
}


def raised(which):
    return lambda n, t, rng, shape: np.exp(t * (np.arange(len(n)) == which(len(n))))


def a_tenth_high(n, t, rng, shape):
    ranks = rng.random(shape).argsort(axis=1)
    return np.exp(t * (ranks < max(len(n) // 10, 1)))


def some_zero(n, t, rng, shape):
    ranks = rng.random(shape).argsort(axis=1)
    return ranks >= min(round(len(n) * t / (1 + t)), len(n) - 1)


# The relative rates of studies with the sorted sizes n, at an effect size t.
DEPARTURES = {
    "gamma rates": lambda n, t, rng, shape: rng.gamma(1 / t, t, shape),
    "largest high": raised(lambda k: k - 1),
    "middle high": raised(lambda k: k // 2),
    "smallest high": raised(lambda k: 0),
    "largest low": lambda n, t, *rest: 1 / raised(lambda k: k - 1)(n, t, *rest),
    "a tenth high": a_tenth_high,
    "falls with size": lambda n, t, rng, shape: np.exp(-t * stats.zscore(ranked(n))),
    "some zero": some_zero,
    "rises with size": lambda n, t, rng, shape: np.exp(t * stats.zscore(ranked(n))),
}


def ranked(n):
    """Return the log sizes or, if they are all equal, the studies' positions."""
    return np.log(n) if np.ptp(n) else np.arange(len(n))


def draw(n, total, rates, size, rng):
    shares = np.broadcast_to(n * rates, (size, len(n)))
    counts = rng.multinomial(total, shares / shares.sum(axis=1, keepdims=True))
    # A study that would overflow passes its excess to the largest one.
    counts = np.minimum(counts, n)
    counts[:, -1] += total - counts.sum(axis=1)
    return counts


def least_tail_pvalues(x, n, rng):
    """Return the p-value of the smallest two-sided tail of any one study."""
    total, sizes = x[0].sum(), n[:, None]
    counts = np.arange(total + 1)
    pmf = np.exp(stats.hypergeom.logpmf(counts, n.sum(), sizes, total))
    tails = np.array([(dist <= dist[:, None] * (1 + 1e-7)) @ dist for dist in pmf])
    null = rng.multivariate_hypergeometric(n, total, RESAMPLES)
    seen, drawn = (tails[np.arange(len(n)), t].min(axis=1) for t in (x, null))
    extreme = np.sort(drawn).searchsorted(seen * (1 + 1e-7), side="right")
    return (extreme + 1) / (RESAMPLES + 1)


def powers(n, total, cases, methods, size, rng):
    """Return the power of each method, with a row per (departure, effect size)."""
    shape = (size, len(n))
    x = np.vstack(
        [draw(n, total, DEPARTURES[d](n, t, rng, shape), size, rng) for d, t in cases]
    )
    options = {"pvalue_method": "montecarlo", "n_resamples": RESAMPLES}
    options |= {"rng": int(rng.integers(2**32)), "multitest": None, "progress": False}
    pvalues = {m: test_homogeneity_many(x, n, m, **options)["pvalue"] for m in methods}
    rejected = pd.DataFrame(pvalues | {"least tail": least_tail_pvalues(x, n, rng)})
    return (rejected <= ALPHA).groupby(np.arange(len(x)) // size).mean()


def scaled(n, events, rng):
    """Return each departure that can reach the power, with its effect size."""
    grid = [(departure, t) for departure in DEPARTURES for t in EFFECTS]
    best = powers(n, events, grid, SINGLE, 100, rng).max(axis=1).to_numpy()
    curves = np.maximum.accumulate(best.reshape(len(DEPARTURES), -1), axis=1)
    return [
        (departure, np.exp(np.interp(POWER, curve, np.log(EFFECTS))))
        for departure, curve in zip(DEPARTURES, curves, strict=True)
        if curve[-1] >= POWER
    ]


def design_powers(sizes, events, size=600, seed=0):
    n, rng = np.sort(sizes).astype(np.int64), np.random.default_rng(seed)
    cases = scaled(n, events, rng)
    totals = stats.poisson.ppf([0.1, 0.3, 0.5, 0.7, 0.9], events).astype(int)
    table = sum(powers(n, s, cases, SINGLE + COMBINED, size, rng) for s in totals)
    return (table / len(totals)).set_axis([departure for departure, _ in cases])


def underreporting(k_mc=4000):
    """Return the power when the largest site reports a quarter of its events."""
    n = TRIALS["nobs_control"].to_numpy()
    return simulate_power_homogeneity(
        np.where(n == n.max(), 0.001, 0.004),
        n,
        method=["tarone", *COMBINED],
        pvalue_method="montecarlo",
        n_resamples=RESAMPLES,
        k_mc=k_mc,
        rng=0,
        progress=False,
    ).power


def report(designs):
    table = pd.concat(
        {name: design_powers(*designs[name], seed=i) for i, name in enumerate(designs)}
    )
    print(table.to_string(float_format="{:.2f}".format))
    behind = table.rsub(table.drop(columns=COMBINED).max(axis=1), axis=0)
    # Being ahead in one case does not make up for being behind in another.
    behind = behind.clip(lower=0)
    print(f"\nHow far each is behind the best single statistic, in {len(table)} cases:")
    worst = behind.agg(["mean", "max"]).T.round(4).assign(where=behind.idxmax())
    print(worst.to_string(), end="\n\n")


def main():
    report(DESIGNS)
    report(FURTHER_DESIGNS)
    print("Power when the largest site reports a quarter of its events:")
    print(underreporting().round(2).to_string())


if __name__ == "__main__":
    main()
