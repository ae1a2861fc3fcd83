"""Reduce a tail probability to one form: non-negative scores that pass a threshold.

Given the total, independent counts at the pooled value have the null distribution. So
the tail is P(sum of scores >= threshold and total = S) / P(total = S): sums of positive
numbers only, which keeps the relative accuracy of a tiny p-value.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from sparsehomog._families.convolution import Ragged
from sparsehomog._families.null import Null, Score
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
    weights = np.exp(-null.dists[study].neg_logpmf(x))
    tables = counts.split(weights), counts.split(scores)
    groups = list(map(Group, repeats.tolist(), low.tolist(), *tables))
    lowest, highest = null.support()
    sides_cut = (low > lowest) * 1.0 + (high < highest)
    pruned = float(repeats @ sides_cut * np.exp(-depth))
    return Problem(groups, null, threshold, bool(lattice), depth, pruned)


# The probability of all the counts left out, which every upper bound must add.
LEFT_OUT = 1e-14
# About how many counts are kept: of all wide studies together, but at least of each.
_COUNTS_IN_ALL, _COUNTS_EACH = 8000, 40
_MOST_STEPS = 100


def _spacing(widths: Array) -> Array:
    """Return the distance between the counts that are kept of each study."""
    wide = widths[widths >= 2 * _COUNTS_EACH]
    share = np.maximum(widths / max(wide.sum(), 1), 1 / max(len(wide), 1))
    kept = np.maximum(_COUNTS_IN_ALL * share, _COUNTS_EACH)
    return np.maximum(widths // kept, 1).astype(np.int64)


@dataclass(frozen=True)
class Tilted:
    """Independent studies' distributions, times exp(tilt[0] score + tilt[1] excess).

    `log_mass` is the log of what they were divided by, to add up to 1 again. The mean
    and covariance are those of the sum of scores and the sum of excesses.
    """

    tilt: Array
    weights: Array
    log_mass: float
    mean: Array
    covariance: Array

    def exponent(self, threshold: Array | float) -> Array:
        """Bound log P(the scores reach `threshold` and the counts make the total)."""
        return self.log_mass - self.tilt[0] * threshold


@dataclass(frozen=True)
class Terms:
    """A run of counts for each group of interchangeable studies, in flat arrays.

    `excess` is a count less its mean. No score is negative, and a table's add up to its
    own sum less `offset`. `thinned` says that some study has so many likely counts that
    evenly spaced ones stand for their neighbours.
    """

    null: Null
    runs: Ragged
    excess: Array
    log_weights: Array
    scores: Array
    offset: float
    thinned: bool

    @classmethod
    def of(cls, null: Null, score: Score) -> Self:
        """Tabulate a score."""
        low, high = null.windows(np.log(2 * null.k / LEFT_OUT))
        step = _spacing(high - low)
        runs = Ragged(0 * low, (high - low) // step)
        x, study = low[runs.study] + step[runs.study] * runs.x, null.starts[runs.study]
        dists, scores = null.dists[study], score(x, study)
        if thinned := bool(step.max() > 1):
            least = np.minimum.reduceat(scores, runs.starts)
            scores, offset = scores - least[runs.study], float(null.repeats @ least)
        else:
            spare = null.total - int(null.repeats @ low)
            scores, offset, _ = level_scores(scores, runs.starts, null.repeats, spare)
        log_weights = np.log(step)[runs.study] - dists.neg_logpmf(x)
        return cls(null, runs, x - dists.mean, log_weights, scores, offset, thinned)

    def capped(self, cap: float) -> Self:
        """Stop the scores at `cap`, which changes no tail up to there."""
        return replace(self, scores=np.minimum(self.scores, cap))

    def unit(self) -> float | None:
        """Return the least positive score, if all the others are its multiples."""
        if self.thinned or not self.scores.any():
            return None
        unit = float(self.scores[self.scores > 0].min())
        multiples = self.scores / unit
        whole = np.abs(multiples - np.rint(multiples)).max() < 1e-7
        return unit if whole and multiples.max() < 1e7 else None

    def tilted(self, tilt: Array) -> Tilted:
        """Return the distributions under a tilt."""
        runs, repeats = self.runs, self.null.repeats
        values = np.array([self.scores, self.excess])
        logs = self.log_weights + tilt @ values
        top = np.maximum.reduceat(logs, runs.starts)
        weights = np.exp(logs - top[runs.study])
        mass = runs.sum(weights)
        weights /= mass[runs.study]
        means = runs.sum(weights * values)
        centred = values - means[:, runs.study]
        covariance = (centred * (weights * repeats[runs.study])) @ centred.T
        log_mass = float(repeats @ (top + np.log(mass)))
        return Tilted(tilt, weights, log_mass, means @ repeats, covariance)

    def saddlepoint(self, threshold: float) -> Tilted:
        """Return the tilt that centres tables on `threshold` and on their total.

        It gives the least bound. Newton's method finds it, with steps kept short enough
        to lower the bound, and stops early once that is negligible.
        """
        negligible = np.log(LEFT_OUT * self.null.total_probability)
        best = self.tilted(np.zeros(2))
        longest = np.array([4 / min(threshold, self.scores.max()), 1.0])
        for _ in range(_MOST_STEPS):
            gap = np.array([threshold, 0.0]) - best.mean
            # Where few tables are left, the scores can be a linear function of counts.
            ridge = np.diag(1e-9 * best.covariance.diagonal() + 1e-100)
            step = np.linalg.solve(best.covariance + ridge, gap)
            if step @ gap < 0.01 or best.exponent(threshold) < negligible:
                break
            length = np.abs(step / longest).max()
            trial = self.tilted(best.tilt + step / max(length, 1))
            if trial.exponent(threshold) < best.exponent(threshold):
                best, longest = trial, 2 * longest
            else:
                longest = longest * min(length, 1) / 4
        return best
