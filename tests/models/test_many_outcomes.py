"""test_homogeneity_many."""

import numpy as np
import oracle
import pandas as pd
import pytest
from statsmodels.stats.multitest import multipletests

from sparsehomog import HomogeneityWarning, test_homogeneity, test_homogeneity_many

# That warning has its own tests, in test_screen.py.
pytestmark = pytest.mark.filterwarnings(
    "ignore:Asymptotic p-values can be far too small"
)

N = np.array([40, 300, 75, 120, 9])
X = np.random.default_rng(0).binomial(N, [0.02, 0.02, 0.08, 0.02, 0.1], (12, 5))
X[3] = 0
X[4] = N - X[4]
WIDE = pd.DataFrame(X, index=[f"ae{i:02}" for i in range(12)], columns=list("abcde"))
SIZES = pd.Series(N, index=WIDE.columns)
LONG = (
    WIDE.rename_axis("term")
    .reset_index()
    .melt("term", var_name="trial", value_name="x")
)
LONG["n"] = LONG["trial"].map(SIZES)
NUMBERS = ["statistic", "pvalue", "k", "prop_pooled", "tau2"]


def assert_row_is(row, res):
    expected = [getattr(res, column) for column in NUMBERS]
    np.testing.assert_allclose(row[NUMBERS].astype(float), expected, 1e-11, 1e-14)


@pytest.mark.parametrize("how", [None, "montecarlo", "auto"])
@pytest.mark.parametrize("method", oracle.ALL)
def test_rows_equal_the_single_fits(method, how):
    n = 300 if method == "bathke-lankowski" else N
    options = {"pvalue_method": how, "n_resamples": 199, "rng": 3}
    table = test_homogeneity_many(X, n, method, **options)
    for i, x in enumerate(X):
        res = test_homogeneity(x, n, method, **options)
        assert_row_is(table.loc[i], res)
        assert table.loc[i, "note"] == " ".join(res.notes)


def test_layouts_agree():
    expected = test_homogeneity_many(X, N).set_axis(WIDE.index)
    assert expected.columns.tolist() == [
        *NUMBERS[:2],
        "pvalue_adjusted",
        *NUMBERS[2:],
        "note",
    ]
    sizes = WIDE * 0 + SIZES
    both = pd.concat([WIDE.T, sizes.T.add_prefix("n_")], axis=1).assign(n=SIZES)
    for table in [
        test_homogeneity_many(WIDE, SIZES.iloc[::-1]),
        test_homogeneity_many(WIDE.astype(str), sizes.iloc[::-1, ::-1]),
        test_homogeneity_many(WIDE.T, SIZES, axis=0),
        test_homogeneity_many(WIDE.T, sizes.T, axis=0),
        test_homogeneity_many(WIDE.T, N[:, None], axis=0),
        test_homogeneity_many(list(WIDE.index), "n", data=both),
        test_homogeneity_many(list(WIDE.index), list("n_" + WIDE.index), data=both),
        test_homogeneity_many("x", "n", data=LONG.iloc[::-1], by="term"),
        test_homogeneity_many("x", "n", data=LONG.set_index("term"), by="term"),
        test_homogeneity_many(LONG["x"], LONG["n"], by=LONG["term"]),
    ]:
        pd.testing.assert_frame_equal(table, expected, check_names=False)


def test_polars_and_several_keys():
    pl = pytest.importorskip("polars")
    data = pd.concat([LONG.assign(arm=1), LONG.assign(arm=2)])
    polars = pl.DataFrame(data.to_dict("list"))
    table = test_homogeneity_many("x", "n", data=polars, by=["arm", "term"])
    assert table.index.names == ["arm", "term"]
    assert_row_is(table.loc[2, "ae05"], test_homogeneity(X[5], N))


@pytest.mark.parametrize("how", [None, "exact"])
def test_ragged_groups_and_dropped_studies(how):
    data = LONG.sample(50, random_state=1).astype({"x": float, "term": "category"})
    data.loc[data.index[:3], "x"] = np.nan
    options = {"missing": "drop", "min_nobs": 10, "pvalue_method": how}
    table = test_homogeneity_many("x", "n", data=data, by="term", **options)
    assert table["k"].nunique() > 2
    for term, rows in data.groupby("term", observed=True):
        if table.loc[term, "k"] >= 2:
            res = test_homogeneity("x", "n", data=rows, **options)
            assert_row_is(table.loc[term], res)
            assert ("Left out" in table.loc[term, "note"]) == bool(res.dropped)


def test_untestable_outcomes_spoil_nothing():
    bad = pd.DataFrame(
        [
            ("lone", "a", 1, 50),
            *[("tiny", "a", 1, 50), ("tiny", "b", 0, 1)],
            *[("above", "a", 60, 50), ("above", "b", 0, 9)],
            *[("gap", "a", None, 50), ("gap", "b", 0, 9), ("gap", "c", 0, 9)],
            *[("text", "a", "<5", 50), ("text", "b", 0, 9)],
            (None, "a", 1, 50),
            (None, None, None, None),
        ],
        columns=LONG.columns,
    )
    data = pd.concat([LONG, bad], ignore_index=True)
    table = test_homogeneity_many(
        "x", "n", "new2", data=data, by="term", labels="trial"
    )
    expected = test_homogeneity_many(WIDE, SIZES)
    pd.testing.assert_frame_equal(
        table.loc[WIDE.index], expected, check_names=False, check_index_type=False
    )
    assert len(table) == 18
    assert table.drop(WIDE.index)[["pvalue", "pvalue_adjusted"]].isna().all(axis=None)
    for term, reason in [
        ("lone", "at least two studies"),
        ("tiny", "'b' has 1"),
        ("above", "'a' has 60 of 50"),
        ("gap", "missing for 'a'"),
        ("text", "'a' has '<5'"),
    ]:
        assert reason in table.loc[term, "note"]
    assert "outcome is missing in 1 row" in table["note"].iloc[-1]


def test_no_pvalue_gets_its_reason():
    table = test_homogeneity_many([[6, 0, 6], [1, 2, 3]], 6, "new1")
    assert np.isnan(table.loc[0, "pvalue"])
    assert "variance estimate" in table.loc[0, "note"]
    assert table.loc[1, "pvalue_adjusted"] == table.loc[1, "pvalue"]
    n = 10**9 + np.arange(30)
    table = test_homogeneity_many(
        [n // 3 + n % 7 * 9999, n % 15 == 0], n, pvalue_method="exact"
    )
    assert table["pvalue"].isna().tolist() == [True, False]
    assert "montecarlo" in table.loc[0, "note"]


@pytest.mark.parametrize("multitest", ["fdr_bh", "holm", "sidak"])
def test_adjustment_is_statsmodels(multitest):
    table = test_homogeneity_many(X, N, multitest=multitest)
    with np.errstate(divide="ignore"):
        expected = multipletests(table["pvalue"], method=multitest)[1]
    np.testing.assert_array_equal(table["pvalue_adjusted"], expected)


def test_totals_warn_once():
    with pytest.warns(HomogeneityWarning, match="row of totals") as caught:
        table = test_homogeneity_many(np.c_[X, X.sum(axis=1)], [*N, N.sum()])
    assert sum("totals" in str(warning.message) for warning in caught) == 1
    assert table["note"].str.contains("totals").all()


def test_no_outcomes():
    assert test_homogeneity_many(X[:0], N).shape == (0, 7)
    assert test_homogeneity_many("x", "n", data=LONG[:0], by="term").shape == (0, 7)


@pytest.mark.parametrize(
    ("args", "options", "message"),
    [
        ((X[0], N), {}, "by="),
        ((X.T, N), {}, "axis"),
        ((X, N), {"axis": 2}, "axis"),
        ((X, N), {"multitest": "fdr"}, "fdr_bh"),
        ((X, N), {"method": "new1", "pvalue_method": "exact"}, "montecarlo"),
        ((WIDE, SIZES.rename({"a": "z"})), {}, "only nobs has 'z'"),
    ],
)
def test_errors_that_concern_every_outcome(args, options, message):
    with pytest.raises(ValueError, match=message):
        test_homogeneity_many(*args, **options)
