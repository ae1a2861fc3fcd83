"""The model for odds ratios."""

from typing import Any, Self

from sparsehomog._input.layouts.contrast import Contrast
from sparsehomog._input.layouts.observations import read_observations
from sparsehomog._input.layouts.strata import read_strata
from sparsehomog._input.selection import Selection
from sparsehomog._kinds.odds_ratios.kind import ODDS_RATIOS
from sparsehomog._kinds.odds_ratios.result import OddsRatioTestResult
from sparsehomog._kinds.two_arms import TwoArmModel
from sparsehomog._support.types import Seed


class OddsRatioHomogeneityTest(TwoArmModel):
    """Test whether k two-arm studies share one odds ratio, arm 1 over arm 2.

    The test conditions on each study's number of events, so the studies' baseline risks
    may differ freely, and no zero cell is ever corrected. A study with no events, only
    events or an empty arm is uninformative: it is shown, and changes nothing.

    Parameters
    ----------
    count1, nobs1 : array_like or str
        The events and subjects of arm 1, usually the treated one, or the names of
        columns of `data`. `nobs1` may be one number for all studies.
    count2, nobs2 : array_like or str
        The same for arm 2.
    data, labels, missing
        As in `HomogeneityTest`.
    arms : pair of str, optional
        The names of arm 1 and arm 2 in output. By default those of `count1` and
        `count2`.

    Raises
    ------
    ValueError or TypeError
        If the input cannot be counts. The message names the studies at fault.

    Warns
    -----
    HomogeneityWarning
        As in `HomogeneityTest`. The sizes count all subjects, so metafor's columns of
        non-events, such as "tneg" and "bi", warn.

    Examples
    --------
    >>> from sparsehomog import OddsRatioHomogeneityTest, datasets
    >>> res = OddsRatioHomogeneityTest(
    ...     "infections_treated", "nobs_treated", "infections_control", "nobs_control",
    ...     data=datasets.load_catheters(),
    ... ).fit()
    >>> round(res.oddsratio_pooled, 2), round(res.pvalue, 2)
    (0.29, 0.03)
    """

    _kind, _result = ODDS_RATIOS, OddsRatioTestResult

    def __init__(
        self,
        count1: Any,
        nobs1: Any,
        count2: Any,
        nobs2: Any,
        *,
        data: Any = None,
        labels: Any = None,
        missing: str = "raise",
        arms: tuple[str, str] | None = None,
    ) -> None:
        self._read_arms([count1, nobs1, count2, nobs2], data, labels, missing, arms)

    @classmethod
    def from_observations(
        cls,
        outcome: Any,
        arm: Any,
        groups: Any,
        *,
        treated: Any,
        control: Any = None,
        data: Any = None,
        weights: Any = None,
        event: Any = None,
        missing: str = "raise",
    ) -> Self:
        """Build the test from one row per subject.

        Parameters
        ----------
        outcome, groups, data, weights, event, missing
            As in `HomogeneityTest.from_observations`.
        arm, treated, control
            As in `from_long`. The odds ratio is that of `treated` over the control.
            A list of treated arms is taken as one arm.

        Returns
        -------
        OddsRatioHomogeneityTest

        Examples
        --------
        >>> from sparsehomog import OddsRatioHomogeneityTest
        >>> OddsRatioHomogeneityTest.from_observations(
        ...     [1, 1, 0, 0, 0, 1, 0], [*"BBAABBA"], [*"xxxxyyy"], treated="B"
        ... )
        <OddsRatioHomogeneityTest: 2 studies, 3 events in 4 subjects against 0 in 3>
        >>> OddsRatioHomogeneityTest.from_observations(
        ...     [1, 1, 0, 0, 0, 1, 0], [*"BCAABCA"], [*"xxxxyyy"], treated=["B", "C"]
        ... )
        <OddsRatioHomogeneityTest: 2 studies, 3 events in 4 subjects against 0 in 3>
        """
        selection = Selection.of(missing)
        contrast = Contrast(arm, treated, control, cls._kind.arms)
        layout = read_observations(
            outcome, groups, data, missing, weights, event, contrast
        )
        return cls._of(layout, selection)

    @classmethod
    def from_stratified_table(cls, table: Any, *, labels: Any = None) -> Self:
        """Build the test from a statsmodels StratifiedTable.

        Parameters
        ----------
        table : statsmodels.stats.contingency_tables.StratifiedTable
            2 x 2 tables of raw counts, with an arm per row and the events in the first
            column. The odds ratio is the one that statsmodels pools.
            ``StratifiedTable.from_data`` sorts 0 before 1, which makes the zeros the
            events: use `from_observations` instead. Over 80% of events warns.
        labels : array_like, optional
            The strata's names.

        Returns
        -------
        OddsRatioHomogeneityTest

        Examples
        --------
        >>> from statsmodels.stats.contingency_tables import StratifiedTable
        >>> from sparsehomog import OddsRatioHomogeneityTest
        >>> table = StratifiedTable([[[1, 49], [0, 50]], [[4, 96], [2, 98]]])
        >>> OddsRatioHomogeneityTest.from_stratified_table(table)
        <OddsRatioHomogeneityTest: 2 studies, 5 events in 150 subjects against 2 in 150>
        """
        return cls._of(
            read_strata(cls._kind.arms, table, labels), Selection.of("raise")
        )

    def fit(
        self,
        method: str = "zelen",
        *,
        pvalue_method: str = "auto",
        n_resamples: int = 9999,
        rng: Seed = None,
        progress: bool = True,
    ) -> OddsRatioTestResult:
        """Run one test.

        Parameters
        ----------
        method : str, default "zelen"
            - "zelen" orders tables by their probability, as Fisher's test does.
            - "score" is the conditional counterpart of the Breslow-Day test, and the
              only one with an asymptotic p-value.
            - "liang-self" weights the large studies.
            - "adaptive" is for when any one study could be too high or too low.
        pvalue_method : {"auto", "exact", "montecarlo", "asymptotic"}, default "auto"
            The first three condition on arm 1's total number of events too, and are
            valid at any size. "auto" answers for any data, exactly where that is quick.
        n_resamples, rng, progress
            As in `HomogeneityTest.fit`.

        Returns
        -------
        OddsRatioTestResult

        Raises
        ------
        ValueError
            If the method has no such p-value, or an exact one would cost too much.

        Examples
        --------
        >>> from sparsehomog import OddsRatioHomogeneityTest
        >>> model = OddsRatioHomogeneityTest(
        ...     [8, 14, 25, 39], [9, 16, 28, 42], [11, 18, 42, 22], [12, 18, 44, 28]
        ... )
        >>> model.fit()
        OddsRatioTestResult(statistic=0.008213, pvalue=0.06893, method='zelen',
                            pvalue_method='exact', k=4)
        """
        options = self._kind.options(
            method, pvalue_method, n_resamples=n_resamples, rng=rng
        )
        return self._fit(options, rng, progress)
