"""When are events too rare for combine_effects(), and does its warning say so?

    python examples/validation/combine_effects_bias.py [--size 400]

Sizes are four times those of rosiglitazone control arms, drawn with replacement, and
`events` is the count that the median arm expects. The true logits have a standard
deviation `tau`. `bias` is the pooled effect's mean error over its mean standard error,
and `covered` is how often its 95% interval holds the mean true effect. `predicted` is
the bias that the warning's rule expects, and `warned` how often that is over its limit.
"""

import argparse
import itertools
import warnings

import numpy as np
import pandas as pd
from scipy import special

from sparsehomog import HomogeneityTest, HomogeneityWarning, datasets
from sparsehomog._followup import combine_effects

SIZES = 4 * datasets.load_rosiglitazone()["nobs_control"].to_numpy()
SCALES = {
    "logit": special.logit,
    "arcsine": lambda p: np.arcsin(np.sqrt(p)),
    "identity": lambda p: p,
}
DESIGNS = list(itertools.product(SCALES, (0, 0.5), (5, 15, 48), (1, 3, 10, 30, 100)))


def one_data_set(transform, props, rng):
    """Return the pooled effect, its standard error and its predicted bias."""
    nobs = rng.choice(SIZES, len(props))
    count = rng.binomial(nobs, props)
    with warnings.catch_warnings(action="ignore", category=HomogeneityWarning):
        pooled = HomogeneityTest(count, nobs).fit().combine_effects(transform)
    predicted = combine_effects.likely_bias(count, nobs, transform, pooled.tau2)
    return pooled.mean_effect_re, pooled.sd_eff_w_re, predicted


def simulate(transform, tau, k, events, size):
    rng = np.random.default_rng(0)
    centre = special.logit(events / np.median(SIZES))
    normal_scores = special.ndtri((np.arange(10_000) + 0.5) / 10_000)
    truth = SCALES[transform](special.expit(centre + tau * normal_scores)).mean()
    true_props = special.expit(rng.normal(centre, tau, (size, k)))
    fits = [one_data_set(transform, props, rng) for props in true_props]
    effect, se, predicted = np.transpose(fits)
    return {
        "bias": np.mean(effect - truth) / se.mean(),
        "predicted": predicted.mean(),
        "covered": np.mean(np.abs(effect - truth) < special.ndtri(0.975) * se),
        "warned": np.mean(predicted > combine_effects.MOST_BIAS),
    }


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--size", type=int, default=400, help="data sets per design")
    size = parser.parse_args(arguments).size
    index = pd.MultiIndex.from_tuples(DESIGNS, names=["scale", "tau", "k", "events"])
    table = pd.DataFrame([simulate(*design, size) for design in DESIGNS], index)
    print(table.round(2).to_string())
    mostly = np.where(table["warned"] > 0.5, "mostly warned", "mostly not warned")
    verdict = table.assign(bias=table["bias"].abs()).groupby(mostly)
    print(verdict[["bias", "covered"]].agg(["size", "min", "median", "max"]).round(2))


if __name__ == "__main__":
    main()
