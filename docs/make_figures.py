"""Redraw the manual's plots. examples/reproduce_paper.py draws variances.png."""

from pathlib import Path

from PIL import Image

from sparsehomog import HomogeneityTest, OddsRatioHomogeneityTest, datasets

ARMS = {"infections_treated": "Treated", "infections_control": "Standard"}


def draw():
    """Return the figures by name."""
    trials = datasets.load_rosiglitazone()
    model = HomogeneityTest("deaths_treated", "nobs_treated", data=trials)
    deaths = model.fit(pvalue_method="auto")
    catheters = datasets.load_catheters().rename(columns=ARMS)
    effect = OddsRatioHomogeneityTest(
        "Treated", "nobs_treated", "Standard", "nobs_control", data=catheters
    ).fit()
    return {
        "funnel": deaths.plot_funnel(scale=100),
        "null": deaths.plot_null(n_resamples=99_999, rng=0),
        "forest": effect.plot_forest(),
        "forest-random": effect.random_effects().plot_forest(),
    }


if __name__ == "__main__":
    for name, figure in draw().items():
        path = Path(__file__).parent / "figures" / f"{name}.png"
        figure.savefig(path, dpi=100)
        # A palette makes the file a third of the size.
        with Image.open(path) as image:
            small = image.convert("RGB").quantize(method=Image.Quantize.MAXCOVERAGE)
        small.save(path, optimize=True)
