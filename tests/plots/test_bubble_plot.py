"""The bubble plot: its caption, and how much of the band it shows."""

import pytest
from drawn import render

from sparsehomog import test_homogeneity

pytest.importorskip("matplotlib")

DOSE = {"dose": [1, 2, 3, 5, 9]}


def remarks(ax):
    return " ".join(ax.get_legend().get_title().get_text().split())


def test_five_studies_show_the_whole_band_and_the_pvalue():
    res = test_homogeneity([1, 4, 9, 12, 30], [25, 80, 120, 300, 400])
    fit = res.meta_regression(DOSE)
    ax = render(fit.plot_bubble())
    band = ax.collections[-1].get_paths()[0].vertices[:, 1]
    assert ax.get_ylim()[0] < band.min() < band.max() < ax.get_ylim()[1]
    assert "p = " in remarks(ax)
    assert "beyond" not in remarks(ax)


def test_a_band_that_would_flatten_the_studies_is_said_to_be_cut():
    res = test_homogeneity([1, 1, 1, 1, 1], [100, 90, 110, 95, 105])
    ax = render(res.meta_regression(DOSE).plot_bubble())
    assert ax.get_ylim()[1] < 0.02
    assert "The 95% interval goes beyond the axis." in remarks(ax)
