"""One study's law given the total count: of all studies, or of a pair.

If the others must supply the remaining events, P(x | total) is proportional to
P(x) P(the others have total - x). Both factors are log-concave, and so is the product.
"""

from typing import Any

import numpy as np

from sparsehomog._families.conditional.convolution import Ragged, tabulate
from sparsehomog._families.conditional.rest import (
    Cumulants,
    chances_of_rest,
    pooled_without,
    sums_in_pairs,
)
from sparsehomog._families.conditional.unimodal import LookUp
from sparsehomog._families.family import (
    FULL_DEPTH,
    Family,
    Laws,
    Unimodal,
    of_others,
)
from sparsehomog._families.logpmf import bennett_window
from sparsehomog._support.types import Array

# With this variance in every study's rest, a saddlepoint replaces the convolutions.
_SADDLEPOINT_FROM = 1e4
# Chernoff's bound holds at any theta. These many are tried, this far from the pooled.
_MOST_TILTS, _LONGEST_TILT = 16, 30.0


def uses_saddlepoint(laws: Laws) -> bool:
    """Tell whether the laws given the total, and their means, are approximate."""
    return bool(of_others(laws.variance).min() >= _SADDLEPOINT_FROM)


def _convolved(laws: Laws, total: int) -> Unimodal:
    """Write the laws out, as far as counts can change a p-value above SMALLEST."""
    ends = laws.family.lowest, laws.family.highest
    spreads = [laws.variance, of_others(laws.variance)]
    low, high = bennett_window(laws.mean, spreads, ends, FULL_DEPTH)
    with np.errstate(under="ignore", divide="ignore"):
        own = tabulate(laws, low, high)
        logs = np.log(np.concatenate([law.weights for law in own]))
        logs += np.log(np.concatenate(chances_of_rest(own, total)))
    return Unimodal(LookUp(low, high, logs), low, high)


def _by_saddlepoint(laws: Laws, total: int) -> Unimodal:
    rest, room = Cumulants(laws), laws.family.highest

    def log_weight(x: Any, row: Any) -> Array:
        return rest.log_chance(laws.mean[row] - x, row) - laws[row].surprisal(x)

    low, high = np.maximum(total - of_others(room), 0), room.clip(max=total)
    return Unimodal(log_weight, low, high).with_mode(laws.mean)


def given_total(laws: Laws, total: int) -> Unimodal:
    """Return each study's law, given a total that allows several tables."""
    return (_by_saddlepoint if uses_saddlepoint(laws) else _convolved)(laws, total)


def log_bounds(laws: Laws, count: Array, studies: Array) -> Array:
    """Bound the log p-values of some studies from above, if they are below SMALLEST.

    The chance that the others make up the total is at most their likelihood ratio
    against any other theta, which is least at their own estimate (Chernoff's bound).
    """
    family = laws.family
    shifts = family.link(pooled_without(family, count)[studies]) - laws.theta
    shifts = np.unique(shifts.clip(-_LONGEST_TILT, _LONGEST_TILT))
    tried = np.linspace(0, len(shifts) - 1, min(len(shifts), _MOST_TILTS))
    kernel, rest = family.log_kernel(count, laws), np.zeros(len(family))
    for shift in shifts[tried.round().astype(int)]:
        ratios = kernel - family.log_kernel(count, family.at(laws.theta + shift))
        rest = np.minimum(rest, of_others(ratios))
    # The total has a probability of at least 1/sqrt(1 + 12 variance).
    own = rest - laws.surprisal(count) + np.log1p(12 * laws.variance.sum()) / 2
    # A log-concave law that has fallen by exp(-600) goes on falling at least as fast.
    return (own + np.log(2 + family.highest / 600))[studies]


def mean_shifts(laws: Laws, total: int) -> Array:
    """Return each count's mean given the total, less its mean at the pooled value."""
    if uses_saddlepoint(laws):
        # The derivative, in one study's theta, of the saddlepoint's log P(total).
        below, above = (laws.family.at(laws.theta + h).variance for h in (-0.01, 0.01))
        third, variance = (above - below) / 0.02, laws.variance.sum()
        return (laws.variance * third.sum() / variance - third) / (2 * variance)
    given = _convolved(laws, total)
    counts = Ragged(given.low, given.high)
    logs = given.log_weight(counts.x, counts.study)
    with np.errstate(under="ignore"):
        weights = np.exp(logs - np.maximum.reduceat(logs, counts.starts)[counts.study])
        excess = counts.x - laws.mean[counts.study]
        return counts.sum(weights * excess) / counts.sum(weights)


def given_pair(family: Family, first: Array, second: Array, total: Array) -> Unimodal:
    """Return the law of each study `first`, given its `total` with study `second`."""
    # Any common theta gives the same law.
    laws, lowest, highest = family.at(0.0), family.lowest, family.highest

    def log_weight(x: Any, row: Any) -> Array:
        one, other = laws[first[row]], laws[second[row]]
        return -one.surprisal(x) - other.surprisal(total[row] - x)

    low = np.maximum(lowest[first], total - highest[second])
    return Unimodal(log_weight, low, np.minimum(highest[first], total - lowest[second]))


def law_of_total(laws: Laws) -> tuple[Unimodal, bool]:
    """Return the law of the total of independent counts, and if it is approximate."""
    ends = laws.family.lowest, laws.family.highest
    if laws.variance.sum() >= _SADDLEPOINT_FROM:
        total = Cumulants(laws, lambda values: values.sum(axis=-1, keepdims=True))
        mean, (low, high) = laws.mean.sum(), np.sum(ends, axis=1, keepdims=True)
        return Unimodal(lambda x, row: total.log_chance(x - mean, row), low, high), True
    with np.errstate(under="ignore", divide="ignore"):
        own = tabulate(
            laws, *bennett_window(laws.mean, [laws.variance], ends, FULL_DEPTH)
        )
        law = sums_in_pairs(own)[0][-1]
        low, high = np.array([[law.low], [law.high]], float)
        return Unimodal(LookUp(low, high, np.log(law.weights)), low, high), False
