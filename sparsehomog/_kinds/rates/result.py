"""The result of a test of rates."""

from collections.abc import Hashable
from dataclasses import dataclass, field

import pandas as pd

from sparsehomog._families.poisson import Poisson
from sparsehomog._followup.sample import Sample
from sparsehomog._input.diagnostics.separators import RateStudies
from sparsehomog._kinds import descriptions, frames
from sparsehomog._kinds.base_result import Result
from sparsehomog._kinds.descriptions import Description
from sparsehomog._kinds.plotting import OneArmPlots
from sparsehomog._pvalues.options import Options


def rate_sample(studies: RateStudies) -> Sample:
    """Return the studies with their Poisson laws."""
    return Sample(Poisson(studies.exposure), studies.count, studies.labels)


@dataclass(frozen=True, repr=False)
class RateTestResult(Result, OneArmPlots):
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
    _studies: RateStudies = field(compare=False)
    _options: Options = field(compare=False)

    @property
    def _sample(self) -> Sample:
        return rate_sample(self._studies)

    def _describe(self) -> Description:
        return descriptions.rates(self._sample)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Describe each study.

        Parameters
        ----------
        alpha : float, default 0.05
            The intervals have confidence ``1 - alpha``.

        Returns
        -------
        pandas.DataFrame
            A row per study: `count`, `exposure`, `rate`, its exact (Garwood) interval
            `ci_low` and `ci_upp`, and the count `expected` at the pooled rate.

        Examples
        --------
        >>> from sparsehomog import RateHomogeneityTest
        >>> res = RateHomogeneityTest([5, 0], [12.5, 37.5], labels=["a", "b"]).fit()
        >>> res.summary_frame().round(3)
           count  exposure  rate  ci_low  ci_upp  expected
        a      5      12.5   0.4    0.13   0.933      1.25
        b      0      37.5   0.0    0.00   0.098      3.75
        """
        return frames.study_frame(self._sample, alpha)
