"""Columns that could be read as something else, and columns of unusual dtypes."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sparsehomog import (
    HomogeneityTest,
    HomogeneityWarning,
    OddsRatioHomogeneityTest,
    RateHomogeneityTest,
)

COUNT = [2, 9, 4, 19, 12, 30, 5, 14]
LABELS = [*"abcdefgh"]
TABLE = pd.DataFrame({"x": COUNT, "study": LABELS})
RES = HomogeneityTest("x", 300, data=TABLE, labels="study").fit("cochran", rng=0)
DOSE = np.array([1, 2, 3, 4] * 2)


@pytest.mark.parametrize("cell", ["2001a", "1,5", "45%", "5 mg", "<5", "none", "?"])
def test_one_odd_cell_among_numbers_is_named(cell):
    with pytest.warns(HomogeneityWarning, match="read as a factor") as caught:
        RES.meta_regression([*"123", cell, *"1231"])
    assert f"'d' has '{cell}'" in str(caught[0].message)
    with pytest.raises(ValueError, match="finite numbers, but 'd' has"):
        RES.meta_regression([1, 2, 3, cell, 1, 2, 3, 1])


@pytest.mark.parametrize(
    "form",
    [
        "{},5",
        "{}5%",
        "{} mg",
        "${}",
        "2001-0{}-15",
        "{}/3/2001",
        "Mar 200{}",
        "200{}-03",
    ],
)
def test_a_column_of_measures_as_text_is_named(form):
    column = pd.Series(map(form.format, DOSE), LABELS)
    with pytest.warns(HomogeneityWarning, match="numbers or dates, but 'a' has"):
        RES.meta_regression(column)
    assert RES.meta_regression(column.astype("category")).df[0] == 3


@pytest.mark.parametrize("method", ["subgroups", "meta_regression"])
@pytest.mark.parametrize("levels", [["Asia", "Europe"], ["1990", "2000"]])
@pytest.mark.parametrize("mark", ["NR", "-", "N/A", "n.a."])
def test_marks_of_a_missing_value_are_no_levels(method, levels, mark):
    column = pd.Series([*levels * 3, mark, mark], LABELS)
    with pytest.raises(ValueError, match=f"missing where 'g' has '{mark}' and 'h'"):
        getattr(RES, method)(column)
    assert getattr(RES, method)(column.astype("category")).df[0] == 2


@pytest.mark.parametrize(
    "levels",
    [
        ["None", "Single", "Double"],
        ["-", "+", "++"],
        ["<18", "18-65", ">65"],
        ["1980s", "1990s", "2000s"],
        ["1st", "2nd", "3rd"],
        ["Phase 1", "Phase 2", "Phase 3"],
    ],
)
def test_honest_categories_pass_in_silence(levels):
    assert RES.meta_regression((levels * 3)[:8]).df[0] == 2


def test_an_abbreviation_that_may_be_a_level_is_kept_with_a_warning():
    with pytest.warns(HomogeneityWarning, match="may be missing where 'a' has 'NA'"):
        assert RES.subgroups(["NA", "EU"] * 4).df[0] == 1


def test_two_unicode_forms_of_one_name():
    column = pd.Series(["Malm\xf6", "Malmo\u0308", "Lund", "Lund"] * 2, LABELS)
    with pytest.warns(HomogeneityWarning, match="Unicode form") as caught:
        RES.subgroups(column)
    mended = eval("column" + str(caught[0].message).split("as with ")[1][:-1])
    assert RES.subgroups(mended).summary_frame()["k"].tolist() == [4, 4]
    data = pd.DataFrame({"town": column, "wave": 1, "ill": DOSE > 3})
    for groups in ("town", ["town", "wave"]):
        with pytest.warns(HomogeneityWarning, match="Some groups were kept apart"):
            HomogeneityTest.from_observations("ill", groups, data=data)
    with pytest.raises(ValueError, match="only in how it is written"):
        HomogeneityTest.from_observations(column, DOSE, event="Malm\xf6")


def test_a_polars_enum_keeps_its_order():
    pl = pytest.importorskip("polars")
    order = ["low", "mid", "high", "top"]
    grade = pl.Series("grade", order * 2, pl.Enum([*order, "unused"]))
    assert RES.subgroups(grade).summary_frame().index.tolist() == order
    assert RES.test_trend(grade).statistic == pytest.approx(
        RES.test_trend(DOSE).statistic
    )
    data = pl.DataFrame({"grade": grade, "ill": DOSE > 2})
    res = HomogeneityTest.from_observations("ill", "grade", data=data).fit()
    assert res.summary_frame().index.tolist() == order


@pytest.mark.parametrize("dtype", ["boolean", object])
def test_a_boolean_count_with_a_gap(dtype):
    count = pd.Series([True, False, pd.NA, True, True, False], dtype=dtype)
    given = count, [1, 2, 4, 8, 16, 32], [*"aaabbb"]
    with pytest.raises(ValueError, match="count is missing for row 2"):
        RateHomogeneityTest.from_observations(*given)
    res = RateHomogeneityTest.from_observations(*given, missing="drop").fit(rng=0)
    assert res.summary_frame().iloc[:, :2].to_numpy().tolist() == [[1, 3], [2, 56]]
    assert count.tolist()[0] is True


def studies(model):
    return model.fit(rng=0).summary_frame().iloc[:, :4].reset_index().to_numpy(float)


PAIRS, HALVES = np.repeat([1, 2, 3, 4], 2), [0, 1] * 4
ROWS = HomogeneityTest.from_observations(
    pd.Series([0, 1, 0, 0, 1, 1, 1, 1]), PAIRS, weights=COUNT
).fit(rng=0)
USES = {
    "counts": lambda c: studies(
        HomogeneityTest(c(COUNT), c([40] * 8), labels=c(DOSE + PAIRS * 4))
    ),
    "data": lambda c: studies(
        RateHomogeneityTest("x", "t", data={"x": c(COUNT), "t": c(DOSE)})
    ),
    "table": lambda c: studies(
        HomogeneityTest.from_table(pd.DataFrame({"yes": c(DOSE), "no": c(COUNT)}))
    ),
    "subjects": lambda c: studies(
        HomogeneityTest.from_observations(c(HALVES), c(PAIRS), weights=c(COUNT))
    ),
    "times": lambda c: studies(
        RateHomogeneityTest.from_observations(c(HALVES), c(DOSE), c(PAIRS))
    ),
    "arms": lambda c: studies(
        OddsRatioHomogeneityTest.from_long(
            c(COUNT), c([40] * 8), c(HALVES), c(PAIRS), treated=1
        )
    ),
    "scores": lambda c: RES.test_trend(c(DOSE)).scores,
    "scores by row": lambda c: ROWS.test_trend(c(PAIRS)).scores,
    "subgroups": lambda c: RES.subgroups(c(HALVES)).pvalue,
    "slope": lambda c: RES.meta_regression({"x": c(DOSE)}).predict({"x": c(DOSE)}),
    "frame": lambda c: RES.meta_regression(pd.DataFrame({"x": c(DOSE)})).params,
}


@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize("series", [False, True])
@pytest.mark.parametrize("dtype", ["sparse", "f2", ">i4", ">f8"])
def test_unusual_dtypes_give_what_ordinary_ones_do(use, series, dtype):
    def column(values):
        if dtype == "sparse":
            array = pd.arrays.SparseArray(values)
        else:
            array = np.array(values, dtype)
        return pd.Series(array) if series else array

    assert_allclose(USES[use](column), USES[use](np.array))


SCALES = {
    "dates": pd.to_datetime([f"200{dose}-01-01" for dose in DOSE]),
    "durations": pd.to_timedelta(DOSE, unit="D"),
    "numbers": DOSE,
}


@pytest.mark.parametrize("fitted", SCALES)
def test_predict_refuses_another_scale(fitted):
    fit = pickle.loads(pickle.dumps(RES.meta_regression(SCALES[fitted])))
    assert_allclose(fit.predict(SCALES[fitted]), fit.predict())
    assert_allclose(fit.predict(fit.moderators), fit.predict())
    for given in {"dates", "durations"} - {fitted}:
        with pytest.raises(ValueError, match=f"fitted to {fitted}, .* given {given}"):
            fit.predict(SCALES[given])


def test_predict_takes_dates_for_calendar_years():
    fit = RES.meta_regression(2000 + DOSE)
    assert_allclose(fit.predict(SCALES["dates"]), fit.predict(), rtol=0.01)
