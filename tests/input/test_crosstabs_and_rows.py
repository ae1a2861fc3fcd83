"""Tables and rows per subject that could be read as something else."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.stats.contingency_tables import StratifiedTable

from sparsehomog import HomogeneityTest, HomogeneityWarning

X = [38, 45, 58]
DOSES = pd.DataFrame(
    {
        "dose": np.repeat([0, 1, 2, 3], 2),
        "died": ["yes", "no"] * 4,
        "Freq": [2, 38, 3, 32, 9, 29, 12, 27],
    }
)


def counts(model):
    return model.fit("fisher").summary_frame()[["count", "nobs"]].T.to_numpy().tolist()


def notes(model):
    return " ".join(model.fit("fisher").notes)


def follow(text, table):
    """Run the call that a message names."""
    call = text[text.index("HomogeneityTest(") :].split(")")[0] + ")"
    return eval(call, {"HomogeneityTest": HomogeneityTest, "table": table})


@pytest.mark.parametrize(
    ("events", "size"),
    [
        *[("events", "nobs"), ("x", "n"), ("Deaths", "No. of patients")],
        *[("deaths_treated", "n_treated"), ("n_events", "n"), ("sum", "count")],
        *[("cases", "SampleSize"), ("count", "Total"), ("events", "N at risk")],
    ],
)
def test_a_column_named_like_a_size_is_refused(events, size):
    table = pd.DataFrame({events: X, size: 100})
    for shape in (table, table.T, table.iloc[:, ::-1]):
        if "patients" in size and shape.columns[0] == size:
            continue  # as likely the cases, beside controls
        with pytest.raises(ValueError, match="named like the number of") as error:
            HomogeneityTest.from_table(shape)
        assert counts(follow(str(error.value), shape)) == [X, [100] * 3]


def test_aggregated_rows_are_refused():
    rows = pd.DataFrame({"site": list("aabbb"), "died": [1, 0, 0, 0, 1]})
    with pytest.raises(ValueError, match="named like"):
        HomogeneityTest.from_table(rows.groupby("site").agg(["sum", "count"]))


@pytest.mark.parametrize(
    "headers",
    [
        *[("n_dead", "n_alive"), ("count", "rest"), ("Y", "N"), ("P", "N")],
        *[("patients with", "patients without"), ("controls", "patients")],
        *[("n1", "n2"), ("non-patients", "patients"), ("n_y", "n_n")],
    ],
)
def test_outcomes_with_such_words_are_read(headers):
    model = HomogeneityTest.from_table(
        pd.DataFrame(dict(zip(headers, [X, 100], strict=True)))
    )
    assert counts(model) == [X, [138, 145, 158]]
    assert f"Read {headers[0]!r} as the events" in notes(model)


def test_y_is_the_event():
    model = HomogeneityTest.from_table(pd.DataFrame({"N": [9, 80, 70], "Y": X}))
    assert counts(model) == [X, [47, 125, 128]]


@pytest.mark.parametrize("step", [1, -1])
def test_headers_that_leave_it_open_get_a_note(step):
    table = pd.DataFrame({"Deaths": X, "Operations": 100}).iloc[:, ::step]
    note = notes(HomogeneityTest.from_table(table))
    assert counts(follow(note, table)) == [X, [100] * 3]
    plain = pd.DataFrame({"events": X, "non-events": 100})
    assert notes(HomogeneityTest.from_table(plain)) == ""


def test_a_column_per_study():
    table = [[2, 5, 1, 6], [7, 4, 8, 2]]
    crosstab = pd.DataFrame(table[::-1], [False, True], list("NESW"))
    for shape in (table, pd.DataFrame(table), crosstab):
        model = HomogeneityTest.from_table(shape)
        assert counts(model) == [table[0], [9, 9, 9, 8]]
        assert model.fit("fisher").pvalue == pytest.approx(0.0318749, abs=1e-7)
        assert "each of its 4 columns was read as a study" in notes(model)
    with pytest.warns(HomogeneityWarning, match="sum of the other two"):
        HomogeneityTest.from_table([[1, 9, 10], [4, 16, 20]])


def test_margins_of_a_column_per_study():
    table = pd.crosstab(
        DOSES["died"], DOSES["dose"], DOSES["Freq"], aggfunc="sum", margins=True
    )
    with pytest.warns(HomogeneityWarning, match="margins"):
        model = HomogeneityTest.from_table(table)
    assert counts(model) == [[2, 3, 9, 12], [40, 35, 38, 39]]


def test_frequencies():
    with pytest.warns(HomogeneityWarning, match="exactly one row.*weights='Freq'"):
        HomogeneityTest.from_observations("died", "dose", data=DOSES)
    with pytest.warns(HomogeneityWarning, match="weights="):
        HomogeneityTest.from_observations([0, 1, 0, 1], list("aabb"))
    for data in (DOSES[1:], pd.concat([DOSES, DOSES], ignore_index=True)):
        with pytest.warns(HomogeneityWarning, match="cells of a table"):
            HomogeneityTest.from_observations("died", "dose", data=data)
    for weights in ("Freq", DOSES["Freq"][::-1], list(DOSES["Freq"].astype(str))):
        model = HomogeneityTest.from_observations(
            "died", "dose", data=DOSES, weights=weights
        )
        assert model.fit("fisher").pvalue == pytest.approx(0.0056818, abs=1e-7)


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ([1, 2.5, 1, 1], "row 1 has 2.5.*survey"),
        ([1, -2, 1, 1], "negative"),
        ([1, None, 1, 1], r"weights is missing for row 1.*fillna\(0\)"),
        ([1, 2], "same length"),
        (3, "one value per row"),
    ],
)
def test_bad_weights(weights, message):
    with pytest.raises(ValueError, match=message):
        HomogeneityTest.from_observations([0, 1, 0, 1], list("aabb"), weights=weights)


@pytest.mark.parametrize(
    ("yes", "no", "event"),
    [
        *[("Died ", "Recovered", "Died"), (2, 1, 2), ("2", "1", 2), (0, 1, False)],
        *[("+", "-", "+"), ("Severe", "None", ["Severe", "Fatal"]), (-1, 1, -1)],
    ],
)
def test_named_events(yes, no, event):
    outcome = pd.Series([yes, no, no, yes, yes, "NA"], dtype="category")
    groups = list("aaabbb")
    model = HomogeneityTest.from_observations(
        outcome, groups, event=event, missing="drop"
    )
    assert counts(model) == [[1, 2], [3, 2]]
    with pytest.raises(ValueError, match="missing for row 5"):
        HomogeneityTest.from_observations(outcome, groups, event=event)


def test_events_that_are_named_wrongly():
    def read(outcome, event):
        return HomogeneityTest.from_observations(outcome, list("aaab"), event=event)

    outcome = ["Died", "Well", "Well", "Died"]
    with pytest.raises(ValueError, match='event="Died"'):
        read(outcome, None)
    with pytest.raises(ValueError, match="not among the outcomes"):
        read(outcome, "Fatal")
    with pytest.raises(ValueError, match=r"event=\['Died', 'died'\]"):
        read([*outcome[:3], "died"], "Died")
    assert counts(read([*outcome[:3], "died"], ["Died", "died"])) == [[1, 1], [3, 1]]
    model = read([*outcome[:3], "Unknown"], "Died")
    assert "'Well' and 'Unknown' as non-events" in notes(model)


def test_groups_that_are_spelt_two_ways():
    with pytest.warns(HomogeneityWarning, match="kept apart"):
        model = HomogeneityTest.from_observations([0, 0, 1, 1], ["a", "a", "A ", "b"])
    assert "differ only in case or spacing" in notes(model)


def test_blanks_that_are_zeros():
    x = np.array([0, 0, 0, 5, 6])
    site = np.repeat(list("abcde"), 100)
    rows = pd.DataFrame({"site": site, "died": (np.arange(100) < x[:, None]).ravel()})
    table = rows.value_counts().unstack().sort_index()
    for read in (
        HomogeneityTest.from_table,
        lambda t, **kw: HomogeneityTest.from_table(t.to_numpy(), **kw),
        lambda t, **kw: HomogeneityTest(t[True], t.sum(axis=1), **kw),
    ):
        with pytest.raises(ValueError, match=r"use \.fillna\(0\)"):
            read(table)
        assert "fillna(0)" in notes(read(table, missing="drop"))
        res = read(table.fillna(0)).fit(pvalue_method="exact")
        assert res.pvalue == pytest.approx(0.00125, abs=1e-5)
    events, sizes = rows[rows["died"]]["site"].value_counts(), table.sum(axis=1)
    with pytest.raises(ValueError, match="fill_value=0"):
        HomogeneityTest(events, sizes)
    model = HomogeneityTest(events.reindex(sizes.index, fill_value=0), sizes)
    assert counts(model) == [x.tolist(), [100] * 5]


def test_one_arm_says_which():
    table = StratifiedTable([[[1, 49], [0, 50]], [[4, 96], [6, 94]]])
    res = HomogeneityTest.from_stratified_table(table, row=1).fit("fisher")
    assert res.pvalue == pytest.approx(stats.fisher_exact([[0, 50], [6, 94]]).pvalue)
    text = " ".join(res.summary().as_text().split())
    assert "second arm alone" in text
    assert "no test of the treatment effect" in text
