"""OddsRatioHomogeneityTest."""

import family_oracle
import numpy as np
import pytest
from family_oracle import ODDS_METHODS, reference, two_arm_data
from scipy import stats
from statsmodels.stats.contingency_tables import StratifiedTable

from sparsehomog import OddsRatioHomogeneityTest

pytestmark = pytest.mark.filterwarnings("ignore:.*looks like a row of totals")
DATA = ["catheters", "rosiglitazone mi", "rosiglitazone deaths"]
SMALL = [(8, 1, 11, 1), (14, 2, 18, 0), (25, 3, 42, 2), (39, 3, 22, 6)]


def model(cells):
    """Build the test from rows of (events, non-events) in arm 1, then in arm 2."""
    a, b, c, d = np.transpose(cells)
    return OddsRatioHomogeneityTest(a, a + b, c, c + d)


def given_margins(x, strata):
    n1, n2, events = np.transpose(strata)
    return OddsRatioHomogeneityTest(x, n1, events - x, n2)


def test_published_values():
    # From the R package ANSM5.
    assert tuple(model(SMALL).fit()) == pytest.approx((0.0082126222, 0.068931048), 1e-8)
    res = model([(42, 2, 33, 9), (23, 2, 18, 7), (41, 4, 29, 12)]).fit()
    assert tuple(res) == pytest.approx((0.14161837, 1), 1e-7)


def test_exact_interval():
    cells = [(0, 6, 0, 5), (3, 3, 0, 6), (6, 0, 2, 4), (5, 1, 6, 0), (2, 0, 5, 0)]
    res = model(cells).fit()
    low, high = res.conf_int()
    # R's mantelhaen.test solves for the reciprocals, to within 1.2e-4.
    reciprocals = 1 / np.array(
        [(res.oddsratio_pooled, low, high), (10.361, 1.0774, 529.84)]
    )
    np.testing.assert_allclose(*reciprocals, rtol=0, atol=1.2e-4)
    for odds, tail in [(low, slice(16, None)), (high, slice(17))]:
        dist = np.ones(1)
        for a, b, c, d in cells:
            x = np.arange(a + b + 1)
            own = stats.nchypergeom_fisher.pmf(x, a + b + c + d, a + b, a + c, odds)
            dist = np.convolve(dist, own)
        assert dist[tail].sum() == pytest.approx(0.025, rel=1e-8)


@pytest.mark.parametrize("data", DATA)
@pytest.mark.parametrize("method", ODDS_METHODS)
def test_reference_values(data, method):
    res = OddsRatioHomogeneityTest(*two_arm_data(data)).fit(method)
    value, tolerance = reference(data, f"pvalue {method}")
    lower, upper = res.pvalue_bounds
    assert lower - tolerance <= value <= upper + tolerance
    assert upper <= 1.05 * lower
    estimates = res.oddsratio_pooled, *res.conf_int()
    for found, name in zip(estimates, ("", "_low", "_upp"), strict=True):
        value, tolerance = reference(data, f"pooled{name}")
        assert found == pytest.approx(value, abs=tolerance)


def small_strata(number):
    rng = np.random.default_rng(0)
    for pool in [[4], [3, 6], [1, 2, 9], [5, 40, 1000]] * number:
        n1, n2 = rng.choice(pool, (2, rng.integers(2, 6)))
        events = np.minimum(rng.integers(0, 6, len(n1)), n1 + n2)
        x = rng.hypergeometric(n1, n2, events)
        yield np.transpose([n1, n2, events]).tolist(), int(x.sum())


@pytest.mark.parametrize("method", ODDS_METHODS)
@pytest.mark.parametrize("stage", [None, "by_inversion"])
def test_exact_equals_enumeration(method, stage, only_stage):
    if stage:
        only_stage(stage)
    for strata, total in small_strata(1 if stage else 3):
        pvalues = family_oracle.odds_pvalues(strata, total, method)
        ordered = sorted(pvalues, key=pvalues.get)
        for x in ordered[:: len(ordered) // 3 + 1]:
            res = given_margins(x, strata).fit(method, pvalue_method="exact")
            lower, upper = res.pvalue_bounds
            assert lower <= pvalues[x] <= upper
            assert stage or upper == pytest.approx(lower, rel=1e-9, abs=0)


@pytest.mark.parametrize("method", ODDS_METHODS)
def test_resampling_agrees_with_enumeration(method):
    strata, x = [(100, 100, 7), (100, 100, 11), (100, 100, 5)], (1, 9, 2)
    expected = family_oracle.odds_pvalues(strata, 12, method)[x]
    res = given_margins(x, strata).fit(method, pvalue_method="montecarlo", rng=0)
    assert abs(res.pvalue - expected) < 4 * res.pvalue_se


@pytest.mark.parametrize("method", ODDS_METHODS)
def test_size_is_at_most_alpha(method):
    strata = [(9, 5, 5), (20, 20, 6), (4, 30, 7)]
    dist = family_oracle.strata_dist(strata, 8)
    pvalues = {x: given_margins(x, strata).fit(method).pvalue for x in dist}
    for alpha in (0.01, 0.05, 0.2):
        assert 0 < sum(dist[x] for x in dist if pvalues[x] <= alpha) <= alpha


def test_score_test_is_close_to_breslow_day_on_dense_data():
    cells = np.array([(310, 690, 250, 750), (900, 2100, 820, 2180), (60, 140, 41, 159)])
    strata = StratifiedTable(list(cells.reshape(-1, 2, 2)))
    res = OddsRatioHomogeneityTest.from_stratified_table(strata).fit(
        "score", pvalue_method="asymptotic"
    )
    peer = strata.test_equal_odds(adjust=True)
    assert res.statistic == pytest.approx(peer.statistic, rel=0.005)
    assert res.pvalue == pytest.approx(stats.chi2.sf(res.statistic, 2))
    assert res.oddsratio_pooled == pytest.approx(strata.oddsratio_pooled, rel=0.001)
    assert res.conf_int() == pytest.approx(strata.oddsratio_pooled_confint(), rel=0.005)


def test_uninformative_studies_are_shown_and_change_nothing():
    more = model([*SMALL, (0, 9, 0, 9), (4, 0, 3, 0), (0, 0, 2, 9)])
    for route in ("exact", "asymptotic"):
        res, core = (m.fit("score", pvalue_method=route) for m in (more, model(SMALL)))
        assert (*res, res.df) == (*core, core.df)
    assert (res.k, res.df, res.conf_int()) == (7, 3, pytest.approx(core.conf_int()))
    causes = ["no events in either arm", "nothing but events", "an empty arm"]
    for i, cause in enumerate(causes):
        assert cause in res.notes[i]
        assert f"study {4 + i}" in res.notes[i]
    frame = res.summary_frame()
    assert frame["informative"].tolist() == [True] * 4 + [False] * 3
    assert frame["oddsratio"].isna().tolist() == [False] * 4 + [True] * 3


@pytest.mark.parametrize("route", ["auto", "montecarlo", "asymptotic"])
def test_nothing_to_test(route):
    def fit(cells, cause):
        res = model(cells).fit("score", pvalue_method=route, rng=0)
        assert (np.isnan(res.statistic), res.pvalue) == (True, 1)
        assert cause in res.notes[-1]
        assert cause in " ".join(res.summary().as_text().split())
        assert len(res.summary_frame()) == len(cells)
        return res.oddsratio_pooled, *res.conf_int()

    estimate, *interval = fit([(0, 9, 0, 9), (0, 5, 0, 7)], "No study is informative")
    assert (np.isnan(estimate), interval) == (True, [0, np.inf])
    peer = stats.contingency.odds_ratio([[3, 6], [1, 8]])
    assert fit([(3, 6, 1, 8), (0, 5, 0, 7)], "Only study 0") == pytest.approx(
        (peer.statistic, *peer.confidence_interval())
    )
    # Each event is in arm 1 with chance odds / (1 + odds), and none of five was.
    limit = 0.025 ** (-1 / 5) - 1
    assert fit([(0, 9, 1, 8)] * 5, "Arm 1 has no events") == pytest.approx(
        (0, 0, limit)
    )
    assert fit([(1, 8, 0, 9)] * 5, "Arm 2 has no events") == pytest.approx(
        (np.inf, 1 / limit, np.inf)
    )


def test_leave_one_out_says_when_one_table_remains():
    table = model([*SMALL[:2], (0, 9, 0, 9)]).fit().leave_one_out()
    assert table["note"].str.contains("only one table").tolist() == [True, True, False]


def test_the_arms_are_named_after_their_columns():
    res = OddsRatioHomogeneityTest(*two_arm_data("rosiglitazone deaths")).fit(
        "score", pvalue_method="asymptotic"
    )
    text = res.summary().as_text()
    assert "Arm 1: deaths_treated\nArm 2: deaths_control" in text
    assert "P-value (exact):" in text
    assert not any(hasattr(res, name) for name in ("tau2", "funnel_frame", "power"))
