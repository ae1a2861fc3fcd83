"""Which estimates are infinite? The design and the counts at an end decide.

Moving the coefficients along a direction raises the likelihood for ever, whatever tau
is, if it leaves each study inside its range where it is and moves the others only
towards their own end. Such directions form a cone, which linear programmes explore
(Albert and Anderson 1984; Geyer 2009). The studies that it moves are separated: in the
limit they have probability 1, and the maximum is that of the other studies.
"""

import numpy as np

from sparsehomog._support.types import Array

# Designs and contrasts here have entries near 1, so less than this is rounding.
_ZERO = 1e-9


def split_space(rows: Array) -> tuple[Array, Array]:
    """Return orthonormal columns for the space that `rows` span, and for the rest."""
    _, sizes, axes = np.linalg.svd(rows, full_matrices=len(rows) < rows.shape[1])
    rank = int(np.sum(sizes > _ZERO * sizes.max(initial=1.0)))
    return axes[:rank].T, axes[rank:].T


class Separation:
    """The cone of a design, and the mask of the studies that are `separated`.

    `end` is -1 for a study with its least count, 1 with its greatest, and otherwise 0.
    """

    def __init__(self, design: Array, end: Array) -> None:
        _, self._free = split_space(design[end == 0])
        moves = end[:, None] * design @ self._free
        length = np.linalg.norm(moves, axis=1)
        movable = length > _ZERO
        self._moves = moves[movable] / length[movable, None]
        # One direction need not move every study that can be moved, so ask again.
        left = np.ones(len(self._moves), bool)
        while left.any():
            moved = self._moves @ self._furthest(self._moves[left].sum(axis=0)) > _ZERO
            if not (left & moved).any():
                break
            left &= ~moved
        self.separated = movable.copy()
        self.separated[movable] = ~left

    def _furthest(self, aim: Array) -> Array:
        """Return the direction in the cone that goes furthest along `aim`."""
        # It is slow to import, and most designs do not need it.
        from scipy import optimize

        found = optimize.linprog(
            -aim,
            A_ub=-self._moves,
            b_ub=np.zeros(len(self._moves)),
            bounds=(-1, 1),
            options={"primal_feasibility_tolerance": _ZERO / 10, "presolve": False},
        )
        if not found.success:
            raise ValueError(
                "Could not tell whether the coefficients are finite. Leave out a "
                "moderator that is nearly a combination of the others."
            )
        return found.x

    def escapes(self, contrast: Array) -> list[int]:
        """Return the sides, of -1 and 1, on which a combination can go to infinity."""
        aim = contrast @ self._free / np.linalg.norm(contrast)
        if not self.separated.any() or np.linalg.norm(aim) < _ZERO:
            return []
        return [s for s in (-1, 1) if s * aim @ self._furthest(s * aim) > _ZERO]
