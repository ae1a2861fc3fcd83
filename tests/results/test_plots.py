"""The plots: what they draw, and that they render."""

import io
import sys

import numpy as np
import oracle
import pytest
from scipy import stats

from sparsehomog import power_homogeneity, test_homogeneity

plt = pytest.importorskip("matplotlib.pyplot")

PLOTS = {
    "plot_funnel": {},
    "plot_forest": {},
    "plot_null": {"n_resamples": 199, "rng": 0},
    "plot_power": {"k_mc": 20, "rng": 0},
}


def render(figure):
    figure.savefig(io.BytesIO(), format="png", dpi=40)
    return figure.axes[0]


def line(ax, label):
    return next(each for each in ax.lines if each.get_label() == label).get_data()


@pytest.mark.parametrize("plot", PLOTS)
def test_draws_on_the_axes_given(plot):
    figure, (unused, ax) = plt.subplots(1, 2)
    res = test_homogeneity([0, 1, 9, 2], 150)
    assert getattr(res, plot)(ax=ax, **PLOTS[plot]) is figure
    assert ax.has_data()
    assert not unused.has_data()
    assert len(plt.get_fignums()) == 1


@pytest.mark.parametrize("plot", PLOTS)
def test_without_matplotlib(plot, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"sparsehomog\[notebook\]"):
        getattr(test_homogeneity([0, 1, 9], 150), plot)()


@pytest.mark.parametrize("method", oracle.ALL)
def test_null_and_power_for_every_method(method):
    res = test_homogeneity([0, 1, 4, 2], 150, method, rng=0)
    for plot in ("plot_null", "plot_power"):
        assert render(getattr(res, plot)(**PLOTS[plot])).has_data()


def test_funnel_limits_and_outliers(arm):
    x, n = arm("mi", "treated")
    ax = render(test_homogeneity(x, n).plot_funnel())
    p = x.sum() / n.sum()
    sizes, upper = line(ax, "95% limits")
    assert (stats.binom.sf(np.floor(upper * sizes), sizes, p) <= 0.025).all()
    assert (stats.binom.sf(np.floor(upper * sizes) - 1, sizes, p) > 0.025).all()
    outside = (x > stats.binom.ppf(0.975, n, p)) | (x < stats.binom.ppf(0.025, n, p))
    assert {text.get_text() for text in ax.texts} == set(x.index[outside])


def test_forest_of_many_studies_stays_small():
    x = np.random.default_rng(0).binomial(100, 0.01, 2000)
    x[77] = 15
    figure = test_homogeneity(x, 100).plot_forest()
    ax = render(figure)
    assert figure.get_figheight() < 8
    assert len(ax.collections[0].get_segments()) == 2000
    assert ax.get_yticklabels()[0].get_text() == "77"


def test_null_shows_the_observed_value_and_the_normal_curve(arm):
    res = test_homogeneity(*arm("deaths", "treated"))
    ax = res.plot_null(rng=0).axes[0]
    z, density = line(ax, "normal limit")
    np.testing.assert_allclose(density, stats.norm.pdf(z))
    assert line(ax, "observed: 2.73")[0][0] == pytest.approx(res.statistic)
    heights, edges, _ = ax.patches[0].get_data()
    assert heights @ np.diff(edges) == pytest.approx(1)


def test_power_curve_runs_from_the_level_to_the_alternative():
    props = np.linspace(0.005, 0.015, 40)
    ax = test_homogeneity([5] * 40, 500).plot_power(props, rng=0).axes[0]
    _, curve = line(ax, "asymptotic formula")
    assert [curve[0], curve[-1]] == pytest.approx([0.05, power_homogeneity(props, 500)])
    assert ax.containers[0][0].get_ydata()[-1] == pytest.approx(curve[-1], abs=0.06)


@pytest.mark.parametrize("k", [8, 100])
@pytest.mark.parametrize("plot", ["plot_funnel", "plot_forest"])
def test_labels_stay_text(plot, k):
    labels = ["<b>x</b>", "50% & a_b", "$x^$", "=1+1"]
    res = test_homogeneity(
        [40] * 4 + [5] * (k - 4), 200, labels=[*labels, *range(k - 4)]
    )
    ax = render(getattr(res, plot)())  # "$x^$" would fail to parse as mathematics
    assert set(labels) <= {t.get_text() for t in [*ax.texts, *ax.get_yticklabels()]}


@pytest.mark.parametrize(
    ("x", "n"),
    [([0, 0, 0], [5, 50, 500]), ([9, 9], 9), ([3, 10**14], [10**14, 3 * 10**14])],
)
def test_extreme_data(x, n):
    res = test_homogeneity(x, n)
    assert render(res.plot_funnel()).has_data()
    assert render(res.plot_forest()).has_data()


def test_nothing_to_draw():
    res = test_homogeneity([0, 0], 9)
    with pytest.raises(ValueError, match="no null distribution"):
        res.plot_null()
    with pytest.raises(ValueError, match="all equal"):
        res.plot_power()
