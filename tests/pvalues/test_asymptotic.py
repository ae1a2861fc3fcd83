"""The note on asymptotic p-values that may be far off."""

import check_asymptotic
import numpy as np
import pytest

from sparsehomog import RateHomogeneityTest, test_homogeneity

ADVICE = 'Pass pvalue_method="auto"'


@pytest.mark.parametrize(
    ("x", "n", "times"),
    [([36, 46, 42, 63, 38], 300, 3), ([4, 4, 4, 3, 3, 2, 0, 2, 10], 10, 40)],
)
def test_a_pvalue_that_is_too_small_says_so(x, n, times):
    res, valid = (test_homogeneity(x, n, pvalue_method=how) for how in (None, "auto"))
    assert valid.pvalue > times * res.pvalue
    assert [ADVICE in note for note in res.notes] == [True]
    assert "conservative" not in res.summary().as_text()
    assert not valid.notes
    left_out = res.leave_one_out()
    assert (left_out["note"].str.contains(ADVICE) == (left_out["pvalue"] < 0.05)).all()


def test_large_and_dependable_pvalues_get_no_note():
    assert not test_homogeneity([36, 46, 42, 43, 38], 300).notes
    dense = [3600, 3750, 3550, 3700, 3520]
    for res in (
        test_homogeneity(dense, 30_000, "cochran"),
        RateHomogeneityTest(dense, 1.5).fit("cochran", pvalue_method="asymptotic"),
    ):
        assert (res.pvalue < 0.05, res.notes) == (True, ())
    sparse = RateHomogeneityTest([9, 0, 1], 1).fit(
        "cochran", pvalue_method="asymptotic"
    )
    assert ADVICE in sparse.notes[0]


def test_what_passes_is_within_a_factor_of_two():
    ratio = check_asymptotic.ratios(8, studies=[2, 3, 5])["ratio"]
    assert len(ratio) > 5
    assert np.abs(np.log2(ratio)).max() < 1


def test_advice_for_single_subjects_names_a_valid_pvalue():
    with pytest.raises(ValueError, match='method="cochran" with pvalue_method="auto"'):
        test_homogeneity([1, 0, 2], [1, 30, 50], "new2")


def test_a_trend_test_is_pointed_to():
    with pytest.raises(ValueError, match="test_trend") as error:
        test_homogeneity([1, 0, 2], 50, "cochran-armitage")
    assert "cochran-normal" not in str(error.value)
