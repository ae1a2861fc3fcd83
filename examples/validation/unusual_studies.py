"""False flags and power of random_effects().posthoc().

    python examples/validation/unusual_studies.py [--size 1000]

The studies' true values are drawn from Normal(mean, tau**2), and their sizes vary
threefold around one that expects `count` events, in each arm if there are two. With a
`shift`, the first study's value is the mean plus that. The last two columns are the
shares of data sets with any flag after Holm's adjustment: by the test's posthoc(),
against the rest, and by that of the random effects. Data sets with no estimate count as
having no flag.
"""

import argparse
import warnings
from typing import NamedTuple

import numpy as np
from scipy import special
from screen_check import MODELS

from sparsehomog import HomogeneityWarning

MOST_FALSE_FLAGS, RISK = 0.06, 0.03


class Design(NamedTuple):
    kind: str
    k: int
    tau: float
    count: float
    shift: float = 0.0


DESIGNS = [
    Design("rates", 8, 0.3, 30),
    Design("rates", 20, 0.5, 4),
    Design("rates", 54, 0.35, 100),
    Design("rates", 150, 0.3, 30),
    Design("proportions", 20, 0.5, 30),
    Design("odds ratios", 12, 0.5, 10),
    Design("rate ratios", 20, 0.5, 30),
    Design("rates", 8, 0.3, 30, 1.6),
    Design("rates", 20, 0.3, 30, 1.4),
    Design("rates", 20, 0.3, 30, -1.8),
]


def simulate(design, rng):
    """Return the test of one data set."""
    nobs = np.rint(design.count / RISK * rng.uniform(0.5, 1.5, design.k)).astype(int)
    theta = rng.normal(0, design.tau, design.k)
    theta[0] = design.shift or theta[0]

    def events(theta):
        if "rate" in design.kind:
            return rng.poisson(nobs * RISK * np.exp(theta))
        return rng.binomial(nobs, special.expit(special.logit(RISK) + theta))

    columns, method = [events(theta), nobs], "cochran"
    if "ratio" in design.kind:
        columns, method = [events(theta / 2), nobs, events(-theta / 2), nobs], "score"
    return MODELS[design.kind](*columns).fit(method, pvalue_method="asymptotic")


def flags(res):
    try:
        unusual = res.random_effects().posthoc()["reject"].any()
    except ValueError:
        unusual = False
    return res.posthoc()["reject"].any(), unusual


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--size", type=int, default=1000, help="data sets per design")
    size, worst = parser.parse_args(arguments).size, 0.0
    layout = "{:<12}{:>4}{:>6}{:>6}{:>6}{:>10}{:>9}".format
    print(layout("data", "k", "tau", "count", "shift", "the rest", "unusual"))
    # Now and then a simulated study looks like the total of its neighbours.
    with warnings.catch_warnings(action="ignore", category=HomogeneityWarning):
        for seed, design in enumerate(DESIGNS):
            rng = np.random.default_rng(seed)
            shares = np.mean(
                [flags(simulate(design, rng)) for _ in range(size)], axis=0
            )
            print(layout(*design, *(f"{share:.3f}" for share in shares)), flush=True)
            worst = worst if design.shift else max(worst, shares[1])
    error = np.sqrt(0.05 * 0.95 / size)
    print(f"Most false flags {worst:.3f} +/- {error:.3f}, target {MOST_FALSE_FLAGS}")
    return int(worst > MOST_FALSE_FLAGS + 2 * error)


if __name__ == "__main__":
    raise SystemExit(main())
