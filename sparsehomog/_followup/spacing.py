"""Only the spacing of a trend's scores matters: put them in one standard form."""

import math
from dataclasses import replace
from fractions import Fraction

import numpy as np

from sparsehomog._families.family import Family
from sparsehomog._families.null import Observed, condition
from sparsehomog._typing import Array

_MOST_STEPS = 10**6


def _steps(shares: Array, rounding: float) -> int | None:
    """Return the fewest equal steps from 0 to 1 that meet all the shares, if any do."""
    # With more steps than this, any numbers at all would seem to lie on them.
    most, steps = min(_MOST_STEPS, max(int(0.1 / math.sqrt(rounding)), 1)), 1
    while (off := np.abs(shares - np.rint(shares * steps) / steps) > rounding).any():
        fraction = Fraction(shares[off.argmax()]).limit_denominator(most)
        finer = math.lcm(steps, fraction.denominator)
        if not steps < finer <= most:
            return None
        steps = finer
    return steps


def _standard_scores(scores: Array) -> Array:
    """Return the same numbers for all scores that differ only in origin and unit.

    They are whole where they can be: 0.5, 1 and 2.5 become 0, 1 and 4. Then sums tie
    exactly, though floats cannot hold 2001.1 or 1/3. Other scores run from 0 to 1.
    """
    # A power of two scales without rounding, and keeps the range from overflowing.
    scaled = np.ldexp(scores, -np.frexp(np.abs(scores).max())[1])
    shares = (scaled - scaled.min()) / np.ptp(scaled)
    whole = np.all(scores == np.rint(scores)) and np.abs(scores).max() < 2**53
    rounding = 4 * np.finfo(float).eps / (1 if whole else np.ptp(scaled))
    steps = _steps(shares, rounding)
    return np.rint(shares * steps) if steps else shares


def standard_table(family: Family, count: Array, scores: Array) -> Observed:
    """Return one of the two directions of the scores, whichever was given.

    So a seed gives one p-value for doses and for their negatives. A trend in the table
    is one in the data times its `sign`.
    """
    tables = [condition(family, count, _standard_scores(s)) for s in (scores, -scores)]

    def key(table: Observed) -> list[float]:
        assert table.null.covariate is not None
        return [*table.null.covariate.round(9).tolist(), *table.count.tolist()]

    given, turned = tables
    return given if key(given) <= key(turned) else replace(turned, sign=-turned.sign)
