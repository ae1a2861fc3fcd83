"""Check pvalue_method="screen": its size, its accuracy and its discoveries.

The outcomes have the sizes of the 48 rosiglitazone arms, and rates from 0.01% to 1%.
It takes a few minutes, most of them for "auto". Name some parts to run only those.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from statsmodels.stats.multitest import multipletests

from sparsehomog import HomogeneityWarning, datasets, test_homogeneity_many

SIZES = datasets.load_rosiglitazone()["nobs_treated"].to_numpy()


def simulate(outcomes, share, nobs=SIZES, rates=(1e-4, 1e-2), seed=0):
    """Return counts, and the mask of the outcomes whose rates differ (gamma, 0.7)."""
    rng = np.random.default_rng(seed)
    rate = np.exp(rng.uniform(*np.log(rates), (outcomes, 1)))
    differs = rng.random(outcomes) < share
    factor = np.ones((outcomes, nobs.shape[-1]))
    factor[differs] = rng.gamma(0.7, 1 / 0.7, factor[differs].shape)
    return rng.binomial(nobs, rate * factor), differs


def pvalues(counts, how, method="new2"):
    options = {"pvalue_method": how, "rng": 0, "multitest": None, "progress": False}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", HomogeneityWarning)
        return test_homogeneity_many(counts, SIZES, method, **options)["pvalue"].values


def discoveries(p):
    return multipletests(p, 0.05, "fdr_bh")[0]


def size(outcomes=1_000_000):
    """Return the share of null outcomes rejected at each level, and the discoveries."""
    counts, rows = simulate(outcomes, 0)[0], {}
    for method in ("new2", "cochran"):
        for how in ("screen", "asymptotic"):
            p = pvalues(counts, how, method)
            row = {level: np.mean(p <= level) for level in (0.05, 1e-3, 1e-4)}
            rows[method, how] = row | {"discoveries": discoveries(p).sum()}
    return pd.DataFrame(rows).T


def accuracy(each=25, methods=("new2", "cochran", "tarone", "fisher")):
    """Return the ratios to the exact p-value, where that is from 1e-10 to 0.01.

    The exact engine's bracket holds the truth; rows where it is over 5% wide are noted
    by that engine, and left out here.
    """
    counts, rows = simulate(10 * each, 1)[0], {}
    for method in methods:
        p = pvalues(counts, "screen", method)
        small = np.flatnonzero((p > 1e-10) & (p < 0.0125))[:each]
        exact = test_homogeneity_many(
            counts[small], SIZES, method, pvalue_method="exact", progress=False
        )
        ratio = (p[small] / exact["pvalue"])[exact["note"] == ""]
        rows[method] = ratio.agg(["count", "min", "median", "max"])
    return pd.DataFrame(rows).T


def against_auto(outcomes=5000):
    """Return the discoveries of each route, with 5% of the outcomes heterogeneous.

    To save time, "auto" is run only where the screen's p-value is below 0.03. The
    others are far from being discoveries, which need 0.002 or so.
    """
    counts, differs = simulate(outcomes, 0.05)
    p = {how: pvalues(counts, how) for how in ("screen", "asymptotic")}
    p["auto"], small = p["screen"].copy(), p["screen"] < 0.03
    p["auto"][small] = pvalues(counts[small], "auto")
    found = pd.DataFrame({how: discoveries(values) for how, values in p.items()})
    masks = {"true": differs, "false": ~differs, "also by auto": found["auto"]}
    return pd.DataFrame({name: found[mask].sum() for name, mask in masks.items()})


if __name__ == "__main__":
    for part in (size, accuracy, against_auto):
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            print(part().to_string(), end="\n\n", flush=True)
