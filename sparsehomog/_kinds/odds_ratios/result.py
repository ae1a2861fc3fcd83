"""The result of a test of odds ratios."""

from collections.abc import Hashable
from dataclasses import dataclass, field

import pandas as pd

from sparsehomog._families.hypergeometric import Hypergeometric
from sparsehomog._followup.sample import Sample
from sparsehomog._input.layouts.strata import TwoArmStudies
from sparsehomog._kinds import descriptions, frames
from sparsehomog._kinds.base_result import Result
from sparsehomog._kinds.descriptions import Description
from sparsehomog._pvalues.options import Options


def two_arm_sample(studies: TwoArmStudies) -> Sample:
    """Return arm 1's events, with their laws given each study's events."""
    events = studies.count1 + studies.count2
    family = Hypergeometric(studies.nobs1, studies.nobs2, events)
    return Sample(family, studies.count1, studies.labels, studies.arms)


@dataclass(frozen=True, repr=False)
class OddsRatioTestResult(Result):
    """The result of a test of odds ratios. It unpacks as ``(statistic, pvalue)``.

    Attributes
    ----------
    statistic : float
        The test statistic. Large values are extreme, except for "zelen" (the table's
        probability) and "adaptive" (the least of several p-values).
    pvalue, distribution, df, method, pvalue_method, pvalue_bounds, pvalue_se
        As in `TestResult`. `df` counts only the informative studies.
    k : int
        The number of studies, informative or not.
    oddsratio_pooled : float
        The conditional maximum likelihood estimate of the common odds ratio, arm 1
        over arm 2. It is 0 or inf if one arm has all the events that it could have, and
        NaN if no study is informative; `notes` then says so.
    dropped : tuple
        The labels of the studies left out.
    notes : tuple of str
        What the reader should know about this result.

    Examples
    --------
    >>> from sparsehomog import OddsRatioHomogeneityTest
    >>> res = OddsRatioHomogeneityTest([1, 9, 2], 100, [6, 2, 3], 100).fit()
    >>> round(res.pvalue, 3), round(res.oddsratio_pooled, 2)
    (0.014, 1.09)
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
    oddsratio_pooled: float
    dropped: tuple[Hashable, ...]
    notes: tuple[str, ...]
    _studies: TwoArmStudies = field(compare=False)
    _options: Options = field(compare=False)

    @property
    def _sample(self) -> Sample:
        return two_arm_sample(self._studies)

    def _describe(self) -> Description:
        return descriptions.odds_ratios(self._sample)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Describe each study.

        Parameters
        ----------
        alpha : float, default 0.05
            The intervals have confidence ``1 - alpha``.

        Returns
        -------
        pandas.DataFrame
            A row per study: `count1`, `nobs1`, `count2`, `nobs2`; the conditional
            estimate `oddsratio` and its exact interval `ci_low` and `ci_upp`, as R's
            ``fisher.test`` gives them; arm 1's count `expected` at the pooled odds
            ratio; and whether the study is `informative`. One that is not has an odds
            ratio of NaN, in an interval from 0 to inf.

        Examples
        --------
        >>> from sparsehomog import OddsRatioHomogeneityTest
        >>> res = OddsRatioHomogeneityTest([1, 9, 0], 100, [6, 0, 0], 100).fit()
        >>> res.summary_frame().iloc[:, 4:].round(2)
           oddsratio  ci_low  ci_upp  expected  informative
        0       0.16    0.00    1.35      4.38         True
        1        inf    2.09     inf      5.62         True
        2        NaN    0.00     inf      0.00        False
        """
        sample = self._sample
        frame = frames.study_frame(sample, alpha)
        return frame.assign(informative=sample.family.informative)
