"""The plot of the null distribution."""

import numpy as np
import pytest
from drawn import legend, line
from scipy import stats

from sparsehomog import (
    HomogeneityTest,
    OddsRatioHomogeneityTest,
    RateHomogeneityTest,
    test_homogeneity,
)

plt = pytest.importorskip("matplotlib.pyplot")

MODELS = {
    "proportions": HomogeneityTest([3, 4, 12, 7, 5, 9], 150),
    "rates": RateHomogeneityTest([3, 4, 12, 7, 5, 9], [2, 3, 3.5, 4, 5, 3]),
    "odds ratios": OddsRatioHomogeneityTest(
        [3, 4, 12, 7, 0, 9], [50] * 6, [6, 9, 5, 7, 0, 8], [60] * 6
    ),
}


@pytest.mark.parametrize(
    ("kind", "method"),
    [(kind, name) for kind in MODELS for name in MODELS[kind]._kind.methods],
)
def test_the_area_past_the_observed_value_is_the_pvalue(kind, method):
    res = MODELS[kind].fit(method, pvalue_method="montecarlo", rng=0)
    ax = res.plot_null(rng=1).axes[0]
    observed = ax.lines[-1].get_xdata()[0]
    heights, edges, _ = ax.patches[0].get_data()
    areas = heights * np.diff(edges)
    # The bin of the observed value may count or not; 0.02 is 3 standard errors or more.
    least, most = (areas[ends > observed].sum() for ends in (edges[:-1], edges[1:]))
    assert least - 0.02 < res.pvalue < most + 0.02
    if res._options.method.distribution:
        assert observed == pytest.approx(res.statistic)


def test_null_shows_the_observed_value_and_the_normal_curve(arm):
    res = test_homogeneity(*arm("deaths", "treated"))
    ax = res.plot_null(rng=0).axes[0]
    z, density = line(ax, "normal limit")
    np.testing.assert_allclose(density, stats.norm.pdf(z))
    assert line(ax, "observed: 2.73")[0][0] == pytest.approx(res.statistic)
    heights, edges, _ = ax.patches[0].get_data()
    assert heights @ np.diff(edges) == pytest.approx(1)


def test_a_probability_is_shown_as_minus_its_logarithm():
    ax = (
        RateHomogeneityTest([5, 2, 1], [1, 2, 1]).fit("fisher").plot_null(rng=0).axes[0]
    )
    probability = stats.multinomial.pmf([5, 2, 1], 8, [0.25, 0.5, 0.25])
    assert ax.lines[-1].get_xdata()[0] == pytest.approx(-np.log10(probability))


def test_a_far_value_does_not_flatten_the_histogram():
    ax = test_homogeneity([5, 5, 900], 1000).plot_null(rng=0).axes[0]
    assert legend(ax)[-1].endswith("(off the axis)")
    assert ax.get_xlim()[1] < 20
