"""meta_regression and subgroups, as a user calls them."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from drawn import legend, line, render
from numpy.testing import assert_allclose
from scipy import special, stats

from sparsehomog import (
    HomogeneityTest,
    HomogeneityWarning,
    OddsRatioHomogeneityTest,
    RateHomogeneityTest,
    datasets,
)

STUDIES = pd.DataFrame(
    {
        "study": [*"abcdefghi"],
        "events": [2, 9, 0, 19, 12, 30, 5, 14, 8],
        "nobs": [300, 250, 90, 400, 310, 500, 120, 280, 330],
        "year": [1990, 1993, 1994, 1998, 2001, 2005, 2006, 2010, 2011],
        "region": ["Europe", "Asia", "Africa"] * 3,
        "blind": [True, False, True, True, False, False, True, False, True],
    }
)
RES = HomogeneityTest("events", "nobs", data=STUDIES, labels="study").fit()


def text(result):
    return " ".join(result.summary().as_text().split())


def test_precise_studies_give_the_tests_of_least_squares():
    data = STUDIES.assign(y=np.log(STUDIES["events"] + 1))
    res = RateHomogeneityTest((STUDIES["events"] + 1) * 10**8, 1e8).fit("cochran")
    fit = res.meta_regression(data[["region", "blind", "year"]])
    ols = smf.ols("y ~ region + blind + year", data).fit()
    for ours, theirs in [
        (fit.params, ols.params),
        (fit.pvalues, ols.pvalues),
        (fit.conf_int(0.1), ols.conf_int(0.1)),
    ]:
        assert ours.index.equals(theirs.index)
        assert_allclose(ours, theirs, rtol=1e-3)
    assert_allclose([fit.statistic, fit.pvalue], [ols.fvalue, ols.f_pvalue], 1e-4)
    assert fit.df == (ols.df_model, ols.df_resid)
    assert_allclose(
        [fit.tau2, fit.tau2_null], [ols.ssr / 9, data["y"].var(ddof=0)], 1e-4
    )
    whole = ols.f_test(np.eye(5)[1:3])
    assert_allclose(fit.terms.loc["region"], [whole.fvalue, 2, whole.pvalue], 1e-4)
    assert_allclose(fit.predict(data[::-1]), np.exp(ols.predict(data[::-1])), 1e-4)


def test_bcg_by_year_is_no_discovery():
    bcg = datasets.load_bcg()
    model = OddsRatioHomogeneityTest(*bcg.columns[:4], data=bcg)
    fit = model.fit("score", pvalue_method="asymptotic").meta_regression(bcg["year"])
    assert (round(fit.llr, 3), round(fit.pvalue, 2)) == (3.780, 0.08)
    assert fit.predict(1960).item() == pytest.approx(np.exp(-0.9863), rel=1e-4)
    assert "year 1.032" in text(fit)
    assert "need not hold for individual" in text(fit)


@pytest.mark.parametrize(
    "moderators",
    [
        STUDIES["year"][::-1],
        STUDIES.set_index("study")["year"][::-1],
        dict(zip(STUDIES["study"], STUDIES["year"], strict=True)),
        {"year": STUDIES["year"].tolist()},
        [STUDIES["year"]],
        STUDIES["year"].astype(object),
        STUDIES[["year"]].to_numpy(),
        pd.to_datetime(STUDIES["year"].astype(str), format="%Y"),
        pd.PeriodIndex(STUDIES["year"].astype(str), freq="Y"),
    ],
)
def test_moderators_come_in_any_container(moderators):
    fit = RES.meta_regression(moderators)
    assert fit.moderators.index.equals(pd.Index(STUDIES["study"]))
    assert_allclose(fit.moderators.iloc[:, 0], STUDIES["year"], atol=0.01)


@pytest.mark.parametrize(
    ("moderators", "cause"),
    [
        ({"one": [1.0] * 9}, "'one' is 1.0 in every study"),
        ({"x": range(9), "y": range(0, 18, 2)}, "'y' follows from 'x'"),
        (STUDIES["study"], "9 coefficients, but there are only 9 studies"),
        (STUDIES["year"].where(STUDIES["nobs"] > 99), "'year' is missing for 'c'"),
        (STUDIES["region"].replace("Africa", " "), "is missing for 'c', 'f' and 'i'"),
        ([1, 2, 3, "NR", 5, 6, 7, 8, 9], "'d' has 'NR'"),
        ([1, 2, np.inf, 4, 5, 6, 7, 8, 9], "'c' has inf"),
        (STUDIES[["year", "year"]], "Two coefficients would be named 'year'"),
        (["yr", "place"], "If they are column names"),
        (STUDIES[[]], "No moderator"),
        ([1, 2], "has 2 values, but the fit has 9 studies"),
    ],
)
def test_bad_moderators_get_a_named_cause(moderators, cause):
    with pytest.raises(ValueError, match=cause):
        RES.meta_regression(moderators)


@pytest.mark.parametrize(
    ("count", "groups", "cause"),
    [
        ([0, 0, 0, 0], [*"aabb"], "there are no events"),
        ([0, 9, 0, 9], [*"aabb"], "all-or-none"),
        ([1, 2], [*"ab"], "Compare them with posthoc"),
        ([1] * 60, np.arange(60) % 21, "21 coefficients, but the most is 20"),
        ([1, 2, 3], np.eye(3), "one value per study"),
    ],
)
def test_data_without_an_estimate_get_a_named_cause(count, groups, cause):
    with pytest.raises(ValueError, match=cause):
        HomogeneityTest(count, 9).fit().subgroups(groups)


def test_predict_refuses_what_it_does_not_know():
    fit = RES.meta_regression(STUDIES[["year", "region"]])
    with pytest.raises(ValueError, match="needs one column named 'region'"):
        fit.predict({"year": [2000]})
    with pytest.raises(ValueError, match="row 0 has 'Mars'"):
        fit.predict({"year": 2000, "region": "Mars"})


def test_numbers_as_text_warn():
    with pytest.warns(HomogeneityWarning, match="numbers as text"):
        RES.meta_regression([*"123451234"])


def test_levels_that_look_alike_warn():
    with pytest.warns(HomogeneityWarning, match="case or spacing"):
        RES.subgroups(["Asia", "asia ", "Europe"] * 3)


def test_subgroups_are_the_regression_on_a_factor_with_their_own_tests():
    res = HomogeneityTest("events", "nobs", data=STUDIES).fit("fisher")
    groups, fit = res.subgroups(STUDIES["blind"]), res.meta_regression(STUDIES["blind"])
    assert (*groups, groups.df) == (fit.statistic, fit.pvalue, fit.df)
    table = groups.summary_frame()
    assert_allclose(table["estimate"], fit.predict([False, True]))
    assert_allclose(special.logit(table.iloc[0, 4:6].tolist()), fit.conf_int().iloc[0])
    for blind, part in STUDIES.groupby("blind"):
        own = HomogeneityTest("events", "nobs", data=part).fit("fisher")
        row = table.loc[blind, ["k", "count", "pvalue_homogeneity"]]
        assert row.tolist() == [len(part), part["events"].sum(), own.pvalue]


def test_a_subgroup_without_events_and_one_of_a_single_study():
    groups = HomogeneityTest([0, 0, 4, 7, 3, 5], 200).fit().subgroups([*"aabbbc"])
    empty, _, lone = (row for _, row in groups.summary_frame().iterrows())
    assert (empty["estimate"], empty["ci_low"]) == (0, 0)
    assert stats.beta.isf(0.025, 1, 400) < empty["ci_upp"] < 0.05
    assert 0 < groups.pvalue < 0.2
    assert lone["estimate"] == pytest.approx(5 / 200, rel=1e-4)
    assert "not tested" in lone["note"]
    assert "tau2 cannot be estimated in 'a' and 'c'" in text(groups)


def test_a_subgroup_without_information_is_shown_and_changes_nothing():
    treated, control, names = [9, 2, 7, 3, 1, 0], [2, 3, 1, 8, 6, 0], [*"aaabbc"]
    whole, core = (
        OddsRatioHomogeneityTest(treated[:k], 50, control[:k], 50)
        .fit()
        .subgroups(names[:k])
        for k in (6, 5)
    )
    assert tuple(whole) == pytest.approx(tuple(core))
    row = whole.summary_frame().loc["c", ["estimate", "ci_low", "ci_upp"]]
    assert_allclose(row.astype(float), [np.nan, 0, np.inf])
    assert "No informative study has 'subgroup' at 'c'" in text(whole)


def test_two_subgroups_without_events_cannot_be_compared():
    res = RateHomogeneityTest([0, 0, 0, 0, 7, 3], 9).fit()
    fit = res.meta_regression([*"aabbcc"])
    assert fit.params.isna().tolist() == [False, True, False]
    assert "'x1[T.b]' fits equally well" in text(fit)


def test_the_bubble_plot_shows_studies_fit_and_band():
    pytest.importorskip("matplotlib")
    fit = RES.meta_regression(STUDIES["year"].rename("$x^$"))
    ax = render(fit.plot_bubble(scale=100))
    x, y = line(ax, "median study")
    assert_allclose(y, 100 * fit.predict(x), 1e-6)
    assert ax.collections[2].get_offsets().tolist() == [[1994, 0]]
    assert {"no events", "95% interval"} <= set(legend(ax))
    areas = ax.collections[0].get_sizes()
    assert areas.argmax() == 4  # the study with most events, among those with any
    with pytest.raises(ValueError, match="Unknown name"):
        fit.plot_bubble("dose")


def test_the_forest_plot_has_a_block_per_subgroup():
    pytest.importorskip("matplotlib")
    groups = RES.subgroups(STUDIES["region"])
    ax = render(groups.plot_forest())
    assert "".join(label.get_text() for label in ax.get_yticklabels()) == "cfibehadg"
    texts = [each.get_text() for each in ax.texts]
    assert {"Africa", "Asia", "Europe", "Random effects, all studies"} <= set(texts)
    assert f"p = {groups.pvalue:.3f}" in texts[-1]


def test_a_tiny_unit_changes_no_pvalue_and_leaks_no_warning():
    res = HomogeneityTest([10, 21, 39, 75], 500).fit()
    plain, tiny = (res.meta_regression(np.arange(4) * unit) for unit in (1, 1e-9))
    assert tiny.pvalue == pytest.approx(plain.pvalue)
    assert "too extreme to print" in text(tiny)
    assert "too extreme to print" not in text(plain)
