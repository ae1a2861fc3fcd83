"""Odds ratios are worked out in blocks of studies, which changes no result."""

import tracemalloc

import numpy as np

from sparsehomog._families import convolution, hypergeometric
from sparsehomog._families.hypergeometric import Hypergeometric


def test_small_blocks_give_the_same_results(monkeypatch):
    nobs1, nobs2 = [5, 40, 7, 300, 900, 6000], [9, 12, 7, 280, 3000, 4000]
    events, count = [3, 45, 0, 290, 700, 900], np.array([0, 36, 0, 160, 150, 560])

    def results():
        family = Hypergeometric(nobs1, nobs2, events)
        dists = family.at(np.arange(-6, 6).reshape(2, 6) / 3)
        each = [*family.intervals(count, 0.05), family.estimates(count)]
        pooled = family.pooled_interval(count.sum(), 0.05)
        return np.hstack([*each, *dists.mean, *dists.normaliser, pooled])

    whole = results()
    monkeypatch.setattr(convolution, "_CHUNK", 150)
    monkeypatch.setattr(hypergeometric, "_TABULATED_AT_ONCE", 70)
    np.testing.assert_allclose(results(), whole, rtol=1e-9)


def test_memory_does_not_grow_with_the_studies(monkeypatch):
    monkeypatch.setattr(convolution, "_CHUNK", 2000)

    def peak(k):
        family = Hypergeometric(*np.tile([[1e5], [1e5], [2e4]], k))
        tracemalloc.start()
        family.intervals(np.full(k, 10_000), 0.05)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    assert peak(16) < 1.5 * peak(8)
