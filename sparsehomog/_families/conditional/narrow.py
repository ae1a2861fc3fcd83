"""Null hypotheses with so few possible counts that all are written out.

Two-arm outcomes seldom share their margins, and to set up one small null takes little
but the overhead of NumPy's calls. So the pooled values, probabilities and terms of many
are found together, with their studies end to end.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from sparsehomog._families.conditional.convolution import DEPTH, Ragged
from sparsehomog._families.conditional.null import LawTerm, Null, Score
from sparsehomog._families.family import Approximations, Laws
from sparsehomog._families.ratio import match_totals
from sparsehomog._support.types import Array

# Past these it is as quick to tabulate each null's likely counts alone.
_MOST_STUDIES, _MOST_COUNTS = 100, 20_000


class NarrowNull(Null):
    """A null with the probability and the `term` of every count at hand.

    Count x of study i is at `zeros[i] + x`, in `weights` and in the term's `values`.
    """

    def __init__(
        self, laws: Laws, total: int, weights: Array, term: LawTerm, values: Array
    ) -> None:
        super().__init__(laws.family, total)
        self.laws, self.weights, self._term, self._values = laws, weights, term, values
        self.widths = laws.family.highest.astype(np.int64) + 1
        self.zeros = self.widths.cumsum() - self.widths
        self.approximations = Approximations()

    @functools.cached_property
    def total_probability(self) -> float:
        """Convolve on a circle, so long that no other likely total meets this one."""
        # Bernstein's bound on how far the total strays.
        third = DEPTH / 3
        reach = third + math.sqrt(third**2 + 2 * DEPTH * self.laws.variance.sum())
        length = 1 << int(min(reach, len(self.weights))).bit_length()
        study = np.arange(self.k).repeat(self.widths)
        place = (np.arange(len(study)) - self.zeros[study]) % length
        wrapped = np.bincount(study * length + place, self.weights, self.k * length)
        with np.errstate(under="ignore"):
            transform = np.fft.rfft(wrapped.reshape(self.k, length)).prod(axis=0)
            return float(np.fft.irfft(transform)[self.total % length])

    def bind(self, term: LawTerm) -> Score:
        return self._look_up if term is self._term else super().bind(term)

    def _look_up(self, x: Any, study: Any) -> Array:
        return self._values.take(self.zeros[study] + np.asarray(x, np.int64))


def _is_narrow(null: Null) -> bool:
    """Tell whether to write a null out."""
    if null.certain or null.k > _MOST_STUDIES:
        return False
    return bool(null.family.highest.sum() <= _MOST_COUNTS)


def write_out(nulls: Sequence[Null], term: LawTerm) -> list[Null]:
    """Return nulls of one family, the narrow ones written out. None affects another."""
    written = list(nulls)
    if not (narrow := [i for i, null in enumerate(nulls) if _is_narrow(null)]):
        return written
    parameters = zip(*(nulls[i].family.parameters for i in narrow), strict=True)
    family = type(nulls[0].family)(*map(np.concatenate, parameters))
    k, totals = np.array([(nulls[i].k, nulls[i].total) for i in narrow]).T
    studies = Ragged(0 * k, k - 1)
    theta = match_totals(family, studies, totals)
    laws, common = family.at(theta[studies.study]), family.inverse(theta)

    counts = Ragged(family.lowest, family.highest)
    own = laws[counts.study]
    surprisal = own.surprisal(counts.x)
    with np.errstate(under="ignore"):
        weights, values = np.exp(-surprisal), term(counts.x, own)
    ends = np.append(counts.starts, len(weights))
    for j, (i, first) in enumerate(zip(narrow, studies.starts.tolist(), strict=True)):
        null = nulls[i]
        its = slice(first, first + null.k)
        cells = slice(ends[its.start], ends[its.stop])
        moments = laws.mean[its], laws.variance[its], laws.normaliser[its]
        fitted = Laws(null.family, theta[j], common[j], *moments)
        written[i] = NarrowNull(fitted, null.total, weights[cells], term, values[cells])
    return written
