"""pvalue_method="screen" as users meet it, and the warning that points to it."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import fisher_exact

from sparsehomog import (
    HomogeneityTest,
    HomogeneityWarning,
    RateHomogeneityTest,
    simulate_power_homogeneity,
    test_homogeneity,
    test_homogeneity_many,
)
from sparsehomog._models.proportions import PROPORTIONS

N = np.array([40, 300, 75, 120])
X = np.array([[8, 1, 0, 1], [1, 4, 2, 1], [0, 0, 0, 0], [32, 299, 75, 119]])
SCREEN = {"pvalue_method": "screen", "rng": 0}


@pytest.mark.parametrize(
    "method", [name for name in PROPORTIONS.methods if PROPORTIONS.methods[name].term]
)
def test_every_method_with_an_exact_pvalue(method):
    n = 300 if PROPORTIONS.methods[method].equal_sizes else N
    table = test_homogeneity_many(X[:3], n, method, **SCREEN)
    truth = test_homogeneity_many(X[:3], n, method, pvalue_method="exact")
    assert list(table.columns) == [*truth.columns[:-1], "pvalue_method", "note"]
    same = ["statistic", "k", "prop_pooled", "tau2", "note"]
    pd.testing.assert_frame_equal(table[same], truth[same])
    ratio = table["pvalue"] / truth["pvalue"]
    assert 1 - 1e-9 <= ratio[0] <= 1.25
    assert 0.5 < ratio[1] < 2
    assert list(table["pvalue_method"][1:]) == ["montecarlo", "exact"]


def test_layouts_and_dropped_studies():
    wide = test_homogeneity_many(X, N, **SCREEN)
    assert wide.loc[0, "pvalue"] == wide.loc[3, "pvalue"]
    rows = [(i, X[i, j], N[j]) for i in range(4) for j in range(4)]
    extra = [(1, np.nan, 50), (4, 1, 10), (5, 3, 20), (5, 0, 500)]
    data = pd.DataFrame(rows[::-1] + extra, columns=["term", "x", "n"])
    long = test_homogeneity_many(
        "x", "n", data=data, by="term", missing="drop", **SCREEN
    )
    np.testing.assert_allclose(long["pvalue"][:4], wide["pvalue"], rtol=1e-9)
    assert np.isnan(long.loc[4, "pvalue"])
    assert long.loc[4, "pvalue_method"] == ""
    assert long.loc[5, "pvalue"] == pytest.approx(20 * 19 * 18 / (520 * 519 * 518), 0.2)


def test_working_in_parts_changes_no_row_and_no_input(monkeypatch):
    counts = np.vstack([X, [41, 0, 0, 0], X[::-1]])
    counts.flags.writeable = False
    whole = test_homogeneity_many(counts, N, **SCREEN)
    monkeypatch.setattr("sparsehomog._models.many._CELLS_AT_ONCE", 8)
    pd.testing.assert_frame_equal(test_homogeneity_many(counts, N, **SCREEN), whole)


def test_a_large_tie_is_resolved_as_in_a_single_fit():
    row = test_homogeneity_many([[12, 1]], [40, 45], "fisher", **SCREEN).loc[0]
    assert row["pvalue_method"] == "exact"
    assert row["pvalue"] == pytest.approx(fisher_exact([[12, 28], [1, 44]]).pvalue)


@pytest.mark.parametrize(
    "call",
    [
        lambda how: test_homogeneity(X[0], N, pvalue_method=how),
        lambda how: HomogeneityTest(X[0], N).compare(["new2"], pvalue_method=how),
        lambda how: RateHomogeneityTest(X[0], N).fit(pvalue_method=how),
        lambda how: simulate_power_homogeneity(
            [0.1, 0.3], 10, pvalue_method=how, k_mc=5, rng=0
        ),
    ],
)
def test_single_tables_refuse_it(call):
    with pytest.raises(ValueError, match='Use pvalue_method="auto"'):
        call("screen")
    call("auto")


@pytest.mark.parametrize("method", ["new1", "omnibus"])
def test_methods_without_an_exact_pvalue_refuse_it(method):
    with pytest.raises(ValueError, match='"montecarlo", or method="new2"'):
        test_homogeneity_many(X, N, method, **SCREEN)


def test_a_misspelling_is_offered_it():
    with pytest.raises(ValueError, match="Did you mean 'screen'"):
        test_homogeneity_many(X, N, pvalue_method="scren")


@pytest.mark.parametrize(("method", "advice"), [("new2", ""), ("new1", '"new2" and ')])
def test_the_default_warns_once_of_doubtful_discoveries(method, advice):
    match = f'2 of the 2 .*{advice}pvalue_method="screen"'
    with pytest.warns(HomogeneityWarning, match=match) as caught:
        test_homogeneity_many([[15, 1, 0, 1], [0, 1, 20, 1], X[1]], N, method)
    assert [warning.filename for warning in caught] == [__file__]


def test_the_default_is_silent_otherwise():
    adjusted_away = test_homogeneity_many([[3, 3, 1, 0]] + [X[1]] * 200, N)
    assert adjusted_away["pvalue"][0] < 0.05 < adjusted_away["pvalue_adjusted"][0]
    dense = test_homogeneity_many([[5000, 5260, 5100]], 20_000, "cochran")
    assert dense["pvalue_adjusted"][0] < 0.05
