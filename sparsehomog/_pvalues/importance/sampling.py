"""Sampled a branch's probability from draws of its tilted laws.

Independent counts seldom make the total, and seldom have a score just past the
threshold, where the weight is. So the widest study takes whatever count makes the
total, and the others are drawn in two halves. Each draw of one half is paired with many
draws of the other: a pair costs a few additions, however many studies there are.
"""

from typing import NamedTuple

import numpy as np

from sparsehomog._pvalues.importance.majorant import Majorant
from sparsehomog._pvalues.importance.tilt import Tilt
from sparsehomog._support.types import Array

_CHUNK = 100_000


class Sampled(NamedTuple):
    """A probability, and the variance of its estimate."""

    mean: float
    variance: float


class Importance:
    """Draws from one tilt. Probabilities are in units of exp(`unit`)."""

    def __init__(self, majorant: Majorant, tilt: Tilt, unit: float) -> None:
        self._majorant, self._tilt, self._unit = majorant, tilt, unit
        self._branch = branch = tilt.branch
        self._knots, self._partner = branch.knots, branch.knots.partner
        # Run r takes the stretch from r to r + 1.
        self._cdf = tilt.chance.cumsum()
        runs = np.repeat(np.arange(len(branch.repeats)), branch.repeats)
        runs = runs[np.argsort(tilt.peaks[runs], kind="stable")]
        self._widest, self._halves = runs[0], (runs[1::2], runs[2::2])
        self._heaviest = np.exp(tilt.value - unit) * tilt.peaks.min()

    def _read(self, knot: Array, x: Array) -> Array:
        """Return the features, then the log chance, of counts in these blocks."""
        knots = self._knots
        rows = np.vstack([self._branch.features.take(knot, axis=1), knots.height[knot]])
        if len(wide := np.flatnonzero(knots.span[knot])):
            run, x = knots.run[knot[wide]], x[wide]
            rows[0, wide], rows[1, wide] = x, self._majorant.score(run, x)
            rows[-1, wide] = self._majorant.log_probability(run, x)
        return rows

    def _draw(self, run: Array, rng: np.random.Generator) -> Array:
        """Return the features of a count from each run, then its log weight."""
        knots, density = self._knots, self._tilt.density
        first = self._branch.starts[run]
        knot = self._cdf.searchsorted(run + rng.random(len(run)))
        knot = np.clip(knot, first, first + self._branch.widths[run] - 1)
        x, chance = knots.x[knot], density[knot]
        if len(wide := np.flatnonzero(knots.span[knot])):
            # The lesser of two distinct places in a block has a law that falls in a
            # straight line from this knot to the other.
            span = knots.span[knot[wide]]
            width = np.abs(span).astype(np.int64)
            one, other = rng.integers(width + 1), rng.integers(width)
            away = np.minimum(one, other + (other >= one))
            x[wide] += np.sign(span) * away
            far = density[self._partner[knot[wide]]]
            chance[wide] += (far - chance[wide]) * away / width
        rows = self._read(knot, x)
        rows[-1] -= np.log(chance)
        return rows

    def _draw_half(self, runs: Array, size: int, rng: np.random.Generator) -> Array:
        sums = np.zeros((len(self._branch.targets) + 1, size))
        step = max(_CHUNK // size, 1)
        for start in range(0, len(runs), step):
            rows = self._draw(np.repeat(runs[start : start + step], size), rng)
            sums += rows.reshape(len(sums), -1, size).sum(axis=1)
        return sums

    def _weigh(self, one: Array, other: Array) -> tuple[Array, Array, Array]:
        """Complete every pair of halves. Return those in the branch, with weights."""
        branch, start = self._branch, self._branch.starts[self._widest]
        own = slice(start, start + branch.widths[self._widest])
        knots, spans = self._knots.x[own], self._knots.span[own]
        x = branch.targets[0] - one[0][:, None] - other[0]
        i, j = np.nonzero((x >= knots[0]) & (x <= knots[-1]))
        x = x[i, j]
        knot = knots.searchsorted(x, side="right") - 1
        sums = one.take(i, axis=1) + other.take(j, axis=1) + self._read(start + knot, x)
        inside = (x == knots[knot]) | (spans[knot] > 0)
        inside &= (sums[1:-1] >= branch.targets[1:, None]).all(axis=0)
        return i[inside], j[inside], np.exp(sums[-1, inside] - self._unit)

    def estimate(self, groups: int, size: int, rng: np.random.Generator) -> Sampled:
        """Draw `groups` times `size` of each half, and pair them within the groups."""
        draws, pairs = groups * size, groups * size**2
        one, other = (self._draw_half(runs, draws, rng) for runs in self._halves)
        rows, columns, squares = np.zeros(draws), np.zeros(draws), 0.0
        step = max(_CHUNK // size, 1)
        for start in range(0, draws, size):
            group = slice(start, start + size)
            for first in range(start, start + size, step):
                some = slice(first, min(first + step, group.stop))
                i, j, weights = self._weigh(one[:, some], other[:, group])
                rows[some] += np.bincount(i, weights, some.stop - first)
                columns[group] += np.bincount(j, weights, size)
                squares += weights @ weights
        mean = rows.sum() / pairs
        # Pairs that share a half are dependent. Counting by rows and by columns takes
        # that in, but counts each pair's own variance twice.
        own = max(squares / pairs - mean**2, 0) / pairs
        shared = (rows.var(ddof=1) + columns.var(ddof=1)) / (size**2 * draws)
        variance = max(shared - own, own)
        # Allow for one more pair of the greatest possible weight. With so few hits that
        # the variance says little, allow for a whole draw that is worth the bound.
        variance += (self._heaviest / pairs) ** 2
        if variance > mean**2 / 9:
            variance += (np.exp(self._tilt.log_bound - self._unit) / draws) ** 2
        return Sampled(float(mean), float(variance))
