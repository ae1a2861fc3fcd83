"""The ten simulation designs of Park's paper, as they reproduce its tables."""

from pathlib import Path

import numpy as np
import pandas as pd

DOUBLING = 2 ** np.arange(1, 9)

# setup: (sizes, base rate, which studies depart from it)
SETUPS = {
    1: (10 * DOUBLING, 0.001, "last"),
    2: (10 * DOUBLING, 0.001, "first"),
    3: (np.full(8, 2560), 0.001, "first"),
    4: (np.repeat(10 * DOUBLING, 5), 0.001, "last"),
    5: (np.repeat(10 * DOUBLING, 5), 0.001, "first"),
    6: (np.full(40, 2560), 0.001, "first"),
    7: (np.full(40, 2560), 0.001, "all"),
    8: (np.repeat(20 * DOUBLING, 5), 0.01, "all"),
    9: (np.full(2000, 100), 0.01, "all"),
    10: (np.repeat(2 * DOUBLING, 250), 0.01, "all"),
}


def design(setup, delta):
    """Return the true proportions and the sizes of a setup, at effect size delta."""
    nobs, base, odd = SETUPS[setup]
    if odd == "all":
        return base * (1 + np.linspace(-delta, delta, len(nobs))), nobs
    props = np.full(len(nobs), base)
    props[0 if odd == "first" else -1] += delta
    return props, nobs


def published_power():
    """Return the 635 rejection rates in the paper's ten simulation tables.

    `delta_printed` is the effect size that the paper gives for a cell, and `delta_run`
    the one that reproduces it. docs/reproduction.md explains `note`.
    """
    path = Path(__file__).parent / "data" / "published_power.csv"
    return pd.read_csv(path, keep_default_na=False)
