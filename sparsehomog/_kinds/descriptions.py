"""What a summary says about each kind of data, in that kind's own words."""

from typing import NamedTuple

from sparsehomog._followup.sample import Sample
from sparsehomog._report.formats import amount, span, whole
from sparsehomog._support.labels import both_ends, one_line

# What is left of a difference of sums, relative to them, is rounding below this.
_NOISE = 1e-11


class Description(NamedTuple):
    """The lines that differ by kind. `heads` name the columns of the family's data."""

    title: str
    hypotheses: list[str]
    data: list[tuple[str, str]]
    heads: list[str]
    estimates: tuple[tuple[str, str], ...] = ()
    notes: tuple[str, ...] = ()


def _one_arm(sample: Sample, sizes: str, each: str) -> list[tuple[str, str]]:
    size = sample.family.size
    return [
        ("Events:", whole(sample.total)),
        (f"{sizes}:", amount(size.sum())),
        ("Zero-event studies:", whole((sample.count == 0).sum())),
        (f"{each}:", span(size.min(), size.max())),
    ]


def _one_rate(sample: Sample) -> list[str]:
    k = len(sample.count)
    return [f"H0: all {k:,} studies share one event rate. H1: some rates differ."]


def proportions(sample: Sample, tau2: float, icc: float) -> Description:
    """Describe events among subjects, with Park's measures of their heterogeneity."""
    # By chance alone, icc is of the order of one over a study's size.
    if abs(icc) * sample.family.size.mean() < _NOISE:
        tau2 = icc = 0.0
    scale = "tau2 is the variance of the true proportions, not of their logits."
    negative = " It is negative: the studies vary less than chance would make them."
    return Description(
        "Test of homogeneity of proportions",
        _one_rate(sample),
        _one_arm(sample, "Subjects", "Sizes"),
        ["Events", "Subjects"],
        (("tau2:", f"{tau2:.4g}"), ("icc:", f"{icc:.4g}")),
        (scale + negative * (tau2 < 0),),
    )


def rates(sample: Sample) -> Description:
    """Describe events in an exposure."""
    return Description(
        "Test of homogeneity of rates",
        [*_one_rate(sample), "Rates are events per unit of exposure."],
        _one_arm(sample, "Exposure", "Exposures"),
        ["Events", "Exposure"],
    )


def odds_ratios(sample: Sample) -> Description:
    """Describe two-arm studies."""
    assert sample.arms is not None
    k, data = len(sample.count), sample.family.columns(sample.count)
    count1, nobs1, count2, nobs2 = (whole(values.sum()) for values in data.values())
    lines = [
        f"H0: all {k:,} studies share one odds ratio. H1: some odds ratios differ.",
        "Odds ratio: the odds of an event in arm 1 over those in arm 2.",
    ]
    for number, name in enumerate(sample.arms, 1):
        if name != f"arm {number}":
            lines.append(f"Arm {number}: {both_ends(one_line(name))}")
    rows = [
        ("Informative studies:", whole(sample.family.informative.sum())),
        ("Events, arm 1:", f"{count1} of {nobs1}"),
        ("Events, arm 2:", f"{count2} of {nobs2}"),
    ]
    heads = ["Arm 1", "of", "Arm 2", "of"]
    return Description("Test of homogeneity of odds ratios", lines, rows, heads)
