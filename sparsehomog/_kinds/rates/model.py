"""The model for rates."""

from typing import Any

from sparsehomog._input.selection import Selection
from sparsehomog._kinds.base_model import Model
from sparsehomog._kinds.rates.kind import RATES
from sparsehomog._kinds.rates.result import RateTestResult
from sparsehomog._pvalues.stack import NO_TEST
from sparsehomog._support.types import Seed


class RateHomogeneityTest(Model):
    """Test whether k studies share one rate of events per unit of exposure.

    Parameters
    ----------
    count : array_like or str
        The number of events in each study, or the name of a column of `data`.
    exposure : array_like, float or str
        Any positive measure of each study's chance of events, such as person-years or
        catheter days; its unit changes no p-value. With expected counts, the test is
        adjusted for whatever they are adjusted for. A study with no exposure and no
        events is left out.
    data, labels, missing
        As in `HomogeneityTest`.

    Raises
    ------
    ValueError or TypeError
        If the input cannot be counts and exposures. The message names the studies.

    Warns
    -----
    HomogeneityWarning
        As in `HomogeneityTest`, and if the dots or commas in `exposure` seem misread.

    Examples
    --------
    >>> from sparsehomog import RateHomogeneityTest, datasets
    >>> trials = datasets.load_catheter_days()
    >>> model = RateHomogeneityTest("infections_control", "days_control", data=trials)
    >>> res = model.fit()
    >>> print(f"{1000 * res.rate_pooled:.1f} per 1,000 days, p = {res.pvalue:.4f}")
    3.0 per 1,000 days, p = 0.0001
    """

    _kind, _result = RATES, RateTestResult

    def __init__(
        self,
        count: Any,
        exposure: Any,
        *,
        data: Any = None,
        labels: Any = None,
        missing: str = "raise",
    ) -> None:
        self._read([count, exposure], data, labels, Selection.of(missing))

    def _remarks(self, pooled: float) -> tuple[str, ...]:
        note = f"There are no events at all, so the studies cannot differ: {NO_TEST}"
        return () if self._studies.columns["count"].any() else (note,)

    def fit(
        self,
        method: str = "potthoff-whittinghill",
        *,
        pvalue_method: str = "auto",
        n_resamples: int = 9999,
        rng: Seed = None,
        progress: bool = True,
    ) -> RateTestResult:
        """Run one test.

        Parameters
        ----------
        method : str, default "potthoff-whittinghill"
            - "potthoff-whittinghill" is Park's test in the limit of rare events.
            - "cochran" (Pearson's chi-square) and "likelihood-ratio".
            - Conditional only: "dean", which weights the large studies; "fisher", the
              table's probability; and "adaptive", for when any one study could be too
              high or too low.
        pvalue_method : {"auto", "exact", "montecarlo", "asymptotic"}, default "auto"
            The first three condition on the total number of events, and are valid at
            any size. "auto" answers for any data, exactly where that is quick.
        n_resamples, rng, progress
            As in `HomogeneityTest.fit`.

        Returns
        -------
        RateTestResult

        Raises
        ------
        ValueError
            If the method has no such p-value, or an exact one would cost too much.

        Examples
        --------
        >>> from sparsehomog import RateHomogeneityTest
        >>> RateHomogeneityTest([5, 2, 1], [1, 2, 1]).fit("cochran")
        RateTestResult(statistic=6, pvalue=0.05957, method='cochran',
                       pvalue_method='exact', k=3)
        """
        options = self._kind.options(
            method, pvalue_method, n_resamples=n_resamples, rng=rng
        )
        return self._fit(options, rng, progress)
