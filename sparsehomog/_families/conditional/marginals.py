"""One study's law given the total count: of all studies, or of a pair.

If the others must supply the remaining events, P(x | total) is proportional to
P(x) P(the others have total - x). Both factors are log-concave, and so is the product.
"""

from typing import Any

import numpy as np

from sparsehomog._families import logpmf
from sparsehomog._families.conditional.convolution import Ragged, tabulate
from sparsehomog._families.conditional.null import Null
from sparsehomog._families.conditional.rest import (
    Cumulants,
    chances_of_rest,
    of_others,
    pooled_without,
    sums_in_pairs,
)
from sparsehomog._families.conditional.unimodal import SMALLEST, LookUp, Unimodal
from sparsehomog._families.conditional.windows import bennett_window
from sparsehomog._families.family import Family, Laws
from sparsehomog._support.types import Array

# With this variance in every study's rest, a saddlepoint replaces the convolutions.
_SADDLEPOINT_FROM = 1e4
_DEPTH = 30 - np.log(SMALLEST)
_LEAST_SHARE = 1e-290
# Chernoff's bound holds at any theta. These many are tried, this far from the pooled.
_MOST_TILTS, _LONGEST_TILT = 16, 30.0


def _with_replacement(size: Array, rest: Array, total: Array) -> Unimodal:
    """Return binomial laws, as two Poisson counts, so that no share is near 1."""
    shares = np.maximum(np.array([size, rest]) / (size + rest), _LEAST_SHARE)
    own, others = shares * np.maximum(total, 1)

    def log_weight(x: Any, row: Any) -> Array:
        surprisal = logpmf.poisson_surprisal
        return -surprisal(x, own[row]) - surprisal(total[row] - x, others[row])

    mode = np.minimum(np.floor((total + 1) * shares[0]), total)
    return Unimodal(log_weight, 0 * total, total, mode)


def _without_replacement(size: Array, rest: Array, total: Array) -> Unimodal:
    """Return hypergeometric laws, as two binomial counts of the rarer outcome."""
    everyone = size + rest
    flip = 2 * total > everyone
    rarer = np.where(flip, everyone - total, total)
    chance = np.maximum(rarer, 0.5) / everyone

    def log_weight(x: Any, row: Any) -> Array:
        x, p = np.where(flip[row], size[row] - x, x), chance[row]
        surprisal = logpmf.surprisal
        return -surprisal(x, size[row], p) - surprisal(rarer[row] - x, rest[row], p)

    low, high = np.maximum(total - rest, 0), np.minimum(size, total)
    mode = np.floor((rarer + 1) * ((size + 1) / (everyone + 2)))
    mode = np.clip(np.where(flip, size - mode, mode), low, high)
    return Unimodal(log_weight, low, high, mode)


def _from_urn(replace: bool, size: Array, rest: Array, total: Array) -> Unimodal:
    law = _with_replacement if replace else _without_replacement
    return law(size * 1.0, rest * 1.0, total * 1.0)


def uses_saddlepoint(null: Null) -> bool:
    """Tell whether the laws given the total, and their means, are approximate."""
    if null.family.urn or null.certain:
        return False
    return bool(of_others(null.laws.variance).min() >= _SADDLEPOINT_FROM)


def _convolved(null: Null) -> Unimodal:
    """Write the laws out, as far as counts can change a p-value above SMALLEST."""
    laws, ends = null.laws, (null.family.lowest, null.family.highest)
    spreads = [laws.variance, of_others(laws.variance)]
    low, high = bennett_window(laws.mean, spreads, ends, _DEPTH)
    with np.errstate(under="ignore", divide="ignore"):
        own = tabulate(laws, low, high)
        logs = np.log(np.concatenate([law.weights for law in own]))
        logs += np.log(np.concatenate(chances_of_rest(own, null.total)))
    return Unimodal(LookUp(low, high, logs), low, high)


def _with_mode(laws: Unimodal, mean: Array) -> Unimodal:
    """Look for the mode of a sum of 0/1 variables where it is: next to its mean."""
    near = np.clip(np.rint(mean) + np.arange(-2, 3)[:, None], laws.low, laws.high)
    row = np.arange(len(mean))
    best = np.argmax([laws.log_weight(x, row) for x in near], axis=0)
    return laws._replace(mode=near[best, row])


def _by_saddlepoint(null: Null) -> Unimodal:
    laws, rest, room = null.laws, Cumulants(null.laws), null.family.highest

    def log_weight(x: Any, row: Any) -> Array:
        return rest.log_chance(laws.mean[row] - x, row) - laws[row].surprisal(x)

    low, high = np.maximum(null.total - of_others(room), 0), room.clip(max=null.total)
    return _with_mode(Unimodal(log_weight, low, high), laws.mean)


def given_total(null: Null) -> Unimodal:
    """Return each study's law under a null hypothesis that allows several tables."""
    if urn := null.family.urn:
        total = np.full(null.k, null.total)
        return _from_urn(urn.replace, urn.sizes, of_others(urn.sizes), total)
    return _by_saddlepoint(null) if uses_saddlepoint(null) else _convolved(null)


def log_bounds(null: Null, count: Array, studies: Array) -> Array:
    """Bound the log p-values of some studies from above, if they are below SMALLEST.

    The chance that the others make up the total is at most their likelihood ratio
    against any other theta, which is least at their own estimate (Chernoff's bound).
    """
    family, laws = null.family, null.laws
    shifts = family.link(pooled_without(family, count)[studies]) - laws.theta
    shifts = np.unique(shifts.clip(-_LONGEST_TILT, _LONGEST_TILT))
    tried = np.linspace(0, len(shifts) - 1, min(len(shifts), _MOST_TILTS))
    kernel, rest = family.log_kernel(count, laws), np.zeros(null.k)
    for shift in shifts[tried.round().astype(int)]:
        ratios = kernel - family.log_kernel(count, family.at(laws.theta + shift))
        rest = np.minimum(rest, of_others(ratios))
    # The total has a probability of at least 1/sqrt(1 + 12 variance).
    own = rest - laws.surprisal(count) + np.log1p(12 * laws.variance.sum()) / 2
    # A log-concave law that has fallen by exp(-600) goes on falling at least as fast.
    return (own + np.log(2 + family.highest / 600))[studies]


def mean_shifts(null: Null) -> Array:
    """Return each count's mean given the total, less its mean at the pooled value."""
    laws = null.laws
    if null.family.urn:
        return np.zeros(null.k)
    if uses_saddlepoint(null):
        # The derivative, in one study's theta, of the saddlepoint's log P(total).
        below, above = (null.family.at(laws.theta + h).variance for h in (-0.01, 0.01))
        third, variance = (above - below) / 0.02, laws.variance.sum()
        return (laws.variance * third.sum() / variance - third) / (2 * variance)
    given = _convolved(null)
    counts = Ragged(given.low, given.high)
    logs = given.log_weight(counts.x, counts.study)
    with np.errstate(under="ignore"):
        weights = np.exp(logs - np.maximum.reduceat(logs, counts.starts)[counts.study])
        excess = counts.x - laws.mean[counts.study]
        return counts.sum(weights * excess) / counts.sum(weights)


def given_pair(family: Family, first: Array, second: Array, total: Array) -> Unimodal:
    """Return the law of each study `first`, given its `total` with study `second`."""
    if urn := family.urn:
        return _from_urn(urn.replace, urn.sizes[first], urn.sizes[second], total)
    # Any common theta gives the same law.
    laws, lowest, highest = family.at(0.0), family.lowest, family.highest

    def log_weight(x: Any, row: Any) -> Array:
        one, other = laws[first[row]], laws[second[row]]
        return -one.surprisal(x) - other.surprisal(total[row] - x)

    low = np.maximum(lowest[first], total - highest[second])
    return Unimodal(log_weight, low, np.minimum(highest[first], total - lowest[second]))


def own_laws(laws: Laws, observed: Array) -> Unimodal:
    """Return each study's law by itself, with no total given."""
    # An endless range stops where it no longer matters to the observed count.
    high = np.minimum(laws.family.highest, 4 * (laws.mean + observed + _DEPTH) // 1)
    own = Unimodal(lambda x, row: -laws[row].surprisal(x), laws.family.lowest, high)
    return _with_mode(own, laws.mean)


def law_of_total(laws: Laws, observed: int) -> tuple[Unimodal, bool]:
    """Return the law of the total of independent counts, and if it is approximate."""
    family, ends = laws.family, (laws.family.lowest, laws.family.highest)
    if family.urn:
        whole = family.of_sizes(family.size.sum(keepdims=True))
        return own_laws(whole.at_value(laws.common), np.array([observed])), False
    if laws.variance.sum() >= _SADDLEPOINT_FROM:
        total = Cumulants(laws, lambda values: values.sum(axis=-1, keepdims=True))
        mean, (low, high) = laws.mean.sum(), np.sum(ends, axis=1, keepdims=True)
        return Unimodal(lambda x, row: total.log_chance(x - mean, row), low, high), True
    with np.errstate(under="ignore", divide="ignore"):
        own = tabulate(laws, *bennett_window(laws.mean, [laws.variance], ends, _DEPTH))
        law = sums_in_pairs(own)[0][-1]
        low, high = np.array([[law.low], [law.high]], float)
        return Unimodal(LookUp(low, high, np.log(law.weights)), low, high), False
