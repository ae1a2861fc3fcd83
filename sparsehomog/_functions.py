"""The tests of proportions as functions: of one outcome, and of many."""

from typing import Any

import pandas as pd

from sparsehomog._models.proportions import HomogeneityTest, TestResult
from sparsehomog._pvalues.options import FIT_KEYWORDS
from sparsehomog._support.checks import check_keywords

_DATA_KEYWORDS = ("data", "labels", "missing", "min_nobs")


def test_homogeneity(
    count: Any, nobs: Any, method: str | None = None, **options: Any
) -> TestResult:
    """Test whether k studies share one event rate, in one call.

    Parameters
    ----------
    count : array_like or str
        The number of events in each study.
    nobs : array_like, int or str
        The number of subjects in each study, or one number for all.
    method : str, optional
        The test, as in `HomogeneityTest.fit`. By default "new2".
    **options
        The keyword arguments of `HomogeneityTest` and of `HomogeneityTest.fit`.

    Returns
    -------
    TestResult

    Examples
    --------
    >>> from sparsehomog import test_homogeneity
    >>> statistic, pvalue = test_homogeneity(
    ...     [0, 1, 5, 2], [120, 150, 160, 400], pvalue_method="exact"
    ... )
    >>> round(pvalue, 3)
    0.022
    """
    check_keywords(options, _DATA_KEYWORDS + FIT_KEYWORDS)
    data = {key: options.pop(key) for key in _DATA_KEYWORDS if key in options}
    return HomogeneityTest(count, nobs, **data).fit(method, **options)


# Or pytest would collect it in every test module that imports it.
test_homogeneity.__test__ = False  # type: ignore[attr-defined]


def test_homogeneity_many(
    count: Any,
    nobs: Any,
    method: str | None = None,
    *,
    data: Any = None,
    by: Any = None,
    absent: str = "warn",
    axis: int = -1,
    multitest: str | None = "fdr_bh",
    **options: Any,
) -> pd.DataFrame:
    """Test many outcomes for homogeneity, by default with asymptotic p-values.

    This is `HomogeneityTest.fit_many` with the default p-values of
    `HomogeneityTest.fit`, which are those of Park's paper.

    Parameters
    ----------
    count : array_like, DataFrame, str or list of str
        The events: a two-dimensional table of outcomes and studies; or, with `by`, one
        column with a row per outcome and study; or a list of columns of `data`, one
        per outcome, with a row per study.
    nobs : array_like, DataFrame, int, str or list of str
        The subjects: laid out like `count`, or one per study, or one number for all.
    method : str, optional
        The test, as in `HomogeneityTest.fit`. By default "new2".
    data, by, absent, axis, multitest, **options
        As in `HomogeneityTest.fit_many`.

    Returns
    -------
    pandas.DataFrame
        A row per outcome, as from `HomogeneityTest.fit_many`.

    Warns
    -----
    HomogeneityWarning
        If an adjusted p-value of 0.05 or less rests on an asymptotic one that may be
        far too small, if rows look absent, and as in `HomogeneityTest`.

    Notes
    -----
    An adjustment relies on very small p-values, where the asymptotic ones are least
    accurate. Pass ``pvalue_method="screen"``, which is conditional, valid and quick.

    Examples
    --------
    >>> from sparsehomog import test_homogeneity_many
    >>> counts = [[0, 1, 9, 2], [1, 1, 2, 3], [0, 0, 0, 0]]
    >>> sizes = [120, 150, 160, 400]
    >>> table = test_homogeneity_many(counts, sizes, pvalue_method="screen", rng=0)
    >>> table[["pvalue", "pvalue_adjusted", "k", "pvalue_method"]].round(4)
       pvalue  pvalue_adjusted  k pvalue_method
    0  0.0001           0.0003  4     inversion
    1  1.0000           1.0000  4    montecarlo
    2  1.0000           1.0000  4         exact
    """
    check_keywords(options, ("labels", "missing", "min_nobs", *FIT_KEYWORDS))
    options.setdefault("pvalue_method", None)
    layout: dict[str, Any] = {"data": data, "by": by, "absent": absent, "axis": axis}
    return HomogeneityTest.fit_many(
        count, nobs, method=method, multitest=multitest, **layout, **options
    )


# Or pytest would collect it in every test module that imports it.
test_homogeneity_many.__test__ = False  # type: ignore[attr-defined]
