"""Check pvalue_method="screen": its size, its accuracy and its discoveries.

The outcomes have the sizes of the 48 rosiglitazone trials, which for rates are the
exposures, and rates from 0.01% to 1%. It takes about ten minutes. Name some parts to
run only those.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from statsmodels.stats.multitest import multipletests

from sparsehomog import (
    HomogeneityTest,
    HomogeneityWarning,
    OddsRatioHomogeneityTest,
    RateHomogeneityTest,
    RateRatioHomogeneityTest,
    datasets,
)

SIZES, CONTROLS = (
    datasets.load_rosiglitazone()[["nobs_treated", "nobs_control"]].to_numpy().T
)
MODELS = {
    "proportions": HomogeneityTest,
    "rates": RateHomogeneityTest,
    "odds ratios": OddsRatioHomogeneityTest,
    "rate ratios": RateRatioHomogeneityTest,
}


def simulate(kind, outcomes, share, nobs=SIZES, rates=(1e-4, 1e-2)):
    """Return the arguments of fit_many, and the mask of the outcomes that differ.

    In those, the first arm's rates are multiplied by gamma variables of shape 0.7.
    """
    rng = np.random.default_rng(0)
    rate = np.exp(rng.uniform(*np.log(rates), (outcomes, 1)))
    differs = rng.random(outcomes) < share
    factor = np.ones((outcomes, nobs.shape[-1]))
    factor[differs] = rng.gamma(0.7, 1 / 0.7, factor[differs].shape)
    draw = (lambda n, p: rng.poisson(n * p)) if "rate" in kind else rng.binomial
    columns = [draw(nobs, rate * factor), nobs]
    if "ratio" in kind:
        columns += [draw(CONTROLS, rate), CONTROLS]
    return columns, differs


def some(columns, rows):
    return [values[rows] if values.ndim > 1 else values for values in columns]


def fit(kind, columns, how="screen", method=None):
    options = {"pvalue_method": how, "rng": 0, "multitest": None, "progress": False}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", HomogeneityWarning)
        return MODELS[kind].fit_many(*columns, method=method, **options)


def discoveries(p):
    return multipletests(p, 0.05, "fdr_bh")[0]


def size():
    """Return the share of null outcomes rejected at each level, and the discoveries."""
    rows = {}
    for kind, how in [("proportions", "asymptotic"), *((k, "screen") for k in MODELS)]:
        outcomes = 100_000 if "ratio" in kind else 1_000_000
        p = fit(kind, simulate(kind, outcomes, 0)[0], how)["pvalue"]
        row = {level: np.mean(p <= level) for level in (0.05, 1e-3, 1e-4)}
        rows[kind, how, outcomes] = row | {"discoveries": discoveries(p).sum()}
    return pd.DataFrame(rows).T


def accuracy(each=25):
    """Return the ratios to the exact p-value, where that is from 1e-10 to 0.01.

    The exact engine's bracket holds the truth. Rows where it is over 5% wide, or too
    costly, are noted by that engine, and left out here.
    """
    others = [("proportions", method) for method in ("cochran", "tarone", "fisher")]
    rows = {}
    for kind, method in [*((kind, None) for kind in MODELS), *others]:
        columns = simulate(kind, 10 * each, 1)[0]
        p = fit(kind, columns, "screen", method)["pvalue"].to_numpy()
        small = np.flatnonzero((p > 1e-10) & (p < 0.0125))[:each]
        exact = fit(kind, some(columns, small), "exact", method)
        ratio = (p[small] / exact["pvalue"])[~exact["note"].str.contains("p-value")]
        rows[kind, method or "default"] = ratio.agg(["count", "min", "median", "max"])
    return pd.DataFrame(rows).T


def against_auto(kind="proportions", outcomes=5000):
    """Return the discoveries of each route, with 5% of the outcomes heterogeneous.

    To save time, "auto" is run only where the screen's p-value is below 0.03. The
    others are far from being discoveries, which need 0.002 or so.
    """
    columns, differs = simulate(kind, outcomes, 0.05)
    p = {how: fit(kind, columns, how)["pvalue"] for how in ("screen", "asymptotic")}
    p["auto"], small = p["screen"].copy(), p["screen"] < 0.03
    p["auto"][small] = fit(kind, some(columns, small), "auto")["pvalue"].to_numpy()
    found = pd.DataFrame({how: discoveries(values) for how, values in p.items()})
    masks = {"true": differs, "false": ~differs, "also by auto": found["auto"]}
    return pd.DataFrame({name: found[mask].sum() for name, mask in masks.items()})


if __name__ == "__main__":
    for part in (size, accuracy, against_auto):
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            print(part().to_string(), end="\n\n", flush=True)
