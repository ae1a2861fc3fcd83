"""Data as it arrives: what is read like clean data, and what is refused."""

import datetime
import io
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

from sparsehomog import HomogeneityTest, HomogeneityWarning, test_homogeneity

NAMES = ["Oslo", "Bergen", "Lund", "Turku"]
X, N = [12, 0, 3, 7], [1172, 40, 300, 2500]
CLEAN = tuple(test_homogeneity(X, N))


def frame(x=X, n=N):
    return pd.DataFrame({"x": x, "n": n}, index=NAMES)


def fit(data, **options):
    return test_homogeneity("x", "n", data=data, **options)


@pytest.mark.parametrize(
    "dtype",
    [
        *("int16", "uint32", "float32", "Int64", "UInt16", "Float64"),
        *("object", "str", "string", "category"),
        *("int64[pyarrow]", "double[pyarrow]", "string[pyarrow]"),
    ],
)
def test_dtypes(dtype):
    if "pyarrow" in dtype:
        pytest.importorskip("pyarrow")
    assert tuple(fit(frame().astype(dtype))) == CLEAN
    if dtype not in ("int16", "uint32"):
        data = frame().astype(dtype).reindex([*NAMES, "Kiel"])
        data["n"] = [*N, 80]
        res = fit(data, missing="drop")
        assert (tuple(res), res.dropped) == (CLEAN, ("Kiel",))


@pytest.mark.parametrize(
    "cell",
    [
        *(" 1172 ", "1172.0", "1,172", "1,172.00", "1 172", "1\xa0172", "1\u202f172"),
        *("1'172", "1.172e3", "+1172", "\ufeff1172", b"1172", Decimal(1172), 1172.0),
    ],
)
def test_spellings_of_a_number(cell):
    assert tuple(test_homogeneity(X, [cell, *N[1:]])) == CLEAN


@pytest.mark.parametrize(
    "cell", ["", " ", "NA", "NR", "nr", "-", "n/a", None, np.nan, pd.NA, Decimal("NaN")]
)
def test_missing_values(cell):
    options = {"labels": [*NAMES, "Kiel"]}
    with pytest.raises(ValueError, match=r"missing for 'Kiel'.*missing=.drop"):
        test_homogeneity([*X, cell], [*N, 80], **options)
    res = test_homogeneity([*X, 2], [*N, cell], missing="drop", **options)
    assert (tuple(res), res.k, res.dropped) == (CLEAN, 4, ("Kiel",))
    assert res.notes[0] == "Left out 1 row (missing values): 'Kiel'."


@pytest.mark.parametrize(
    ("cell", "cause"),
    [
        ("1,5", "decimal comma"),
        ("0,172", "decimal comma"),
        ("<5", "suppressed"),
        ("3/120", "events/subjects"),
        ("2%", "percentage"),
        (1.172, "thousands separator"),
        ("1.172", "thousands separator"),
        ("2.000", "thousands separator"),
        (2.5, "continuity correction"),
        (-1, "negative"),
        ("\u22121", "negative"),
        (np.inf, "finite"),
        (10**30, "below 9e15"),
        ("12\xb2", "footnote"),
        (datetime.date(2020, 3, 12), "date"),
    ],
)
@pytest.mark.parametrize("missing", ["raise", "drop"])
def test_faulty_cells_name_the_study_the_value_and_the_cause(cell, cause, missing):
    with pytest.raises(ValueError, match=cause) as error:
        fit(frame(x=[12, cell, 3, 7]), missing=missing)
    assert "'Bergen' has" in str(error.value)
    assert str(cell) in str(error.value)


@pytest.mark.parametrize(
    ("count", "nobs", "message"),
    [
        ([0.01, 0.2, 0.0], [100, 10, 5], "look like proportions"),
        ([5, 11, 12], [10, 10, 10], "study 1 has 11 of 10 and study 2 has 12 of 10"),
        ([1, 1], [5, 0], "study 1 has 1 of 0"),
        ([-1] * 9, 5, "study 2 has -1 and 6 more"),
        ([1, 2, 3], [10, 10], "count has 3 values and nobs has 2"),
        ([1], [10], "at least two studies, but has 1"),
        (1, 10, "at least two studies"),
        ([], [], "but has 0"),
        ([1, 0], [10, 0], r"but has 1. Left out 1 row \(no subjects\)"),
        ([[1, 2], [3, 4]], 10, "test_homogeneity_many"),
        ([[1, 2], [3]], 10, "unequal lengths"),
        ([True, False], [5, 5], "from_observations"),
        ([1j, 2], [5, 5], "must hold numbers"),
        (np.array([1, 2], "m8[ns]"), 5, "must hold numbers"),
        ([1, 1, 1], [4 * 10**15] * 3, "add up to less than"),
        (np.array([1, 1], "uint64"), np.array([2**63, 5], "uint64"), "below 9e15"),
    ],
)
def test_bad_values(count, nobs, message):
    with pytest.raises(ValueError, match=message):
        HomogeneityTest(count, nobs)


@pytest.mark.parametrize(
    ("args", "options", "message"),
    [
        (("x", "n"), {}, "Pass data="),
        (("x", "n"), {"data": "trials.csv"}, "read it first"),
        (({1, 2}, 5), {}, "not set"),
        ((None, 5), {}, "not NoneType"),
        ((X, N), {"labels": 3}, "one label per row"),
        ((X, N), {"min_nobs": "4"}, "must be a number"),
        ((X, N), {"rng": "seed"}, "rng must be"),
        ((X, N), {"pvaluemethod": "exact"}, "Did you mean 'pvalue_method'.*min_nobs"),
    ],
)
def test_wrong_types(args, options, message):
    with pytest.raises(TypeError, match=message):
        test_homogeneity(*args, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "New2"}, "Did you mean 'new2'.*'omnibus'"),
        ({"pvalue_method": "mc"}, "'asymptotic', 'exact', 'montecarlo', 'auto'"),
        ({"variance": "fixed"}, "'published', 'corrected'"),
        ({"missing": "omit"}, "'raise', 'drop'"),
        ({"n_resamples": 0}, "at least 1"),
        ({"min_nobs": 2.5}, "whole number"),
        ({"labels": ["a"]}, "same length"),
        ({"method": "fisher", "pvalue_method": "asymptotic"}, "no asymptotic"),
        ({"method": "bathke-lankowski"}, "equal size.*1172.*40"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        test_homogeneity(X, N, **options)


def test_small_studies():
    data = frame(x=[1, 0, 3, 7], n=[3, 2, 300, 2500])
    with pytest.raises(ValueError, match="new1") as error:
        fit(data, method="new1")
    assert str(error.value) == (
        "new1 needs at least 4 subjects in every study, but 'Oslo' has 3 and 'Bergen' "
        'has 2. Use method="new2" with pvalue_method="auto", or pass min_nobs=4 to '
        "leave them out."
    )
    res = fit(data, method="new1", min_nobs=4)
    assert res.dropped == ("Oslo", "Bergen")
    assert tuple(res) == tuple(test_homogeneity([3, 7], [300, 2500], "new1"))


@pytest.mark.parametrize("min_nobs", [0, 1])
def test_study_of_size_zero(min_nobs):
    res = test_homogeneity([0, *X], [0, *N], min_nobs=min_nobs)
    assert (tuple(res), res.dropped) == (CLEAN, (0,))
    assert "no subjects" in res.notes[0]


def test_series_are_matched_by_label():
    data = frame()
    assert tuple(test_homogeneity(data["x"], data["n"].iloc[::-1])) == CLEAN
    assert tuple(test_homogeneity(dict(data["x"]), dict(data["n"][::-1]))) == CLEAN
    renamed = data["n"].rename({"Lund": "Kiel"})
    with pytest.raises(ValueError, match="count has 'Lund'; only nobs has 'Kiel'"):
        HomogeneityTest(data["x"], renamed)


def test_duplicate_labels():
    data = frame().set_axis(["a", "b", "a", "c"])
    assert tuple(fit(data)) == CLEAN
    assert fit(data).summary_frame().index.tolist() == ["a", "b", "a", "c"]
    with pytest.raises(ValueError, match="repeats 'a'"):
        HomogeneityTest(data["x"], data["n"].sort_index())


def test_multiindex_and_label_columns():
    data = frame().rename_axis("town").reset_index().assign(year=[1, 1, 2, 2])
    indexed = data.set_index(["year", "town"])
    for res in (
        fit(indexed),
        fit(data, labels=["year", "town"]),
        test_homogeneity(indexed["x"], indexed["n"].iloc[::-1]),
    ):
        assert tuple(res) == CLEAN
        assert res.summary_frame().index.equals(indexed.index)
        assert "1, Oslo" in res.summary().as_text()
    assert fit(indexed, labels="town").summary_frame().index.tolist() == NAMES


def test_one_size_for_all():
    expected = tuple(test_homogeneity(X, [50] * 4))
    assert tuple(test_homogeneity(X, 50)) == expected
    assert tuple(test_homogeneity("x", 50, data=frame())) == expected


def test_masked_cells_are_missing():
    mask = [False] * 4 + [True]
    count, nobs = np.ma.array([*X, -9], mask=mask), np.ma.array([*N, 0], mask=mask)
    with pytest.raises(ValueError, match="missing for study 4"):
        HomogeneityTest(count, nobs)
    assert tuple(test_homogeneity(count, nobs, missing="drop")) == CLEAN


def test_polars():
    pl = pytest.importorskip("polars")
    data = pl.DataFrame(
        {"town": [*NAMES, None], "x": [*X, None], "n": [*map(str, N), None]}
    )
    res = fit(data, labels="town")
    assert (tuple(res), res.summary_frame().index.tolist()) == (CLEAN, NAMES)
    assert tuple(test_homogeneity(pl.Series(X), pl.Series(N))) == CLEAN
    with pytest.raises(TypeError, match="collect"):
        fit(data.lazy())


SHEET = (
    'town,x,n\nOslo, 12 ,"1,172"\n,,\nBergen,0,40\nLund,3.0,300\nTurku,7,2 500\n,,\n'
)


@pytest.mark.parametrize(
    "options", [{}, {"index_col": 0}, {"dtype": str, "keep_default_na": False}]
)
def test_empty_rows_of_a_csv_file(options):
    res = fit(pd.read_csv(io.StringIO(SHEET), **options))
    assert tuple(res) == CLEAN
    assert "2 rows (wholly empty)" in res.notes[0]


def test_excel_file(tmp_path):
    pytest.importorskip("openpyxl")
    pd.read_csv(io.StringIO(SHEET)).to_excel(tmp_path / "a.xlsx", index=False)
    assert tuple(fit(pd.read_excel(tmp_path / "a.xlsx"), labels="town")) == CLEAN


@pytest.mark.parametrize("options", [{}, {"index_col": 0}])
def test_a_named_row_without_numbers_is_missing_not_empty(options):
    with pytest.raises(ValueError, match="is missing for"):
        fit(pd.read_csv(io.StringIO(SHEET + "Kiel,,\n"), **options))


@pytest.mark.parametrize("header", ["Deaths", " deaths ", "deaths\xa0", "death"])
def test_unknown_column_suggests_the_near_match(header):
    with pytest.raises(ValueError, match="not a column") as error:
        HomogeneityTest("deaths", "n", data=frame().rename(columns={"x": header}))
    assert f"Did you mean {header!r}?" in str(error.value)


@pytest.mark.parametrize(
    ("text", "hint"),
    [
        ("x;n\n1;9", "sep=';'"),
        ("Report,\nx,n\n1,9", "skiprows"),
        ("Site,Counts,\nid,x,n\na,1,9", "skiprows"),
        ("sep=;\nx;n\n1;9", "skiprows=1 and sep=';'"),
        ("x;n\n1;2.000", "thousands"),
    ],
)
def test_misread_file_gets_a_hint(text, hint):
    with pytest.raises(ValueError, match=hint):
        fit(pd.read_csv(io.StringIO(text)))


@pytest.mark.parametrize(
    "label", ["Total", " TOTAL: ", "All", "Grand total", "All studies", "Total (n=9)"]
)
def test_row_labelled_like_a_total(label):
    with pytest.warns(HomogeneityWarning, match="row of totals") as caught:
        res = test_homogeneity(X, N, labels=[*NAMES[:3], label])
    assert caught[0].filename == __file__
    assert "row of totals" in res.notes[0]


def test_row_that_sums_the_others():
    with pytest.warns(HomogeneityWarning, match="Study 0 looks like"):
        HomogeneityTest([6, 1, 2, 3], [60, 10, 20, 30])
    for count, nobs in [([3, 1, 2], [30, 10, 20]), ([5, 1, 2, 3], [60, 10, 20, 30])]:
        assert "totals" not in "".join(test_homogeneity(count, nobs).notes)
    labels = ["Total hip", "Allier", "Sumy", "b"]
    assert not test_homogeneity(X, N, "fisher", labels=labels).notes
