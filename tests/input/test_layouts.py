"""from_table, from_observations and from_stratified_table."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.stats.contingency_tables import StratifiedTable

from sparsehomog import HomogeneityTest, HomogeneityWarning

X, N = np.array([4, 0, 1]), np.array([20, 12, 30])
SUBJECTS = pd.DataFrame(
    {
        "site": np.repeat(["a", "b", "c"], N),
        "died": np.concatenate([np.arange(n) < x for x, n in zip(X, N, strict=True)]),
    }
).sample(frac=1, random_state=0)


def counts(model):
    return model.fit().summary_frame()[["count", "nobs"]].T.to_numpy().tolist()


EXPECTED = [X.tolist(), N.tolist()]
CODINGS = [{False: no, True: yes} for no, yes in [(False, True), (0, 1), ("No", "Yes")]]


def test_events_come_first():
    table = np.column_stack([X, N - X])
    assert counts(HomogeneityTest.from_table(table)) == EXPECTED
    named = pd.DataFrame(table, columns=["dead", "alive"]).astype(str)
    assert counts(HomogeneityTest.from_table(named)) == EXPECTED
    wide = HomogeneityTest.from_table(np.array([[100, 100], [90, 120]], np.int8))
    assert counts(wide)[1] == [200, 210]


@pytest.mark.parametrize("coding", CODINGS)
def test_crosstab(coding):
    table = pd.crosstab(SUBJECTS["site"], SUBJECTS["died"].map(coding))
    for columns in (table.columns, table.columns[::-1]):
        assert (
            counts(HomogeneityTest.from_table(table.reindex(columns=columns)))
            == EXPECTED
        )


def test_crosstab_without_events():
    table = pd.crosstab(SUBJECTS["site"], SUBJECTS["died"] & False)
    assert counts(HomogeneityTest.from_table(table)) == [[0, 0, 0], N.tolist()]


@pytest.mark.parametrize("name", ["All", "Gesamt"])
def test_crosstab_margins_are_left_out(name):
    table = pd.crosstab(
        SUBJECTS["site"], SUBJECTS["died"], margins=True, margins_name=name
    )
    with pytest.warns(HomogeneityWarning, match="margins"):
        model = HomogeneityTest.from_table(table)
    assert counts(model) == EXPECTED
    assert model.fit().dropped == (name,)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (np.ones((3, 3)), "two outcome categories.*scipy.stats.fisher_exact"),
        (pd.DataFrame({"site": ["a", "b"], "x": 1, "y": 9}), r"set_index\(.site.\)"),
        (pd.DataFrame({"Year": [2001, 2002], "x": 1, "y": 9}), "set_index"),
        (pd.DataFrame({"x": [1, 2], "y": 3, "nobs": 9}), "pass it as nobs"),
        ([1, 2], "two columns"),
        ([[1, -2], [4, 5]], "non-events must not be negative, but study 0 has -2"),
        ([[1, None], [4, 5], [1, 1]], "missing for study 0"),
        (pd.DataFrame({"events": [1, 2], "total": [9, 9]}), "pass it as nobs"),
    ],
)
def test_bad_tables(table, message):
    with pytest.raises(ValueError, match=message):
        HomogeneityTest.from_table(table)


@pytest.mark.parametrize("coding", CODINGS)
def test_observations(coding):
    data = SUBJECTS.assign(died=SUBJECTS["died"].map(coding))
    for model in (
        HomogeneityTest.from_observations("died", "site", data=data),
        HomogeneityTest.from_observations(data["died"], data["site"].sort_index()),
        HomogeneityTest.from_observations(list(data["died"]), list(data["site"])),
    ):
        assert counts(model) == EXPECTED
        assert model.fit().summary_frame().index.tolist() == ["a", "b", "c"]


def test_observations_with_gaps():
    extra = pd.DataFrame({"site": ["a", None], "died": [None, True]}, index=[90, 91])
    data = pd.concat([SUBJECTS.astype(object), extra]).astype({"died": "boolean"})
    with pytest.raises(ValueError, match=r"for row 90.*groups is missing for row 91"):
        HomogeneityTest.from_observations("died", "site", data=data)
    model = HomogeneityTest.from_observations("died", "site", data=data, missing="drop")
    assert counts(model) == EXPECTED
    assert "Left out 2 rows" in model.fit().notes[0]


def test_observations_must_be_binary():
    with pytest.raises(ValueError, match="row 2 has 2"):
        HomogeneityTest.from_observations([0, 1, 2, 0], list("aabb"))
    with pytest.raises(ValueError, match=r"row 0 has \[1\]"):
        HomogeneityTest.from_observations(pd.Series([[1], [0, 1]]), list("ab"))


@pytest.mark.parametrize("dtype", [">i4", "float16", "Int8", "boolean", "category"])
def test_dtypes_of_observations(dtype):
    died = SUBJECTS["died"].to_numpy() if dtype == ">i4" else SUBJECTS["died"]
    model = HomogeneityTest.from_observations(died.astype(dtype), SUBJECTS["site"])
    assert counts(model) == EXPECTED


def test_stratified_table(trials):
    arms = [
        [trials[f"mi_{side}"], trials[f"nobs_{side}"] - trials[f"mi_{side}"]]
        for side in ("treated", "control")
    ]
    table = StratifiedTable(np.array(arms))
    for row, side in enumerate(["treated", "control"]):
        expected = trials[[f"mi_{side}", f"nobs_{side}"]].T.to_numpy().tolist()
        assert counts(HomogeneityTest.from_stratified_table(table, row=row)) == expected
    with pytest.raises(ValueError, match="row must be 0 or 1"):
        HomogeneityTest.from_stratified_table(table, row=2)
    with pytest.raises(ValueError, match="shift_zeros=False"):
        HomogeneityTest.from_stratified_table(StratifiedTable(np.array(arms), True))
    with pytest.raises(TypeError, match="StratifiedTable"):
        HomogeneityTest.from_stratified_table(arms)
