"""The result of a test for trend."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from sparsehomog._followup.linear_trend import SIDES, trend
from sparsehomog._followup.sample import Sample
from sparsehomog._input.layouts.per_study import read_scores
from sparsehomog._pvalues.options import read_options
from sparsehomog._report import formats
from sparsehomog._report.summary import Pair, ShownAsSummary, build
from sparsehomog._statistics import terms
from sparsehomog._statistics.method import Method, by_name
from sparsehomog._support.checks import check_choice
from sparsehomog._support.types import Seed

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary

# z squared is Pearson's statistic on one degree of freedom, and has every route.
_LINEAR = Method("linear", "Test for trend", None, "chi2", term=terms.pearson)
_CHANGES = {"two-sided": "rises or falls", "larger": "rises", "smaller": "falls"}


@dataclass(frozen=True, eq=False, repr=False)
class TrendResult(Pair, ShownAsSummary):
    """The result of `test_trend`. It unpacks as ``(statistic, pvalue)``.

    Attributes
    ----------
    statistic : float
        The z statistic, positive if the proportion, rate or odds ratio rises with the
        score. For proportions it is that of Cochran and Armitage. It is NaN, with a
        note, if the data can show no trend.
    pvalue : float
        The p-value against `alternative`.
    pvalue_method : str
        How it was got: "exact", "montecarlo", "importance", "bound" or "asymptotic".
    pvalue_bounds : tuple of float or None
        For "exact" and "bound", the limits of the true p-value. `pvalue` is the upper.
    pvalue_se : float or None
        For "montecarlo" and "importance", the standard error of `pvalue`.
    alternative : str
        "two-sided", "larger" or "smaller".
    scores : pandas.Series
        The score of each study, by label.
    notes : tuple of str
        Anything that a reader of the p-value should know.

    Examples
    --------
    >>> from sparsehomog import HomogeneityTest
    >>> trend = HomogeneityTest([0, 1, 3, 6], 50).fit().test_trend([0, 1, 2, 3])
    >>> trend
    TrendResult(statistic=2.902, pvalue=0.004433, alternative='two-sided',
                pvalue_method='exact')
    >>> z, pvalue = trend
    >>> "rises or falls with the score" in trend.summary().as_text()
    True
    """

    statistic: float
    pvalue: float
    pvalue_method: str
    pvalue_bounds: tuple[float, float] | None
    pvalue_se: float | None
    alternative: str
    scores: pd.Series
    notes: tuple[str, ...]
    _parameter: str

    def __repr__(self) -> str:
        return (
            f"TrendResult(statistic={self.statistic:.4g}, "
            f"{formats.pvalue_field(self.pvalue, self.pvalue_method)}, "
            f"alternative={self.alternative!r}, pvalue_method={self.pvalue_method!r})"
        )

    def summary(self) -> Summary:
        """Summarize the hypotheses, the scores and the test.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Print it, or call `as_text`, `as_html`, `as_latex` or `as_csv`.

        Examples
        --------
        >>> from sparsehomog import HomogeneityTest
        >>> trend = HomogeneityTest([0, 1, 3, 6], 50).fit().test_trend()
        >>> "P-value (exact):" in trend.summary().as_text()
        True
        """
        k, scores = formats.whole(len(self.scores)), self.scores
        hypotheses = [
            f"H0: all {k} studies share one {self._parameter}.",
            f"H1: the {self._parameter} {_CHANGES[self.alternative]} with the score.",
        ]
        data = [
            ("Studies:", k),
            ("Distinct scores:", formats.whole(scores.nunique())),
            ("Scores:", f"{scores.min():.7g} to {scores.max():.7g}"),
        ]
        test = [
            ("Statistic (z):", formats.statistic(self.statistic)),
            formats.pvalue_row(self.pvalue, self.pvalue_method),
            *formats.accuracy_rows(self.pvalue_bounds, self.pvalue_se),
        ]
        caution = (
            "Studies that differ for other reasons, or one study at an end of the "
            "scores, can also give a small p-value."
        )
        notes = [*self.notes, caution]
        return build("Test for trend", hypotheses, data, test, notes=notes)


def trend_result(
    sample: Sample,
    scores: Any = None,
    *,
    alternative: Any = "two-sided",
    pvalue_method: Any = "auto",
    n_resamples: Any = 9999,
    rng: Seed = None,
) -> TrendResult:
    """Validate the scores and options, and test the studies of a fit for trend."""
    side = SIDES[check_choice(alternative, "alternative", SIDES)]
    route = "auto" if pvalue_method is None else pvalue_method
    options = read_options(
        by_name(_LINEAR), _LINEAR.name, route, n_resamples=n_resamples, rng=rng
    )
    values = read_scores(scores, sample.labels, sample.studies.dropped)
    test = trend(sample, values, side, options, rng)
    return TrendResult(
        test.statistic,
        test.pvalue,
        test.pvalue_method,
        test.pvalue_bounds,
        test.pvalue_se,
        alternative,
        pd.Series(values, sample.labels.copy(), name="score"),
        test.notes,
        sample.words.parameter,
    )
