"""The model for rates."""

from dataclasses import replace
from typing import Any, Self

import numpy as np

from sparsehomog._followup.repeated_events import overdispersion_note
from sparsehomog._input.layouts.subjects import read_subjects
from sparsehomog._input.selection import Selection
from sparsehomog._kinds.base_model import Model
from sparsehomog._kinds.rates.kind import RATES, SUBJECT_RATES
from sparsehomog._kinds.rates.result import RateTestResult
from sparsehomog._pvalues import permutation
from sparsehomog._pvalues.options import Options
from sparsehomog._pvalues.permutation import Subjects
from sparsehomog._pvalues.pvalues import Significance
from sparsehomog._pvalues.stack import NO_TEST
from sparsehomog._support.checks import generator
from sparsehomog._support.progress import progress_bar
from sparsehomog._support.types import Seed


class RateHomogeneityTest(Model):
    """Test whether k studies share one rate of events per unit of exposure.

    Totals are taken to be Poisson. If a subject can have several events, they are not:
    use `from_observations`.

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
    _subjects: Subjects | None = None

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

    @classmethod
    def from_observations(
        cls,
        count: Any,
        exposure: Any,
        groups: Any,
        *,
        data: Any = None,
        missing: str = "raise",
    ) -> Self:
        """Build the test from one row per subject, who may have several events.

        Then `fit` and `posthoc` permute the subjects among studies, so that a few
        subjects with many events do not count as a difference between studies. Whatever
        still assumes Poisson counts warns if the subjects vary more than those.

        Parameters
        ----------
        count : array_like or str
            Each subject's number of events. Include the subjects with none.
        exposure : array_like, float or str
            Each subject's time at risk, or one number for all.
        groups : array_like, str or list of str
            Each subject's study or site, or the columns of `data` that identify it.
        data, missing
            As in `HomogeneityTest.from_observations`.

        Returns
        -------
        RateHomogeneityTest

        Examples
        --------
        One subject has nearly all of the first site's events:

        >>> from sparsehomog import RateHomogeneityTest
        >>> model = RateHomogeneityTest.from_observations(
        ...     [0, 1, 19, 0, 2, 0, 1, 1], 1.0, [*"aaaabbbb"]
        ... )
        >>> round(model.fit(rng=0).pvalue, 1), round(model.fit("cochran").pvalue, 4)
        (1.0, 0.0015)
        """
        selection, (arm,) = Selection.of(missing), RATES.arms
        layout, count, time = read_subjects(arm, count, exposure, groups, data, missing)
        model, used = cls._of(layout, selection), time > 0
        studies = model._studies
        assert studies.study is not None
        subjects = Subjects.of(count[used], time[used], studies.study[used])
        if note := overdispersion_note(subjects):
            model._studies = replace(studies, notes=(*studies.notes, note))
        model._subjects, model._kind = subjects, SUBJECT_RATES
        return model

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        if own := self._subjects:
            state["_subjects"] = own.count, own.exposure, own.study
            del state["_kind"]
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if columns := state.get("_subjects"):
            self._subjects, self._kind = Subjects(*columns), SUBJECT_RATES

    def _fit(self, options: Options, rng: Seed, progress: bool) -> Any:
        if not options.method.permutes:
            return super()._fit(options, rng, progress)
        assert self._subjects is not None
        sample, rng = self._sample, generator(rng)
        seed = int(rng.integers(2**63))
        with progress_bar(1, "Permuting subjects", progress) as advance:
            found = permutation.test(self._subjects, options, rng, advance)
        notes = sample.studies.notes
        return RateTestResult(
            **vars(Significance(np.nan, 1.0, None, None, notes).conditional(found)),
            method=options.name,
            k=len(sample.count),
            rate_pooled=sample.pooled,
            dropped=sample.studies.dropped,
            _model=self,
            _options=options,
            _seed=seed,
        )

    def _remarks(self, pooled: float) -> tuple[str, ...]:
        note = f"There are no events at all, so the studies cannot differ: {NO_TEST}"
        return () if self._studies.columns["count"].any() else (note,)

    def fit(
        self,
        method: str | None = None,
        *,
        pvalue_method: str = "auto",
        n_resamples: int = 9999,
        rng: Seed = None,
        progress: bool = True,
    ) -> RateTestResult:
        """Run one test.

        Parameters
        ----------
        method : str, optional
            - "potthoff-whittinghill", the default for totals, is Park's test in the
              limit of rare events.
            - "permutation", the default after `from_observations` and only possible
              then, allows for repeated events. Its p-value is always resampled.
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
