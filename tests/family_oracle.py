"""Tests of rates and odds ratios by brute force, sharing no code with the package."""

import itertools
import math
from decimal import Decimal
from fractions import Fraction as F
from pathlib import Path

import oracle
import pandas as pd
from oracle import dec

from sparsehomog import datasets

RATE_METHODS = [
    "potthoff-whittinghill",
    "cochran",
    "dean",
    "likelihood-ratio",
    "fisher",
]
ODDS_METHODS = ["zelen", "score", "liang-self"]
REFERENCE = pd.read_csv(Path(__file__).parent / "data/reference_values.csv")
_TIE = Decimal("1e-30")


def reference(data, quantity):
    """Return a reference value and its absolute tolerance."""
    row = REFERENCE.set_index(["data", "quantity"]).loc[data, quantity]
    return row["value"], row["tolerance"]


def two_arm_data(name):
    """Return the four columns of a data set that the reference values name."""
    catheters = name == "catheters"
    data = datasets.load_catheters() if catheters else datasets.load_rosiglitazone()
    outcome = "infections" if catheters else name.split()[1]
    return [
        data[f"{column}_{arm}"]
        for arm in ("treated", "control")
        for column in (outcome, "nobs")
    ]


def _pvalues(dist, statistic):
    scores = {x: statistic(x) for x in dist}
    return {
        x: sum(dist[y] for y in dist if scores[y] >= scores[x] - _TIE) for x in dist
    }


def multinomial(exposure, events):
    """Return the probability of every table of rates, given its total."""
    shares = [F(t) / sum(map(F, exposure)) for t in exposure]
    return {
        x: math.factorial(events)
        * math.prod(s**a / math.factorial(a) for a, s in zip(x, shares, strict=True))
        for x in oracle.tables([events] * len(exposure), events)
    }


def rate_pvalues(exposure, events, method):
    dist = multinomial(exposure, events)
    means = [events * F(t) / sum(map(F, exposure)) for t in exposure]
    term = {
        "potthoff-whittinghill": lambda a, m: dec(a * (a - 1) / m),
        "cochran": lambda a, m: dec((a - m) ** 2 / m),
        "dean": lambda a, m: dec((a - m) ** 2),
        "likelihood-ratio": lambda a, m: a * dec(a / m).ln() if a else 0,
    }.get(method)
    return _pvalues(dist, lambda x: sum(map(term, x, means)) if term else -dec(dist[x]))


def _ways(n1, n2, events):
    counts = range(max(events - n2, 0), min(events, n1) + 1)
    return {x: math.comb(n1, x) * math.comb(n2, events - x) for x in counts}


def _moments(ways, odds):
    weights = {x: w * odds**x for x, w in ways.items()}
    mean = sum(x * w for x, w in weights.items()) / sum(weights.values())
    square = sum((x - mean) ** 2 * w for x, w in weights.items())
    return mean, square / sum(weights.values())


def strata_dist(strata, total):
    """Return the probability of all counts of arm 1, for strata (n1, n2, events)."""
    ways = [_ways(*stratum) for stratum in strata]
    number = {
        x: math.prod(w[a] for a, w in zip(x, ways, strict=True))
        for x in itertools.product(*ways)
        if sum(x) == total
    }
    return {x: F(n, sum(number.values())) for x, n in number.items()}


def odds_pvalues(strata, total, method):
    dist, ways = strata_dist(strata, total), [_ways(*stratum) for stratum in strata]
    if method == "zelen" or len(dist) == 1:
        return _pvalues(dist, lambda x: -dec(dist[x]))
    low, high = Decimal("1e-9"), Decimal("1e9")
    for _ in range(150):
        odds = (low * high).sqrt()
        moments = [_moments(w, odds) for w in ways]
        low, high = (odds, high) if sum(m for m, _ in moments) < total else (low, odds)

    def statistic(x):
        return sum(
            (a - mean) ** 2 / (variance if method == "score" else 1)
            for a, (mean, variance), w in zip(x, moments, ways, strict=True)
            if len(w) > 1
        )

    return _pvalues(dist, statistic)
