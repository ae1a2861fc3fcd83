"""Split a branch where its tilted laws meet the targets only on average.

Say one small study could make the whole excess, by a count far out in its tail. The
tilt then gives that count a chance of, say, 0.3, which puts the mean score on target.
But no table has 0.3 of it: each falls far short or far beyond, so the bound is loose
and the draws miss. The cure is to mark those counts, and to bound apart the tables with
no marked count and those with one or more. That is branch and bound.

The marks worth splitting on are those whose number N is fractional on average, and yet
nearly fixed by the features. If r is the variance of N that the features leave, then
moving its mean by d to a whole number lowers K by about d**2 / (2 r).
"""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from sparsehomog._pvalues.importance.tilt import Branch, Moments, Tilt
from sparsehomog._support.types import Array

_LEVELS = 48
# The fall in the log bound past which all splits are alike.
_AMPLE = 20.0


class _Candidates(NamedTuple):
    """Sets of marked knots, of which `marks(i)` gives the i-th as a mask.

    For the number N of studies whose count is marked, each set has its tilted mean and
    variance, and its covariance with each feature.
    """

    mean: Array
    variance: Array
    covariance: Array
    marks: Callable[[int], Array]


def _from_top(values: Array) -> Array:
    """Return the sum of each value and all later ones."""
    return values[..., ::-1].cumsum(axis=-1)[..., ::-1]


def _by_score(tilt: Tilt, weighted: Array) -> Iterator[_Candidates]:
    """Mark the scores above a level in every study: on both sides, or on one."""
    branch, knots = tilt.branch, tilt.branch.knots
    score = np.maximum(knots.score, knots.score[knots.partner])
    levels = (np.sqrt(score / (score.max() or 1)) * (_LEVELS - 1)).astype(np.int64)
    # A knot of level 0 is never marked, so a mask takes one side of the mean out.
    above = 2 * knots.x + knots.span > 0
    for level in (levels, levels * above, levels * ~above):
        cells = len(branch.repeats) * _LEVELS
        chance = np.bincount(knots.run * _LEVELS + level, tilt.chance, cells)
        # For each run and level, the chance that a study has that level or more.
        chance = _from_top(chance.reshape(-1, _LEVELS))
        sums = np.array([np.bincount(level, row, _LEVELS) for row in weighted])
        yield _Candidates(
            branch.repeats @ chance,
            branch.repeats @ (chance * (1 - chance)),
            _from_top(sums),
            functools.partial(np.greater_equal, level),
        )


def _by_count(tilt: Tilt, weighted: Array) -> _Candidates:
    """Mark the counts from some count up, in one run of studies."""
    branch, knots = tilt.branch, tilt.branch.knots
    cuts = np.flatnonzero(knots.span >= 0)
    run, position = knots.run[cuts], np.arange(len(knots))
    # The later runs add 1 each to the chances, and nothing to the centred features.
    chance = _from_top(tilt.chance)[cuts] - (len(branch.repeats) - 1 - run)
    return _Candidates(
        branch.repeats[run] * chance,
        branch.repeats[run] * chance * (1 - chance),
        _from_top(weighted)[:, cuts],
        lambda i: (knots.run == run[i]) & (position >= cuts[i]),
    )


def _gains(moments: Moments, inverse: Array, marks: _Candidates) -> tuple[Array, Array]:
    """Return how far a split on each set lowers K, and its whole number of marks.

    The number N of marks is regressed on the features, whose covariance has `inverse`.
    """
    coefficients = inverse @ marks.covariance
    explained = np.einsum("ij,ij->j", coefficients, marks.covariance)
    residual = np.maximum(marks.variance - explained, 1e-5 * marks.variance + 1e-9)
    # The mean of N at the exact minimum of K, which is one more Newton step away.
    mean = np.maximum(marks.mean - moments.gradient @ coefficients, 0)
    whole, fraction = np.divmod(mean, 1)
    # One branch moves that mean down to a whole number, and one up. Their bounds add.
    down, up = np.array([fraction, 1 - fraction]) ** 2 / (
        2 * np.maximum(residual, 1e-9)
    )
    return np.minimum(-np.logaddexp(-down, -up), _AMPLE), whole


def _best_marks(tilt: Tilt, worthwhile: float) -> tuple[Array, int] | None:
    """Return the marks to split on, and the whole part of their mean number."""
    moments = tilt.moments()
    inverse = moments.inverse(moments.binding)
    weighted = moments.weighted / tilt.branch.scale[:, None]
    to_beat, found = worthwhile, None
    for candidates in (*_by_score(tilt, weighted), _by_count(tilt, weighted)):
        gain, whole = _gains(moments, inverse, candidates)
        if gain.max() > to_beat:
            # Cuts anywhere in the gap between two modes do alike: take the middle.
            alike = np.flatnonzero(gain >= 0.98 * gain.max())
            middle = alike[len(alike) // 2]
            found = candidates.marks(middle), int(whole[middle])
            to_beat = 1.1 * gain.max()
    return found


def _without(branch: Branch, dropped: Array) -> Branch:
    kept = np.flatnonzero(~dropped)
    features = branch.features.take(kept, axis=1)
    return Branch(branch.knots[kept], branch.repeats, features, branch.targets)


def _with_target(branch: Branch, feature: Array, target: int) -> Branch:
    features = np.vstack([branch.features, feature])
    return Branch(
        branch.knots, branch.repeats, features, np.append(branch.targets, target)
    )


def split(tilt: Tilt, worthwhile: float) -> list[Branch] | None:
    """Return branches that share out the tables, if K should fall by `worthwhile`."""
    if (found := _best_marks(tilt, worthwhile)) is None:
        return None
    branch, (marks, few) = tilt.branch, found
    owners = branch.by_run(marks * 1) > 0
    # N <= few is a target on -N, unless it rules the marked knots out altogether.
    fewer = _with_target(branch, -1.0 * marks, -few) if few else _without(branch, marks)
    # N > few is a target on N, unless it needs a mark in every study that has any.
    if few + 1 == branch.repeats @ owners:
        more = _without(branch, branch.by_knot(owners) & ~marks)
    else:
        more = _with_target(branch, 1.0 * marks, few + 1)
    return [part for part in (fewer, more) if part.widths.all()]
