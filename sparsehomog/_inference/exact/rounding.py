"""Round scores to a grid, all in one direction, losing as little as possible.

A bracket is as wide as the expected rounding error of all studies together. Each
study's grid may be offset to pass through one of its scores, and the cell size may
vary a little. Choosing both well saves about half the cells.
"""

import numpy as np

from sparsehomog._inference.exact.problem import Problem
from sparsehomog._typing import Array

_LIKELIEST = 4
_MOST_TRIED, _SEARCH_BUDGET = 256, 20_000


def _best_grid(problem: Problem, cells: int, side: int) -> tuple[float, Array]:
    """Return cells per unit of score, and the score each grid passes through."""
    groups = problem.groups
    scores, weights = np.zeros((2, len(groups), _LIKELIEST))
    for i, group in enumerate(groups):
        top = np.argsort(-group.weights, kind="stable")[:_LIKELIEST]
        scores[i, : len(top)] = np.minimum(group.scores[top], problem.threshold)
        weights[i, : len(top)] = group.studies * group.weights[top]
    tried = min(max(_SEARCH_BUDGET // len(groups), 1), _MOST_TRIED)
    scales = np.linspace(1, 0.95, tried) * cells / problem.threshold
    gaps = (
        side * (scores[:, :, None] - scores[:, None, :]) * scales[:, None, None, None]
    )
    errors = np.einsum("sgax,gx->sga", gaps - np.floor(gaps), weights)
    best = errors.min(axis=2).sum(axis=1).argmin()
    anchors = np.take_along_axis(scores, errors[best].argmin(axis=1)[:, None], axis=1)
    return float(scales[best]), anchors[:, 0]


def round_scores(problem: Problem, cells: int, side: int) -> tuple[list[Array], int]:
    """Return whole scores and their threshold; `side` is -1 for down, 1 for up."""
    threshold, groups = problem.threshold, problem.groups
    if problem.whole:
        return [group.scores.astype(np.int64) for group in groups], int(threshold)
    scale, anchors = _best_grid(problem, cells, side)
    rounded, offset = [], 0.0
    for group, anchor in zip(groups, anchors, strict=True):
        steps = (np.minimum(group.scores, threshold) - anchor) * scale
        steps = side * np.ceil(side * steps)
        offset += group.studies * (anchor * scale + steps.min())
        rounded.append(steps - steps.min())
    cap = int(np.ceil(threshold * scale - offset))
    return [
        np.where(group.scores < threshold, np.minimum(steps, cap), cap).astype(np.int64)
        for group, steps in zip(groups, rounded, strict=True)
    ], cap
