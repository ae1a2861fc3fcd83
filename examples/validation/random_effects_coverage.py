"""How often do the 95% intervals of random_effects() cover, and how wide are they?

    python examples/validation/random_effects_coverage.py [--size 600]

Each data set draws its studies' true values from Normal(mean, tau**2), and their sizes
from the rosiglitazone trials: the control arms, or both arms for odds ratios. For rates
a size is the exposure. Widths are medians, on the logit or log scale. A new study's
coverage is the exact normal probability of its interval, averaged over the data sets.
A data set with no estimate, such as one without events, is counted and left out.
"""

import argparse

import numpy as np
import pandas as pd
from scipy import special

from sparsehomog import (
    HomogeneityTest,
    OddsRatioHomogeneityTest,
    RateHomogeneityTest,
    datasets,
)

TARGET = 0.93
SIZES = datasets.load_rosiglitazone()[["nobs_treated", "nobs_control"]].to_numpy()
# The kind of data, k, the mean and tau. Odds ratios add the logit of a typical risk,
# and the part of a study's log odds ratio that moves the treated arm away from it.
DESIGNS = [
    ("proportion", 48, -6, 0.7),
    ("proportion", 15, -5, 1),
    ("proportion", 8, -5, 0.7),
    ("proportion", 5, -3, 0.5),
    ("proportion", 5, -2, 1),
    ("rate", 48, -6, 0.7),
    ("rate", 15, -5, 1),
    ("rate", 5, -3, 0.5),
    ("odds ratio", 48, 0.35, 0.7, -5.3, 0.5),
    ("odds ratio", 15, -1, 1, -3.5, 0.5),
    ("odds ratio", 5, 0.5, 0.5, -3, 0.5),
]
# Here a larger odds ratio brings more events, which the model does not expect.
OUTSIDE_THE_MODEL = [("odds ratio", 48, 0.35, 0.7, -5.3, 1)]


def proportions(theta, treated, control, rng):
    return HomogeneityTest(rng.binomial(control, special.expit(theta)), control)


def rates(theta, treated, control, rng):
    return RateHomogeneityTest(rng.poisson(control * np.exp(theta)), control)


def odds_ratios(theta, treated, control, rng, baseline, part):
    count1 = rng.binomial(treated, special.expit(baseline + part * theta))
    count2 = rng.binomial(control, special.expit(baseline - (1 - part) * theta))
    return OddsRatioHomogeneityTest(count1, treated, count2, control)


def log(values):
    with np.errstate(divide="ignore"):
        return np.log(values)


KINDS = {
    "proportion": (proportions, "cochran", special.logit),
    "rate": (rates, "cochran", log),
    "odds ratio": (odds_ratios, "score", log),
}


def simulate(design, size, rng):
    """Return the three intervals of each data set that has an estimate."""
    kind, k, mean, tau, *baseline = design
    draw, method, link = KINDS[kind]
    intervals = []
    for _ in range(size):
        treated, control = rng.choice(SIZES, k, replace=False).T
        model = draw(rng.normal(mean, tau, k), treated, control, rng, *baseline)
        # The model does not depend on the test, so run a quick one.
        res = model.fit(method, pvalue_method="asymptotic")
        try:
            fit = res.random_effects()
        except ValueError:
            continue
        new = link(fit.prediction_interval())
        intervals.append([link(fit.conf_int()), fit.tau2_conf_int(), new])
    return np.array(intervals)


def coverage(design, size, seed):
    kind, k, mean, tau = design[:4]
    intervals = simulate(design, size, np.random.default_rng(seed))
    low, high = intervals.T
    covered = [
        (low[0] <= mean) & (mean <= high[0]),
        (low[1] <= tau**2) & (tau**2 <= high[1]),
        special.ndtr((high[2] - mean) / tau) - special.ndtr((low[2] - mean) / tau),
    ]
    row = {"data": kind, "k": k, "mean": mean, "tau": tau}
    row["no estimate"] = size - len(intervals)
    for i, name in enumerate(["mean", "tau2", "new"]):
        row[f"{name} covered"] = covered[i].mean()
        row[f"{name} width"] = np.median(high[i] - low[i])
    return row


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--size", type=int, default=600, help="data sets per design")
    size = parser.parse_args(arguments).size
    designs = enumerate(DESIGNS + OUTSIDE_THE_MODEL)
    table = pd.DataFrame([coverage(design, size, seed) for seed, design in designs])
    print(table.round(3).to_string(index=False))
    print("The last row is outside the model, and is not held to the target.")
    least = table[: len(DESIGNS)].filter(like="covered").min(axis=None)
    error = np.sqrt(0.95 * 0.05 / size)
    print(f"Least coverage {least:.3f}, target {TARGET}, standard error {error:.3f}")
    return int(least < TARGET)


if __name__ == "__main__":
    raise SystemExit(main())
