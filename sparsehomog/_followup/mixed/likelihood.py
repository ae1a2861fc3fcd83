"""The likelihood of the mean and tau, and its ridge: the best mean for each tau."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sparsehomog._families.family import Family
from sparsehomog._followup.mixed.quadrature import Block, integrate, worth_tabulating
from sparsehomog._support.roots import newton
from sparsehomog._support.types import Array

# The studies in a block, which bounds the memory. A small block takes several points at
# once, up to a number of integrals that stays in the processor's cache.
_BATCH, _INTEGRALS = 1024, 256


class Points(NamedTuple):
    """The log likelihood at some points, with its derivatives in the mean and tau2."""

    mean: Array
    log: Array
    score: Array
    information: Array
    tau2_score: Array


class Likelihood:
    """The likelihood of informative studies. Identical ones are integrated once.

    `repeats` counts the studies of each distinct kind, and `kind` is each study's.
    `inside` counts the studies whose count is not at an end of its range.
    """

    def __init__(self, family: Family, count: Array) -> None:
        data = np.column_stack([*family.parameters, count])
        _, first, kind, self.repeats = np.unique(
            data, axis=0, return_index=True, return_inverse=True, return_counts=True
        )
        self.kind = kind.ravel()
        self.inside = int(np.sum((family.lowest < count) & (count < family.highest)))
        self._blocks, tabulate = [], worth_tabulating(family)
        for start in range(0, len(first), _BATCH):
            some = first[start : start + _BATCH]
            block = Block.of(family[some], data[some, -1], tabulate)
            self._blocks.append(self._bounded(block))
        self.anchor = np.concatenate([block.anchor for block in self._blocks])
        precision = max(block.precision.max() for block in self._blocks)
        # A tau well below the least standard error of a study changes nothing.
        self.least_tau = min(float(precision) ** -0.5, 1.0)

    def _bounded(self, block: Block) -> Block:
        """Copy one of many blocks, so that tables its family caches do not pile up."""
        return block[:] if len(self.repeats) > _BATCH else block

    def blocks(self) -> Iterator[tuple[Block, Array]]:
        """Yield the distinct studies in blocks, with how often each occurs."""
        for i, block in enumerate(self._blocks):
            yield self._bounded(block), self.repeats[i * _BATCH : (i + 1) * _BATCH]

    def asinh_tau(self, tau: Array | float) -> Array:
        """Return tau on a scale where the likelihood is smooth: linear, then log."""
        return np.arcsinh(tau / self.least_tau)

    def tau(self, asinh_tau: Array | float) -> Array:
        """Return the tau of a `asinh_tau`."""
        return self.least_tau * np.sinh(asinh_tau)

    def tau2_slope(self, tau: Array) -> Array:
        """Return the derivative of tau2 in the asinh_tau."""
        return 2 * tau * np.hypot(tau, self.least_tau)

    def at(self, mean: Array, tau: Array) -> Points:
        """Return the likelihood at each pair of `mean` and `tau`."""
        sums = np.zeros((4, len(mean)))
        for block, repeats in self.blocks():
            rows = max(_INTEGRALS // len(repeats), 1)
            for start in range(0, len(mean), rows):
                some = slice(start, start + rows)
                each = integrate(block, mean[some, None], tau[some, None])
                # A normal density solves the heat equation: d/dtau2 = d2/dmean2 / 2.
                tau2_score = (each.score**2 - each.information) / 2
                sums[:, some] += np.array([*each, tau2_score]) @ repeats
        return Points(mean, *sums)

    def ridge(self, tau: Array, start: Array, tolerance: float = 1e-5) -> Points:
        """Maximise over the mean at each tau, to `tolerance` standard errors.

        The log likelihood is concave in the mean, so there is one maximum.
        """
        known = np.full((len(Points._fields), len(tau)), np.nan)

        def gradient(mean: Array) -> tuple[Array, Array, Points]:
            moved = mean != known[0]
            known[:, moved] = self.at(mean[moved], tau[moved])
            points = Points(*known)
            root = np.sqrt(np.maximum(points.information, 1e-12))
            return -points.score / root, root, points

        return newton(gradient, start, tolerance, 3 + 2 * tau)[1]
