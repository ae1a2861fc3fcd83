"""Means and variances, by enumerating every table of a small design."""

import math
from fractions import Fraction as F

import oracle
import pytest
from scipy import stats

from sparsehomog import HomogeneityTest, power_homogeneity, test_homogeneity_many

pytestmark = pytest.mark.filterwarnings("ignore:The asymptotic power may be far off")

N = [4, 5, 7]
UNEQUAL = [F(1, 10), F(2, 5), F(3, 4)]
EQUAL = [F(3, 10)] * 3


def mean(props, function):
    return sum(mass * function(x) for x, mass in oracle.outcomes(props, N))


def variance_of(props, function):
    return mean(props, lambda x: function(x) ** 2) - mean(props, function) ** 2


def centre(props):
    return sum(p * n for p, n in zip(props, N, strict=True)) / sum(N)


def true_distance(props):
    return sum(n * (p - centre(props)) ** 2 for p, n in zip(props, N, strict=True))


def true_v(props, variance):
    thetas = [p * (1 - p) for p in props]
    return oracle.v(thetas, [theta**2 for theta in thetas], N, variance)


def fitted(x, method, variance="published"):
    # One resample: only the estimates matter, and all-or-none tables must not warn.
    return HomogeneityTest(x, N).fit(
        method, variance=variance, pvalue_method="montecarlo", n_resamples=1, rng=0
    )


@pytest.mark.parametrize("props", [UNEQUAL, EQUAL])
def test_distance_is_unbiased(props):
    found = mean(props, lambda x: fitted(x, "new2").distance)
    assert found == pytest.approx(float(true_distance(props)), abs=1e-13)


@pytest.mark.parametrize("variance", ["published", "corrected"])
@pytest.mark.parametrize(("method", "props"), [("new1", UNEQUAL), ("new2", EQUAL)])
def test_variance_estimate_is_unbiased(method, props, variance):
    found = mean(props, lambda x: fitted(x, method, variance).variance)
    assert found == pytest.approx(float(true_v(props, variance)), rel=1e-12)


@pytest.mark.filterwarnings("ignore:Asymptotic p-values can be far too small")
def test_tau2_is_unbiased_for_the_variance_of_random_rates():
    # Each study's rate is 0.2 or 0.6 with equal chance, so their variance is 0.04.
    tables = [x for x, _ in oracle.outcomes(EQUAL, N)]
    tau2 = test_homogeneity_many(tables, N)["tau2"]
    mass = [
        math.prod(
            stats.binom.pmf(a, n, [0.2, 0.6]).mean() for a, n in zip(x, N, strict=True)
        )
        for x in tables
    ]
    assert tau2 @ mass == pytest.approx(0.04)


def t1(x, props):
    return oracle.distance(x, N) + sum(N) * (F(sum(x), sum(N)) - centre(props)) ** 2


@pytest.mark.parametrize("method", ["new1", "new2", "new2-mle"])
def test_corrected_power_uses_the_true_variance_of_t1(method):
    spread = variance_of(UNEQUAL, lambda x: t1(x, UNEQUAL))
    null = true_v(UNEQUAL if method == "new1" else [centre(UNEQUAL)] * 3, "corrected")
    critical = math.sqrt(null) * stats.norm.isf(0.05)
    expected = stats.norm.sf((critical - true_distance(UNEQUAL)) / math.sqrt(spread))
    props = [float(p) for p in UNEQUAL]
    found = power_homogeneity(props, N, method=method, variance="corrected")
    assert found == pytest.approx(expected, rel=1e-12)
    assert power_homogeneity(props, N, method=method) != pytest.approx(
        expected, rel=1e-3
    )


def test_corrected_v_is_the_true_null_variance_and_the_published_is_larger():
    true = variance_of(EQUAL, lambda x: t1(x, EQUAL))
    assert true_v(EQUAL, "corrected") == true < true_v(EQUAL, "published")


@pytest.mark.parametrize("method", ["cochran", "cochran-normal", "cochran-modified"])
def test_cochran_power_uses_the_true_moments_of_q(method):
    p = centre(UNEQUAL)

    def q(x):
        return sum(
            (a - n * p) ** 2 / (n * p * (1 - p)) for a, n in zip(x, N, strict=True)
        )

    z = stats.norm.isf(0.05)
    critical = {
        "cochran": stats.chi2.isf(0.05, 2),
        "cochran-normal": 3 + z * math.sqrt(6),
        "cochran-modified": 3 + z * math.sqrt(variance_of([p] * 3, q)),
    }[method]
    sd = math.sqrt(variance_of(UNEQUAL, q))
    expected = stats.norm.sf((critical - mean(UNEQUAL, q)) / sd)
    found = power_homogeneity([float(p) for p in UNEQUAL], N, method=method)
    assert found == pytest.approx(expected, rel=1e-12)
