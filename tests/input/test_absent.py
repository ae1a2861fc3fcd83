"""Long tables that lack their rows with no events."""

import numpy as np
import pandas as pd
import pytest

from sparsehomog import HomogeneityWarning, test_homogeneity_many
from sparsehomog._input.containers import group_codes
from sparsehomog._input.outcomes import fill_absent, look_absent
from sparsehomog._input.table import EXPOSURE, read_rows
from sparsehomog._models.odds_ratios import ODDS_RATIOS

FULL = pd.DataFrame(
    {
        "term": np.repeat(["cough", "rash", "syncope"], 3),
        "arm": ["placebo", "low", "high"] * 3,
        "x": [4, 5, 3, 0, 6, 7, 0, 0, 2],
        "n": 80,
    }
)
COUNTED = FULL[FULL["x"] > 0]


def many(data, **options):
    return test_homogeneity_many("x", "n", "fisher", data=data, by="term", **options)


@pytest.mark.parametrize(
    ("data", "labels"),
    [
        (COUNTED, "arm"),
        (COUNTED.set_index("arm"), None),
        (COUNTED.groupby(["term", "arm"]).sum(), None),
        (COUNTED.assign(trial=1), ["trial", "arm"]),
        (COUNTED.astype({"arm": "category", "x": str}), "arm"),
    ],
)
def test_absent_rows(data, labels):
    with pytest.warns(HomogeneityWarning, match="'rash' and 'syncope'.*absent="):
        warned = many(data, labels=labels)
    assert warned["note"].str.contains("absent=").tolist() == [False, True, True]
    skipped = many(data, labels=labels, absent="skip")
    assert skipped.loc["rash", ["pvalue", "note"]].tolist() == [pytest.approx(1), ""]
    np.testing.assert_array_equal(skipped["pvalue"], warned["pvalue"])
    filled = many(data, labels=labels, absent="zero")
    assert filled.loc["rash", "pvalue"] == pytest.approx(0.01567, abs=5e-6)
    pd.testing.assert_frame_equal(filled, many(FULL))


def test_without_labels():
    with pytest.warns(HomogeneityWarning, match="labels="):
        many(COUNTED)
    with pytest.raises(ValueError, match="labels="):
        many(COUNTED, absent="zero")


@pytest.mark.parametrize("labels", ["arm", None])
def test_outcomes_that_just_differ_in_their_studies(labels):
    lists_its_zeros = FULL[1:]
    common_events = COUNTED.assign(x=COUNTED["x"] + 30)
    own_studies = COUNTED.assign(arm=list("abcdef"), n=range(80, 86))
    for data in (FULL, lists_its_zeros, common_events, own_studies):
        assert not many(data, labels=labels)["note"].str.contains("absent").any()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"n": [80, 79, 80, 80, 80, 80]}, "disagree: 'low' has from 79 to 80"),
        ({"n": [None, 80, 80, 80, 80, 80]}, "none has it for 'placebo'"),
        ({"arm": [*"abc", None, *"cc"]}, "a label in every row. Row 3"),
    ],
)
def test_what_cannot_be_filled(change, message):
    with pytest.raises(ValueError, match=message):
        many(COUNTED.assign(**change), labels="arm", absent="zero")


def test_a_blank_is_not_an_absent_row():
    data = COUNTED.assign(x=[None, 5, 3, 6, 7, 2]).reindex([*COUNTED.index, 99])
    table = many(data, labels="arm", absent="zero", missing="drop")
    assert table["k"].tolist() == [2, 3, 3]


def test_options():
    with pytest.raises(ValueError, match="Did you mean 'zero'"):
        many(COUNTED, absent="zeros")
    with pytest.raises(ValueError, match="needs by="):
        test_homogeneity_many([[1, 2]], 10, absent="zero")


@pytest.mark.parametrize(
    ("kinds", "columns"),
    [([EXPOSURE], ["x", "t"]), (ODDS_RATIOS.arms, ["x", "n", "x", "m"])],
)
def test_other_kinds(kinds, columns):
    full = FULL.assign(t=[0.1, 2.5, 7.25] * 3, m=[70, 60, 50] * 3)
    sheet = read_rows(kinds, columns, full[full["x"] > 0], "arm", "term")
    codes, terms = group_codes(sheet.keys)
    given = sheet.arms, codes, len(terms), sheet.arms[0].labels
    assert look_absent(*given).tolist() == [False, True, True]
    arms, codes = fill_absent(*given)
    cells = [c.values for rows in arms for c in (rows.count, rows.nobs)]
    found = zip(terms[codes], arms[0].labels, *cells, strict=True)
    assert sorted(found) == sorted(map(tuple, full[["term", "arm", *columns]].values))
