"""The funnel plot: its limits, flags, labels and ticks."""

import numpy as np
import pytest
from drawn import legend, line, render
from scipy import integrate, special, stats

from sparsehomog import RateHomogeneityTest, test_homogeneity

plt = pytest.importorskip("matplotlib.pyplot")


def test_funnel_limits_and_outliers(arm):
    x, n = arm("mi", "treated")
    ax = render(test_homogeneity(x, n).plot_funnel())
    p = x.sum() / n.sum()
    sizes, upper = line(ax, "95% limits")
    assert (stats.binom.sf(np.floor(upper * sizes), sizes, p) <= 0.025).all()
    assert (stats.binom.sf(np.floor(upper * sizes) - 1, sizes, p) > 0.025).all()
    outside = (x > stats.binom.ppf(0.975, n, p)) | (x < stats.binom.ppf(0.025, n, p))
    assert {text.get_text() for text in ax.texts} == set(x.index[outside])


def test_rates_are_flagged_exactly_when_outside_poisson_limits():
    rng = np.random.default_rng(0)
    time = rng.uniform(50, 3000, 60)
    x = rng.poisson(time * rng.gamma(4, 0.002, 60))
    res = RateHomogeneityTest(x, time).fit(pvalue_method="asymptotic")
    ax = res.plot_funnel(scale=1000, max_labels=0).axes[0]
    law = stats.poisson(time * x.sum() / time.sum())
    high, low = law.sf(x - 1) < 0.025, law.cdf(x) < 0.025
    assert high.any()
    assert low.any()
    upper, lower = (np.interp(time, *each.get_data()) for each in ax.lines[:2])
    np.testing.assert_array_equal(1000 * x / time > upper, high)
    np.testing.assert_array_equal(1000 * x / time < lower, low)
    assert set(ax.collections[1].get_offsets()[:, 0]) == set(time[high | low])
    assert f"outside the 95% limits ({sum(high | low)})" in legend(ax)


def test_random_effects_limits_are_quantiles_of_the_mixture():
    n = [30, 200, 900, 5000, 40_000]
    res = test_homogeneity([0, 9, 12, 260, 900], n)
    fit = res.random_effects()
    ax = res.plot_funnel(random_effects=True, max_labels=0).axes[0]
    sizes, upper = line(ax, "95% random-effects limits")

    def above(count, size):
        def integrand(z):
            p = special.expit(fit.mean + fit.tau2**0.5 * z)
            return special.bdtrc(count, size, p) * np.exp(-z * z / 2)

        return integrate.quad(integrand, -8, 8, points=[2])[0] / np.sqrt(2 * np.pi)

    for size in n:
        count = int(upper[sizes == size].item() * size)
        assert above(count, size) <= 0.025 < above(count - 1, size)


def test_ticks_are_plain_and_proportions_stop_at_1():
    ax = render(test_homogeneity([30, 58, 95, 60], [30, 60, 95, 80]).plot_funnel())
    assert {"40", "60"} <= {text.get_text() for text in ax.get_xticklabels()}
    assert not ax.get_xticklabels(minor=True)
    assert ax.get_ylim()[1] == 1


def test_labels_cover_no_point_and_no_label():
    from matplotlib.text import Text

    rng = np.random.default_rng(1)
    n = rng.integers(100, 3000, 150)
    x = rng.binomial(n, rng.beta(8, 400, 150))
    labels = [f"General Hospital {i}" for i in range(150)]
    figure = test_homogeneity(x, n, labels=labels).plot_funnel()
    figure.draw_without_rendering()
    ax = figure.axes[0]
    points = ax.transData.transform(np.column_stack([n, x / n]))
    boxes = [Text.get_window_extent(text) for text in ax.texts]
    assert len(boxes) >= 6
    for box in boxes:
        assert not box.padded(2).count_contains(points)
        assert box.count_overlaps(boxes) == 1


def test_two_levels_around_a_value_agree_in_plot_and_frame():
    x, n = np.array([0, 4, 11, 30, 22, 45]), np.array([90, 400, 200, 500, 800, 900])
    res, options = test_homogeneity(x, n), {"alpha": (0.002, 0.05), "value": 0.03}
    table = res.funnel_frame(scale=100, **options)
    for name, alpha in (("inner", 0.05), ("outer", 0.002)):
        low, high = stats.binom.interval(1 - alpha, n, 0.03)
        limits = table[[f"{name}_low", f"{name}_upp"]].T
        np.testing.assert_allclose(limits, [100 * low / n, 100 * high / n])
        assert table[f"outside_{name}"].tolist() == ((x < low) | (x > high)).tolist()
    assert table["direction"].tolist()[:3] == ["lower", "lower", "higher"]
    inner, outer = table[["outside_inner", "outside_outer"]].sum()
    assert 0 < outer < inner
    assert {
        f"between the limits ({inner - outer})",
        f"outside the 99.8% limits ({outer})",
        "reference: 0.03",
    } <= set(legend(render(res.plot_funnel(**options))))


@pytest.mark.parametrize("alpha", [(0.95, 0.998), (0.05, 0.05), (0.1, 0.05, 0.01)])
def test_levels_are_two_alphas(alpha):
    with pytest.raises(ValueError, match=r"pass alpha=\(0.05, 0.002\)"):
        test_homogeneity([1, 5], 20).funnel_frame(alpha=alpha)
