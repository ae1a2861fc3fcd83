"""The result of a test of odds ratios."""

from collections.abc import Hashable
from dataclasses import dataclass, field

from sparsehomog._kinds.base_model import Model
from sparsehomog._kinds.two_arms import TwoArmResult
from sparsehomog._pvalues.options import Options


@dataclass(frozen=True, repr=False)
class OddsRatioTestResult(TwoArmResult):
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
    _model: Model = field(compare=False)
    _options: Options = field(compare=False)
