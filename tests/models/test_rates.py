"""RateHomogeneityTest."""

import family_oracle
import numpy as np
import pytest
from family_oracle import RATE_METHODS, reference
from scipy import stats
from statsmodels.stats.rates import confint_poisson

from sparsehomog import HomogeneityTest, RateHomogeneityTest, datasets

pytestmark = pytest.mark.filterwarnings("ignore:.*looks like a row of totals")
X, T = [9, 0, 3, 1, 7], [31.5, 9.25, 51.0, 7.75, 26.0]


def fit(x, t, method="potthoff-whittinghill", **options):
    return RateHomogeneityTest(x, t).fit(method, **options)


@pytest.mark.parametrize(
    ("x", "t", "method", "published"),
    [
        ([315, 108, 101, 32], [9, 3, 3, 1], "likelihood-ratio", 0.9261),  # R's XNomial
        ([315, 108, 101, 32], [9, 3, 3, 1], "fisher", 0.9382),
        ([315, 108, 101, 32], [9, 3, 3, 1], "cochran", 0.9272),
        ([5, 2, 1], [1, 2, 1], "fisher", 0.0767),  # R's EMT
        ([5, 2, 1], [1, 2, 1], "cochran", 0.0596),
    ],
)
def test_published_pvalues(x, t, method, published):
    res = fit(x, t, method)
    assert (res.pvalue_method, round(res.pvalue, 4)) == ("exact", published)


@pytest.mark.parametrize("arm", ["treated", "control"])
@pytest.mark.parametrize("method", RATE_METHODS[:2])
def test_catheter_days(arm, method):
    data = datasets.load_catheter_days()
    res = fit(data[f"infections_{arm}"], data[f"days_{arm}"], method)
    value, tolerance = reference(f"catheter_days {arm}", f"pvalue {method}")
    assert res.pvalue == pytest.approx(value, abs=tolerance)
    assert res.pvalue_bounds[1] <= 1.05 * res.pvalue_bounds[0]


@pytest.mark.parametrize("method", RATE_METHODS)
@pytest.mark.parametrize("stage", [None, "by_inversion"])
def test_exact_equals_enumeration(method, stage, only_stage):
    if stage:
        only_stage(stage)
    rng = np.random.default_rng(0)
    pools = [[1], [1, 2, 3], [0.5, 0.5, 4], [0.37, 12.9, 1e4, 2.2]]
    for pool in pools * (1 if stage else 2):
        t, events = (
            rng.choice(pool, rng.integers(2, 5)).tolist(),
            int(rng.integers(2, 8)),
        )
        pvalues = family_oracle.rate_pvalues(t, events, method)
        ordered = sorted(pvalues, key=pvalues.get)
        for x in ordered[:: len(ordered) // 3 + 1]:
            lower, upper = fit(x, t, method, pvalue_method="exact").pvalue_bounds
            assert lower <= pvalues[x] <= upper
            assert stage or upper == pytest.approx(lower, rel=1e-9, abs=0)


@pytest.mark.parametrize("method", RATE_METHODS)
def test_resampling_agrees_with_enumeration(method):
    res = fit((4, 0, 2, 1), [1, 1, 2, 5], method, pvalue_method="montecarlo", rng=0)
    expected = family_oracle.rate_pvalues([1, 1, 2, 5], 7, method)[4, 0, 2, 1]
    assert abs(res.pvalue - expected) < 4 * res.pvalue_se


@pytest.mark.parametrize("method", RATE_METHODS)
def test_size_is_at_most_alpha(method):
    dist = family_oracle.multinomial([1, 2, 7], 7)
    pvalues = {x: fit(x, [1, 2, 7], method).pvalue for x in dist}
    for alpha in (0.01, 0.05, 0.2):
        assert 0 < sum(dist[x] for x in dist if pvalues[x] <= alpha) <= alpha


def test_two_rates_agree_with_binomtest():
    for x, t in [((3, 9), (1, 1)), ((0, 7), (2.5, 1)), ((410, 70), (97.3, 21.4))]:
        expected = stats.binomtest(x[0], sum(x), t[0] / sum(t)).pvalue
        assert fit(x, t, "fisher").pvalue == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize(
    ("of_rates", "of_proportions"),
    [("potthoff-whittinghill", "new2"), ("dean", "tarone")]
    + [(same, same) for same in ("cochran", "likelihood-ratio", "fisher")],
)
def test_rates_are_the_limit_of_proportions(of_rates, of_proportions):
    t = [31.513, 9.257, 51.019, 7.753, 26.003]
    limit = fit(X, t, of_rates).pvalue
    gaps = [
        HomogeneityTest(X, np.rint(np.multiply(t, size)))
        .fit(of_proportions, pvalue_method="exact")
        .pvalue
        - limit
        for size in (1e3, 1e9)
    ]
    assert abs(gaps[1]) < 1e-8 < abs(gaps[0])


@pytest.mark.parametrize("unit", [1 / 365.25, 1e-200, 1e290])
@pytest.mark.parametrize("route", ["exact", "montecarlo", "asymptotic"])
def test_the_unit_changes_no_pvalue(unit, route):
    one, other = (
        fit(X, np.multiply(T, u), pvalue_method=route, rng=0) for u in (1, unit)
    )
    assert tuple(other) == pytest.approx(tuple(one), rel=1e-9)
    assert np.multiply(other.conf_int(), unit) == pytest.approx(one.conf_int())


def test_statistics_and_asymptotic_pvalues():
    x, expected = np.array(X), np.multiply(T, 20 / sum(T))
    for method, power in [("cochran", 1), ("likelihood-ratio", 0)]:
        res = fit(X, T, method, pvalue_method="asymptotic")
        peer = stats.power_divergence(x, expected, lambda_=power)
        assert (*res, res.df) == pytest.approx((*peer, 4))
    z = (20 * np.sum(x * (x - 1) / expected) - 20 * 19) / np.sqrt(2 * 4 * 20 * 19)
    res = fit(X, T, pvalue_method="asymptotic")
    assert tuple(res) == pytest.approx((z, stats.norm.sf(z)))
    assert fit(X, T, "dean").statistic == pytest.approx(np.sum((x - expected) ** 2))
    mass = stats.multinomial.pmf(x, 20, expected / 20)
    assert fit(X, T, "fisher").statistic == pytest.approx(mass)
    with pytest.raises(ValueError, match="no asymptotic p-value"):
        fit(X, T, "dean", pvalue_method="asymptotic")


def test_intervals_are_garwoods():
    res = fit(X, T)
    assert res.rate_pooled == 20 / sum(T)
    assert res.conf_int(0.1) == pytest.approx(
        confint_poisson(20, sum(T), "exact-c", 0.1)
    )
    frame = res.summary_frame()
    peer = confint_poisson(np.array(X), np.array(T), "exact-c")
    np.testing.assert_allclose([frame["ci_low"], frame["ci_upp"]], peer)


@pytest.mark.parametrize("route", ["auto", "montecarlo", "asymptotic"])
def test_too_few_events(route):
    for x, cause in [([0, 0, 0], "no events at all"), ([0, 1, 0], "single event")]:
        res = fit(x, [1, 2, 3], pvalue_method=route, rng=0)
        assert (np.isnan(res.statistic), res.pvalue) == (True, 1)
        assert cause in res.notes[0]
        assert cause in " ".join(res.summary().as_text().split())
    assert fit([0, 0], [1, 3]).conf_int() == pytest.approx((0, -np.log(0.025) / 4))


def test_what_only_proportions_have():
    assert not any(hasattr(fit(X, T), name) for name in ("tau2", "power", "icc"))
    with pytest.raises(TypeError, match="Unknown option 'variance'"):
        RateHomogeneityTest(X, T).compare(variance="published")
