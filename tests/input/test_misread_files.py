"""Files and containers that could be read as something else."""

import io

import numpy as np
import pandas as pd
import pytest
from samples import read_rate_studies, read_two_arm_studies

from sparsehomog import (
    HomogeneityTest,
    HomogeneityWarning,
    power_homogeneity,
    test_homogeneity,
    test_homogeneity_many,
)
from sparsehomog._support.checks import suggestion

ASYMPTOTIC = pytest.mark.filterwarnings(
    "ignore:Asymptotic p-values can be far too small"
)
X, N = np.array([[1, 9, 2], [0, 3, 14], [5, 5, 1]]), np.array([40, 300, 75])
EXPECTED = [test_homogeneity(x, N).pvalue for x in X]
# Each kind of data, from the columns x and n, as far as its notes.
READERS = {
    "proportions": lambda data, **kw: (
        HomogeneityTest("x", "n", data=data, **kw).fit("fisher").notes
    ),
    "rates": lambda data, **kw: read_rate_studies("x", "n", data, **kw).notes,
    "arms": lambda data, **kw: (
        read_two_arm_studies("x", "n", "x", "n", data, **kw).notes
    ),
    "wide": lambda data, **kw: many_notes(["x"], "n", data=data, **kw),
    "long": lambda data, **kw: many_notes(
        "x", "n", data=data, by=np.ones(len(data)), **kw
    ),
}


def many_notes(*args, **options):
    table = test_homogeneity_many(*args, "fisher", **options)
    return tuple(filter(None, table["note"]))


def assert_right(table):
    np.testing.assert_allclose(table["pvalue"], EXPECTED)


def csv(text, **options):
    return pd.read_csv(io.StringIO(text), **options)


@pytest.fixture(params=READERS)
def read(request):
    return READERS[request.param]


@pytest.mark.parametrize("sites", ["ab", "12"])
def test_trailing_commas(read, sites):
    text = "site,x,n,year\n{},3,90,2001,\n{},9,80,2004,\n".format(*sites)
    with pytest.warns(HomogeneityWarning, match="index_col=False"):
        assert "index_col=False" in read(csv(text))[0]
    assert read(csv(text, index_col=False)) == ()


def test_an_empty_last_column_alone_is_no_warning(read):
    data = csv("site,x,n,remarks\na,3,90,\nb,9,80,\nc,1,70,\n")
    for table in (data, data.sort_values("x"), data.set_index("site")):
        assert read(table) == ()
    assert "index_col=False" in read(data[data["x"] < 9])[0]


def test_two_columns_of_one_name(read):
    data = csv("x,n,x,n\n3,90,1,50\n9,80,2,60\n")
    assert "Used the column 'x', not 'x.1'" in read(data)[0]
    assert not read_two_arm_studies("x", "n", "x.1", "n.1", data).notes


def frame(labels, x=(1, 4, 2, 9), n=(30, 40, 50, 60)):
    return pd.DataFrame({"x": x, "n": n}, index=labels)


@pytest.mark.parametrize(
    "label",
    [
        *("State pooled data", "North subtotal", "Sub-total (95% CI)", "south_total"),
        *("All regions", "Total for Wales", "Both sexes combined"),
    ],
)
def test_subtotals(read, label):
    with pytest.warns(HomogeneityWarning, match="row of totals"):
        assert "row of totals" in read(frame(["a", "b", label, "c"]))[0]


def test_names_that_are_no_totals(read):
    assert read(frame(["Poole", "Allentown", "Total hip", "Subtotal colectomy"])) == ()
    assert read(frame(["All Saints", "Liverpool", "Combined therapy", "Sumy"])) == ()


def test_a_total_of_the_rows_beside_it():
    with pytest.warns(HomogeneityWarning, match="'Total North' looks like"):
        HomogeneityTest(
            [1, 4, 5, 2], [30, 40, 70, 9], labels=[*"ab", "Total North", "c"]
        )


@pytest.mark.parametrize(
    "index", [list, lambda s: pd.MultiIndex.from_arrays([[*s]] * 2)]
)
def test_a_repeated_row(read, index):
    data = frame(index("abcb"), x=[1, 4, 2, 4], n=[30, 40, 50, 40])
    with pytest.warns(HomogeneityWarning, match="is repeated"):
        assert "is repeated" in read(data)[0]
    assert read(data.set_axis([0, 1, 0, 1])) == ()
    assert read(data.set_axis(list("abcd"))) == ()
    assert read(frame(index("abcb"))) == ()
    litters = frame(index("aaaabbbb"), x=[0, 0, 1, 2, 0, 3, 4, 4], n=10)
    with pytest.warns(HomogeneityWarning, match="labels repeat throughout"):
        assert len(read(litters)) == 1
    assert read(frame(index("abcb"), x=[1, 0, 2, 0], n=[30, 40, 50, 40])) == ()


def test_a_row_of_units():
    data = csv("site,x,n\n,(no.),(no.)\na,3,90\nb,9,80\n")
    with pytest.raises(ValueError, match=r"an unlabelled row has '\(no.\)'.*skiprows"):
        HomogeneityTest("x", "n", data=data, labels="site")


@pytest.mark.parametrize("name", ["All", "Gesamt"])
@ASYMPTOTIC
def test_the_margin_among_outcomes(name):
    table = pd.DataFrame([*X, X.sum(axis=0)], ["rash", "ALL", "Protein total", name])
    with pytest.warns(HomogeneityWarning, match=f"The outcome '{name}' looks like"):
        notes = test_homogeneity_many(table, N)["note"]
    assert notes.str.contains("margin").tolist() == [False] * 3 + [True]


def test_blanks_among_outcomes():
    table = pd.DataFrame([[None, 9, 2], [1, 2, 3]])
    assert "fillna(0)" in many_notes(table, N)[0]
    assert "fillna(0)" in many_notes(table, N, missing="drop")[0]


@ASYMPTOTIC
def test_a_nested_list_obeys_axis():
    data = pd.DataFrame({"n": N})
    assert_right(test_homogeneity_many(X.tolist(), "n", data=data, axis=1))
    assert_right(test_homogeneity_many(X.T.tolist(), "n", data=data, axis=0))
    only_way = test_homogeneity_many(X[:2].T.tolist(), "n", data=data)
    np.testing.assert_allclose(only_way["pvalue"], EXPECTED[:2])


@ASYMPTOTIC
def test_sizes_on_the_other_axis():
    table, sizes = pd.DataFrame(X.T, list("abc")), pd.Series(N, list("abc"))
    with pytest.raises(ValueError, match="other axis"):
        test_homogeneity_many(table, sizes)
    assert_right(test_homogeneity_many(table, sizes, axis=0))


def shuffled(table):
    rows = [pd.Series(row, list("abc")) for row in table]
    return [rows[0], rows[1][::-1], rows[2].to_dict()]


@ASYMPTOTIC
def test_a_list_of_series_is_matched_by_label():
    sizes = pd.Series(N, list("abc"))[::-1]
    assert_right(test_homogeneity_many(shuffled(X), sizes))
    assert_right(test_homogeneity_many(shuffled(X), shuffled([N] * 3)))
    assert_right(test_homogeneity_many(shuffled(X.T), N, axis=0))
    np.testing.assert_allclose(
        power_homogeneity(shuffled(X / 100), sizes), power_homogeneity(X / 100, N)
    )
    with pytest.raises(ValueError, match=r"only count\[1\] has 'z'"):
        test_homogeneity_many([sizes, sizes.rename({"a": "z"})], 500)


def masked():
    return np.ma.masked_equal(np.c_[X, [7] * 3], 7), [*N, 50]


@ASYMPTOTIC
def test_masks_inside_a_list():
    x, n = masked()
    for rows in (list(x), [list(row) for row in x]):
        assert_right(test_homogeneity_many(rows, n, missing="drop"))
    assert test_homogeneity(list(x[0]), n, missing="drop").pvalue == EXPECTED[0]
    groups = np.ma.masked_equal([1, 1, 2, 9], 9)
    with pytest.raises(ValueError, match="groups is missing for row 3"):
        HomogeneityTest.from_observations([0, 0, 1, 1], groups)


@ASYMPTOTIC
def test_dask():
    dd = pytest.importorskip("dask.dataframe")
    import dask.array as da

    x, n = pd.Series(X[0], list("abc")), pd.Series(N, list("abc"))[::-1]
    lazy = [dd.from_pandas(series, npartitions=1, sort=False) for series in (x, n)]
    assert test_homogeneity(*lazy).pvalue == EXPECTED[0]
    x, n = masked()
    for rows in (da.from_array(x), [da.from_array(row) for row in x]):
        assert_right(test_homogeneity_many(rows, n, missing="drop"))
    with pytest.raises(TypeError, match=r"Dask.*\.compute\(\)"):
        HomogeneityTest("x", "n", data=lazy[0].to_frame("x"))


def test_polars_columns_that_numpy_lacks(read):
    pl = pytest.importorskip("polars")
    data = pl.DataFrame(
        {
            "x": pl.Series(X[0].tolist(), dtype=pl.Int128),
            "n": N,
            "struct": [{"a": 1, "b": "c"}] * 3,
            "array": pl.Series([[1, 2]] * 3, dtype=pl.Array(pl.Int8, 2)),
            "wide": pl.Series([2**100] * 3, dtype=pl.Int128),
        }
    )
    assert read(data) == ()
    assert test_homogeneity("x", "n", data=data).pvalue == EXPECTED[0]


@pytest.mark.parametrize("library", ["builtins", "polars"])
def test_long_ids_stay_whole(library):
    ids = [2**60, 2**60, 2**60 + 1, None]
    if library == "polars":
        ids = pytest.importorskip("polars").Series(ids)
    model = HomogeneityTest.from_observations([0, 0, 1, 1], ids, missing="drop")
    assert model.fit("fisher").summary_frame().index.tolist() == [2**60, 2**60 + 1]


@pytest.mark.parametrize(
    ("typed", "valid", "offered"),
    [
        ("cochran-armitage", "cochran-normal", False),
        ("new3", "new2", False),
        ("deaths_untreated", "deaths_treated", False),
        ("events_a", "events_b", False),
        ("Cochran normal", "cochran-normal", True),
        ("potthof-whittinghil", "potthoff-whittinghill", True),
        ("monte carlo", "montecarlo", True),
        ("fihser", "fisher", True),
    ],
)
def test_only_a_respelling_is_offered(typed, valid, offered):
    assert bool(suggestion(typed, [valid, "other"])) is offered


@pytest.mark.parametrize("size", [[10.25, 7.5], [0.25, 0.5], [2, 3]])
def test_exposures_are_sent_to_the_rate_test(size):
    with pytest.raises(ValueError, match=r"person-time.*RateHomogeneityTest"):
        HomogeneityTest([4, 1], size)
    assert read_rate_studies([4, 1], size).exposure.tolist() == size
