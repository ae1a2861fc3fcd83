"""The model for rate ratios."""

from typing import Any

from sparsehomog._kinds.rate_ratios.kind import RATE_RATIOS
from sparsehomog._kinds.rate_ratios.result import RateRatioTestResult
from sparsehomog._kinds.two_arms import TwoArmModel
from sparsehomog._support.types import Seed


class RateRatioHomogeneityTest(TwoArmModel):
    """Test whether k two-arm studies share one rate ratio, arm 1 over arm 2.

    The test conditions on each study's number of events, so the studies' baseline rates
    may differ freely, and no zero is ever corrected. A study with no events or an empty
    arm is uninformative: it is shown, and changes nothing.

    Parameters
    ----------
    count1, exposure1 : array_like or str
        The events and the exposure, such as person-time, of arm 1, usually the treated
        one; or the names of columns of `data`. `exposure1` may be one number for all.
    count2, exposure2 : array_like or str
        The same for arm 2, with the exposure in the same unit.
    data, labels, missing, arms
        As in `OddsRatioHomogeneityTest`.

    Raises
    ------
    ValueError or TypeError
        If the input cannot be counts and exposures. The message names the studies.

    Warns
    -----
    HomogeneityWarning
        As in `RateHomogeneityTest`.

    Examples
    --------
    >>> from sparsehomog import RateRatioHomogeneityTest, datasets
    >>> res = RateRatioHomogeneityTest(
    ...     "infections_treated", "days_treated", "infections_control", "days_control",
    ...     data=datasets.load_catheter_days(),
    ... ).fit()
    >>> round(res.rateratio_pooled, 2), round(res.pvalue, 2)
    (0.66, 0.17)
    """

    _kind, _result = RATE_RATIOS, RateRatioTestResult

    def __init__(
        self,
        count1: Any,
        exposure1: Any,
        count2: Any,
        exposure2: Any,
        *,
        data: Any = None,
        labels: Any = None,
        missing: str = "raise",
        arms: tuple[str, str] | None = None,
    ) -> None:
        values = [count1, exposure1, count2, exposure2]
        self._read_arms(values, data, labels, missing, arms)

    def fit(
        self,
        method: str = "zelen",
        *,
        pvalue_method: str = "auto",
        n_resamples: int = 9999,
        rng: Seed = None,
        progress: bool = True,
    ) -> RateRatioTestResult:
        """Run one test.

        Parameters
        ----------
        method : {"zelen", "score", "liang-self", "adaptive"}, default "zelen"
            As in `OddsRatioHomogeneityTest.fit`.
        pvalue_method, n_resamples, rng, progress
            The same. The default p-value is valid at any size.

        Returns
        -------
        RateRatioTestResult

        Raises
        ------
        ValueError
            If the method has no such p-value, or an exact one would cost too much.

        Examples
        --------
        >>> from sparsehomog import RateRatioHomogeneityTest
        >>> model = RateRatioHomogeneityTest([1, 9], 80.0, [6, 2], 160.0)
        >>> round(model.fit().pvalue, 4)
        0.0128
        """
        options = self._kind.options(
            method, pvalue_method, n_resamples=n_resamples, rng=rng
        )
        return self._fit(options, rng, progress)
