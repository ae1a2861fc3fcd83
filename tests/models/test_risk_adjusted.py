"""Observed against expected events, among subjects."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from sparsehomog import (
    HomogeneityTest,
    HomogeneityWarning,
    RateHomogeneityTest,
    RiskAdjustedHomogeneityTest,
)

X = np.array([31, 52, 18, 70, 44, 9, 61, 25])
N = np.array([100, 120, 90, 150, 110, 60, 100, 80])
E = np.array([38, 44, 27, 60, 50, 12, 47, 31.0])


def test_against_glm_with_an_offset_and_glmer():
    model = RiskAdjustedHomogeneityTest(X, N, E)
    res = model.fit("cochran", pvalue_method="asymptotic")
    assert np.log(res.oddsratio_pooled) == pytest.approx(0.0053416, abs=1e-7)
    assert (*res,) == pytest.approx((23.42996, 0.0014342), rel=5e-5)
    effects = res.random_effects()
    assert (effects.mean, effects.tau2) == pytest.approx((-0.04841, 0.09238), abs=2e-5)


def test_the_exact_pvalue_against_enumeration():
    count, nobs, expected = [6, 1, 3], np.array([8, 9, 7]), np.array([2.5, 4, 3.3])
    tables = np.array([*itertools.product(*map(range, nobs + 1))])
    tables = tables[tables.sum(axis=1) == sum(count)]
    mass = stats.binom.pmf(tables, nobs, expected / nobs).prod(axis=1)
    own = stats.binom.pmf(count, nobs, expected / nobs).prod()
    res = RiskAdjustedHomogeneityTest(count, nobs, expected).fit()
    assert res.statistic == pytest.approx(own / mass.sum())
    assert res.pvalue == pytest.approx(
        mass[mass <= own * (1 + 1e-9)].sum() / mass.sum()
    )


@pytest.mark.parametrize("risk", [0.01, 0.5, 0.9])
def test_one_risk_for_all_is_the_test_of_proportions(risk):
    count, nobs = [0, 1, 9, 2], np.array([12, 15, 16, 40])
    adjusted = RiskAdjustedHomogeneityTest(count, nobs, risk * nobs).fit()
    plain = HomogeneityTest(count, nobs).fit("fisher")
    assert adjusted.pvalue == pytest.approx(plain.pvalue)


def test_the_frame_has_observed_over_expected():
    frame = RiskAdjustedHomogeneityTest(X, N, E).fit().summary_frame(0.1)
    assert frame["expected"].tolist() == E.tolist()
    assert frame["ratio"].tolist() == pytest.approx(X / E)
    limits = np.array(stats.binomtest(X[0], N[0]).proportion_ci(0.9)) * N[0] / E[0]
    assert frame.loc[0, ["ratio_low", "ratio_upp"]].tolist() == pytest.approx(limits)
    assert frame["fitted"].sum() == pytest.approx(X.sum())


@pytest.mark.parametrize("bad", [0, 120, 121, -1])
def test_expected_counts_outside_their_range(bad):
    with pytest.raises(ValueError, match=r"expected must .* 'b' has"):
        RiskAdjustedHomogeneityTest(X[:2], N[:2], [38, bad], labels=["a", "b"])


def test_a_missing_expected_count():
    expected = np.where(X == 18, np.nan, E)
    with pytest.raises(ValueError, match="expected is missing for study 2"):
        RiskAdjustedHomogeneityTest(X, N, expected)
    assert RiskAdjustedHomogeneityTest(X, N, expected, missing="drop").fit().k == 7


def test_many_outcomes_note_a_bad_expected_count_and_fill_in_no_rows():
    fit_many = RiskAdjustedHomogeneityTest.fit_many
    table = fit_many([X, X], N, [E, 10 * E], rng=0)
    assert table["pvalue"].isna().tolist() == [False, True]
    assert "below nobs" in table["note"][1]
    long = pd.DataFrame({"x": X, "n": N, "e": E, "by": 0, "site": range(8)})
    with pytest.raises(ValueError, match="Add those rows"):
        fit_many("x", "n", "e", data=long, by="by", labels="site", absent="zero")


def test_rates_that_vary_too_little_point_here():
    rng = np.random.default_rng(0)
    with pytest.warns(HomogeneityWarning, match="RiskAdjustedHomogeneityTest"):
        RateHomogeneityTest(rng.binomial(100, 0.5, 300), 50).fit(
            pvalue_method="asymptotic"
        )
    poisson = RateHomogeneityTest(rng.poisson(50, 300), 50)
    assert not poisson.fit("cochran", pvalue_method="asymptotic").notes


def test_risks_in_place_of_expected_counts():
    with pytest.warns(HomogeneityWarning, match="multiply it by nobs"):
        RiskAdjustedHomogeneityTest(X, N, E / N).fit()


def test_made_up_equal_counts_get_a_note_and_no_warning():
    res = RateHomogeneityTest([400] * 12, 1.0).fit()
    assert "RiskAdjustedHomogeneityTest" in res.notes[0]
