"""Bound a tail by pieces, and estimate it from the same pieces.

Work is counted in atoms and in draws, so the answer never depends on the clock.
"""

import functools
import math

import numpy as np

from sparsehomog._families.conditional.null import Null, Score
from sparsehomog._pvalues.importance import branching
from sparsehomog._pvalues.importance.majorant import Majorant
from sparsehomog._pvalues.importance.sampling import Importance
from sparsehomog._pvalues.importance.tilt import Branch, Tilt, minimise
from sparsehomog._support.types import Array

# Minus the log of the probability left out: enough for any p-value that is estimated,
# then for the least positive float. With each, the share of the bound in a piece that
# is not worth splitting.
_PASSES = ((50.0, 1e-3), (750.0, 0.03))
# A Newton step costs its atoms, and a fixed amount worth this many more.
_STEP_COST = 6_000
# The fall in the log bound that is worth a split: at first, and if the draws then miss.
_WORTHWHILE, _EAGER = 0.7, 0.02
# The work of splitting: this much, or this many steps on a large table.
_BUDGET, _LEAST_STEPS = 1.2e7, 100
# The log of a margin for rounding, and for a normal law in the chance of the total.
_SLACK = 0.01
# Relative standard errors: the one sought, and the largest that is reported.
_GOAL, _TRUSTED = 0.04, 0.1
# The draws in a piece's first round, and the work of all rounds: fixed, or per study.
_FIRST_DRAWS, _DRAW_BUDGET, _DRAW_BUDGET_EACH = 256, 1.2e7, 6000
# An estimate this far below the bound shows that the tilt has missed.
_HOPELESS = 1e-9


class _Branches:
    """The extreme tables among the likely ones, in pieces that each have their tilt."""

    def __init__(self, outline: Majorant, depth: float, minor: float) -> None:
        self.outline, null, atoms = outline, outline.null, outline.atoms
        self.log_total = math.log(null.total_probability)
        self._negligible = self.log_total - depth - 5
        self._spent = 0.0
        features = np.array([atoms.x, atoms.score])
        targets = np.array([outline.spare, outline.threshold])
        whole = Branch(atoms, null.repeats, features, targets)
        self.tilts = [self._solve(whole, np.zeros(2))]
        self._minor = minor
        self.refine(_WORTHWHILE)

    def _solve(self, piece: Branch, start: Array) -> Tilt:
        theta = np.pad(start, (0, len(piece.targets) - len(start)))
        tilt, steps = minimise(piece, theta, self._negligible - 10)
        self._spent += (steps + 2) * (len(piece.atoms) + _STEP_COST)
        return tilt

    def refine(self, worthwhile: float) -> None:
        """Split the piece with the largest bound, while that is worth the work."""
        budget = self._spent + max(_BUDGET, _LEAST_STEPS * len(self.outline.atoms))
        pending = list(self.tilts)
        while pending and self._spent < budget:
            tilt = max(pending, key=lambda one: one.log_bound)
            least = max(self.log_joint + math.log(self._minor), self._negligible + 5)
            if tilt.log_bound < least:
                return
            pending.remove(tilt)
            if (pieces := branching.split(tilt, worthwhile)) is not None:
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
    def _solved(self) -> tuple[_Branches, float]:
        """The pieces and the log of the bound, from the first pass deep enough."""
        for depth, minor in _PASSES:
            each = depth + math.log(2 * self._null.k)
            with np.errstate(under="ignore"):
                outline = Majorant(self._null, self.score, self.cutoff, each)
                pieces = _Branches(outline, depth, minor)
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
        if (found := self._estimate(rng)) is None:
            with np.errstate(under="ignore"):
                self._solved[0].refine(_EAGER)
            found = self._estimate(rng)
        return found

    def _estimate(self, rng: np.random.Generator) -> tuple[float, float] | None:
        """Redraw the least certain piece with twice the draws, while that is needed."""
        pieces, k = self._solved[0], self._null.k
        unit = pieces.log_joint
        samplers = [Importance(pieces.outline, t, unit) for t in pieces.tilts]
        means = np.zeros(len(samplers))
        variances = np.array([math.exp(2 * (t.log_bound - unit)) for t in pieces.tilts])
        draws = np.full(len(samplers), _FIRST_DRAWS)
        left = max(_DRAW_BUDGET, _DRAW_BUDGET_EACH * k)
        while variances.sum() > (_GOAL * means.sum()) ** 2 and left > 0:
            i = int(variances.argmax())
            # With groups of about k, pairing the halves costs what drawing them does.
            size = min(int(draws[i]), 2 ** int(np.log2(max(k, 16) * 2)))
            with np.errstate(under="ignore"):
                means[i], variances[i] = samplers[i].estimate(
                    int(draws[i]) // size, size, rng
                )
            if draws[i] > _FIRST_DRAWS and 0 < means.sum() < _HOPELESS:
                return None
            left -= draws[i] * (k + size)
            draws[i] *= 2
        if variances.sum() > (_TRUSTED * means.sum()) ** 2:
            return None
        scale = math.exp(unit - pieces.log_total)
        return float(means.sum() * scale), math.sqrt(variances.sum()) * scale
