"""The model for proportions."""

import math
from typing import Any, Self

from sparsehomog._input.layouts import crosstabs
from sparsehomog._input.layouts.observations import read_observations
from sparsehomog._input.layouts.strata import read_one_arm
from sparsehomog._input.selection import Selection
from sparsehomog._kinds.base_model import Model
from sparsehomog._kinds.proportions.kind import PROPORTIONS
from sparsehomog._kinds.proportions.result import TestResult
from sparsehomog._kinds.proportions.stack import undefined_note
from sparsehomog._support.messages import warn
from sparsehomog._support.types import Seed


class HomogeneityTest(Model):
    """Test whether k studies share one event rate.

    Parameters
    ----------
    count : array_like or str
        The number of events in each study, or the name of a column of `data`.
    nobs : array_like, int or str
        The number of subjects in each study, one number for all, or a column name.
        Two Series are matched by label.
    data : DataFrame, optional
        A pandas or polars DataFrame, or a dict of columns.
    labels : array_like or str, optional
        The studies' names, or the column that has them. By default the index of the
        input, or else positions from 0.
    missing : {"raise", "drop"}, default "raise"
        What to do with a study whose count or size is missing.
    min_nobs : int, default 1
        Leave out studies with fewer subjects. Those with none are always left out.
        The result's `dropped` and `notes` record every study left out.

    Raises
    ------
    ValueError or TypeError
        If the input cannot be counts. The message names the studies at fault.

    Warns
    -----
    HomogeneityWarning
        If a row looks like a total or repeats another, labels repeat throughout, or a
        column seems to hold something else, such as percentages or non-events.

    References
    ----------
    Junyong Park, Testing homogeneity of proportions from sparse binomial data with a
    large number of groups, doi:10.1007/s10463-018-0652-2.

    Examples
    --------
    >>> from sparsehomog import HomogeneityTest, datasets
    >>> trials = datasets.load_rosiglitazone()
    >>> model = HomogeneityTest("deaths_treated", "nobs_treated", data=trials)
    >>> round(model.fit().pvalue, 3)
    0.003

    With 39 events in 48 studies the normal limit overstates the evidence:

    >>> round(model.fit(pvalue_method="exact").pvalue, 3)
    0.013
    """

    _kind, _result = PROPORTIONS, TestResult

    def __init__(
        self,
        count: Any,
        nobs: Any,
        *,
        data: Any = None,
        labels: Any = None,
        missing: str = "raise",
        min_nobs: int = 1,
    ) -> None:
        self._read([count, nobs], data, labels, Selection.of(missing, min_nobs))

    @classmethod
    def from_table(
        cls,
        table: Any,
        *,
        labels: Any = None,
        missing: str = "raise",
        min_nobs: int = 1,
    ) -> Self:
        """Build the test from a k x 2 table of events and non-events.

        Parameters
        ----------
        table : array_like or DataFrame
            A row per study. The first column has the events, unless the columns are
            labelled False/True, 0/1 or no/yes: then True, 1 or yes is the event. The
            margins of a crosstab are left out, with a warning. A table of two rows
            and more than two columns is read as a column per study.
        labels, missing, min_nobs
            As in `HomogeneityTest`.

        Returns
        -------
        HomogeneityTest

        Examples
        --------
        >>> from sparsehomog import HomogeneityTest
        >>> HomogeneityTest.from_table([[1, 99], [0, 50], [6, 144]])
        <HomogeneityTest: 3 studies, 7 events in 300 subjects>
        """
        selection = Selection.of(missing, min_nobs)
        return cls._of(crosstabs.read_table(table, labels), selection)

    @classmethod
    def from_observations(
        cls,
        outcome: Any,
        groups: Any,
        *,
        data: Any = None,
        weights: Any = None,
        event: Any = None,
        missing: str = "raise",
        min_nobs: int = 1,
    ) -> Self:
        """Build the test from one row per subject.

        Parameters
        ----------
        outcome : array_like or str
            1, True or "yes" for an event; 0, False or "no" otherwise. For any other
            coding, pass `event`.
        groups : array_like, str or list of str
            Each subject's study, or the columns of `data` that identify it.
        data, min_nobs
            As in `HomogeneityTest`.
        weights : array_like or str, optional
            How many subjects each row stands for: whole frequencies, not survey
            weights.
        event : scalar or list, optional
            The outcome, or outcomes, that count as an event, such as "Died". Every
            other one that is not missing is a non-event.
        missing : {"raise", "drop"}, default "raise"
            What to do with a subject whose outcome, group or weight is missing.

        Returns
        -------
        HomogeneityTest

        Examples
        --------
        >>> from sparsehomog import HomogeneityTest
        >>> HomogeneityTest.from_observations([0, 1, 0, 0, 1, 1], list("aaabbb"))
        <HomogeneityTest: 2 studies, 3 events in 6 subjects>
        >>> HomogeneityTest.from_observations(
        ...     ["died", "well"] * 2, list("aabb"), weights=[2, 8, 9, 9], event="died"
        ... )
        <HomogeneityTest: 2 studies, 11 events in 28 ...>
        """
        selection = Selection.of(missing, min_nobs)
        layout = read_observations(outcome, groups, data, missing, weights, event)
        return cls._of(layout, selection)

    @classmethod
    def from_stratified_table(
        cls, table: Any, *, row: int = 0, labels: Any = None, min_nobs: int = 1
    ) -> Self:
        """Build the test from one arm of a statsmodels StratifiedTable.

        This compares one arm's rate across strata. To compare the treatment effect
        across strata, use `OddsRatioHomogeneityTest`.

        Parameters
        ----------
        table : statsmodels.stats.contingency_tables.StratifiedTable
            2 x 2 tables, with an arm per row and the events in the first column.
            ``StratifiedTable.from_data`` sorts 0 before 1, which makes the zeros the
            events: use `from_observations` instead. Over 80% of events warns.
        row : {0, 1}, default 0
            The arm to test.
        labels, min_nobs
            As in `HomogeneityTest`.

        Returns
        -------
        HomogeneityTest

        Examples
        --------
        >>> from statsmodels.stats.contingency_tables import StratifiedTable
        >>> from sparsehomog import HomogeneityTest
        >>> table = StratifiedTable([[[1, 49], [0, 50]], [[4, 96], [2, 98]]])
        >>> HomogeneityTest.from_stratified_table(table, row=1)
        <HomogeneityTest: 2 studies, 2 events in 150 subjects>
        """
        layout = read_one_arm(table, row, labels)
        return cls._of(layout, Selection.of("raise", min_nobs))

    def fit(
        self,
        method: str | None = None,
        *,
        pvalue_method: str | None = None,
        variance: str = "published",
        n_resamples: int = 9999,
        rng: Seed = None,
        progress: bool = True,
    ) -> TestResult:
        """Run one test.

        Parameters
        ----------
        method : str, optional
            By default "new2". If a study has a single subject, which "new2" cannot use,
            the default is "cochran" with a conditional p-value, and a note says so.

            - Park's tests: "new1", "new2", "new1-mle", "new2-mle".
            - The chi-square tests: "cochran", "cochran-normal", "cochran-modified".
            - Other asymptotic tests: "potthoff-whittinghill", "bathke-lankowski",
              "tarone", "likelihood-ratio".
            - Conditional only: "fisher"; "omnibus", which sees a large or a small
              study that is high; and "adaptive", for when any one study could be too
              high or too low.
        pvalue_method : {None, "asymptotic", "exact", "montecarlo", "auto"}
            The last three condition on the total number of events, and are valid at
            any size. "auto", the one to report, is exact where that is quick. Otherwise
            it resamples, and finds a p-value too small for that by importance sampling
            or, below 1e-15, as an upper bound. None is "asymptotic", as in the paper,
            or "auto" for a method with no asymptotic law.
        variance : {"published", "corrected"}, default "published"
            The variance formula of Park's tests. The published one is too large for
            very small studies, which is conservative. Other methods ignore this.
        n_resamples : int, default 9999
            The number of tables behind a Monte Carlo p-value, at most a billion. On a
            very large table "auto" draws fewer, once the p-value is plainly large.
        rng : int or numpy.random.Generator, optional
            The source of randomness for a Monte Carlo p-value.
        progress : bool, default True
            Show a progress bar once the run passes two seconds. A terminal needs tqdm.

        Returns
        -------
        TestResult

        Raises
        ------
        ValueError
            If a study is too small for the method, or an exact p-value would cost
            too much.

        Warns
        -----
        HomogeneityWarning
            If the variance estimate is zero, which leaves no asymptotic p-value.

        Examples
        --------
        >>> from sparsehomog import HomogeneityTest
        >>> model = HomogeneityTest([0, 1, 5, 2], [120, 150, 160, 400])
        >>> model.fit("fisher")
        TestResult(statistic=0.001818, pvalue=0.03305, method='fisher',
                   pvalue_method='exact', k=4)
        """
        options = self._kind.options(method, pvalue_method, variance, n_resamples, rng)
        result = self._fit(options, rng, progress)
        if math.isnan(result.pvalue):
            warn(undefined_note(options))
        return result
