"""What holds for every plot: axes, notebooks, labels and extreme data."""

import io
import pickle
import sys

import numpy as np
import oracle
import pytest
from drawn import render

from sparsehomog import test_homogeneity

plt = pytest.importorskip("matplotlib.pyplot")

PLOTS = {
    "plot_funnel": {},
    "plot_forest": {},
    "plot_null": {"n_resamples": 199, "rng": 0},
    "plot_power": {"k_mc": 20, "rng": 0},
}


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


@pytest.mark.parametrize("plot", PLOTS)
def test_a_saved_figure_has_a_white_margin(plot):
    file = io.BytesIO()
    res = test_homogeneity([0, 1, 9, 2], 150)
    getattr(res, plot)(**PLOTS[plot]).savefig(file, format="png", dpi=100)
    file.seek(0)
    ink = np.any(plt.imread(file) < 1, axis=2)
    assert ink[10:-10, 10:-10].sum() == ink.sum() > 0


@pytest.mark.parametrize("method", oracle.ALL)
def test_null_and_power_for_every_method(method):
    res = test_homogeneity([0, 1, 4, 2], 150, method, rng=0)
    for plot in ("plot_null", "plot_power"):
        assert render(getattr(res, plot)(**PLOTS[plot])).has_data()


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
    with pytest.raises(ValueError, match="there are no events"):
        res.plot_power()
    with pytest.raises(ValueError, match="all equal"):
        res.plot_power([0.1, 0.1])


@pytest.mark.parametrize("plot", ["plot_funnel", "plot_forest", "plot_null"])
def test_stays_clear_of_a_neighbour_and_can_be_stored(plot):
    figure, (neighbour, ax) = plt.subplots(1, 2, figsize=(10, 4))
    getattr(test_homogeneity([0, 1, 9, 2], 150), plot)(ax=ax, **PLOTS[plot])
    figure.tight_layout()  # warns if it has to pass over an axes
    box = ax.get_tightbbox()
    assert not box.overlaps(neighbour.get_tightbbox())
    assert all(figure.bbox.contains(*corner) for corner in box.get_points())
    pickle.loads(pickle.dumps(figure)).savefig(io.BytesIO(), format="svg")


def test_a_script_keeps_the_figure_for_show():
    figure = test_homogeneity([0, 1, 9, 2], 150).plot_funnel()
    assert plt.gcf() is figure
    assert not hasattr(figure, "_repr_mimebundle_")


def test_a_notebook_shows_each_figure_once(monkeypatch, request):
    nbclient = pytest.importorskip("nbclient")
    pytest.importorskip("ipykernel")
    from nbformat import v4

    monkeypatch.delenv("MPLBACKEND")
    cells = [
        "from sparsehomog import test_homogeneity\n"
        "res = test_homogeneity([0, 1, 9, 2], 150)\n"
        "res.plot_forest()",
        "figure = res.plot_forest()",
        "figure = res.plot_forest(); figure.axes[0].set_title('Changed');",
        "import matplotlib.pyplot as plt; res.plot_forest(ax=plt.subplots()[1])",
    ]
    notebook = v4.new_notebook(cells=[v4.new_code_cell(cell) for cell in cells])
    nbclient.execute(notebook, cwd=str(request.config.rootpath))
    images = [
        [out.data["image/png"] for out in cell.outputs if "data" in out]
        for cell in notebook.cells
    ]
    assert [len(each) for each in images] == [1, 1, 1, 1]
    assert images[0] == images[1] != images[2]
