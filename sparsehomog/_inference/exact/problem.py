"""Reduce a tail probability to one form: non-negative scores that pass a threshold.

Given the total, independent Binomial(n, p) counts have the null law. So the tail is
P(sum of scores >= threshold and total = S) / P(total = S): sums of positive numbers
only, which keeps the relative accuracy of a tiny p-value.
"""

from dataclasses import dataclass

import numpy as np

from sparsehomog._families.logpmf import half_deviance, surprisal
from sparsehomog._methods.tables import Term
from sparsehomog._typing import Array

_MOST_SIZES = 20_000
_MOST_VALUES = 1_000_000
_ROUNDING = 1e-14


def window(
    draws: Array | int, chance: Array | float, depth: float
) -> tuple[Array, Array]:
    """Return bounds that a binomial count passes with probability under exp(-depth).

    By Hoeffding (1963, Theorem 4) they hold for a hypergeometric count as well.
    """
    draws, chance = np.broadcast_arrays(draws, np.minimum(chance, 1 - 2**-53))
    mean = draws * chance
    inside = np.array([np.floor(mean), np.ceil(mean)])
    outside = np.array([np.full(mean.shape, -1.0), draws + 1.0])
    while (open_ := np.abs(outside - inside) > 1).any():
        middle = np.where(open_, np.floor((inside + outside) / 2), inside)
        likely = half_deviance(middle, draws, chance) < depth
        inside = np.where(likely, middle, inside)
        outside = np.where(likely | ~open_, outside, middle)
    return inside[0].astype(np.int64), inside[1].astype(np.int64)


def event_window(
    sizes: Array, trials: int, events: int, depth: float
) -> tuple[Array, Array]:
    """Return the likely numbers of events among each number of trials in `sizes`."""
    low, high = window(events, sizes / trials, depth)
    return np.maximum(low, events - (trials - sizes)), np.minimum(high, sizes)


@dataclass(frozen=True)
class Group:
    """The studies of one size: the probability and score of counts from `low` up."""

    size: int
    studies: int
    low: int
    weights: Array
    scores: Array

    @property
    def high(self) -> int:
        """The largest count."""
        return self.low + len(self.weights) - 1


@dataclass(frozen=True)
class Problem:
    """A table is extreme when its scores add up to `threshold` or more.

    `whole` says that scores and threshold are small integers, so that a grid is
    exact. `pruned` bounds the probability of the counts that the groups leave out.
    """

    groups: list[Group]
    events: int
    trials: int
    threshold: float
    whole: bool
    depth: float
    pruned: float

    @property
    def total_probability(self) -> float:
        """P(total = events), by which every sum of weights is divided."""
        p = self.events / self.trials
        return float(np.exp(-surprisal(float(self.events), float(self.trials), p)))


def _level(
    values: Array, starts: Array, repeats: Array, spare: int
) -> tuple[Array, float, float]:
    """Subtract a line from each group's terms, so that the least table scores 0.

    A common slope only adds a constant given the total. The terms are convex, so the
    least table takes the `spare` cheapest steps up from the lowest counts, and the
    price of the last one is that slope. Returns the scores, the least table's sum of
    terms, and the rounding error of that sum.
    """
    group = np.repeat(np.arange(len(starts)), np.diff(starts, append=len(values)))
    same = group[1:] == group[:-1]
    steps, owner = np.diff(values)[same], group[1:][same]
    order = np.argsort(steps, kind="stable")
    last = np.searchsorted(repeats[owner[order]].cumsum(), spare)
    slope = steps[order[last]] if len(steps) else 0.0
    best = np.bincount(owner[steps < slope], minlength=len(starts))
    least = values[starts + best]
    above = np.arange(len(values)) - (starts + best)[group]
    scores = values - least[group] - slope * above
    line = slope * (spare - repeats @ best)
    error = _ROUNDING * (repeats @ np.abs(least) + abs(line))
    # What is left of two equal terms is rounding, and would hide a tie.
    noise = _ROUNDING * (np.abs(values) + np.abs(least[group]) + np.abs(slope * above))
    return np.where(scores > noise, scores, 0.0), repeats @ least + line, error


def _as_lattice(scores: Array, threshold: float) -> tuple[Array, float] | None:
    """Return scores and threshold in units of the least score, if they are whole."""
    counted = scores[(scores > 0) & (scores < threshold)]
    if threshold <= 0:
        return None
    if not len(counted):
        return (scores > 0) * 1.0, 1.0
    unit = counted.min()
    if threshold > 1e9 * unit:
        return None
    if not np.allclose(counted / unit, np.rint(counted / unit), rtol=1e-12, atol=0):
        return None
    cap = np.ceil(threshold / unit)
    return np.where(scores < threshold, np.rint(scores / unit), cap), float(cap)


def tabulate(
    term: Term, sizes: Array, repeats: Array, events: int, cutoff: float, depth: float
) -> Problem | None:
    """Tabulate the counts that are likelier than exp(-depth), unless too many are."""
    trials = int(sizes @ repeats)
    if len(sizes) > _MOST_SIZES:
        return None
    low, high = event_window(sizes, trials, events, depth)
    widths = high - low + 1
    if widths.sum() > _MOST_VALUES:
        return None
    starts = widths.cumsum() - widths
    x = np.arange(widths.sum(), dtype=float) + np.repeat(low - starts, widths)
    n, p = np.repeat(sizes, widths).astype(float), events / trials
    spare = events - int(repeats @ low)
    scores, least, error = _level(term(x, n, p), starts, repeats, spare)
    threshold = float(cutoff - least - error)
    if lattice := _as_lattice(scores, threshold):
        scores, threshold = lattice
    weights = np.exp(-surprisal(x, n, p))
    groups = [
        Group(int(size), int(studies), int(first), weights[a:b], scores[a:b])
        for size, studies, first, a, b in zip(
            sizes, repeats, low, starts, starts + widths, strict=True
        )
    ]
    cut = (high < np.minimum(sizes, events)) * 1.0
    cut += low > np.maximum(events - (trials - sizes), 0)
    pruned = float(repeats @ cut * np.exp(-depth))
    return Problem(groups, events, trials, threshold, bool(lattice), depth, pruned)
