"""Shortened labels."""

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sparsehomog import HomogeneityTest
from sparsehomog._support.messages import short_labels

SITE = "University Hospital of {} and the surrounding district, site {}"


def test_short_labels_are_kept():
    labels = pd.Index(["a\n b", 3, ("x", 1), "a\n b", "c" * 40])
    assert short_labels(labels) == ["a b", "3", "x, 1", "a b", "c" * 40]
    assert short_labels(pd.RangeIndex(10**9), [5, -1]) == ["5", "999999999"]


@pytest.mark.parametrize(
    "parts", [[("Kent", "007"), ("Kent", "012")], [("Kent", "007"), ("Fife", "007")]]
)
def test_the_part_that_differs_is_shown(parts):
    labels = pd.Index([SITE.format(*part) for part in parts])
    first, second = short_labels(labels)
    assert max(len(first), len(second)) <= 40
    for ours, theirs in zip(*parts, strict=True):
        assert ours == theirs or (ours in first and theirs in second)
    with pytest.raises(ValueError, match="must not exceed") as error:
        HomogeneityTest([1, 9], 5, labels=labels)
    assert f"'{second}' has 9 of 5" in str(error.value)


@given(st.lists(st.lists(st.sampled_from("ab"), min_size=4, max_size=4), min_size=1))
def test_different_labels_stay_different(parts):
    labels = pd.Index([("-" * 25).join(part) for part in parts])
    short = short_labels(labels)
    assert pd.Index(short).factorize()[0].tolist() == labels.factorize()[0].tolist()
    assert short_labels(labels, [len(labels) - 1]) == short[-1:]
