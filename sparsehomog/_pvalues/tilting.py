"""A ceiling on every study's distribution, in a few hundred numbers however wide.

Where a distribution is narrow, a knot is one count. Where it is wide, a block of counts
is replaced by two knots at its ends, each with half of the block's mass. The log
probability is concave, so a line just above its chord covers it; the score is convex,
so its chord covers it. Then exp(log probability + s * score + slope * count) lies below
the straight line between the two knots, for every s >= 0 and every slope. So a sum over
the knots bounds the sum over all counts, under any tilt.
"""

import functools
from dataclasses import dataclass, fields, replace
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from sparsehomog._families.null import Null, Score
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
    """Return how much too high a block may be that is `drop` below its peak.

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
        self._centre = np.clip(np.rint(null.dists.mean[null.starts]), *window)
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
        neg_logpmf = self.null.bind(lambda count, dists: dists.neg_logpmf(count))
        return -self._evaluate(neg_logpmf, run, x)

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
        variance = self.null.dists.variance[self.null.starts]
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


# Chernoff's bound on a set of tables, and the tilted distributions that attain it.
#
# A branch is the set of tables whose features, each a sum over studies, meet their
# targets: the counts make the total, and every other feature reaches its target or
# more. Weight each study's distribution by exp(slopes . features), with normaliser M.
# For any slopes that are non-negative after the first, the branch has a probability of
# at most
#
#     exp(K) * P_tilted(the counts make the total),  K = sum log M - slopes . targets.
#
# K is convex, and least where the tilted means of the features meet the targets.


_MOST_STEPS = 60
_CONVERGED = 1e-4
_FIRST_RADIUS = 60.0
_RIDGE = 1e-13
# Raising smaller weights to this keeps the bound valid, and their products normal.
_LEAST_LOG_WEIGHT = -200.0


@dataclass(frozen=True)
class Branch:
    """Tables made of these knots. `features` is targets by knots."""

    knots: Knots
    repeats: Array
    features: Array
    targets: Array

    @functools.cached_property
    def widths(self) -> Array:
        """The number of knots in each run."""
        return np.bincount(self.knots.run, minlength=len(self.repeats))

    @functools.cached_property
    def starts(self) -> Array:
        """The position of each run's first knot."""
        return self.widths.cumsum() - self.widths

    @functools.cached_property
    def log_mass(self) -> Array:
        """The ceiling on the log probability that each knot stands for."""
        return self.knots.height + np.log(self.knots.counts)

    @functools.cached_property
    def scale(self) -> Array:
        """The range of each feature."""
        ranges = np.ptp(self.features, axis=1)
        return np.where(ranges > 0, ranges, 1.0)

    def by_run(self, values: Array) -> Array:
        """Add up each run's values, along the last axis."""
        return np.add.reduceat(values, self.starts, axis=-1)

    def by_knot(self, values: Array) -> Array:
        """Give each knot its run's value, along the last axis."""
        return np.repeat(values, self.widths, axis=-1)


class Tilt:
    """A branch at given slopes: `chance` is each knot's, and `value` is K."""

    def __init__(self, branch: Branch, slopes: Array) -> None:
        self.branch, self.slopes = branch, slopes
        logs = slopes @ branch.features + branch.log_mass
        peak = np.maximum.reduceat(logs, branch.starts)
        logs -= branch.by_knot(peak)
        self.chance = np.exp(np.maximum(logs, _LEAST_LOG_WEIGHT, out=logs), out=logs)
        mass = branch.by_run(self.chance)
        self.chance /= branch.by_knot(mass)
        self.value = float(
            branch.repeats @ (peak + np.log(mass)) - slopes @ branch.targets
        )

    def moments(self) -> "Moments":
        """Return the tilted moments of the features, in units of their ranges."""
        branch = self.branch
        means = branch.by_run(branch.features * self.chance)
        centred = branch.features - branch.by_knot(means)
        weighted = centred * (self.chance * branch.by_knot(branch.repeats))
        gradient = (means @ branch.repeats - branch.targets) / branch.scale
        hessian = weighted @ centred.T / np.outer(branch.scale, branch.scale)
        binding = (self.slopes > 0) | (gradient < 0)
        binding[0] = True
        return Moments(gradient, hessian, binding, weighted)

    @functools.cached_property
    def density(self) -> Array:
        """The tilted probability of the one count at each knot."""
        return self.chance / self.branch.knots.counts

    @functools.cached_property
    def peaks(self) -> Array:
        """The tilted probability of each run's likeliest count."""
        return np.maximum.reduceat(self.density, self.branch.starts)

    @functools.cached_property
    def log_bound(self) -> float:
        """The log of the bound on the branch's probability.

        No total is likelier than any one study's likeliest count. Nor than
        exp(-r) I0(r), where r adds up P(x) P(x + 1) over studies and counts, since the
        total's characteristic function is at most exp(-r (1 - cos w)) in modulus.
        """
        knots, density = self.branch.knots, self.density
        adjacent = (np.diff(knots.x) == 1) & (np.diff(knots.run) == 0)
        within = (
            np.maximum(knots.span[:-1], 0) * np.minimum(density[:-1], density[1:]) ** 2
        )
        pairs = np.where(adjacent, density[:-1] * density[1:], within)
        overlap = self.branch.repeats[knots.run[:-1]] @ pairs
        return self.value + float(np.log(min(self.peaks.min(), special.i0e(overlap))))


@dataclass(frozen=True)
class Moments:
    """The gradient and Hessian of K, and which targets hold the tilt back.

    `weighted` is each knot's features less their means, times its expected number.
    """

    gradient: Array
    hessian: Array
    binding: Array
    weighted: Array

    def inverse(self, free: Array, damping: float = 0.0) -> Array:
        """Return the inverse of the Hessian of the `free` features, padded with 0."""
        among, inverse = np.ix_(free, free), np.zeros(self.hessian.shape)
        hessian = self.hessian[among]
        ridge = damping + _RIDGE * (1 + 1000 * hessian.diagonal())
        inverse[among] = np.linalg.inv(hessian + np.diag(ridge))
        return inverse

    def step(self, slopes: Array, radius: float) -> Array:
        """Return a Newton step, damped to about `radius`, that keeps the signs."""
        free, step = self.binding.copy(), np.zeros(len(slopes))
        damping = float(np.linalg.norm(self.gradient[free])) / radius
        while True:
            step[free] = 0
            step -= self.inverse(free, damping) @ (self.gradient + self.hessian @ step)
            negative = free & (slopes + step < 0)
            negative[0] = False
            if not negative.any():
                return step
            step[negative], free[negative] = -slopes[negative], False


def minimise(branch: Branch, slopes: Array, negligible: float) -> tuple[Tilt, int]:
    """Return the tilt with the least K, or one below `negligible`, and the steps taken.

    Far from the minimum K has sharp bends, so a step is limited in how much it may
    change a knot's log weight. The limit grows while steps do as well as predicted.
    """
    tilt, radius = Tilt(branch, slopes), _FIRST_RADIUS
    moments = tilt.moments()
    for steps in range(1, _MOST_STEPS):
        gradient = moments.gradient
        left = gradient @ moments.inverse(moments.binding) @ gradient
        if left < _CONVERGED or tilt.value < negligible:
            return tilt, steps
        step = moments.step(tilt.slopes * branch.scale, radius)
        slopes = tilt.slopes + step / branch.scale
        slopes[1:] *= slopes[1:] > 1e-12 * tilt.slopes[1:]
        trial = Tilt(branch, slopes)
        predicted = -step @ (gradient + moments.hessian @ step / 2)
        gain = tilt.value - trial.value
        if gain > 0:
            tilt, moments = trial, trial.moments()
        if gain <= max(predicted, 0) / 4:
            radius = min(radius, float(np.linalg.norm(step))) / 3
        elif gain > 0.7 * predicted:
            radius *= 4
    return tilt, _MOST_STEPS
