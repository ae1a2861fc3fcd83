"""The tests of proportions as functions: of one outcome, and of many."""

from typing import Any

import pandas as pd

from sparsehomog._input.layouts.absent import CHOICES
from sparsehomog._input.layouts.long import read_long
from sparsehomog._input.layouts.wide import read_wide
from sparsehomog._input.selection import Selection
from sparsehomog._kinds.many import fit_outcomes
from sparsehomog._kinds.proportions.kind import PROPORTIONS
from sparsehomog._kinds.proportions.model import HomogeneityTest
from sparsehomog._kinds.proportions.result import TestResult
from sparsehomog._pvalues.multiplicity import check_multitest
from sparsehomog._pvalues.options import FIT_KEYWORDS
from sparsehomog._support.checks import check_choice, check_keywords

_DATA_KEYWORDS = ("data", "labels", "missing", "min_nobs")


def test_homogeneity(
    count: Any, nobs: Any, method: str = "new2", **options: Any
) -> TestResult:
    """Test whether k studies share one event rate, in one call.

    Parameters
    ----------
    count : array_like or str
        The number of events in each study.
    nobs : array_like, int or str
        The number of subjects in each study, or one number for all.
    method : str, default "new2"
        The test, as in `HomogeneityTest.fit`.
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
    method: str = "new2",
    *,
    data: Any = None,
    by: Any = None,
    absent: str = "warn",
    axis: int = -1,
    multitest: str | None = "fdr_bh",
    **options: Any,
) -> pd.DataFrame:
    """Test many outcomes for homogeneity, and adjust for their number.

    Parameters
    ----------
    count : array_like, DataFrame, str or list of str
        The events: a two-dimensional table of outcomes and studies; or, with `by`, one
        column with a row per outcome and study; or a list of columns of `data`, one
        per outcome, with a row per study.
    nobs : array_like, DataFrame, int, str or list of str
        The subjects: laid out like `count`, or one per study, or one number for all.
        pandas objects, and the Series in a list, are matched by label.
    method : str, default "new2"
        The test, as in `HomogeneityTest.fit`.
    data : DataFrame, optional
        The table in which column names are looked up.
    by : str, list of str or array_like, optional
        The outcome of each row of a long table. Outcomes may differ in their studies.
    absent : {"warn", "zero", "skip"}, default "warn"
        What it means that a long table has no row for a study in some outcome. "zero":
        it had no events, and the size it has in the other outcomes; `labels` must name
        the studies. "skip": it is no part of that test. "warn" skips it too, but warns
        if the rows with no events seem to have been left out, as `groupby` does.
    axis : int, default -1
        The axis of the studies in a two-dimensional `count`.
    multitest : str or None, default "fdr_bh"
        A method of `statsmodels.stats.multitest.multipletests`. None adjusts nothing.
    **options
        `labels`, `missing` and `min_nobs` of `HomogeneityTest`, and the keyword
        arguments of `HomogeneityTest.fit`. Here `pvalue_method` may also be "screen".

    Returns
    -------
    pandas.DataFrame
        A row per outcome: `statistic`, `pvalue`, `pvalue_adjusted`, `k`,
        `prop_pooled`, `tau2` and `note`. An outcome that cannot be tested has NaN and
        the reason in `note`, and does not count in the adjustment. With "screen", a
        column `pvalue_method` says how each p-value was got: "inversion", or a name
        that the result of a single fit uses.

    Warns
    -----
    HomogeneityWarning
        If an adjusted p-value of 0.05 or less rests on an asymptotic one that may be
        far too small, if rows look absent, and as in `HomogeneityTest`.

    Notes
    -----
    An adjustment relies on very small p-values, where the asymptotic ones are least
    accurate. Pass ``pvalue_method="screen"``, which is conditional, valid and quick.
    Its p-values are rough above 0.01, within about 20% of the exact ones from there
    down to 1e-10, and upper bounds below. It serves every method that has an exact
    p-value.

    With an integer `rng`, a row does not depend on which other outcomes are in the
    call. Except with "screen", it equals the single fit with that seed.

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
    check_multitest(multitest)
    if check_choice(absent, "absent", CHOICES) == "zero" and by is None:
        raise ValueError(
            'absent="zero" adds rows to a long table, and needs by=. If the blanks in '
            "a table of outcomes by studies stand for 0, use .fillna(0)."
        )
    labels, progress = options.pop("labels", None), options.pop("progress", True)
    selection = Selection.of(
        options.pop("missing", "raise"), options.pop("min_nobs", 1)
    )
    test = PROPORTIONS.options(method, many=True, **options)
    if by is None:
        outcomes = read_wide(count, nobs, data, labels, axis)
    else:
        outcomes = read_long(count, nobs, data, labels, by, absent)

    rng = options.get("rng")
    return fit_outcomes(
        PROPORTIONS, outcomes, selection, test, multitest, rng, progress
    )


# Or pytest would collect it in every test module that imports it.
test_homogeneity_many.__test__ = False  # type: ignore[attr-defined]
