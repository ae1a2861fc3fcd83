"""combine_effects, the bridge to statsmodels' meta-analysis."""

import pickle

import combine_effects_bias
import numpy as np
import pytest
from scipy import optimize, special, stats
from statsmodels.stats.meta_analysis import CombineResults, combine_effects

from sparsehomog import HomogeneityWarning, test_homogeneity

ALIKE = [90, 31, 6, 152], [141, 54, 8, 227]
APART = [1, 9, 20, 3], 100


def combined(data, *args, labels=None, **kwds):
    return test_homogeneity(*data, labels=labels).combine_effects(*args, **kwds)


@pytest.fixture
def plt():
    return pytest.importorskip("matplotlib.pyplot")


def drawn(figure):
    """Return the labels of a forest plot, and each interval's ends and height."""
    ax = figure.axes[0]
    bars = [line for line in ax.lines if line.get_linewidth() == 8]
    ends = np.array([line.get_xdata() for line in bars], float)
    return [t.get_text() for t in ax.texts], ends, [b.get_ydata()[0] for b in bars]


@pytest.mark.filterwarnings("ignore:.*too rare")
def test_each_scale():
    data = [0, 2, 5], [9, 10, 5]
    events, sizes = np.array([0.5, 2, 5.5]), np.array([10, 10, 6])
    p = events / sizes
    for transform, effect, variance in [
        ("logit", special.logit(p), 1 / (sizes * p * (1 - p))),
        ("identity", p, p * (1 - p) / sizes),
        ("arcsine", np.arcsin(np.sqrt([0, 0.2, 1])), [1 / 36, 1 / 40, 1 / 20]),
    ]:
        pooled = combined(data, transform=transform, labels=list("abc"))
        assert isinstance(pooled, CombineResults)
        np.testing.assert_allclose([pooled.eff, pooled.var_eff], [effect, variance])
        assert pooled.summary_frame().index[:3].tolist() == list("abc")
    assert combined(data, zero_correction=1).eff[0] == pytest.approx(np.log(0.1))


@pytest.mark.parametrize("method", ["iterated", "PM", "dl", "chi2"])
def test_keeps_statsmodels_numbers_where_they_are_right(method):
    ours = combined(APART, method_re=method)
    theirs = combine_effects(ours.eff, ours.var_eff, method_re=method)
    for name in ("tau2", "q", "h2", "i2", "scale_hksj_re", "scale_hksj_fe"):
        assert getattr(ours, name) == pytest.approx(getattr(theirs, name), rel=1e-12)
    np.testing.assert_allclose(ours.summary_frame(), theirs.summary_frame(), 1e-12)
    assert tuple(ours.test_homogeneity()) == pytest.approx([*theirs.test_homogeneity()])
    assert ours.method_re == method


def test_dersimonian_laird_stops_at_zero():
    pooled = combined(ALIKE, method_re="dl")
    assert (pooled.tau2, pooled.i2) == (0, 0)
    row = pooled.summary_frame().loc["random effect", ["ci_low", "ci_upp"]]
    for limits in (pooled.conf_int()[1], row.to_numpy()):
        # The figures of metafor's rma.
        assert special.expit(limits) == pytest.approx([0.602, 0.692], abs=5e-4)


@pytest.mark.parametrize("method", ["pm", "dl"])
@pytest.mark.parametrize("transform", ["logit", "arcsine", "identity"])
@pytest.mark.filterwarnings("ignore:.*too rare")
def test_identical_studies(method, transform):
    pooled = combined(([3] * 5, 100), transform, method_re=method)
    assert (pooled.q, pooled.h2, pooled.i2, pooled.tau2) == (0, 0, 0, 0)
    assert tuple(pooled.test_homogeneity()) == (0, 1)
    assert np.isfinite(pooled.conf_int()).all()


def test_huge_studies_keep_their_digits():
    n = 10**15
    count = np.array([n // 10, n // 10 + 10**7, n // 10 - 2 * 10**7])
    pearson = stats.chi2_contingency([count, n - count]).statistic
    assert combined((count, n)).q == pytest.approx(pearson, rel=1e-5)
    # statsmodels' 50 steps stop short of the plain variance, which is then tau2.
    apart = combined(([n // 1000, n // 2, n - n // 1000], n))
    assert apart.tau2 == pytest.approx(np.var(apart.eff, ddof=1), rel=1e-4)


def test_alpha_is_the_default_of_every_method():
    ours = combined(APART, alpha=0.2)
    theirs = combine_effects(ours.eff, ours.var_eff)
    for method in ("conf_int", "conf_int_samples", "summary_frame"):
        mine, plain = getattr(ours, method), getattr(theirs, method)
        np.testing.assert_allclose(mine(), plain(alpha=0.2))
        np.testing.assert_allclose(mine(0.05), plain())
    np.testing.assert_allclose(ours.summary_array()[0], theirs.summary_array(0.2)[0])


@pytest.mark.parametrize("use_t", [True, False, np.False_, 0])
def test_use_t(use_t):
    pooled = combined(APART, use_t=use_t)
    frame = pooled.summary_frame()
    reach = (frame["ci_upp"] - frame["eff"]) / frame["sd_eff"]
    normal = stats.norm.isf(0.025)
    of_means = stats.t.isf(0.025, 3) if use_t else normal
    assert reach.tolist() == pytest.approx([normal] * 4 + [of_means] * 4)
    upper = pooled.conf_int_samples(use_t=True, nobs=10)[1]
    assert upper == pytest.approx(pooled.eff + stats.t.isf(0.025, 9) * pooled.sd_eff)


def test_row_names():
    frame = combined(APART, row_names=np.array(list("wxyz"))).summary_frame()
    assert frame.index[:4].tolist() == list("wxyz")


@pytest.mark.parametrize("start", [0, 1, 5, 1e300])
def test_any_start_gives_the_same_tau2(start):
    assert combined(APART, tau2_start=start).tau2 == pytest.approx(1.468, abs=5e-4)
    assert combined(ALIKE, tau2_start=start).tau2 == 0


def test_maxiter_and_tau2_start():
    with pytest.warns(HomogeneityWarning, match="not converged after maxiter=2"):
        assert combined(APART, maxiter=2).tau2 < 1.2
    near = combined(APART, maxiter=2, tau2_start=1.46)
    assert near.tau2 == pytest.approx(1.468, abs=5e-4)


def test_atol():
    tight = combined(APART, atol=1e-300)

    def excess(tau2):
        weights = 1 / (tight.var_eff + tau2)
        return weights @ (tight.eff - np.average(tight.eff, weights=weights)) ** 2 - 3

    assert tight.tau2 == pytest.approx(optimize.brentq(excess, 0, 9), rel=1e-11)
    assert 0.01 < excess(combined(APART, atol=1).tau2) < 1


def test_forest_plot_has_a_line_per_row(plt):
    labels = ["a", "a", "fixed effect", r"$\x$"]
    pooled = combined(APART, row_names=labels, alpha=0.2)
    limits = pooled.summary_frame()[["ci_low", "ci_upp"]].to_numpy()
    figure = pooled.plot_forest()
    figure.canvas.draw()
    texts, ends, heights = drawn(figure)
    assert texts[:5] == ["a", "a (2)", "fixed effect", r"$\x$", "fixed effect (2)"]
    assert len(set(heights)) == 8
    np.testing.assert_allclose(ends, limits)
    given, ax = plt.subplots()
    assert pooled.plot_forest(use_exp=True, ax=ax) is given
    np.testing.assert_allclose(drawn(given)[1], np.exp(limits))


def test_pickles():
    pooled = combined(ALIKE, alpha=0.2, method_re="dl")
    again = pickle.loads(pickle.dumps(pooled))
    assert again.summary_frame().equals(pooled.summary_frame())
    assert again.i2 == 0


@pytest.mark.parametrize(
    ("kwds", "error", "match"),
    [
        ({"transform": "log"}, ValueError, "'logit', 'arcsine', 'identity'"),
        ({"zero_correction": 0}, ValueError, "zero_correction must be above 0"),
        ({"method": "dl"}, TypeError, "method_re"),
        ({"method_re": "reml"}, ValueError, "'iterated', 'pm', 'chi2', 'dl'"),
        ({"alpha": 95}, ValueError, "alpha must be between"),
        ({"use_t": "no"}, TypeError, "True or False"),
        ({"row_names": ["a"]}, ValueError, "each of the 4 studies"),
        ({"tau2_start": -1}, ValueError, "tau2_start must be"),
        ({"atol": np.nan}, ValueError, "atol must be"),
        ({"maxiter": 1.5}, ValueError, "maxiter must be"),
        ({"method_re": "dl", "atol": 1}, HomogeneityWarning, "ignores atol"),
    ],
)
def test_guards(kwds, error, match):
    with pytest.raises(error, match=match):
        combined(APART, **kwds)


@pytest.mark.parametrize("transform", ["logit", "arcsine", "identity"])
def test_warns_of_rare_events(arm, transform):
    count, nobs = arm("deaths", "treated")
    with pytest.warns(HomogeneityWarning, match=r"^Events.*random_effects\(\)"):
        combined((count, nobs), transform, zero_correction=1e-6)
    with pytest.warns(HomogeneityWarning, match="^Non-events are too rare"):
        combined((nobs - count, nobs), transform)


def test_keeps_its_estimates_for_rare_events(arm):
    with pytest.warns(HomogeneityWarning, match="too rare"):
        deaths = combined(arm("deaths", "treated"))
        infarctions = combined(arm("mi", "control"))
    assert round(special.expit(deaths.mean_effect_re), 4) == 0.0044
    assert round(infarctions.test_homogeneity().pvalue, 2) == 0.57


def test_the_warning_follows_the_simulated_bias():
    rare = combine_effects_bias.simulate("logit", 0, 48, 1, size=40)
    common = combine_effects_bias.simulate("logit", 0, 15, 100, size=40)
    assert (rare["warned"], common["warned"]) == (1, 0)
    assert rare["bias"] == pytest.approx(rare["predicted"], rel=0.25)
    assert rare["covered"] < 0.6 < 0.85 < common["covered"]
