"""The result of a test of rates."""

from collections.abc import Hashable
from dataclasses import dataclass, field

from sparsehomog._kinds.base_model import Model
from sparsehomog._kinds.one_arm import OneArmResult
from sparsehomog._pvalues.options import Options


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
