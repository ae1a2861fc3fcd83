"""The result of a test of rate ratios."""

from collections.abc import Hashable
from dataclasses import dataclass, field

from sparsehomog._kinds.base_model import Model
from sparsehomog._kinds.two_arms import TwoArmResult
from sparsehomog._pvalues.options import Options


@dataclass(frozen=True, repr=False)
class RateRatioTestResult(TwoArmResult):
    """The result of a test of rate ratios. It unpacks as ``(statistic, pvalue)``.

    Attributes
    ----------
    statistic : float
        The test statistic. Large values are extreme, except for "zelen" (the table's
        probability) and "adaptive" (the least of several p-values).
    pvalue, distribution, df, method, pvalue_method, pvalue_bounds, pvalue_se
        As in `TestResult`. `df` counts only the informative studies.
    k : int
        The number of studies, informative or not.
    rateratio_pooled : float
        The conditional maximum likelihood estimate of the common rate ratio, arm 1
        over arm 2. It is 0 or inf if one arm has all the events that it could have, and
        NaN if no study is informative; `notes` then says so.
    dropped : tuple
        The labels of the studies left out.
    notes : tuple of str
        What the reader should know about this result.

    Examples
    --------
    >>> from sparsehomog import RateRatioHomogeneityTest
    >>> res = RateRatioHomogeneityTest([1, 9, 2], 80.0, [6, 2, 3], 160.0).fit()
    >>> round(res.rateratio_pooled, 2)
    2.18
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
    rateratio_pooled: float
    dropped: tuple[Hashable, ...]
    notes: tuple[str, ...]
    _model: Model = field(compare=False)
    _options: Options = field(compare=False)
