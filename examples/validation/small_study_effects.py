"""How do two tests for small-study effects compare in level and power?

    python examples/validation/small_study_effects.py [--size 400]

Each data set has 30 published trials with two equal arms of 30 to 1,000 subjects,
uniform on the log scale. Control risks are uniform from 5% to 20%, and the true log
odds ratios are Normal(log(0.7), tau**2). Under selection, a trial is always published
if it shows a benefit at a one-sided p below 0.05, and otherwise one time in ten.

Egger's test regresses each log odds ratio over its standard error on its precision,
and tests the intercept. A trial with a zero cell gets 0.5 added to its four cells for
that test alone. The other test is meta_regression() on 1 / sqrt(n), for a trial's n
subjects. Both are two-sided, and the figures are the shares rejected at the 5% level.
"""

import argparse
import warnings

import numpy as np
from scipy import special, stats

from sparsehomog import HomogeneityWarning, OddsRatioHomogeneityTest

ALPHA, MOST_LEVEL, STUDIES = 0.05, 0.065, 30
# The tau, and the chance that a trial without a significant benefit is published.
DESIGNS = [
    ("no selection", 0, 1),
    ("no selection", 0.5, 1),
    ("strong selection", 0.3, 0.1),
]


def log_odds_ratios(treated, control, size):
    """Return the usual estimates and their standard errors."""
    cells = np.array([treated, size - treated, control, size - control], float)
    cells += 0.5 * (cells == 0).any(axis=0)
    return [1, -1, -1, 1] @ np.log(cells), np.sqrt((1 / cells).sum(axis=0))


def draw(tau, chance, rng):
    """Return both arms' events and the size of an arm, for the published trials."""
    run = 40 * STUDIES
    size = np.rint(np.exp(rng.uniform(np.log(30), np.log(1000), run))).astype(int)
    risk, theta = rng.uniform(0.05, 0.2, run), rng.normal(np.log(0.7), tau, run)
    treated = rng.binomial(size, special.expit(special.logit(risk) + theta))
    control = rng.binomial(size, risk)
    estimate, error = log_odds_ratios(treated, control, size)
    published = (estimate / error < stats.norm.ppf(0.05)) | (rng.random(run) < chance)
    return np.array([treated, control, size])[:, published][:, :STUDIES]


def egger_pvalue(treated, control, size):
    estimate, error = log_odds_ratios(treated, control, size)
    line = stats.linregress(1 / error, estimate / error)
    return 2 * stats.t.sf(abs(line.intercept / line.intercept_stderr), len(size) - 2)


def regression_pvalue(treated, control, size):
    # Now and then a simulated study looks like the total of its neighbours.
    with warnings.catch_warnings(action="ignore", category=HomogeneityWarning):
        model = OddsRatioHomogeneityTest(treated, size, control, size)
        res = model.fit("score", pvalue_method="asymptotic")
    return res.meta_regression({"smallness": 1 / np.sqrt(2 * size)}).pvalue


def simulate(tau, chance, size, rng):
    """Return the shares that the two tests reject."""
    tables = (draw(tau, chance, rng) for _ in range(size))
    pvalues = [(egger_pvalue(*each), regression_pvalue(*each)) for each in tables]
    return np.mean(np.array(pvalues) <= ALPHA, axis=0)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--size", type=int, default=400, help="data sets per design")
    size, level = parser.parse_args(arguments).size, 0.0
    print(f"{'design':<18}{'tau':>4}{'Egger':>8}{'meta_regression':>17}")
    for seed, (name, tau, chance) in enumerate(DESIGNS):
        egger, ours = simulate(tau, chance, size, np.random.default_rng(seed))
        print(f"{name:<18}{tau:>4g}{egger:>8.3f}{ours:>17.3f}", flush=True)
        level = max(level, ours) if chance == 1 else level
    error = np.sqrt(ALPHA * (1 - ALPHA) / size)
    print(f"Greatest level of meta_regression {level:.3f}, target {MOST_LEVEL}")
    print(f"Standard error of a level {error:.3f}")
    return int(level - MOST_LEVEL > 2 * error)


if __name__ == "__main__":
    raise SystemExit(main())
