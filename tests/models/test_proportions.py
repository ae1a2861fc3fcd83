"""TestResult, its tables, and compare()."""

import dataclasses

import numpy as np
import oracle
import pytest
from scipy import stats

from sparsehomog import HomogeneityTest, test_homogeneity
from sparsehomog._statistics import tables

X, N = [0, 1, 9, 2, 12], [120, 150, 160, 400, 12]


def test_behaves_as_a_pair():
    res = test_homogeneity(X, N)
    statistic, pvalue = res
    assert (res[0], res[-1], res[:], len(res)) == (statistic, pvalue, tuple(res), 2)
    members = (statistic, pvalue, res.variance, res.prop_pooled, res.tau2, res.icc)
    assert {type(member) for member in members} == {float}
    with pytest.raises(dataclasses.FrozenInstanceError):
        res.pvalue = 0


def test_compare_keeps_a_row_for_every_method():
    model = HomogeneityTest([0, 1, 4], [3, 50, 60])
    table = model.compare(rng=0)
    assert table.index.tolist() == oracle.ALL
    for method, row in table.iterrows():
        if oracle.applies(method, [3, 50, 60]):
            assert (row["statistic"], row["pvalue"]) == tuple(model.fit(method, rng=0))
        else:
            assert np.isnan(row["pvalue"])
            assert f"{method} needs" in row["note"]
    exact = model.compare(["new1-mle", "new2"], pvalue_method="exact")
    assert exact["pvalue"].isna().tolist() == [True, False]
    with pytest.raises(ValueError, match="Unknown variance"):
        model.compare(variance="other")
    with pytest.raises(ValueError, match="Unknown method"):
        model.compare(["new2", "new3"])


def test_summary_frame():
    res = test_homogeneity(X, N)
    table = res.summary_frame(alpha=0.1)
    for row, x, n in zip(table.itertuples(), X, N, strict=True):
        interval = stats.binomtest(x, n).proportion_ci(0.9)
        assert (row.ci_low, row.ci_upp) == pytest.approx(interval)
        assert (row.proportion, row.expected) == pytest.approx((x / n, n * 24 / 842))
    assert table["share"].tolist() == pytest.approx([*map(float, oracle.shares(X, N))])
    assert table["share"].sum() == pytest.approx(res.distance)
    table.iloc[0, 0] = 5
    assert res.summary_frame().iloc[0, 0] == 0


def designs():
    rng = np.random.default_rng(0)
    n = rng.integers(4, 900, 25)
    x = rng.binomial(n, 0.02)
    yield x, n
    yield rng.binomial(60, 0.9, 25), np.full(25, 60)
    yield np.append(x, [10**12, 10**9]), np.append(n, [3 * 10**12, 10**13])
    yield np.append(x * 0, 3), np.append(n, 40)
    yield np.array([1, 4, 0]), np.array([1, 9, 8])


@pytest.mark.parametrize("method", oracle.ASYMPTOTIC)
def test_leave_one_out_equals_refitting(method):
    for x, n in designs():
        if oracle.applies(method, n.tolist()):
            table = test_homogeneity(x, n, method).leave_one_out()
            fits = [
                test_homogeneity(np.delete(x, j), np.delete(n, j), method)
                for j in table.index
            ]
            for column in ("statistic", "pvalue", "prop_pooled", "tau2"):
                expected = [getattr(fit, column) for fit in fits]
                np.testing.assert_allclose(table[column], expected, 1e-8, 1e-14)


@pytest.mark.parametrize(("method", "how"), [("new2", "exact"), ("omnibus", None)])
def test_leave_one_out_with_conditional_pvalues(method, how):
    options = {"method": method, "pvalue_method": how, "n_resamples": 499, "rng": 1}
    table = test_homogeneity(X, N, **options).leave_one_out(rng=1)
    for j in range(5):
        res = test_homogeneity(np.delete(X, j), np.delete(N, j), **options)
        assert tuple(table.iloc[j, :2]) == pytest.approx(tuple(res), rel=1e-12, abs=0)


def test_leave_one_out_sums_a_fixed_number_of_times(monkeypatch):
    calls, real = [], tables.sum_studies
    monkeypatch.setattr(tables, "sum_studies", lambda *a: calls.append(1) or real(*a))
    rng = np.random.default_rng(0)
    n = rng.integers(10, 99, 15_000)
    assert len(test_homogeneity(rng.binomial(n, 0.1), n).leave_one_out()) == 15_000
    assert 0 < len(calls) < 60


def test_leave_one_out_needs_three_studies():
    with pytest.raises(ValueError, match="at least three"):
        test_homogeneity([1, 2], 9).leave_one_out()


def test_the_default_allows_a_study_of_one_subject():
    count, nobs = [1, 0, 4, 1], [1, 30, 20, 25]
    model = HomogeneityTest(count, nobs)
    res, named = model.fit(), model.fit("cochran", pvalue_method="auto")
    assert (*res, res.method, res.pvalue_method) == (*named, "cochran", "exact")
    assert "so this is cochran with a conditional p-value" in res.notes[0]
    for options in ({"method": "new2"}, {"pvalue_method": "asymptotic"}):
        with pytest.raises(ValueError, match="at least 2 subjects"):
            model.fit(**options)
    sizes = [nobs, [9, 30, 20, 25]]
    table = HomogeneityTest.fit_many([count, count], sizes, pvalue_method=None)
    other = HomogeneityTest(count, sizes[1]).fit()
    assert table["pvalue"].tolist() == pytest.approx([res.pvalue, other.pvalue])
    assert ["cochran" in note for note in table["note"]] == [True, False]


def test_endless_resampling_is_refused():
    model = HomogeneityTest([1, 5], 20)
    for call in (
        lambda: model.fit(pvalue_method="montecarlo", n_resamples=10**12),
        lambda: model.fit().plot_null(n_resamples=10**12),
        lambda: model.fit().simulate_power(1, k_mc=10**12),
    ):
        with pytest.raises(ValueError, match="at most 1,000,000,000"):
            call()
