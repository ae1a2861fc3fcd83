"""A majorant of every study's law: a ceiling, in a few hundred numbers however wide.

Where a law is narrow, a knot is one count. Where it is wide, a block of counts is
replaced by two knots at its ends, each with half of the block's mass. The log
probability is concave, so a line just above its chord covers it; the score is convex,
so its chord covers it. Then exp(log probability + s * score + slope * count) lies below
the straight line between the two knots, for every s >= 0 and every slope. So a sum over
the knots bounds the sum over all counts, under any tilt.
"""

from dataclasses import dataclass, fields, replace
from typing import NamedTuple, Self

import numpy as np

from sparsehomog._families.conditional.null import Null, Score
from sparsehomog._support.types import Array

_MOST_BLOCKS = 1_500_000
_MOST_HALVINGS = 13
# Counts this far below the peak, in log probability, occur in few studies at once.
_REMOTE = 15
_CHUNK = 100_000


@dataclass(frozen=True)
class Knots:
    """Knots in order of their `run` of interchangeable studies, then of their count.

    `x` is the count less a whole number near its mean. `span` is the signed distance to
    the other end of the block, or 0 for a single count. `height` is the ceiling on the
    log probability of the one count `x`.
    """

    run: Array
    x: Array
    span: Array
    height: Array
    score: Array

    def __len__(self) -> int:
        return len(self.run)

    def __getitem__(self, key: Array) -> Self:
        taken = {one.name: getattr(self, one.name)[key] for one in fields(self)}
        return replace(self, **taken)

    @property
    def counts(self) -> Array:
        """How many counts each knot stands for."""
        return np.maximum((np.abs(self.span) + 1) / 2, 1)

    @property
    def partner(self) -> Array:
        """The position of the knot at the other end of each block."""
        return np.arange(len(self)) + np.sign(self.span).astype(np.int64)


class _Blocks(NamedTuple):
    """`ends` and `logs` have a row for the first counts and one for the last."""

    run: Array
    ends: Array
    logs: Array

    def where(self, kept: Array) -> "_Blocks":
        return _Blocks(*(values[..., kept] for values in self))


def _middle(ends: Array) -> Array:
    return ends[0] + (ends[1] - ends[0]) // 2


def _bulge(ends: Array, at_ends: Array, at_middle: Array) -> Array:
    """Return the most that a concave function can rise above its chord.

    On each side of the middle it lies below the other side's chord, extended.
    """
    width, before = ends[1] - ends[0], np.maximum(_middle(ends) - ends[0], 1)
    chord = at_ends[0] + (at_ends[1] - at_ends[0]) * before / np.maximum(width, 1)
    return np.where(width > 1, np.maximum(at_middle - chord, 0) * width / before, 0.0)


def _allowed_bulge(drop: Array, k: int, depth: float) -> Array:
    """Return how much too high a block may be that is `drop` below its law's peak.

    A table's drops add up to `depth` at most, so its bulges add up to about 1.
    """
    return (1 + 2 * drop) / (k + depth) + np.maximum(drop - _REMOTE, 0) / depth


def _knots(blocks: _Blocks, scores: Array) -> Knots:
    """Return a knot at each end of a block, and one for a block of a single count."""
    run, ends, heights = blocks
    width = ends[1] - ends[0]
    kept = np.column_stack([width >= 0, width > 0])
    columns = [run, run], ends, [width, -width], heights, scores
    return Knots(*(np.transpose(column)[kept] for column in columns))


def _most_urgent(wanted: Array, urgency: Array, room: int) -> Array:
    """Keep the most urgent of the wanted blocks, and leave room for later rounds."""
    if 2 * wanted.sum() <= room:
        return wanted
    ranked = np.sort(urgency[wanted])[::-1]
    return wanted & (urgency > ranked[room // 2]) if len(ranked) else wanted


class Majorant:
    """The knots of the counts likelier than exp(-depth), and what a table must meet.

    A table has the total if its `x` add up to `spare`. It is extreme if its scores,
    which are shifted so that none is negative, add up to `threshold` or more.
    """

    def __init__(self, null: Null, score: Score, cutoff: float, depth: float) -> None:
        self.null, self._score = null, score
        window = np.array(null.windows(depth), float)
        self._centre = np.clip(np.rint(null.laws.mean[null.starts]), *window)
        self.spare = null.total - float(null.repeats @ self._centre)
        window -= self._centre
        blocks = self._cover(window, depth)
        # Taking a line off each study's scores changes every table's sum alike.
        self._slope = self._common_slope(window)
        levelled = np.array([self._levelled(blocks.run, x) for x in blocks.ends])
        self._floor = self._least_scores(blocks, levelled)
        taken_off = self._slope * self.spare + null.repeats @ self._floor
        self.threshold = float(cutoff - taken_off)
        scores = levelled - self._floor[blocks.run]
        # One score at the threshold makes a table extreme: a larger one adds nothing.
        cap = max(self.threshold, 0)
        scores[:, scores.min(axis=0) > cap] = cap
        self.knots = _knots(blocks, scores)

    def _evaluate(self, function: Score, run: Array, x: Array) -> Array:
        values = np.empty(len(x))
        for start in range(0, len(x), _CHUNK):
            part = slice(start, start + _CHUNK)
            count = x[part] + self._centre[run[part]]
            values[part] = function(count, self.null.starts[run[part]])
        return values

    def log_probability(self, run: Array, x: Array) -> Array:
        """Return the log probability of single counts."""
        surprisal = self.null.bind(lambda count, laws: laws.surprisal(count))
        return -self._evaluate(surprisal, run, x)

    def _levelled(self, run: Array, x: Array) -> Array:
        return self._evaluate(self._score, run, x) - self._slope * x

    def score(self, run: Array, x: Array) -> Array:
        """Return the shifted score of single counts."""
        return self._levelled(run, x) - self._floor[run]

    def _least_scores(self, blocks: _Blocks, at_ends: Array) -> Array:
        """Return a floor under each run's levelled scores, inside its blocks too."""
        at_middle = self._levelled(blocks.run, _middle(blocks.ends))
        dip = _bulge(blocks.ends, -at_ends, -at_middle)
        firsts = blocks.run.searchsorted(np.arange(len(self.null.starts)))
        return np.minimum.reduceat(at_ends.min(axis=0) - dip, firsts)

    def _common_slope(self, window: Array) -> float:
        """Return the scores' mean slope, which given the total adds only a constant."""
        variance = self.null.laws.variance[self.null.starts]
        run, reach = np.arange(len(variance)), np.ceil(np.sqrt(variance))
        low, high = np.clip([-reach, reach], *window)
        rise = self._evaluate(self._score, run, high) - self._evaluate(
            self._score, run, low
        )
        weights = self.null.repeats * variance
        return float(np.average(rise / np.maximum(high - low, 1), weights=weights))

    def _cover(self, window: Array, depth: float) -> _Blocks:
        """Halve the windows until a whole table's ceiling is about twice too high."""
        run = np.arange(window.shape[1])
        peak = self.log_probability(run, 0.0 * run)
        logs = np.array([self.log_probability(run, x) for x in window])
        blocks, done = _Blocks(run, window, logs), list[_Blocks]()
        while len(blocks.run):
            run, ends, logs = blocks
            middle = _middle(ends)
            at_middle = self.log_probability(run, middle)
            bulge = _bulge(ends, logs, at_middle)
            drop = np.maximum(peak[run] - np.maximum(logs.max(axis=0), at_middle), 0)
            allowed = _allowed_bulge(drop, self.null.k, depth)
            width = ends[1] - ends[0]
            halve = (width > 0) & ((width < 3) | (bulge > allowed))
            # The blocks that are not halved are done, with their ends raised.
            room = _MOST_BLOCKS - sum(len(part.run) for part in done) - len(run)
            room = max(room, 0) if len(done) < _MOST_HALVINGS else 0
            halve = _most_urgent(halve, bulge / allowed, room)
            done.append(_Blocks(run, ends, logs + bulge).where(~halve))
            blocks = self._halves(blocks.where(halve), at_middle[halve])
        blocks = _Blocks(*map(np.hstack, zip(*done, strict=True)))
        return blocks.where(np.lexsort([blocks.ends[0], blocks.run]))

    def _halves(self, blocks: _Blocks, at_middle: Array) -> _Blocks:
        run, ends, logs = blocks
        middle = _middle(ends)
        after = self.log_probability(run, middle + 1)
        return _Blocks(
            np.tile(run, 2),
            np.block([[ends[0], middle + 1], [middle, ends[1]]]),
            np.block([[logs[0], after], [at_middle, logs[1]]]),
        )
