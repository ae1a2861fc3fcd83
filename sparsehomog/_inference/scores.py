"""The scores that order tables with the same margins: larger is more extreme."""

import functools

import numpy as np

from sparsehomog._inference.options import Options
from sparsehomog._methods.registry import Method
from sparsehomog._methods.tables import Tables, Term
from sparsehomog._typing import Array, PerTable

# Scores this close are ties. A sum of terms is judged against the terms' own size;
# a standardised statistic, which has passed through a cancellation, against 1.
_SUM_TOLERANCE = 1e-11
_STATISTIC_TOLERANCE = 1e-9


@functools.cache
def _absolute(term: Term) -> Term:
    return lambda x, n, p: np.abs(term(x, n, p))


class Scorer:
    """Scores tables of the given sizes, with a row per component of the method."""

    def __init__(self, options: Options, nobs: Array) -> None:
        self.components = options.method.components(int(nobs.min()))
        self._variance = options.variance

    def _score(self, method: Method, t: Tables) -> PerTable:
        if method.term:
            return t.sum(method.term, t.p)
        assert method.statistic is not None
        return method.statistic(t, self._variance).value

    def _tolerance(self, method: Method, t: Tables, score: PerTable) -> PerTable:
        if method.term:
            return _SUM_TOLERANCE * t.sum(_absolute(method.term), t.p)
        return _STATISTIC_TOLERANCE * (1 + np.abs(np.nan_to_num(score, posinf=0.0)))

    def scores(self, t: Tables) -> Array:
        """Return the scores."""
        with np.errstate(all="ignore"):
            return np.array([self._score(method, t) for method in self.components])

    def scores_and_cutoffs(self, t: Tables) -> tuple[Array, Array]:
        """Also return the least score that is as extreme, ties included."""
        scores = self.scores(t)
        with np.errstate(all="ignore"):
            pairs = zip(self.components, scores, strict=True)
            return scores, scores - [self._tolerance(one, t, s) for one, s in pairs]
