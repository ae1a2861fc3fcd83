"""The words and numbers that plots print."""

import math
from typing import Any

from sparsehomog._families.family import Family
from sparsehomog._followup.sample import Sample
from sparsehomog._pvalues.options import Options
from sparsehomog._report import formats
from sparsehomog._report.formats import (
    bracketed,
    decimals,
)
from sparsehomog._support.checks import check_positive

# By the name of the column that holds the sizes: its head, and what it counts.
_SIZES = {
    "nobs": ("Subjects", "subjects"),
    "exposure": ("Exposure", "units of exposure"),
}


def _size_words(sample: Sample) -> tuple[str, str]:
    _, name, *_ = sample.family.columns(sample.count)
    return _SIZES[name.rstrip("12")]


def size_head(sample: Sample) -> str:
    """Return "Subjects" or "Exposure"."""
    return _size_words(sample)[0]


def check_scale(scale: Any, family: Family) -> float:
    """Return the factor on the estimates. A ratio takes none."""
    scale = check_positive(scale, "scale")
    if family.log_axis and scale != 1:
        raise ValueError(
            f"scale gives proportions or rates per 100 or per 1,000, but the "
            f"{family.words.parameter} has no unit. Leave scale out."
        )
    return scale


def quantity(sample: Sample, scale: float, short: bool = False) -> str:
    """Return the name of what is plotted, as "Rate" or "Events per 100 subjects"."""
    if scale == 1:
        return sample.family.words.parameter.capitalize()
    per = f"{scale:,.12g}"
    return f"Per {per}" if short else f"Events per {per} {_size_words(sample)[1]}"


def test_line(options: Options, pvalue: float, route: str) -> str:
    """Return the line that reports a test, with the source of its p-value."""
    shown = formats.pvalue(pvalue, route)
    found = f"p < {shown[1:]}" if shown.startswith("<") else f"p = {shown}"
    found = "no p-value" if math.isnan(pvalue) else found
    return f"Homogeneity: {found} ({options.method.title}; {formats.ROUTES[route]})."


def spread_line(
    family: Family, tau2: float, limits: tuple[float, float], i2: float
) -> str:
    """Return the line that reports the heterogeneity of a random-effects fit."""
    shown = bracketed(tau2, *limits, max(decimals(tau2, *limits), 2))
    return (
        f"Heterogeneity: \N{GREEK SMALL LETTER TAU}\N{SUPERSCRIPT TWO} = {shown} on "
        f"the {family.words.theta} scale; I\N{SUPERSCRIPT TWO} = {i2:.0%}."
    )
