"""Quantiles and exact limits, against sums of probabilities and closed forms."""

import numpy as np
import pytest
from scipy import special, stats
from statsmodels.stats.meta_analysis import CombineResults

from sparsehomog import HomogeneityTest
from sparsehomog._families import logpmf, quantiles
from sparsehomog._families.binomial import Binomial
from sparsehomog._families.poisson import Poisson

ALPHAS = [0.9, 0.05, 1e-3, 1e-8, 1e-30]
COUNTS = [0, 1, 2, 30, 998, 999, 1000, 1001, 2000, 10**5, 10**6 - 1, 10**6, 10**8]


def tail(neg_logpmf, count, side, most=np.inf):
    """Add up the probabilities from `count` outwards."""
    x = count + side * np.arange(100 + int(10 * count**0.5))
    return np.exp(-neg_logpmf(x[(x >= 0) & (x <= most)].astype(float))).sum()


def assert_root(chance, limit, wanted, most=np.inf):
    """Assert that the true limit is within a relative 1e-8 of this one."""
    ends = limit * (1 - 1e-8), min(limit * (1 + 1e-8), most)
    least, greatest = sorted(map(chance, ends))
    assert least <= wanted <= greatest


@pytest.mark.parametrize("alpha", ALPHAS)
def test_clopper_pearson_limits(alpha):
    sizes = [3, 1999, 2000, 35_233, 3e6, 3e8, 1e12, 9e15]
    cases = [(x, n) for n in sizes for x in COUNTS if x < n]
    count, nobs = np.transpose(cases)
    limits = np.transpose(Binomial(nobs).intervals(count, alpha))
    for (x, n), pair in zip(cases, limits, strict=True):
        assert pair[0] <= x / n <= pair[1]
        for side, limit in zip((1, -1), pair, strict=True):

            def chance(p, x=x, n=n, side=side):
                if p == 1:
                    return float(side > 0)
                return tail(lambda y: logpmf.neg_logpmf(y, n, p), x, side, n)

            if x or side < 0:
                assert_root(chance, limit, alpha / 2, most=1)
    mirrored = Binomial(nobs).intervals(nobs - count, alpha)
    np.testing.assert_allclose(mirrored, 1 - limits.T[::-1], rtol=1e-8, atol=1e-15)


@pytest.mark.parametrize("alpha", ALPHAS)
def test_garwood_limits(alpha):
    limits = Poisson(np.ones(len(COUNTS))).intervals(np.array(COUNTS), alpha)
    assert limits[0][0] == 0
    for side, row in zip((1, -1), limits, strict=True):
        for x, limit in zip(COUNTS, row, strict=True):

            def chance(mean, x=x, side=side):
                return tail(lambda y: logpmf.poisson_neg_logpmf(y, mean), x, side)

            if x or side < 0:
                assert_root(chance, limit, alpha / 2)


@pytest.mark.parametrize("alpha", [0.05, 1e-8])
def test_huge_counts_reach_the_normal_limit(alpha):
    count, nobs = np.array([1e13, 1e15, 4.5e15]), np.full(3, 9e15)
    z, p = stats.norm.isf(alpha / 2) * np.array([[-1], [1]]), count / nobs
    found = Binomial(nobs).intervals(count, alpha) - p
    np.testing.assert_allclose(found, z * np.sqrt(p * (1 - p) / nobs), rtol=1e-5)
    found = Poisson(np.ones(3)).intervals(count, alpha) - count
    np.testing.assert_allclose(found, z * np.sqrt(count), rtol=1e-5)


def test_a_shape_of_one_thousand():
    res = HomogeneityTest([400, 599], [17616, 17617]).fit()
    assert res.conf_int() == pytest.approx((0.02665, 0.03014), abs=5e-6)
    frame = HomogeneityTest([1000, 900], 3 * 10**8).fit(rng=0).summary_frame()
    found = frame[["ci_low", "ci_upp"]].to_numpy()[0] * 3e8
    assert found == pytest.approx([938.97, 1063.95], abs=0.01)


@pytest.mark.parametrize("wrong", [np.nan, 0.0, -3.0, 7.0, np.inf])
@pytest.mark.parametrize("p", [1e-100, 0.025, 0.9])
def test_a_wrong_inverse_is_caught(monkeypatch, wrong, p):
    z = special.ndtri(p)
    for name in ("ndtri", "stdtrit", "gammaincinv", "gammainccinv"):
        monkeypatch.setattr(special, name, lambda *values: np.full(1, wrong))
    found = (
        quantiles.normal(p),
        quantiles.student(2, p),
        quantiles.gamma(1, p),
        quantiles.chi2(2, p, upper=True),
    )
    t = (2 * p - 1) / np.sqrt(2 * p * (1 - p))
    np.testing.assert_allclose(found, [z, t, -np.log1p(-p), -2 * np.log(p)], rtol=1e-9)


@pytest.mark.parametrize("use_t", [False, True])
def test_combined_effects_agree_with_statsmodels(use_t):
    nobs = np.array([50, 60, 70])
    pooled = HomogeneityTest([3, 12, 25], nobs).fit().combine_effects()
    for name, more in (("conf_int", ()), ("conf_int_samples", (nobs,))):
        ours = getattr(pooled, name)(0.01, use_t, *more)
        theirs = getattr(CombineResults, name)(pooled, 0.01, use_t, *more)
        np.testing.assert_allclose(ours, theirs, rtol=1e-7)
