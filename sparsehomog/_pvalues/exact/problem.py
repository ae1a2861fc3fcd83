"""Reduce a tail probability to one form: non-negative scores that pass a threshold.

Given the total, independent counts at the pooled value have the null law. So the tail
is P(sum of scores >= threshold and total = S) / P(total = S): sums of positive numbers
only, which keeps the relative accuracy of a tiny p-value.
"""

from dataclasses import dataclass

import numpy as np

from sparsehomog._families.conditional.convolution import Ragged
from sparsehomog._families.conditional.null import Null, Score
from sparsehomog._support.types import Array

_MOST_GROUPS = 20_000
_MOST_VALUES = 1_000_000
_ROUNDING = 1e-14
# In standard deviations.
_REMOTE = 6


@dataclass(frozen=True)
class Group:
    """Interchangeable studies: the probability and score of counts from `low` up."""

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
    null: Null
    threshold: float
    whole: bool
    depth: float
    pruned: float

    @property
    def remote(self) -> bool:
        """Whether the threshold is so far above the mean that the tail may be tiny."""
        mean = variance = 0.0
        for group in self.groups:
            shares = np.minimum(group.scores, self.threshold) / self.threshold
            own = float(group.weights @ shares)
            mean += group.studies * own
            variance += group.studies * float(group.weights @ (shares - own) ** 2)
        return bool(1 - mean > _REMOTE * np.sqrt(variance))


def level_scores(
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
    """Return scores and threshold in units of a common divisor, if there is one."""
    counted = scores[(scores > 0) & (scores < threshold)]
    if threshold <= 0:
        return None
    if not len(counted):
        return (scores > 0) * 1.0, 1.0
    unit = counted.min()
    # Whole scores such as 2, 3 and 5 share a unit below the least of them. On too fine
    # a lattice that would cost more than a grid with rounding.
    if threshold < 2**53 and np.all(counted == np.rint(counted)):
        divisor = np.gcd.reduce(counted.astype(np.int64))
        unit = divisor if threshold <= 1e5 * divisor else unit
    if threshold > 1e9 * unit:
        return None
    if not np.allclose(counted / unit, np.rint(counted / unit), rtol=1e-12, atol=0):
        return None
    cap = np.ceil(threshold / unit)
    return np.where(scores < threshold, np.rint(scores / unit), cap), float(cap)


def tabulate(null: Null, score: Score, cutoff: float, depth: float) -> Problem | None:
    """Tabulate the counts that are likelier than exp(-depth), unless too many are."""
    repeats = null.repeats
    if len(repeats) > _MOST_GROUPS:
        return None
    low, high = null.windows(depth)
    if np.sum(high - low + 1) > _MOST_VALUES:
        return None
    counts = Ragged(low, high)
    x, study = counts.x, null.starts[counts.study]
    spare = null.total - int(repeats @ low)
    scores, least, error = level_scores(score(x, study), counts.starts, repeats, spare)
    threshold = float(cutoff - least - error)
    if lattice := _as_lattice(scores, threshold):
        scores, threshold = lattice
    weights = np.exp(-null.laws[study].surprisal(x))
    tables = counts.split(weights), counts.split(scores)
    groups = list(map(Group, repeats.tolist(), low.tolist(), *tables))
    lowest, highest = null.support()
    sides_cut = (low > lowest) * 1.0 + (high < highest)
    pruned = float(repeats @ sides_cut * np.exp(-depth))
    return Problem(groups, null, threshold, bool(lattice), depth, pruned)
