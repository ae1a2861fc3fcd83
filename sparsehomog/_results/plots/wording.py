"""The words and numbers that plots print."""

import math
from typing import Any

from sparsehomog._families.family import Family
from sparsehomog._inference.options import Options
from sparsehomog._input.options import check_positive
from sparsehomog._results import formats
from sparsehomog._results.sample import Sample

# By the name of the column that holds the sizes: its head, and what it counts.
_SIZES = {
    "nobs": ("Subjects", "subjects"),
    "exposure": ("Exposure", "units of exposure"),
}
_MOST_DECIMALS = 7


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


def level(alpha: float) -> str:
    """Return a confidence level, as "95%"."""
    return f"{100 * (1 - alpha):.10g}%"


def decimals(value: float, low: float, high: float) -> int:
    """Return the decimals that give a value two digits, and tell its limits apart."""
    needs = [(value, 1), ((high - low) / 2, 0)]
    places = [more - math.floor(math.log10(x)) for x, more in needs if 0 < x < math.inf]
    return max([*places, int(value < 100)])


def number(value: float, places: int) -> str:
    """Return a number to fixed decimals, or more if it would then read as 0."""
    if value == math.inf:
        return "\N{INFINITY}"
    if not value:
        return "0"
    if value < 10**-places:
        places = max(places, -math.floor(math.log10(float(f"{value:.0e}"))))
    if value >= 1e9 or (places > _MOST_DECIMALS and value < 1e-4):
        return f"{value:.3g}"
    return f"{value:,.{0 if value >= 1000 and places <= 2 else places}f}"


def interval(value: float | None, low: float, high: float, places: int) -> str:
    """Return "estimate [low, high]", or the interval alone."""
    limits = f"[{number(low, places)}, {number(high, places)}]"
    return limits if value is None else f"{number(value, places)} {limits}"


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
    shown = interval(tau2, *limits, max(decimals(tau2, *limits), 2))
    return (
        f"Heterogeneity: \N{GREEK SMALL LETTER TAU}\N{SUPERSCRIPT TWO} = {shown} on "
        f"the {family.words.theta} scale; I\N{SUPERSCRIPT TWO} = {i2:.0%}."
    )
