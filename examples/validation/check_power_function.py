"""Compare the asymptotic power function, and its warning, with simulation.

Covers every non-zero effect size in the paper's ten setups.
"""

import warnings

import pandas as pd
from setups import design, published_power

from sparsehomog import (
    HomogeneityWarning,
    power_homogeneity,
    simulate_power_homogeneity,
)

METHODS = ["new1", "new2", "cochran", "cochran-normal", "cochran-modified"]


def errors(setups=range(1, 11), k_mc=10_000):
    """Return the error of the power function in each case, and whether it warned."""
    cases = published_power().query("method == 'new2' and delta_run > 0")
    rows = []
    for case in cases[cases["setup"].isin(setups)].itertuples():
        props, nobs = design(case.setup, case.delta_run)
        simulated = simulate_power_homogeneity(
            props, nobs, method=METHODS, k_mc=k_mc, rng=0, progress=False
        )
        for method, power in simulated.power.items():
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", HomogeneityWarning)
                error = abs(power_homogeneity(props, nobs, method=method) - power)
            rows.append((case.setup, method, bool(caught), error))
    return pd.DataFrame(rows, columns=["setup", "method", "warned", "error"])


def main():
    groups = errors().groupby(["method", "warned"], sort=False)
    table = groups["error"].agg(["count", "median", "max"]).round(2)
    table["setups"] = groups["setup"].agg(lambda s: " ".join(map(str, s.unique())))
    print("Absolute error of the asymptotic power\n")
    print(table.sort_index().to_string())


if __name__ == "__main__":
    main()
