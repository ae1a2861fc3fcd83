"""Which studies differ, the test for trend, and the adaptive test."""

import itertools

import numpy as np
from scipy import stats
from timing import TRIALS, best, in_turn, race, report, resampled_fisher

from sparsehomog import HomogeneityTest, OddsRatioHomogeneityTest, RateHomogeneityTest

RNG = np.random.default_rng(0)


def fisher(x, n, y, m):
    return stats.fisher_exact([[x, n - x], [y, m - y]]).pvalue


def beside_scipy(x, n):
    cells = list(zip(x.tolist(), n.tolist(), strict=True))
    tables = {
        "rest": [(a, m, x.sum() - a, n.sum() - m) for a, m in cells],
        "pairs": [(*one, *other) for one, other in itertools.combinations(cells, 2)],
    }
    res = HomogeneityTest(x, n).fit()
    for compare, rows in tables.items():
        calls = (
            lambda compare=compare: res.posthoc(compare, multitest=None)["pvalue"],
            lambda rows=rows: [fisher(*row) for row in rows],
        )
        np.testing.assert_allclose(calls[0](), calls[1](), 1e-9)
        race(f'posthoc("{compare}"), k = {len(n)}', *in_turn(*calls, repeat=3), 2)


def many_studies(k, risk):
    n = RNG.integers(50, 2000, k)
    x, y = RNG.binomial(n, risk, (2, k))
    some = [(x[i], n[i], x.sum() - x[i], n.sum() - n[i]) for i in range(50)]
    peer = best(lambda: [fisher(*row) for row in some], 1) * k / len(some)
    for kind, model, method in [
        ("proportions", HomogeneityTest(x, n), "cochran"),
        ("rates", RateHomogeneityTest(x, n), "cochran"),
        ("odds ratios", OddsRatioHomogeneityTest(x, n, y, n), "score"),
    ]:
        res = model.fit(method, pvalue_method="asymptotic")
        race(f"posthoc, {kind}, k = {k:,}", best(res.posthoc, 1), peer, 2)


def conditional(x, n):
    peer, model = resampled_fisher()[0], HomogeneityTest(x, n)
    res, grades = model.fit(), np.array([0, 2, 5])[np.arange(len(n)) % 3]
    race("exact trend, k = 48", best(lambda: res.test_trend(grades), 3), peer, 1)
    adaptive, omnibus = in_turn(
        lambda: model.fit("adaptive", rng=0),
        lambda: model.fit("omnibus", rng=0),
        repeat=5,
    )
    measured = f"{adaptive / omnibus:.2g}x omnibus ({adaptive:.2g} s)"
    report("adaptive, k = 48", measured, "3x at most", adaptive <= 3 * omnibus)


def main():
    x, n = (TRIALS[column].to_numpy() for column in ("mi_treated", "nobs_treated"))
    beside_scipy(x, n)
    many_studies(100_000, 0.004)
    conditional(x, n)
