"""The forest plot: its table and its marks."""

from itertools import combinations

import numpy as np
import pytest
from drawn import render
from scipy import stats

from sparsehomog import (
    HomogeneityWarning,
    OddsRatioHomogeneityTest,
    RateHomogeneityTest,
    RiskAdjustedHomogeneityTest,
    datasets,
    test_homogeneity,
)
from sparsehomog._plots import canvas

plt = pytest.importorskip("matplotlib.pyplot")


def row(ax, label):
    """Return the cells beside a label, from left to right."""
    cells = [*ax.get_yticklabels(), *ax.texts][:-1]
    y = next(cell for cell in cells if cell.get_text() == label).get_position()[1]
    return [cell.get_text() for cell in cells if cell.get_position()[1] == y][1:]


def notes(ax):
    return " ".join(ax.texts[-1].get_text().split())


def points(ax):
    return {tuple(p) for each in ax.collections[1:] for p in each.get_offsets()}


@pytest.fixture(scope="module")
def catheters():
    data = datasets.load_catheters()
    model = OddsRatioHomogeneityTest(*data.columns[-4:], data=data)
    return model.fit(pvalue_method="montecarlo", n_resamples=99, rng=0)


def test_proportions_per_100():
    res = test_homogeneity([0, 1, 9], [120, 150, 160], "cochran", labels=list("abc"))
    ax = res.plot_forest(alpha=0.1, scale=100).axes[0]
    own, pooled = (
        100 * np.array(stats.binomtest(x, n).proportion_ci(0.9))
        for x, n in [(9, 160), (10, 430)]
    )
    assert row(ax, "Study") == ["Events/Subjects", "Per 100 [90% CI]", "Weight"]
    assert row(ax, "c") == [
        "9/160",
        "5.6 [{:.1f}, {:.1f}]".format(*own),
        f"{160 / 430:.1%}",
    ]
    assert row(ax, "Common effect") == [
        "10/430",
        "2.3 [{:.1f}, {:.1f}]".format(*pooled),
        "100.0%",
    ]
    assert ax.collections[0].get_segments()[2][:, 0] == pytest.approx(own)
    diamond = ax.patches[-1].get_xy()[:3, 0]
    assert diamond == pytest.approx([pooled[0], 1000 / 430, pooled[1]])
    p = stats.chi2_contingency([[0, 1, 9], [120, 149, 151]]).pvalue
    assert f"p = {p:.3f} (Pearson's chi-square test; asymptotic" in notes(ax)


def test_rates_per_1000():
    res = RateHomogeneityTest([11, 2], [1988, 850.5], labels=list("ab")).fit()
    ax = res.plot_forest(scale=1000).axes[0]
    low, high = stats.chi2.ppf([0.025, 0.975], [4, 6]) / 2 / 0.8505
    assert row(ax, "b") == ["2/850.5", f"2.4 [{low:.1f}, {high:.1f}]", "30.0%"]
    assert ax.get_xlabel() == "Events per 1,000 units of exposure"


def test_odds_ratios_show_zero_cells_and_uninformative_studies(catheters):
    ax = render(catheters.plot_forest())
    assert ax.get_xscale() == "log"
    high = stats.contingency.odds_ratio([[0, 116], [3, 114]]).confidence_interval().high
    assert row(ax, "Bach 1996")[:3] == ["0/116", "3/117", f"0.00 [0.00, {high:.2f}]"]
    small = stats.contingency.odds_ratio([[1, 96], [19, 84]])
    low, high = small.confidence_interval()
    assert 0 < low < 0.005
    assert row(ax, "Pierce 2000")[2] == f"{small.statistic:.2f} [<0.01, {high:.2f}]"
    assert (ax.get_xlim()[0], 0) in points(ax)
    assert row(ax, "Yucel 2004") == ["0/118", "0/105", "not informative"]
    assert len(ax.collections[0].get_segments()) == 17
    with pytest.raises(ValueError, match="odds ratio has no unit"):
        catheters.plot_forest(scale=100)


def test_random_effects_add_the_prediction_interval(catheters):
    fit = catheters.random_effects()
    ax = fit.plot_forest(shrunken=True).axes[0]
    limits = fit.prediction_interval()
    assert row(ax, "Prediction interval") == ["[{:.2f}, {:.2f}]".format(*limits)]
    assert ax.collections[-1].get_segments()[0][:, 0] == pytest.approx(limits)
    assert (fit.summary_frame().shrunken.iloc[0], 0.36) in points(ax)
    assert f"= {fit.tau2:.2f} [" in notes(ax)


def test_a_bound_is_not_reported_as_a_pvalue():
    bcg = datasets.load_bcg()
    res = OddsRatioHomogeneityTest(*bcg.columns[:4], data=bcg).fit(rng=0)
    assert "p < 0.001 (Zelen's test; upper bound" in notes(res.plot_forest().axes[0])


def test_a_large_limit_keeps_its_decimals():
    res = OddsRatioHomogeneityTest([19, 5], 20, [1, 6], 20, labels=list("ab")).fit()
    high = stats.contingency.odds_ratio([[19, 1], [1, 19]]).confidence_interval().high
    assert high > 1000
    assert row(res.plot_forest().axes[0], "a")[2].endswith(f" {high:,.2f}]")


def test_expected_events_have_a_column():
    model = RiskAdjustedHomogeneityTest(
        [31, 52], [100, 120], [38, 44.26], labels=list("ab")
    )
    ax = render(model.fit().plot_forest())
    assert row(ax, "Study")[:2] == ["Events/Subjects", "Expected"]
    assert row(ax, "a")[:2] == ["31/100", "38.0"]
    assert row(ax, "a")[2].startswith(f"{31 / 69 / (38 / 62):.2f} [")
    assert row(ax, "Common effect")[:2] == ["83/220", "82.3"]


@pytest.mark.parametrize("first", ["$x^$", "a very long name for the treatment"])
@pytest.mark.parametrize("xlim", [None, (100, 0.01)])
def test_favours_stand_on_their_sides_and_cover_nothing(catheters, first, xlim):
    figure = catheters.plot_forest(favours=(first, "control"))
    ax = figure.axes[0]
    ax.set_xlim(xlim)
    figure.draw_without_rendering()
    found = {" ".join(t.get_text().split()): t.get_window_extent() for t in ax.texts}
    sides = [found[f"Favours {first}"], found["Favours control"]]
    left, right = sides[::-1] if xlim else sides
    assert left.x1 < ax.transData.transform((1, 0))[0] < right.x0
    others = [t.get_window_extent() for t in [*ax.get_xticklabels(), ax.xaxis.label]]
    assert all(box.count_overlaps([*found.values(), *others]) == 1 for box in sides)


def test_the_notes_of_subgroups_have_a_row_each():
    bcg = datasets.load_bcg()
    res = OddsRatioHomogeneityTest(*bcg.columns[:4], data=bcg).fit(rng=0)
    figure = res.subgroups(bcg["allocation"]).plot_forest()
    figure.draw_without_rendering()
    ax = figure.axes[0]
    boxes = [text.get_window_extent() for text in [*ax.texts, *ax.get_yticklabels()]]
    assert not any(a.overlaps(b) for a, b in combinations(boxes, 2))
    # The notes are some 5 inches long, and run on across the plot.
    assert figure.get_figwidth() < res.plot_forest().get_figwidth() + 1


def test_marks_follow_the_axis():
    ax = test_homogeneity([1, 2, 30], 100).plot_forest().axes[0]
    assert (0.3, 2) in points(ax)
    ax.set_xlim(0, 0.1)
    assert {(x, y) for x, y in points(ax) if y == 2} == {(0.1, 2)}  # an arrowhead


def test_long_labels_stay_distinct_and_no_text_overlaps():
    labels = [f"University Hospital of {'North ' * 9}, site {i:03}" for i in range(5)]
    figure = test_homogeneity([0, 1, 9, 2, 4], 150, labels=labels).plot_forest()
    figure.draw_without_rendering()
    ax = figure.axes[0]
    assert len({text.get_text() for text in ax.get_yticklabels()}) == 5
    texts = [*ax.texts, *ax.get_yticklabels(), *ax.get_xticklabels(), ax.xaxis.label]
    boxes = [text.get_window_extent() for text in texts]
    assert not any(a.overlaps(b) for a, b in combinations(boxes, 2))
    assert all(figure.bbox.contains(*p) for box in boxes for p in box.get_points())


@pytest.mark.parametrize(
    ("count1", "count2", "pooled"),
    [([0, 0], [0, 0], "not informative"), ([2, 3], [0, 0], "\N{INFINITY} [")],
)
def test_odds_ratios_without_an_estimate(count1, count2, pooled):
    res = OddsRatioHomogeneityTest(count1, [9, 9], count2, [8, 8]).fit()
    assert row(render(res.plot_forest()), "Common effect")[2].startswith(pooled)


def test_a_vast_interval_does_not_flatten_the_studies():
    fit = RateHomogeneityTest([0, 4], [1, 3]).fit().random_effects()
    assert fit.conf_int()[1] > 1000
    assert render(fit.plot_forest()).get_xlim()[1] < 10


def test_forest_of_many_studies_stays_small():
    x = np.random.default_rng(0).binomial(100, 0.01, 2000)
    x[77] = 15
    figure = test_homogeneity(x, 100).plot_forest()
    ax = render(figure)
    assert figure.get_figheight() < 8
    assert len(ax.collections[0].get_segments()) == 2000
    assert ax.get_yticklabels()[0].get_text() == "77"


def names(ax):
    return [label.get_text() for label in ax.get_yticklabels()]


def test_weights_are_those_of_the_model_that_is_drawn():
    count = np.array([40_000, 300, 900, 500])
    res = RateHomogeneityTest(count, [40_000, 900, 2000, 2500]).fit("cochran")
    fit = res.random_effects()
    ax = fit.plot_forest(pooled=True).axes[0]
    shown = np.array([[float(w[:-1]) for w in row(ax, i)[-2:]] for i in names(ax)])
    inverse_variance = 1 / (1 / count + fit.tau2)
    assert shown[:, 1] == pytest.approx(
        100 * inverse_variance / inverse_variance.sum(), abs=0.1
    )
    assert shown[0, 0] == round(100 * 40_000 / 45_400, 1)
    (squares,) = (c for c in ax.collections if len(c.get_offsets()) == 4)
    assert np.ptp(squares.get_sizes()) < 0.05 * squares.get_sizes().max()
    centres = [patch.get_xy()[1, 0] for patch in ax.patches[-2:]]
    assert centres == pytest.approx([res.rate_pooled, fit.estimate])
    totals = [text for text in ax.texts if text.get_text() == "100.0%"]
    common, random = sorted(totals, key=lambda text: text.get_position()[1])
    assert common.get_window_extent().x1 < random.get_window_extent().x0


@pytest.mark.parametrize(
    ("order", "expected"),
    [
        ("estimate", "bac"),
        ("size", "cba"),
        ([3, None, 1], "cab"),
        ({"a": "z", "b": "x", "c": "y"}, "bca"),
    ],
)
def test_order(order, expected):
    res = test_homogeneity([2, 1, 9], [120, 150, 160], labels=list("abc"))
    ax = res.plot_forest(order=order).axes[0]
    assert (names(ax), row(ax, "c")[0]) == (list(expected), "9/160")


def test_a_row_for_each_of_many():
    res = test_homogeneity(np.arange(61) % 4, 100)
    assert len(names(res.plot_forest(max_rows=None).axes[0])) == 61
    with pytest.raises(ValueError, match="at most 2,000 rows"):
        test_homogeneity(np.arange(2001) % 4, 100).plot_forest(max_rows=None)


@pytest.mark.parametrize("plot", ["plot_forest", "plot_funnel"])
def test_a_character_that_the_font_lacks(plot, monkeypatch):
    # matplotlib's STIX fonts have this one.
    res = test_homogeneity([0, 1, 19], 150, labels=["a", "b", "\N{SCRIPT SMALL G}"])
    ax = render(getattr(res, plot)())
    assert "\N{SCRIPT SMALL G}" in [text.get_text() for text in ax.findobj(plt.Text)]
    monkeypatch.setattr(canvas, "_family_with", lambda character: None)
    monkeypatch.setattr(canvas, "_unlisted_fonts", list)
    with pytest.warns(HomogeneityWarning, match="Install one") as caught:
        render(getattr(res, plot)())
    assert len(caught) == 1


def test_a_new_font_is_used_without_changing_the_list_of_fonts(monkeypatch):
    from matplotlib import font_manager

    manager = font_manager.fontManager
    new = manager.findfont("STIXGeneral")
    old = [font for font in manager.ttflist if font.name == "DejaVu Sans"]
    monkeypatch.setattr(manager, "ttflist", [*old])
    monkeypatch.setattr(font_manager, "findSystemFonts", lambda: [new])
    for cached in ["_family_with", "_unlisted_fonts"]:
        monkeypatch.setattr(canvas, cached, getattr(canvas, cached).__wrapped__)
    label = "Site \N{SCRIPT SMALL G}"
    res = test_homogeneity([0, 1, 19], 150, labels=["a", "b", label])
    texts = render(res.plot_forest()).findobj(plt.Text)
    drawn = [text.get_fontproperties() for text in texts if text.get_text() == label]
    assert {font.get_file() for font in drawn} == {new}
    assert manager.ttflist == old
