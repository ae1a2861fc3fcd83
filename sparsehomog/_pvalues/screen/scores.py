"""Each study's likely counts with their scores, and their laws under a tilt."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from sparsehomog._families.conditional.convolution import Ragged
from sparsehomog._families.conditional.null import Null, Score
from sparsehomog._pvalues.exact.problem import level_scores
from sparsehomog._support.types import Array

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
    """Independent studies' laws, times exp(tilt[0] score + tilt[1] excess).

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
        laws, scores = null.laws[study], score(x, study)
        if thinned := bool(step.max() > 1):
            least = np.minimum.reduceat(scores, runs.starts)
            scores, offset = scores - least[runs.study], float(null.repeats @ least)
        else:
            spare = null.total - int(null.repeats @ low)
            scores, offset, _ = level_scores(scores, runs.starts, null.repeats, spare)
        log_weights = np.log(step)[runs.study] - laws.surprisal(x)
        return cls(null, runs, x - laws.mean, log_weights, scores, offset, thinned)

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
        """Return the laws under a tilt."""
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
