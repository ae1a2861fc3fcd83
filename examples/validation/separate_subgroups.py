"""Does subgroups(tau2="separate") keep its level where the subgroups' tau differ?

    python examples/validation/separate_subgroups.py [--size 400]

Each data set has two subgroups, whose true values are normal with their own tau and
`effect` apart. Sizes are drawn from the rosiglitazone trials, and for one arm from the
treated arms. For ratios the typical risk is 5%. The columns are the shares of data sets
in which each test rejects at the 5% level, and in which the default warns. A data set
with no estimate is left out.
"""

import argparse
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

import sparsehomog as sh

MOST_FALSE_ALARMS = 0.065
SIZES = sh.datasets.load_rosiglitazone()[["nobs_treated", "nobs_control"]].to_numpy()


class Design(NamedTuple):
    kind: str
    studies: tuple[int, int]
    mean: float
    tau: tuple[float, float]
    effect: float = 0.0


DESIGNS = [
    Design("proportion", (4, 16), -3, (1, 0.3)),
    Design("proportion", (8, 22), -4.5, (1, 0.3)),
    Design("proportion", (10, 10), -3, (1, 0.3)),
    Design("rate", (4, 16), -3, (1, 0.3)),
    Design("risk-adjusted", (4, 16), 0, (1, 0.3)),
    Design("odds ratio", (4, 16), 0, (1, 0.3)),
    Design("rate ratio", (4, 16), 0, (1, 0.3)),
    Design("proportion", (4, 16), -3, (0.5, 0.5)),
    Design("proportion", (10, 10), -3, (0.5, 0.5), effect=1),
    Design("proportion", (4, 16), -3, (0.5, 0.5), effect=1.3),
]


def model_of(kind, theta, rng):
    treated, control = rng.choice(SIZES, len(theta), replace=False).T
    if kind == "proportion":
        return sh.HomogeneityTest(rng.binomial(treated, special.expit(theta)), treated)
    if kind == "rate":
        return sh.RateHomogeneityTest(rng.poisson(treated * np.exp(theta)), treated)
    if kind == "risk-adjusted":
        risk = rng.uniform(0.1, 0.3, len(theta))
        count = rng.binomial(treated, special.expit(theta + special.logit(risk)))
        return sh.RiskAdjustedHomogeneityTest(count, treated, risk * treated)
    sizes, logits = np.array([treated, control]), -3 + np.array([theta, -theta]) / 2
    if kind == "odds ratio":
        first, second = rng.binomial(sizes, special.expit(logits))
        return sh.OddsRatioHomogeneityTest(first, treated, second, control)
    first, second = rng.poisson(sizes * np.exp(logits))
    return sh.RateRatioHomogeneityTest(first, treated, second, control)


def outcomes(design, rng):
    group = np.repeat([0, 1], design.studies)
    mean = design.mean + design.effect * (0.5 - group)
    model = model_of(design.kind, rng.normal(mean, np.array(design.tau)[group]), rng)
    res = model.fit(pvalue_method="montecarlo", n_resamples=1, rng=0)
    try:
        common, separate = (
            res.subgroups(group, tau2=t) for t in ("common", "separate")
        )
    except ValueError:
        return {}
    return {
        "common": common.pvalue <= 0.05,
        "separate": separate.pvalue <= 0.05,
        "warned": any('"separate"' in note for note in common.notes),
    }


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--size", type=int, default=400, help="data sets per design")
    size, worst = parser.parse_args(arguments).size, 0.0
    for seed, design in enumerate(DESIGNS):
        rng = np.random.default_rng(seed)
        with warnings.catch_warnings(action="ignore", category=sh.HomogeneityWarning):
            shares = pd.DataFrame([outcomes(design, rng) for _ in range(size)]).mean()
        print(*design, shares.round(3).to_dict(), flush=True)
        worst = max(worst, 0 if design.effect else shares["separate"])
    error = np.sqrt(0.05 * 0.95 / size)
    print(f"Most false alarms {worst:.3f} +/- {error:.3f}, target {MOST_FALSE_ALARMS}")
    return int(worst > MOST_FALSE_ALARMS + 2 * error)


if __name__ == "__main__":
    raise SystemExit(main())
