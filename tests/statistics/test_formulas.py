"""The asymptotic tests against published figures, exact fractions and peers."""

import math
from pathlib import Path

import numpy as np
import oracle
import pandas as pd
import pytest
import statsmodels.datasets
from scipy import stats
from statsmodels.stats.proportion import proportions_chisquare

from sparsehomog import HomogeneityTest, HomogeneityWarning, datasets, test_homogeneity

REFERENCE = pd.read_csv(Path(__file__).parents[1] / "data/rosiglitazone_asymptotic.csv")


@pytest.mark.parametrize("row", list(REFERENCE.itertuples()), ids=lambda r: str(r[1:4]))
def test_rosiglitazone_reference(row, arm):
    res = test_homogeneity(*arm(row.outcome, row.arm), row.method)
    assert tuple(res) == pytest.approx((row.statistic, row.pvalue), rel=1e-8, abs=0)


@pytest.mark.parametrize(
    ("side", "printed"),
    [
        ("treated", [0.063, 0.133, 0.003, 0.004, 0.002, 0.059]),
        ("control", [0.107, 0.242, 0.079, 0.084, 0.584, 0.229]),
    ],
)
def test_printed_pvalues(side, printed, arm):
    methods = ["new1", "new1-mle", "new2", "new2-mle", "cochran", oracle.PAPER[7]]
    deaths = HomogeneityTest(*arm("deaths", side)).compare(methods)
    assert deaths["pvalue"].round(3).tolist() == printed
    infarctions = HomogeneityTest(*arm("mi", side)).compare(oracle.PAPER[:8])
    assert (infarctions["pvalue"] < 0.001).all()


def test_dataset_has_the_published_totals():
    original = datasets.load_rosiglitazone(all_trials=False)
    assert original.sum().tolist() == [15556, 86, 39, 12277, 72, 22]
    assert (len(original), original.index.name) == (42, "study")
    added = datasets.load_rosiglitazone().iloc[42:]
    assert len(added) == 6
    assert not added.filter(regex="mi|deaths").any(axis=None)


TABLES = {
    "sparse": ([0, 1, 0, 3, 2, 0], [40, 55, 7, 300, 20, 4]),
    "equal": ([3, 9, 4, 0], [30] * 4),
    "dense": (
        [2_500_900, 1_499_300, 3_500_050, 999_100],
        [5_000_000, 3_000_000, 7_000_000, 2_000_000],
    ),
    "dense-equal": ([1_200_900, 1_199_300, 1_201_050], [4_000_000] * 3),
    "near-one": ([8_999_998, 4_999_990, 6_999_999], [9_000_000, 5_000_000, 7_000_000]),
    "huge": ([3, 41, 0], [4 * 10**14, 5 * 10**14, 10**14]),
    "lopsided": ([1, 2, 0, 1], [4, 10**6, 2 * 10**6, 10**6]),
}


@pytest.mark.parametrize("variance", ["published", "corrected"])
@pytest.mark.parametrize("table", TABLES)
def test_exact_fractions(table, variance):
    x, n = TABLES[table]
    for method in filter(lambda m: oracle.applies(m, n), oracle.ASYMPTOTIC):
        res = test_homogeneity(x, n, method, variance=variance)
        expected = float(oracle.statistic(x, n, method, variance))
        assert res.statistic == pytest.approx(expected, rel=1e-9, abs=0), method
        if method.startswith("new"):
            expected = float(oracle.v_hat(x, n, method, variance))
            assert res.variance == pytest.approx(expected, rel=1e-9, abs=0)


@pytest.mark.parametrize("table", TABLES)
def test_size_of_the_heterogeneity(table):
    x, n = TABLES[table]
    res, p = test_homogeneity(x, n), oracle.F(sum(x), sum(n))
    distance = oracle.distance(x, n)
    tau2 = distance / (sum(n) - oracle.F(sum(m * m for m in n), sum(n)))
    expected = [float(v) for v in (p, distance, tau2, tau2 / (p * (1 - p)))]
    found = [res.prop_pooled, res.distance, res.tau2, res.icc]
    assert found == pytest.approx(expected, rel=1e-9, abs=0)


def test_dense_total_of_1e15():
    n = [3 * 10**14, 3 * 10**14, 4 * 10**14]
    x = [10**14 + 2 * 10**7, 10**14 - 10**7, 4 * 10**14 // 3]
    for method in filter(lambda m: oracle.applies(m, n), oracle.ASYMPTOTIC):
        expected = float(oracle.statistic(x, n, method))
        assert test_homogeneity(x, n, method)[0] == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("dtype", ["int8", "uint8", "int16", "uint64", "float16"])
def test_narrow_types_do_not_overflow(dtype):
    x, n = [100, 3, 120, 60], [127] * 4
    for method in oracle.ASYMPTOTIC:
        res = test_homogeneity(np.array(x, dtype), np.array(n, dtype), method)
        assert res.statistic == pytest.approx(float(oracle.statistic(x, n, method)))


def test_cochran_equals_statsmodels(arm):
    cancer = statsmodels.datasets.cancer.load_pandas().data
    star = statsmodels.datasets.star98.load_pandas().data
    for x, n in [
        arm("deaths", "control"),
        (cancer["cancer"], cancer["population"]),
        (star["NABOVE"], star["NABOVE"] + star["NBELOW"]),
    ]:
        res = test_homogeneity(x, n, "cochran")
        expected = proportions_chisquare(x.to_numpy(), n.to_numpy())[:2]
        assert tuple(res) == pytest.approx(expected, rel=1e-10, abs=0)
        assert (res.distribution, res.df, res.variance) == ("chi2", len(x) - 1, None)


def test_bathke_lankowski_is_built_on_the_anova_f():
    x, n = [3, 9, 4, 0], 30
    f = stats.f_oneway(*([1] * a + [0] * (n - a) for a in x)).statistic
    res = test_homogeneity(x, n, "bathke-lankowski")
    assert res.statistic == pytest.approx(math.sqrt(4 * 29 / 60) * (f - 1))


def test_many_studies_are_summed_across_blocks():
    rng = np.random.default_rng(0)
    n = rng.integers(5, 50, 40_001)
    x = rng.binomial(n, 0.1)
    expected = proportions_chisquare(x, n)[0]
    assert test_homogeneity(x, n, "cochran").statistic == pytest.approx(expected)


@pytest.mark.parametrize("count", [0, 10])
@pytest.mark.parametrize("pvalue_method", [None, "montecarlo", "auto"])
@pytest.mark.parametrize("method", oracle.ALL)
def test_constant_data(method, pvalue_method, count):
    res = test_homogeneity([count] * 3, 10, method, pvalue_method=pvalue_method)
    assert res.pvalue == 1
    assert math.isnan(res.statistic)
    assert "no events at all" in res.notes[0]
    assert "no events at all" in res.summary().as_text()


@pytest.mark.parametrize("method", ["new1", "new1-mle", "bathke-lankowski"])
def test_zero_variance(method):
    model = HomogeneityTest([0, 6, 0, 6], 6)
    with pytest.warns(HomogeneityWarning, match="only events.*auto") as caught:
        res = model.fit(method)
    assert caught[0].filename == __file__
    assert res.statistic == math.inf
    assert math.isnan(res.pvalue)
    assert model.fit("new2").pvalue < 0.001
    assert model.fit(method, pvalue_method="auto", rng=0).pvalue < 0.001


def test_potthoff_whittinghill_degenerate_cases():
    res = test_homogeneity([1, 0, 1], [30, 40, 50], "potthoff-whittinghill")
    assert tuple(res) == (0, 1)
    assert "two events" in res.notes[0]
    with pytest.warns(HomogeneityWarning, match="at most two subjects"):
        assert math.isnan(test_homogeneity([2, 0, 1], 2, "potthoff-whittinghill")[1])


@pytest.mark.parametrize("method", ["tarone", "cochran-modified"])
def test_single_trials_carry_no_information(method):
    res = test_homogeneity([1, 0, 1, 0], 1, method)
    assert res.pvalue == 1
    assert math.isnan(res.tau2)
    assert ["single subject" in note for note in res.notes] == [True, True]


def test_note_on_the_published_variance():
    x = [0, 1, 2, 1, 3, 0, 1, 2]
    for n, noted in [(5, True), (100, False)]:
        published, corrected = (
            oracle.v_hat(x, [n] * 8, "new2", kind)
            for kind in ("published", "corrected")
        )
        assert (published > 1.1 * corrected) == noted
        assert ("10%" in "".join(test_homogeneity(x, n).notes)) == noted
    assert not test_homogeneity(x, 5, variance="corrected").notes
