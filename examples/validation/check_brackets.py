"""Does the bracket from inversion always hold the p-value that enumeration finds?

The tables are of every kind and method. They include one dominant study, a tiny study
that carries the whole excess, heavy ties, and p-values from near 1 to below 1e-100.
"""

import argparse
import warnings
from unittest.mock import patch

import numpy as np
import pandas as pd
from scipy.special import expit

from sparsehomog import (
    HomogeneityTest,
    HomogeneityWarning,
    OddsRatioHomogeneityTest,
    RateHomogeneityTest,
    RateRatioHomogeneityTest,
)
from sparsehomog._pvalues import exact

METHODS = {
    HomogeneityTest: ["new2", "cochran", "tarone", "likelihood-ratio", "fisher"],
    RateHomogeneityTest: ["potthoff-whittinghill", "cochran", "dean", "fisher"],
    OddsRatioHomogeneityTest: ["zelen", "score", "liang-self"],
    RateRatioHomogeneityTest: ["zelen", "score", "liang-self"],
}
SHAPES = ["mixed", "dominant", "tiny", "ties", "apart"]


def table(seed, most_studies=7):
    """Return the shape of a random table, its model and a method."""
    rng = np.random.default_rng(seed)
    shape, model = SHAPES[seed % 5], list(METHODS)[seed // 5 % 4]
    k = rng.integers(2, most_studies + 1)
    nobs = np.rint(rng.lognormal(4.5, 0.8, k)).astype(int) + 2
    tau = 3 if shape == "apart" else rng.choice([0, 0.5, 1.2])
    logit = rng.uniform(-4.5, -1.5)
    risk = expit(rng.normal(logit, tau, k))
    if shape == "dominant":
        nobs[0] *= 40
    elif shape == "ties":
        nobs = rng.choice(nobs[: rng.integers(1, 3)], k)
    elif shape == "tiny":
        nobs[0], risk[:] = rng.integers(2, 12), expit(logit - 1)
        risk[0] = 0.7
    columns = [rng.binomial(nobs, risk), nobs]
    if "Ratio" in model.__name__:
        columns += [rng.binomial(nobs, expit(logit)), nobs]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", HomogeneityWarning)
        return shape, model(*columns), str(rng.choice(METHODS[model]))


def bracket(model, method, stage):
    """Return the bracket from one stage of the exact search, if it gives one."""
    with patch.object(exact._Search, "run", stage):
        try:
            return model.fit(method, pvalue_method="exact").pvalue_bounds
        except ValueError:
            return 0.0, 1.0


def by_inversion(search):
    search.effort = exact.AUTO
    search.by_inversion()


def compare(seeds):
    rows = []
    for seed in seeds:
        shape, *test = table(seed)
        truth = bracket(*test, lambda search: search.by_enumeration(1e6))
        if truth[1] < 1.000001 * truth[0]:
            lower, upper = bracket(*test, by_inversion)
            holds = lower <= truth[1] and truth[0] <= upper
            rows.append((seed, shape, truth[1], holds, 1 - lower / upper))
    return pd.DataFrame(rows, columns=["seed", "shape", "pvalue", "holds", "width"])


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=4000, help="the number of tables")
    found = compare(range(parser.parse_args(arguments).size))
    summary = {"holds": ["size", "mean"], "pvalue": "min", "width": "median"}
    print(found.groupby("shape").agg(summary).to_string())
    print(f"Brackets that miss: {found.loc[~found['holds'], 'seed'].tolist()}")


if __name__ == "__main__":
    main()
