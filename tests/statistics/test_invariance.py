"""What must hold for any valid table."""

import math

import numpy as np
import oracle
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sparsehomog import HomogeneityTest, test_homogeneity

# Random tables may sum like a row of totals, or be all-or-none.
pytestmark = pytest.mark.filterwarnings("ignore::sparsehomog.HomogeneityWarning")


@st.composite
def tables(draw, largest=10**6):
    sizes = st.integers(1, 12) | st.integers(4, largest)
    n = draw(st.lists(sizes, min_size=2, max_size=7))
    if draw(st.integers(0, 4)) == 0:
        n = [n[0]] * len(n)
    x = [draw(st.integers(0, min(m, 3)) | st.integers(0, m)) for m in n]
    return np.array(x), np.array(n)


def results(x, n):
    table = HomogeneityTest(x, n).compare(oracle.ASYMPTOTIC)
    return table[["statistic", "pvalue"]].to_numpy()


@given(tables(), st.randoms(use_true_random=False))
def test_order_of_studies(table, random):
    x, n = table
    order = random.sample(range(len(x)), len(x))
    np.testing.assert_allclose(results(x[order], n[order]), results(x, n), 1e-8, 1e-8)


@given(tables())
def test_events_and_non_events(table):
    x, n = table
    # Only at p = 1/2 do the two take different paths through the arithmetic.
    tolerance = 1e-9 * (2 * x.sum() == n.sum())
    np.testing.assert_allclose(results(n - x, n), results(x, n), tolerance, tolerance)


@given(tables(largest=10**13), st.sampled_from(oracle.ALL), st.booleans())
def test_pvalues_are_probabilities(table, method, conditional):
    x, n = table
    if not oracle.applies(method, n):
        with pytest.raises(ValueError, match="needs"):
            test_homogeneity(x, n, method)
        return
    how = "auto" if conditional else None
    res = test_homogeneity(x, n, method, pvalue_method=how, n_resamples=99, rng=0)
    if math.isnan(res.pvalue):
        assert res.pvalue_method == "asymptotic"
        assert any("p-value is NaN" in note for note in res.notes)
    else:
        assert 0 <= res.pvalue <= 1


@given(tables(largest=40), st.sampled_from(["cochran", "fisher", "tarone"]))
def test_exact_pvalues_ignore_order_and_side(table, method):
    x, n = table
    one = test_homogeneity(x, n, method, pvalue_method="exact").pvalue_bounds
    other = test_homogeneity((n - x)[::-1], n[::-1], method, pvalue_method="exact")
    assert max(one[0], other.pvalue_bounds[0]) <= min(one[1], other.pvalue)


@given(tables(largest=50), st.sampled_from([np.array, pd.Series]))
def test_inputs_are_neither_changed_nor_kept(table, container):
    x, n = container(table[0].copy()), container(table[1].copy())
    res = test_homogeneity(x, n, "cochran")
    np.testing.assert_array_equal([x, n], table)
    x[0] += 1
    assert res.summary_frame()["count"].tolist() == table[0].tolist()
