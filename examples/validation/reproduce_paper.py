"""Recompute the tables and the figure of Park's paper, beside the published numbers.

Exits with an error if a cell that should agree does not.
"""

import argparse
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats
from setups import SETUPS, design, published_power

from sparsehomog import HomogeneityTest, datasets, simulate_power_homogeneity

ALPHA = 0.05
TOLERANCE, STANDARD_ERRORS = 0.02, 2
HEADINGS = {
    "new1": "new1",
    "new1-mle": "M1",
    "new2": "new2",
    "new2-mle": "M2",
    "cochran-normal": "TS",
    "cochran-modified": "modTS",
    "cochran": "Chi",
    "potthoff-whittinghill": "PW",
    "bathke-lankowski": "BL",
}
PUBLISHED_PVALUES = {
    ("mi", "treated"): [0] * 8,
    ("deaths", "treated"): [0.063, 0.133, 0.003, 0.004, 0, 0.004, 0.002, 0.059],
    ("mi", "control"): [0] * 8,
    ("deaths", "control"): [0.107, 0.242, 0.079, 0.084, 0.609, 0.406, 0.584, 0.229],
}


def side_by_side(ours, published, agrees):
    mark = " " if agrees else "*"
    return f"{ours:.3f} ({published:.3f}){mark}"


def rosiglitazone_table():
    trials, methods, rows = datasets.load_rosiglitazone(), list(HEADINGS)[:8], {}
    for (outcome, arm), printed in PUBLISHED_PVALUES.items():
        model = HomogeneityTest(f"{outcome}_{arm}", f"nobs_{arm}", data=trials)
        rows[f"{outcome} {arm}"] = [
            side_by_side(ours, theirs, round(ours, 3) == theirs)
            for ours, theirs in zip(
                model.compare(methods)["pvalue"], printed, strict=True
            )
        ]
    return pd.DataFrame(rows, index=[HEADINGS[method] for method in methods]).T


def simulate_cells(cells, k_mc, scale=1):
    """Add our rejection rate to the published cells, and whether the two agree."""
    cells = cells.assign(ours=np.nan, se=np.nan, df_k=cells["note"] == "df=k")
    for (setup, delta, df_k), group in cells.groupby(["setup", "delta_run", "df_k"]):
        props, nobs = design(setup, delta)
        k = len(nobs)
        # Using k degrees of freedom is the same as a lower level with k - 1.
        alpha = stats.chi2.sf(stats.chi2.isf(ALPHA, k), k - 1) if df_k else ALPHA
        sim = simulate_power_homogeneity(
            props,
            nobs * scale,
            alpha=alpha,
            method=list(group["method"]),
            k_mc=k_mc,
            rng=[setup, round(delta * 1e4)],
            progress=False,
        )
        cells.loc[group.index, "ours"] = sim.power[group["method"]].to_numpy()
        cells.loc[group.index, "se"] = sim.power_se[group["method"]].to_numpy()
    gap = (cells["ours"] - cells["power"]).abs()
    return cells.assign(
        gap=gap, agrees=gap <= TOLERANCE + STANDARD_ERRORS * cells["se"]
    )


def stated_designs(cells, k_mc):
    """Simulate the designs as the preprint states them, where they are not ours."""
    rescaled = cells.query("delta_run != delta_printed")
    rescaled = rescaled.assign(delta_run=rescaled["delta_printed"])
    # As stated, setup 10 has studies of two subjects, too few for new1.
    tenth = cells.query("setup == 10 and method != 'new1' and note == ''")
    variants = {
        "setups 1, 2, 4, 5: sizes twice ours": (
            cells.query("setup in (1, 2, 4, 5)"),
            2,
        ),
        "setup 10: sizes half ours": (tenth, 0.5),
        "setup 2, TS, modTS, Chi: the printed delta": (rescaled.query("setup == 2"), 1),
        "setup 5, other columns: the printed delta": (rescaled.query("setup == 5"), 1),
        "setups 1 to 7, Chi: k - 1 degrees of freedom": (
            cells.query("note == 'df=k'").assign(note=""),
            1,
        ),
    }
    rows = {}
    for name, (subset, scale) in variants.items():
        found = simulate_cells(subset, k_mc, scale)
        rows[name] = (len(found), found["agrees"].sum(), found["gap"].max().round(2))
    columns = ["cells", "agree", "largest difference"]
    return pd.DataFrame.from_dict(rows, "index", columns=columns)


def simulation_table(cells):
    text = cells.apply(lambda c: side_by_side(c.ours, c.power, c.agrees), axis=1)
    table = cells.assign(text=text).pivot(
        index="delta_printed", columns="method", values="text"
    )
    present = [method for method in HEADINGS if method in table]
    return (
        table[present].rename(columns=HEADINGS).rename_axis(index=None, columns="delta")
    )


def null_variances(props, nobs):
    """Return the paper's V, at each study's own rate, and V*, at their mean."""
    trials = nobs.sum()
    d = nobs / (nobs - 1) * (1 - nobs / trials)
    a1 = 2 - 6 / nobs + 12 * d * (nobs - 1) / nobs**2
    a1 += d**2 * (-1 / nobs + 8 / nobs**2 - 6 / nobs**3)
    thetas = [p * (1 - p) for p in (props, np.average(props, weights=nobs))]
    return [np.sum(a1 * theta**2 + nobs / trials**2 * theta) for theta in thetas]


def variance_figure(path, configurations=1000):
    import matplotlib.pyplot as plt

    rng = np.random.default_rng(0)
    figure, panels = plt.subplots(1, 2, figsize=(9, 4.3), layout="constrained")
    for ax, top in zip(panels, (0.2, 0.5), strict=True):
        v, pooled = np.transpose(
            [
                null_variances(rng.uniform(0.01, top, 100), rng.integers(20, 201, 100))
                for _ in range(configurations)
            ]
        )
        larger = f"V* > V in {np.sum(pooled > v):,} of {configurations:,}"
        print(f"Rates uniform on (0.01, {top}): {larger}")
        ax.scatter(v, pooled, s=6, alpha=0.5, linewidths=0)
        ax.axline((v.mean(), v.mean()), slope=1, color="black", linewidth=0.8)
        ax.set(xlabel="V (new1)", ylabel="V* (new2)")
        ax.set_title(f"Rates uniform on (0.01, {top})\n{larger}")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)
    print(f"Drew {path}")


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one row of each table")
    parser.add_argument("--figure", type=Path, default=Path("build/variances.png"))
    args = parser.parse_args(argv)

    print("Ours (published); * marks a cell that differs.\n\nRosiglitazone p-values")
    print(rosiglitazone_table().to_string())
    cells = published_power()
    if args.quick:
        middle = cells.groupby("setup")["delta_printed"].transform(
            "quantile", 0.5, "lower"
        )
        cells = cells[cells["delta_printed"] == middle]
    cells = simulate_cells(cells, 4000 if args.quick else 20_000)
    for setup in SETUPS:
        print(f"\nSetup {setup}: rejection rates at level {ALPHA}")
        print(simulation_table(cells[cells["setup"] == setup]).to_string())
    if not args.quick:
        print("\nThe same cells, simulated as the preprint states them")
        print(stated_designs(published_power(), 20_000).to_string())
    print()
    variance_figure(args.figure, 20 if args.quick else 1000)

    known = cells["note"] == "not reproduced"
    if (listed := known | ~cells["agrees"]).any():
        print("\nCells that are not reproduced")
        columns = ["setup", "delta_printed", "method", "power", "ours", "note"]
        table = cells.loc[listed, columns].rename(columns={"power": "published"})
        print(table.round(3).to_string(index=False))
    print(f"\nLargest difference in the other cells: {cells['gap'][~listed].max():.3f}")
    print(
        f"{(~listed).sum()} of {len(cells)} cells agree within {TOLERANCE} plus "
        f"{STANDARD_ERRORS} standard errors of our simulation; {listed.sum()} listed."
    )
    return int(not cells["agrees"][~known].all())


if __name__ == "__main__":
    sys.exit(main())
