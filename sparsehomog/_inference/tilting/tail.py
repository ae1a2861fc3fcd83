"""Bound a tail by pieces, and estimate it from the same pieces.

Work is counted in atoms and in draws, so the answer never depends on the clock.
"""

import functools
import math

import numpy as np

from sparsehomog._families.null import Null, Score
from sparsehomog._inference.tilting import branching
from sparsehomog._inference.tilting.atoms import Outline
from sparsehomog._inference.tilting.importance import Importance
from sparsehomog._inference.tilting.tilt import Piece, Tilt, minimise
from sparsehomog._typing import Array

# Minus the log of the probability left out: enough for any p-value that is estimated,
# then for the least positive float. With each, the share of the bound in a piece that
# is not worth splitting.
_PASSES = ((50.0, 1e-3), (750.0, 0.03))
# A Newton step costs its atoms, and a fixed amount worth this many more.
_STEP_COST = 6_000
# The work of splitting: this much, or this many steps on a large table.
_BUDGET, _LEAST_STEPS = 1.2e7, 100
_MOST_ATOMS_HELD = 6_000_000
# The log of a margin for rounding, and for a normal law in the chance of the total.
_SLACK = 0.01
# Relative standard errors: the one sought, and the largest that is reported.
_GOAL, _TRUSTED = 0.04, 0.1


class _Pieces:
    """The extreme tables among the likely ones, in pieces that each have their tilt."""

    def __init__(self, outline: Outline, depth: float, minor: float) -> None:
        self.outline, null, atoms = outline, outline.null, outline.atoms
        self.log_total = math.log(null.total_probability)
        self._negligible = self.log_total - depth - 5
        self._spent = 0.0
        features = np.array([atoms.x, atoms.score])
        targets = np.array([outline.spare, outline.threshold])
        whole = Piece(atoms, null.repeats, features, targets)
        self.tilts = [self._solve(whole, np.zeros(2))]
        self._refine(minor)

    def _solve(self, piece: Piece, start: Array) -> Tilt:
        theta = np.pad(start, (0, len(piece.targets) - len(start)))
        tilt, steps = minimise(piece, theta, self._negligible - 10)
        self._spent += (steps + 2) * (len(piece.atoms) + _STEP_COST)
        return tilt

    def _refine(self, minor: float) -> None:
        """Split the piece with the largest bound, while that is worth the work."""
        budget = max(_BUDGET, _LEAST_STEPS * len(self.outline.atoms))
        pending = list(self.tilts)
        while pending and self._spent < budget:
            tilt = max(pending, key=lambda one: one.log_bound)
            least = max(self.log_joint + math.log(minor), self._negligible + 5)
            if tilt.log_bound < least:
                return
            pending.remove(tilt)
            if (pieces := branching.split(tilt)) is not None:
                parts = [self._solve(piece, tilt.theta) for piece in pieces]
                self.tilts.remove(tilt)
                self.tilts += parts
                pending += parts

    @property
    def log_joint(self) -> float:
        """The log of the bound on being extreme and making the total."""
        return float(np.logaddexp.reduce([tilt.log_bound for tilt in self.tilts]))


class Tail:
    """P(sum of scores >= cutoff), for a score that is convex in the count."""

    def __init__(self, null: Null, score: Score, cutoff: float) -> None:
        self._null, self.score, self.cutoff = null, score, cutoff

    @functools.cached_property
    def _solved(self) -> tuple[_Pieces, float]:
        """The pieces and the log of the bound, from the first pass deep enough."""
        for depth, minor in _PASSES:
            each = depth + math.log(2 * self._null.k)
            with np.errstate(under="ignore"):
                outline = Outline(self._null, self.score, self.cutoff, each)
                pieces = _Pieces(outline, depth, minor)
            inside = pieces.log_joint - pieces.log_total
            if inside > 3 - depth:
                break
        return pieces, float(np.logaddexp(inside, -depth)) + _SLACK

    @property
    def bound(self) -> float:
        """A guaranteed upper bound, which is never 0."""
        return min(math.nextafter(math.exp(min(self._solved[1], 0)), 1), 1.0)

    def estimate(self, rng: np.random.Generator) -> tuple[float, float] | None:
        """Return an estimate and its standard error, or None if it is too rough."""
        pieces, k = self._solved[0], self._null.k
        unit = pieces.log_joint
        samplers = [Importance(pieces.outline, t, unit) for t in pieces.tilts]
        means = np.zeros(len(samplers))
        variances = np.array([math.exp(2 * (t.log_bound - unit)) for t in pieces.tilts])
        rounds, spent = np.zeros(len(samplers), int), 0.0
        budget = max(1.2e7, 6000 * k)
        while variances.sum() > (_GOAL * means.sum()) ** 2 and spent < budget:
            i = int(variances.argmax())
            draws = 256 * 2 ** rounds[i]
            size = min(draws, 2 ** int(np.log2(max(k, 16) * 2)))
            with np.errstate(under="ignore"):
                means[i], variances[i] = samplers[i].estimate(draws // size, size, rng)
            rounds[i] += 1
            spent += draws * (k + size)
        if variances.sum() > (_TRUSTED * means.sum()) ** 2:
            return None
        scale = math.exp(unit - pieces.log_total)
        return float(means.sum() * scale), math.sqrt(variances.sum()) * scale
