"""How surprising one study's count is given the total: -log of its two-sided tail."""

import functools
from typing import Any

import numpy as np
from scipy import special

from sparsehomog._families.conditional.marginals import given_total
from sparsehomog._families.conditional.null import Null, Score
from sparsehomog._families.conditional.rest import of_others
from sparsehomog._families.conditional.two_sided import TIE, Unimodal
from sparsehomog._support.types import Array

# No resample has a tail below exp(-depth), so all that are smaller may tie.
_DEPTH = 30.0
# Past this variance a tail is taken as normal: with few different laws, and with many.
# That only orders the tables, so a p-value from resampling them stays valid.
_NORMAL_FROM, _NORMAL_FROM_IF_MANY, _MANY = 1000, 25, 2000
_ROWS_AT_ONCE = 500


def _outlier_scores(laws: Unimodal, rows: Array, low: Array, high: Array) -> Array:
    """Return -log of the tail at each count from `low` to `high`, row after row."""
    x = low[:, None] + np.arange(np.max(high - low) + 1.0)
    inside = x <= high[:, None]
    logs = np.full(x.shape, -np.inf)
    logs[inside] = laws.log_weight(x[inside], rows[inside.nonzero()[0]])
    order = logs.argsort(axis=1)
    with np.errstate(under="ignore"):
        weights = np.exp(np.sort(logs, axis=1) - logs.max(axis=1, keepdims=True))
    tails = weights.cumsum(axis=1)
    # A count can tie with only one other, across the mode.
    tied = weights[:, 1:] <= weights[:, :-1] * (1 + TIE)
    tails[:, :-1] = np.where(tied, tails[:, 1:], tails[:, :-1])
    np.put_along_axis(logs, order, tails / tails[:, -1:], axis=1)
    return -np.log(np.maximum(logs[inside], np.exp(-_DEPTH)))


class OutlierScore:
    """The score of a count in a study: 0 at the mode, and at most 30.

    The tail is the p-value of `posthoc`, looked up in a table for each different law.
    """

    def __init__(self, null: Null) -> None:
        self._null, variance = null, null.laws.variance
        self._run = np.repeat(np.arange(len(null.starts)), null.repeats)
        self._variance = variance * (of_others(variance) / variance.sum())
        many = len(null.starts) > _MANY
        self._normal = self._variance > (_NORMAL_FROM_IF_MANY if many else _NORMAL_FROM)

    @functools.cached_property
    def _table(self) -> tuple[Array, Array, Array, Array]:
        """The scores, and for each run its first place in them and range of counts."""
        null = self._null
        laws, rows, (low, high) = given_total(null), null.starts, null.windows(_DEPTH)
        low, high = np.maximum(low, laws.low[rows]), np.minimum(high, laws.high[rows])
        listed = np.flatnonzero(~self._normal[rows])
        parts = np.array_split(listed, -(-len(listed) // _ROWS_AT_ONCE))
        scores = [_outlier_scores(laws, rows[at], low[at], high[at]) for at in parts]
        widths = (high - low + 1) * ~self._normal[rows]
        return np.concatenate(scores), widths.cumsum() - widths, low, high

    def __call__(self, x: Any, study: Any) -> Array:
        normal, surprise = self._normal[study], np.zeros(np.shape(x))
        if not normal.all():
            scores, first, low, high = self._table
            run = self._run[study]
            place = (x + (first - low)[run]).astype(np.int64)
            listed = (low[run] <= x) & (x <= high[run])
            surprise = np.where(listed, scores.take(place, mode="clip"), _DEPTH)
        if normal.any():
            distance = np.abs(x - self._null.laws.mean[study])
            z = distance / np.sqrt(np.where(normal, self._variance[study], 1))
            surprise = np.where(normal, -np.log(2) - special.log_ndtr(-z), surprise)
        return np.minimum(surprise, _DEPTH)


def along_size(null: Null) -> Score:
    """Return the residual times the study's log size, which is taken as its variance.

    The residuals add up to 0, so the unit of size does not matter. With the first study
    as the unit, equal sizes give exactly 0.
    """
    laws = null.laws
    log_size = np.log(laws.variance / laws.variance[0])
    return lambda x, study: log_size[study] * (x - laws.mean[study])
