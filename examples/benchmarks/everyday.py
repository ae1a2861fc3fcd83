"""Everyday work, in units of U: SciPy's fisher_exact with 99,999 resamples."""

import numpy as np
from scipy.special import expit
from timing import TRIALS, best, report, resampled_fisher

from sparsehomog import (
    HomogeneityTest,
    OddsRatioHomogeneityTest,
    RateHomogeneityTest,
    RateRatioHomogeneityTest,
    datasets,
)


def reviews(number, rng):
    """Yield models of every kind like real reviews: 6 to 120 studies, mostly few."""
    while number:
        k = min(int(6 / rng.random() ** 0.8), 120)
        nobs = np.rint(rng.lognormal(rng.uniform(3.5, 5.5), 0.9, k)).astype(int) + 5
        logit = rng.normal(rng.uniform(-5, -0.5), rng.choice([0, 0.3, 0.8]), k)
        effect = rng.normal(-0.3, rng.choice([0, 0, 0.3, 0.6]), k)
        treated, control = rng.binomial(nobs, expit([logit + effect, logit]))
        if 10 <= treated.sum() + control.sum() <= 8000:
            number -= 1
            model = [OddsRatioHomogeneityTest, RateRatioHomogeneityTest][number % 2]
            if number % 4 < 2:
                yield model(treated, nobs, control, nobs)
            else:
                yield [HomogeneityTest, RateHomogeneityTest][number % 2](control, nobs)


def dense(k, rng):
    nobs = rng.integers(200, 2000, k)
    return HomogeneityTest(rng.binomial(nobs, expit(rng.normal(-2, 0.3, k))), nobs)


def row(work, seconds, target):
    units = seconds / resampled_fisher()[0]
    report(work, f"{units:.2g} U ({seconds:.2g} s)", f"{target:g} U", units <= target)


def auto(model):
    return model.fit(pvalue_method="auto", rng=0)


def with_summaries(res):
    effects = res.random_effects()
    return effects.summary(), effects.summary_frame()


def main():
    rng = np.random.default_rng(0)
    seconds = [best(lambda m=model: auto(m), 2) for model in reviews(100, rng)]
    row('"auto" on 100 reviews, median', np.median(seconds), 0.06)
    row("The same, worst", max(seconds), 0.5)
    for column in ("mi_treated", "mi_control", "deaths_treated", "deaths_control"):
        model = HomogeneityTest(column, "nobs_" + column.split("_")[1], data=TRIALS)
        lower, upper = auto(model).pvalue_bounds
        work = f'"auto", {column}, within {upper / lower - 1:.1%}'
        row(work, best(lambda m=model: auto(m)), 0.1)

    deaths = auto(HomogeneityTest("deaths_treated", "nobs_treated", data=TRIALS))
    bcg = datasets.load_bcg()
    vaccine = auto(OddsRatioHomogeneityTest(*bcg.columns[:4], data=bcg))
    row("leave_one_out, rosiglitazone deaths", best(deaths.leave_one_out, 2), 2)
    row("leave_one_out, BCG", best(vaccine.leave_one_out, 2), 2)
    some = auto(HomogeneityTest("mi_treated", "nobs_treated", data=TRIALS[18:42]))
    seconds = best(lambda: some.subgroups(np.arange(24) % 2).summary(), 3)
    row("subgroups with summary, 24 studies", seconds, 0.5)
    row("plot_power, BCG", best(lambda: vaccine.plot_power(rng=0), 2), 2)

    large = dense(10_000, rng)
    row('"auto", 10,000 dense studies', best(lambda: auto(large), 2), 0.5)
    res = large.fit()
    row(
        "random_effects with summaries, the same",
        best(lambda: with_summaries(res), 2),
        3,
    )
    row("Its posthoc, the same", best(lambda: res.random_effects().posthoc(), 1), 4)
    res = auto(dense(3000, rng))
    row("plot_power, 3,000 studies", best(lambda: res.plot_power(rng=0), 1), 10)

    site, time = rng.integers(9, size=50_000), rng.uniform(0.2, 2, 50_000)
    count = rng.poisson(time * rng.gamma(0.5, 0.4 + 0.01 * site))
    subjects = RateHomogeneityTest.from_observations(count, time, site)
    seconds = best(lambda: subjects.fit(rng=0).summary(), 2)
    row('"permutation" with summary, 50,000 subjects', seconds, 3)
