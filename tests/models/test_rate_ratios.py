"""What is particular to rate ratios."""

import itertools

import numpy as np
import pytest
from scipy import stats

from sparsehomog import OddsRatioHomogeneityTest, RateRatioHomogeneityTest, datasets

DAYS = datasets.load_catheter_days()
CATHETERS = RateRatioHomogeneityTest(*DAYS.columns, data=DAYS)
X1, T1, X2, T2 = [4, 0, 2, 1], [1.5, 2.0, 9.0, 1.0], [1, 5, 2, 0], [3.0, 1.0, 4.5, 0.7]


def test_catheter_days():
    res = CATHETERS.fit()
    expected = 0.6585753, 0.4488335, 0.9578900
    assert (res.rateratio_pooled, *res.conf_int()) == pytest.approx(expected, abs=1e-7)
    assert res.pvalue == pytest.approx(0.1665, abs=0.001)
    assert CATHETERS.fit("score").pvalue == pytest.approx(0.2127, abs=0.001)
    limit = CATHETERS.fit("score", pvalue_method="asymptotic")
    assert limit.pvalue == pytest.approx(0.214449, abs=1e-6)
    effects = res.random_effects()  # against metafor
    found = effects.mean, effects.se, effects.tau2
    assert found == pytest.approx((-0.4762, 0.2377, 0.1226), abs=1e-4)


def test_one_study_is_rs_poisson_test():
    res = RateRatioHomogeneityTest([11, 0], [800, 5], [23, 0], [3011, 5]).fit()
    expected = pytest.approx((1.800054, 0.7922051, 3.8438627), 1e-6)
    assert tuple(res.summary_frame().iloc[0, 4:7]) == expected
    assert (res.rateratio_pooled, *res.conf_int()) == expected


def test_zelen_equals_enumeration():
    events, share = np.add(X1, X2), np.divide(T1, np.add(T1, T2))
    tables = [
        x for x in itertools.product(*map(range, events + 1)) if sum(x) == sum(X1)
    ]
    dist = stats.binom.pmf(tables, events, share).prod(axis=1)
    own = dist[tables.index(tuple(X1))]
    res = RateRatioHomogeneityTest(X1, T1, X2, T2).fit()
    expected = own / dist.sum(), dist[dist <= own * (1 + 1e-9)].sum() / dist.sum()
    assert tuple(res) == pytest.approx(expected, 1e-9)


@pytest.mark.parametrize("method", ["zelen", "score", "liang-self"])
def test_they_are_the_limit_of_odds_ratios(method):
    n1, n2 = np.multiply([T1, T2], 1e10)
    limit = OddsRatioHomogeneityTest(X1, n1, X2, n2).fit(method)
    res = RateRatioHomogeneityTest(X1, T1, X2, T2).fit(method)
    assert tuple(res) == pytest.approx(tuple(limit), 1e-6)
    np.testing.assert_allclose(res.posthoc()["pvalue"], limit.posthoc()["pvalue"], 1e-6)


@pytest.mark.parametrize("unit", [1 / 365.25, 1e-200, 1e290])
def test_the_unit_changes_nothing(unit):
    t1, t2 = np.multiply([T1, T2], unit)
    one = RateRatioHomogeneityTest(X1, T1, X2, T2).fit()
    other = RateRatioHomogeneityTest(X1, t1, X2, t2).fit()
    assert (*other, *other.conf_int()) == pytest.approx((*one, *one.conf_int()), 1e-9)


def test_faults_name_the_arm():
    with pytest.raises(ValueError, match="exposure above 0, but study 1 has 5"):
        RateRatioHomogeneityTest(X1, T1, X2, [3, 0, 1, 1])
    with pytest.raises(ValueError, match=r"count1 must hold whole.*in that order"):
        RateRatioHomogeneityTest(T1, X1, T2, X2)
