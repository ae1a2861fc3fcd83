"""When are events too rare for combine_effects(), and does its warning say so?

    python examples/validation/combine_effects_bias.py [--size 200]

Sizes are four times those of the rosiglitazone trials, drawn with replacement, and
`events` is the count that the median control arm expects. The true logits have a
standard deviation `tau`. With two arms, only those of the treated arms vary, around
`ratio` times the odds of the control arms. `bias` is the pooled effect's mean error
over its mean standard error, and `covered` is how often its 95% interval holds the mean
true effect. `predicted` is the bias that the warning's rule expects, and `warned` how
often that is over its limit. Two-arm data with events in fewer than two studies are
drawn again.
"""

import argparse
import itertools
import warnings

import numpy as np
import pandas as pd
from scipy import special

import sparsehomog as sh
from sparsehomog._followup import combine_effects

TRIALS = sh.datasets.load_rosiglitazone()
SIZES = 4 * TRIALS[["nobs_treated", "nobs_control"]].to_numpy()
# The model, its transform, and the scale of the true risks or rates.
EFFECTS = {
    "logit": (sh.HomogeneityTest, "logit", special.logit),
    "arcsine": (sh.HomogeneityTest, "arcsine", lambda p: np.arcsin(np.sqrt(p))),
    "proportion": (sh.HomogeneityTest, "identity", lambda p: p),
    "rate": (sh.RateHomogeneityTest, "log", np.log),
    "observed/expected": (sh.RiskAdjustedHomogeneityTest, "log", np.log),
    "odds ratio": (sh.OddsRatioHomogeneityTest, "odds-ratio", special.logit),
    "risk ratio": (sh.OddsRatioHomogeneityTest, "risk-ratio", np.log),
    "risk difference": (sh.OddsRatioHomogeneityTest, "diff", lambda p: p),
    "rate ratio": (sh.RateRatioHomogeneityTest, "log", np.log),
}
TRANSFORMS = {
    sh.HomogeneityTest: combine_effects.OF_PROPORTIONS,
    sh.RateHomogeneityTest: combine_effects.OF_RATES,
    sh.RiskAdjustedHomogeneityTest: combine_effects.OF_RISK_ADJUSTED,
    sh.OddsRatioHomogeneityTest: combine_effects.OF_TWO_PROPORTIONS,
    sh.RateRatioHomogeneityTest: combine_effects.OF_TWO_RATES,
}
TWO_ARMS = sh.OddsRatioHomogeneityTest, sh.RateRatioHomogeneityTest
POISSON = sh.RateHomogeneityTest, sh.RateRatioHomogeneityTest
DESIGNS = [
    (name, *design)
    for name, (model, _, _) in EFFECTS.items()
    for design in itertools.product(
        (0, 0.5),
        (5, 15, 48),
        (1, 3, 10, 30, 100),
        (0.5, 0.2) if model in TWO_ARMS else (1,),
    )
]


def draw(model, props, baseline, rng):
    """Return the arguments of a model, for studies with these true values."""

    def arm(nobs, p):
        count = rng.poisson(nobs * p) if model in POISSON else rng.binomial(nobs, p)
        return count, nobs

    treated, control = rng.choice(SIZES, len(props)).T
    if model is sh.RiskAdjustedHomogeneityTest:
        return *arm(control, props), control * baseline
    if model not in TWO_ARMS:
        return arm(control, props)
    while True:
        columns = *arm(treated, props), *arm(control, baseline)
        if np.count_nonzero(columns[0] + columns[2]) > 1:
            return columns


def pool(model, transform, columns):
    """Return the pooled effect, its standard error and its predicted bias."""
    transforms = TRANSFORMS[model]
    with warnings.catch_warnings(action="ignore", category=sh.HomogeneityWarning):
        # This skips the test of homogeneity, which would take most of the time.
        dataset = model(*columns)._dataset
        pooled = combine_effects.combine(dataset, transforms, transform, 0.5, {})
    predicted = combine_effects.likely_bias(dataset, transforms[transform], pooled.tau2)
    return pooled.mean_effect_re, pooled.sd_eff_w_re, predicted


def simulate(name, tau, k, events, ratio=1, *, size):
    model, transform, scale = EFFECTS[name]
    rng = np.random.default_rng(0)
    baseline = events / np.median(SIZES[:, 1])
    centre = special.logit(baseline) + np.log(ratio)
    normal_scores = special.ndtri((np.arange(10_000) + 0.5) / 10_000)
    truth = scale(special.expit(centre + tau * normal_scores)).mean()
    if model in (*TWO_ARMS, sh.RiskAdjustedHomogeneityTest):
        truth -= scale(baseline)
    true_props = special.expit(rng.normal(centre, tau, (size, k)))
    fits = [pool(model, transform, draw(model, p, baseline, rng)) for p in true_props]
    effect, se, predicted = np.transpose(fits)
    return {
        "bias": np.mean(effect - truth) / se.mean(),
        "predicted": predicted.mean(),
        "covered": np.mean(np.abs(effect - truth) < special.ndtri(0.975) * se),
        "warned": np.mean(predicted > combine_effects.MOST_BIAS),
    }


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--size", type=int, default=200, help="data sets per design")
    size = parser.parse_args(arguments).size
    names = ["effect", "tau", "k", "events", "ratio"]
    index = pd.MultiIndex.from_tuples(DESIGNS, names=names)
    table = pd.DataFrame([simulate(*design, size=size) for design in DESIGNS], index)
    print(table.round(2).to_string())
    mostly = np.where(table["warned"] > 0.5, "mostly warned", "mostly not warned")
    verdict = table.assign(bias=table["bias"].abs()).groupby(["effect", mostly])
    summary = verdict[["bias", "covered"]].agg(["size", "min", "median", "max"])
    print(summary.round(2).to_string())


if __name__ == "__main__":
    main()
