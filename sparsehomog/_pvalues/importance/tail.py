"""Bound a tail by branches, and estimate it from the same branches.

Work is counted in knots and in draws, so the answer never depends on the clock.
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
# then for the least positive float. With each, the share of the bound in a branch that
# is not worth splitting.
_PASSES = ((50.0, 1e-3), (750.0, 0.03))
# A Newton step costs its knots, and a fixed amount worth this many more.
_STEP_COST = 6_000
# The fall in the log bound that is worth a split: at first, and if the draws then miss.
_WORTHWHILE, _EAGER = 0.7, 0.02
# The work of splitting: this much, or this many steps on a large table.
_BUDGET, _LEAST_STEPS = 1.2e7, 100
# The log of a margin for rounding, and for a normal law in the chance of the total.
_SLACK = 0.01
# Relative standard errors: the one sought, and the largest that is reported.
_GOAL, _TRUSTED = 0.04, 0.1
# The draws in a branch's first round, and the work of all rounds: fixed, or per study.
_FIRST_DRAWS, _DRAW_BUDGET, _DRAW_BUDGET_EACH = 256, 1.2e7, 6000
# An estimate this far below the bound shows that the tilt has missed.
_HOPELESS = 1e-9


class _Branches:
    """The extreme tables among the likely ones, in branches with a tilt each."""

    def __init__(self, majorant: Majorant, depth: float, minor: float) -> None:
        self.majorant, null, knots = majorant, majorant.null, majorant.knots
        self.log_total = math.log(null.total_probability)
        self._negligible = self.log_total - depth - 5
        self._spent = 0.0
        features = np.array([knots.x, knots.score])
        targets = np.array([majorant.spare, majorant.threshold])
        whole = Branch(knots, null.repeats, features, targets)
        self.tilts = [self._solve(whole, np.zeros(2))]
        self._minor = minor
        self.refine(_WORTHWHILE)

    def _solve(self, branch: Branch, start: Array) -> Tilt:
        slopes = np.pad(start, (0, len(branch.targets) - len(start)))
        tilt, steps = minimise(branch, slopes, self._negligible - 10)
        self._spent += (steps + 2) * (len(branch.knots) + _STEP_COST)
        return tilt

    def refine(self, worthwhile: float) -> None:
        """Split the branch with the largest bound, while that is worth the work."""
        budget = self._spent + max(_BUDGET, _LEAST_STEPS * len(self.majorant.knots))
        pending = list(self.tilts)
        while pending and self._spent < budget:
            tilt = max(pending, key=lambda one: one.log_bound)
            least = max(self.log_joint + math.log(self._minor), self._negligible + 5)
            if tilt.log_bound < least:
                return
            pending.remove(tilt)
            if (branches := branching.split(tilt, worthwhile)) is not None:
                parts = [self._solve(branch, tilt.slopes) for branch in branches]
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
        """The branches and the log of the bound, from the first pass deep enough."""
        for depth, minor in _PASSES:
            each = depth + math.log(2 * self._null.k)
            with np.errstate(under="ignore"):
                majorant = Majorant(self._null, self.score, self.cutoff, each)
                branches = _Branches(majorant, depth, minor)
            inside = branches.log_joint - branches.log_total
            if inside > 3 - depth:
                break
        return branches, float(np.logaddexp(inside, -depth)) + _SLACK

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
        """Redraw the least certain branch with twice the draws, as long as needed."""
        branches, k = self._solved[0], self._null.k
        unit = branches.log_joint
        samplers = [Importance(branches.majorant, t, unit) for t in branches.tilts]
        means = np.zeros(len(samplers))
        variances = np.array(
            [math.exp(2 * (t.log_bound - unit)) for t in branches.tilts]
        )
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
        scale = math.exp(unit - branches.log_total)
        return float(means.sum() * scale), math.sqrt(variances.sum()) * scale
