"""Under random effects: the test of a value, unusual studies, and leaving one out."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from sparsehomog import (
    HomogeneityTest,
    OddsRatioHomogeneityTest,
    RateHomogeneityTest,
    RateRatioHomogeneityTest,
)

THETA = np.linspace(-14, 14, 1401)


def effects(model, *columns):
    method = "cochran" if len(columns) == 2 else "score"
    return model(*columns).fit(method, pvalue_method="asymptotic").random_effects()


def predictive_tails(pmf, lower, most_tau):
    """Integrate on a grid. Rows are studies, and columns the values of THETA."""
    taus = (np.arange(120) + 0.5) / 120 * np.sqrt(most_tau)
    sums = np.zeros((3, len(pmf)))
    means = THETA[np.abs(THETA) < 9][::3]
    for root in taus:
        normal = np.exp(-(((THETA - means[:, None]) / root**2) ** 2) / 2)
        normal /= normal.sum(axis=1, keepdims=True)
        own, below = pmf @ normal.T + 1e-300, lower @ normal.T
        others = root * np.exp(np.log(own).sum(axis=0) - np.log(own))
        sums += np.sum(others * [1 + 0 * own, below, 1 - below + own], axis=2)
    return sums[1:] / sums[0]


def fishers(x, nobs1, nobs2, events):
    every = np.arange(events.max() + 1)[:, None, None]
    logs = stats.hypergeom.logpmf(every, nobs1 + nobs2, nobs1, events) + every * THETA
    dist = special.softmax(logs, axis=0)
    return np.sum(dist * (every == x), axis=0), np.sum(dist * (every <= x), axis=0)


@pytest.mark.parametrize(
    "counts", [[20, 31, 25, 14, 36, 22, 150], [0, 3, 1, 9, 2, 0, 4], [30, 28, 33, 2]]
)
@pytest.mark.parametrize("kind", ["rates", "odds ratios"])
def test_pvalues_are_the_tails_that_the_others_predict(kind, counts):
    x = np.array(counts)[:, None]
    if kind == "rates":
        fit, dist = (
            effects(RateHomogeneityTest, counts, 20),
            stats.poisson(20 * np.exp(THETA)),
        )
        pmf, lower = dist.pmf(x), dist.cdf(x)
    else:
        fit = effects(OddsRatioHomogeneityTest, counts, 400, [12] * len(x), 300)
        pmf, lower = fishers(x, 400, 300, x + 12)
    expected = predictive_tails(pmf, lower, max(4, 3 * fit.tau2**0.5))
    for alternative, tail in zip(("smaller", "larger"), expected, strict=True):
        assert_allclose(fit.posthoc(alternative=alternative)["pvalue"], tail, rtol=0.03)
    both = np.minimum(2 * expected.min(axis=0), 1)
    assert_allclose(fit.posthoc()["pvalue"], both, rtol=0.03)


@pytest.mark.parametrize("odd", [0.9, 3])
def test_precise_studies_have_students_prediction_distribution(odd):
    theta = np.append(np.linspace(-0.4, 0.4, 11), odd)
    fit = effects(RateHomogeneityTest, np.rint(1e7 * np.exp(theta)), 1e7)
    # A flat weight on tau leaves one degree of freedom less than the usual interval.
    scale = np.sqrt(theta[:-1].var() * 11 / 9 * (1 + 1 / 11))
    expected = 2 * stats.t.sf(odd / scale, 9)
    assert fit.posthoc()["pvalue"].iloc[-1] == pytest.approx(expected, rel=0.05)


def test_a_study_that_the_others_cannot_judge_is_not_tested():
    fit = effects(HomogeneityTest, [0, 0, 0, 25], 100)
    assert fit.posthoc()["note"].str.startswith("Not tested").tolist() == [0, 0, 0, 1]
    last = fit.leave_one_out().iloc[-1]
    assert np.isnan(last["estimate"])
    assert "there are no events" in last["note"]
    for call in ("posthoc", "leave_one_out"):
        with pytest.raises(ValueError, match="three informative studies"):
            getattr(effects(HomogeneityTest, [1, 9], 50), call)()


COLUMNS = np.array([[9, 0, 3, 14, 0], [63, 19, 90, 55, 9], [2, 3, 4, 1, 0], [60] * 5])
KINDS = [
    (HomogeneityTest, COLUMNS[:2]),
    (RateHomogeneityTest, COLUMNS[:2]),
    (OddsRatioHomogeneityTest, COLUMNS),
    (RateRatioHomogeneityTest, COLUMNS),
]


@pytest.mark.parametrize(("model", "columns"), KINDS)
def test_the_test_of_a_value_agrees_with_the_interval(model, columns):
    fit = effects(model, *columns)
    low, high = fit.conf_int(0.1)
    for value, alternative, expected in [
        (low, "two-sided", 0.1),
        (low, "larger", 0.05),
        (high, "larger", 0.95),
        (high, "smaller", 0.05),
    ]:
        test = fit.test_value(value, alternative=alternative)
        assert test.pvalue == pytest.approx(expected, abs=2e-4)


@pytest.mark.parametrize(("model", "columns"), KINDS[1:3])
def test_leave_one_out_equals_refitting(model, columns):
    for i, row in effects(model, *columns).leave_one_out().iterrows():
        fit = effects(model, *np.delete(columns, i, axis=1))
        expected = [fit.estimate, *fit.conf_int(), fit.tau2, fit.i2]
        assert row.tolist()[:5] == pytest.approx(expected)
