"""The result of a test of rates."""

import functools
from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from sparsehomog._followup import repeated_events
from sparsehomog._followup.posthoc import Comparisons, Tails, against_rest, comparisons
from sparsehomog._followup.sample import Sample
from sparsehomog._kinds.base_model import Model
from sparsehomog._kinds.one_arm import OneArmResult
from sparsehomog._plots.histogram import Resampled
from sparsehomog._pvalues import permutation
from sparsehomog._pvalues.options import Options
from sparsehomog._pvalues.permutation import Subjects
from sparsehomog._pvalues.pvalues import PValue
from sparsehomog._report.formats import whole
from sparsehomog._report.homogeneity import Description
from sparsehomog._support.checks import generator
from sparsehomog._support.messages import warn
from sparsehomog._support.types import Array, Seed

_TOTALS = "Assumes no repeated events in a subject. For those, see from_observations."


@dataclass(frozen=True, repr=False)
class RateTestResult(OneArmResult):
    """The result of a test of rates. It unpacks as ``(statistic, pvalue)``.

    Attributes
    ----------
    statistic : float
        The test statistic. Large values are extreme, except for "fisher" (the table's
        probability) and "adaptive" (the least of several p-values).
    pvalue, distribution, df, method, pvalue_method, pvalue_bounds, pvalue_se
        As in `TestResult`.
    k : int
        The number of studies used.
    rate_pooled : float
        All events divided by all exposure. With expected counts as the exposure, that
        is the standardised ratio.
    dropped : tuple
        The labels of the studies left out.
    notes : tuple of str
        What the reader should know about this result.

    Examples
    --------
    >>> from sparsehomog import RateHomogeneityTest
    >>> res = RateHomogeneityTest([5, 2, 1], [10.0, 20.0, 10.0]).fit("fisher")
    >>> round(res.pvalue, 4), res.rate_pooled
    (0.0767, 0.2)
    """

    statistic: float
    pvalue: float
    distribution: str
    df: float | None
    method: str
    pvalue_method: str
    pvalue_bounds: tuple[float, float] | None
    pvalue_se: float | None
    k: int
    rate_pooled: float
    dropped: tuple[Hashable, ...]
    notes: tuple[str, ...]
    _model: Model = field(compare=False)
    _options: Options = field(compare=False)
    # What `posthoc` permutes with, drawn from the fit's rng.
    _seed: int = field(default=0, compare=False)

    @property
    def _subjects(self) -> Subjects | None:
        return getattr(self._model, "_subjects", None)

    @property
    def _permuted(self) -> Subjects | None:
        """The subjects, if this test permuted them."""
        return self._subjects if self._options.method.permutes else None

    def _sample_for(self, use: str) -> Sample:
        """Warn if the subjects are overdispersed."""
        if self._permuted and use in ("simulate_power", "plot_power"):
            raise ValueError(
                f"{use} draws Poisson totals, which have no subjects to permute. After "
                'fit("dean") it gives about the power that this test would have if no '
                "subject were more prone to events than another."
            )
        if self._subjects and (
            note := repeated_events.overdispersion_note(self._subjects)
        ):
            warn(f"{use} assumes Poisson counts here. {note}")
        return self._sample

    def _describe(self, sample: Sample) -> Description:
        description = super()._describe(sample)
        if not self._subjects:
            return description._replace(notes=(_TOTALS,))
        subjects = "Subjects:", whole(len(self._subjects.study))
        return description._replace(data=[subjects, *description.data])

    @functools.cached_property
    def _against_rest(self) -> Tails:
        if subjects := self._permuted:
            return repeated_events.against_rest(
                subjects, self._options, 0, 0.05, self._seed
            )
        return against_rest(self._sample.family, self._sample.count)

    def _comparisons(
        self, compare: Any, reference: Any, side: int, alpha: float
    ) -> Comparisons:
        if not (subjects := self._permuted) or compare == "value":
            return super()._comparisons(compare, reference, side, alpha)
        rows = comparisons(self._sample, compare, reference, side)
        how = self._options, side, alpha, self._seed
        if compare == "rest":
            return rows._replace(tails=repeated_events.against_rest(subjects, *how))
        pairs = repeated_events.permuted_pairs(self._sample, compare, reference)
        return rows._replace(tails=repeated_events.in_pairs(subjects, pairs, *how))

    def _left_out(self, options: Options, rng: Seed, progress: bool) -> pd.DataFrame:
        if subjects := self._permuted:
            return repeated_events.without_each(
                subjects, self._sample, options, rng, progress
            )
        return super()._left_out(options, rng, progress)

    def _resampled(self, size: int, rng: Seed) -> Resampled:
        if subjects := self._permuted:
            return repeated_events.resample(subjects, size, rng)
        return super()._resampled(size, rng)

    def _test_among(self, studies: Array) -> PValue | None:
        if not self._permuted:
            return super()._test_among(studies)
        some, options = (
            self._permuted.among(studies),
            replace(self._options, pvalue_method="auto"),
        )
        return None if some.certain else permutation.test(some, options, generator(0))
