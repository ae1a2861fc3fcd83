"""Split a piece where its tilted laws meet the targets only on average.

Say one small study could make the whole excess, by a count far out in its tail. The
tilt then gives that count a chance of, say, 0.3, which puts the mean score on target.
But no table has 0.3 of it: each falls far short or far beyond, so the bound is loose
and the draws miss. The cure is to mark those counts, and to bound apart the tables with
no marked count and those with one or more. That is branch and bound.

The marks worth splitting on are those whose number N is fractional on average, and yet
nearly fixed by the features. If r is the variance of N that the features leave, then
moving its mean by d to a whole number lowers K by about d**2 / (2 r).
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from sparsehomog._pvalues.importance.tilt import Branch, Tilt
from sparsehomog._support.types import Array

_LEVELS = 48
# The fall in the log bound past which all splits are alike.
_AMPLE = 20.0


class _Candidates(NamedTuple):
    """Sets of marks: the moments of their number, and the atoms of the i-th set."""

    mean: Array
    variance: Array
    covariance: Array
    marks: Callable[[int], Array]


def _from_top(values: Array) -> Array:
    return values[..., ::-1].cumsum(axis=-1)[..., ::-1]


def _by_score(tilt: Tilt, weighted: Array) -> Iterator[_Candidates]:
    """Mark the scores above a level in every study: on both sides, or on one."""
    piece, atoms = tilt.piece, tilt.piece.atoms
    score = np.maximum(atoms.score, atoms.score[atoms.partner])
    levels = (np.sqrt(score / (score.max() or 1)) * (_LEVELS - 1)).astype(np.int64)
    above = 2 * atoms.x + atoms.span > 0
    for level in (levels, levels * above, levels * ~above):
        cells = len(piece.repeats) * _LEVELS
        chance = np.bincount(atoms.run * _LEVELS + level, tilt.chance, cells)
        chance = _from_top(chance.reshape(-1, _LEVELS))
        sums = np.array([np.bincount(level, row, _LEVELS) for row in weighted])
        yield _Candidates(
            piece.repeats @ chance,
            piece.repeats @ (chance * (1 - chance)),
            _from_top(sums),
            level.__ge__,
        )


def _by_count(tilt: Tilt, weighted: Array) -> _Candidates:
    """Mark the counts from some count up, in one run of studies."""
    piece, atoms = tilt.piece, tilt.piece.atoms
    cuts = np.flatnonzero(atoms.span >= 0)
    run, position = atoms.run[cuts], np.arange(len(atoms))
    # The later runs add 1 each to the chances, and nothing to the centred features.
    chance = _from_top(tilt.chance)[cuts] - (len(piece.repeats) - 1 - run)
    return _Candidates(
        piece.repeats[run] * chance,
        piece.repeats[run] * chance * (1 - chance),
        _from_top(weighted)[:, cuts],
        lambda i: (atoms.run == run[i]) & (position >= cuts[i]),
    )


def _best_marks(tilt: Tilt, worthwhile: float) -> tuple[Array, int] | None:
    """Return the marks to split on, and the whole part of their mean number."""
    moments, scale = tilt.moments(), tilt.piece.scale
    inverse = moments.inverse(moments.binding)
    weighted = moments.weighted / scale[:, None]
    best, found = worthwhile, None
    for one in (*_by_score(tilt, weighted), _by_count(tilt, weighted)):
        slopes = inverse @ one.covariance
        explained = np.einsum("ij,ij->j", slopes, one.covariance)
        residual = np.maximum(one.variance - explained, 1e-5 * one.variance + 1e-9)
        # The mean at the exact minimum of K, which is one more Newton step away.
        whole, part = np.divmod(np.maximum(one.mean - moments.gradient @ slopes, 0), 1)
        falls = np.array([part, 1 - part]) ** 2 / (2 * np.maximum(residual, 1e-9))
        gain = np.minimum(-np.logaddexp(*-falls), _AMPLE)
        if gain.max() > best:
            # Cuts anywhere in the gap between two modes do alike: take the middle.
            alike = np.flatnonzero(gain >= 0.98 * gain.max())
            middle = alike[len(alike) // 2]
            best, found = 1.1 * gain.max(), (one.marks(middle), int(whole[middle]))
    return found


def _without(piece: Branch, dropped: Array) -> Branch:
    kept = np.flatnonzero(~dropped)
    features = piece.features.take(kept, axis=1)
    return Branch(piece.atoms[kept], piece.repeats, features, piece.targets)


def _with_target(piece: Branch, feature: Array, target: int) -> Branch:
    features = np.vstack([piece.features, feature])
    return Branch(
        piece.atoms, piece.repeats, features, np.append(piece.targets, target)
    )


def split(tilt: Tilt, worthwhile: float) -> list[Branch] | None:
    """Return pieces that share out the tables, if K should fall by `worthwhile`."""
    if (found := _best_marks(tilt, worthwhile)) is None:
        return None
    piece, (marks, few) = tilt.piece, found
    owners = piece.by_run(marks * 1) > 0
    fewer = _with_target(piece, -1.0 * marks, -few) if few else _without(piece, marks)
    if few + 1 == piece.repeats @ owners:
        more = _without(piece, piece.by_atom(owners) & ~marks)
    else:
        more = _with_target(piece, 1.0 * marks, few + 1)
    return [part for part in (fewer, more) if part.widths.all()]
