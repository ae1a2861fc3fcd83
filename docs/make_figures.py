"""Redraw the manual's plots. examples/reproduce_paper.py draws variances.png."""

from pathlib import Path

from sparsehomog import HomogeneityTest, datasets

if __name__ == "__main__":
    folder = Path(__file__).parent / "figures"
    trials = datasets.load_rosiglitazone()
    res = HomogeneityTest("deaths_treated", "nobs_treated", data=trials).fit()
    res.plot_funnel().savefig(folder / "funnel.png", dpi=100)
    res.plot_null(n_resamples=99_999, rng=0).savefig(folder / "null.png", dpi=100)
