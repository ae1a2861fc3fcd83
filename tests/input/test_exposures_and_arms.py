"""Rates and two-arm studies are read by the same rules as proportions."""

import datetime
import io

import numpy as np
import pandas as pd
import pytest
from samples import read_rate_studies, read_strata, read_two_arm_studies
from statsmodels.stats.contingency_tables import StratifiedTable

from sparsehomog import HomogeneityWarning, datasets

NAMES = ["Oslo", "Bergen", "Lund", "Turku"]
X, T = [12, 0, 3, 7], [1172.5, 0.25, 2.0, 310.0]
ARMS = {"x1": X, "n1": [1172, 40, 30, 250], "x2": [1, 0, 0, 9], "n2": [90, 45, 0, 200]}


def rates(x=X, t=T, **options):
    data = pd.DataFrame({"x": x, "t": t}, index=NAMES)
    return read_rate_studies("x", "t", data, **options)


def arms(missing="raise", **changes):
    data = pd.DataFrame(ARMS | changes, index=NAMES)
    return read_two_arm_studies(*ARMS, data, missing=missing)


def columns(studies):
    arrays = studies.count1, studies.nobs1, studies.count2, studies.nobs2
    return [array.tolist() for array in arrays]


def test_rates_are_private_read_only_copies():
    x, t = np.array(X), np.array(T)
    studies = read_rate_studies(x, t)
    assert (studies.count.dtype, studies.exposure.dtype) == (np.int64, np.float64)
    for ours, theirs in [(studies.count, x), (studies.exposure, t)]:
        assert ours.tolist() == theirs.tolist()
        assert theirs.flags.writeable
        assert not ours.flags.writeable
        assert not np.shares_memory(ours, theirs)
    assert (studies.dropped, studies.notes) == ((), ())
    assert read_rate_studies(X, 0.5).exposure.tolist() == [0.5] * 4


@pytest.mark.parametrize(
    ("cell", "value"),
    [
        *[("1.172", 1.172), ("2.000", 2), ("1,172.5", 1172.5), ("1 172", 1172)],
        *[("1e-300", 1e-300), (1e300, 1e300), (10**30, 1e30), (" .5", 0.5)],
    ],
)
def test_spellings_of_an_exposure(cell, value):
    studies = rates(t=[cell, *T[1:]])
    assert (studies.exposure[0], studies.notes) == (value, ())


@pytest.mark.parametrize(
    ("cell", "cause"),
    [
        ("1,5", "decimal comma"),
        ("0,172", "decimal comma"),
        ("1.172,5", "decimal comma"),
        ("1.172.000", "thousands separator"),
        (-0.5, "negative"),
        (np.inf, "finite"),
        (0, "exposure above 0"),
        (None, "missing"),
        (datetime.timedelta(3), "to_timedelta"),
    ],
)
def test_faulty_exposures(cell, cause):
    with pytest.raises(ValueError, match=cause) as error:
        rates(t=[cell, *T[1:]])
    assert "'Oslo'" in str(error.value)
    assert not any(word in str(error.value) for word in ("nobs", "whole"))


def test_separators_that_could_be_either_get_a_note():
    studies = rates(t=["1,172", "40", "95", "310"])
    assert studies.exposure[0] == 1172
    assert "read as thousands separators: 'Oslo' has '1,172'" in studies.notes[0]
    assert not rates(t=["1,172", "40.5", "95", "310"]).notes
    text = "x;t\n7;1.344\n3;12.010\n1;370\n"
    data = pd.read_csv(io.StringIO(text), sep=";")
    with pytest.warns(UserWarning, match="decimal points"):
        assert "decimal points" in read_rate_studies("x", "t", data).notes[0]
    data = pd.read_csv(io.StringIO(text), sep=";", thousands=".", decimal=",")
    assert read_rate_studies("x", "t", data).exposure.tolist() == [1344, 12010, 370]


@pytest.mark.parametrize("wrap", [list, pd.Series, lambda t: np.array(t, "m8[D]")])
def test_the_advice_on_durations_works(wrap):
    exposure = wrap([datetime.timedelta(days) for days in (1461, 2922)])
    with pytest.raises(ValueError, match=r"pd.to_timedelta\(exposure\) / pd.Timed"):
        read_rate_studies([1, 2], exposure)
    years = pd.to_timedelta(exposure) / pd.Timedelta(days=365.25)
    assert read_rate_studies([1, 2], years).exposure.tolist() == [4, 8]


def test_rates_left_out():
    studies = rates(t=[5.5, 0, "NR", 0.1], missing="drop")
    assert (studies.count.tolist(), studies.dropped) == ([12, 7], ("Bergen", "Lund"))
    assert studies.notes[1] == "Left out 1 row (no exposure): 'Bergen'."
    with pytest.raises(ValueError, match="finite sum"):
        read_rate_studies([1, 1], 1e308)


@pytest.mark.parametrize(
    "exposure", [[0.1, 0.2, 0.4, 0.7], [1.2, 3.4, 2.2, 6.9], [101, 250, 333, 685]]
)
def test_a_total_of_rounded_exposures(exposure):
    with pytest.warns(HomogeneityWarning, match="Study 3 looks like a row of totals"):
        assert "totals" in read_rate_studies([1, 2, 3, 6], exposure).notes[0]
    assert not read_rate_studies([1, 2, 3, 5], exposure).notes
    assert not read_rate_studies([1, 2, 3, 6], [*exposure[:3], exposure[3] * 1.1]).notes


def test_two_arms_keep_uninformative_studies():
    studies = arms()
    assert columns(studies) == list(ARMS.values())
    assert (studies.arms, studies.notes) == (("x1", "x2"), ())
    assert not studies.nobs2.flags.writeable
    studies = arms(n1=[1172, 0, 30, 250], n2=[90, 0, 0, 200])
    assert studies.notes == ("Left out 1 row (no subjects): 'Bergen'.",)
    assert arms("drop", n2=[90, 45, 0, "NR"]).dropped == ("Turku",)


def test_two_arms_are_matched_by_label():
    x1, n1, x2, n2 = (pd.Series(values, NAMES, name="x") for values in ARMS.values())
    studies = read_two_arm_studies(x1, n1[::-1], x2.sort_index(), n2[::-1])
    assert (columns(studies), studies.arms) == (list(ARMS.values()), ("arm 1", "arm 2"))
    assert columns(read_two_arm_studies(X, 50, X, 60))[1::2] == [[50] * 4, [60] * 4]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"x2": [1, 0, 1, 9]}, "count2 must not exceed nobs2, but 'Lund' has 1 of 0"),
        ({"x2": [1, None, 0, 9]}, "count2 is missing for 'Bergen'"),
        ({"n2": [90, 45.25, 0, 200]}, "nobs2 must hold whole numbers.*person-time"),
        ({"x1": [True] * 4}, "count1 must hold numbers.*from_observations"),
    ],
)
def test_faults_name_the_arm(changes, message):
    with pytest.raises(ValueError, match=message):
        arms(**changes)


def test_empty_rows_and_totals_of_a_file():
    text = "s,a,n,b,m\nA,1,9,2,8\n,,,,\nB,0,7,1,9\nC,2,5,0,4\nAlle,3,21,3,21\n"
    data = pd.read_csv(io.StringIO(text))
    for read, names in [(read_two_arm_studies, "anbm"), (read_rate_studies, "an")]:
        with pytest.warns(HomogeneityWarning, match="'Alle' looks like"):
            studies = read(*names, data, "s")
        assert studies.labels.tolist() == ["A", "B", "C", "Alle"]
        assert "wholly empty" in studies.notes[1]


def test_strata():
    tables = [[[1, 49], [0, 50]], [[4, 96], [2, 88]]]
    studies = read_strata(StratifiedTable(tables), ["a", "b"])
    assert columns(studies) == [[1, 4], [50, 100], [0, 2], [50, 90]]
    with pytest.raises(ValueError, match=r"added to the cells of 'a'\. .*shift_zeros"):
        read_strata(StratifiedTable(tables, shift_zeros=True), ["a", "b"])
    with pytest.raises(TypeError, match=r"StratifiedTable\(tables\)"):
        read_strata(tables)


def test_catheter_data():
    trials, days = datasets.load_catheters(), datasets.load_catheter_days()
    assert len(read_two_arm_studies(*trials.columns, trials).labels) == 18
    for arm in ("treated", "control"):
        studies = read_rate_studies(f"infections_{arm}", f"days_{arm}", days)
        assert (len(studies.labels), studies.notes) == (9, ())
