"""Check the rule that lets a small asymptotic p-value pass without a note.

Simulates dense tables of all three kinds, with equal and unequal sizes and several
departures. Wherever the asymptotic p-value is below 0.05 and has no note, it is
compared with a conditional one. The rule holds if they stay within a factor of 2.
"""

import sys

import numpy as np
import pandas as pd

from sparsehomog import HomogeneityTest, OddsRatioHomogeneityTest, RateHomogeneityTest

METHODS = {
    "proportions": ["new1", "new2", "new1-mle", "new2-mle", "cochran", "cochran-normal",
                    "cochran-modified", "likelihood-ratio"],
    "rates": ["potthoff-whittinghill", "cochran", "likelihood-ratio"],
    "odds ratios": ["score"],
}  # fmt: skip


def random_model(kind, k, rng):
    """Return studies near the edge of the rule, which differ just detectably."""
    rate = rng.choice([0.002, 0.05, 0.5])
    variance = 20 * 25 ** rng.random() * rng.choice([1, 3, 100]) ** rng.random(k)
    departure = rng.normal(size=k) if rng.random() < 0.5 else variance == variance.min()
    departure = departure / np.linalg.norm(departure) * rng.choice([-1, 1])
    shift = departure * np.sqrt(3 + 3 * np.sqrt(2 * k)) / np.sqrt(variance)
    n = np.ceil(variance / (rate * (1 - rate))).astype(int)
    props = 1 / (1 + (1 - rate) / rate * np.exp(-shift))
    if kind == "proportions":
        return HomogeneityTest(rng.binomial(n, props), n)
    if kind == "rates":
        return RateHomogeneityTest(rng.poisson(variance * np.exp(shift)), variance)
    n = 2 * n
    return OddsRatioHomogeneityTest(rng.binomial(n, props), n, rng.binomial(n, rate), n)


def conditional(model, method, guess, rng):
    """Fit with a conditional p-value, to a standard error of 10% or less."""
    route = "montecarlo" if guess > 0.002 else "auto"
    size = min(int(100 / guess), 99_999)
    return model.fit(
        method, pvalue_method=route, n_resamples=size, rng=rng, progress=False
    )


def ratios(tables, studies=(2, 3, 5, 10, 30, 80)):
    """Return asymptotic over conditional p-values, where the first has no note."""
    rng, rows = np.random.default_rng(0), []
    for kind, methods in METHODS.items():
        for _ in range(tables * (8 if kind == "proportions" else 1)):
            model = random_model(kind, rng.choice(studies), rng)
            method = rng.choice(methods)
            fit = model.compare(method, pvalue_method="asymptotic").iloc[0]
            if fit["pvalue"] < 0.05 and not fit["note"]:
                valid = conditional(model, method, fit["pvalue"], rng)
                if valid.pvalue_method != "bound" and "floor" not in str(valid.notes):
                    rows.append(
                        (kind, method, fit["pvalue"], fit["pvalue"] / valid.pvalue)
                    )
    return pd.DataFrame(rows, columns=["kind", "method", "pvalue", "ratio"])


if __name__ == "__main__":
    found = ratios(int(sys.argv[1]) if sys.argv[1:] else 400)
    by_method = found.groupby(["kind", "method"], sort=False)["ratio"]
    print(by_method.agg(["size", "min", "median", "max"]).round(2))
    low, high = found["ratio"].agg(["min", "max"])
    print(f"{len(found):,} p-values, down to {found['pvalue'].min():.1g}")
    print(f"Ratios from {low:.2f} to {high:.2f}")
