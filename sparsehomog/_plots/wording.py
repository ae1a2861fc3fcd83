"""The words that plots print."""

import math
from typing import Any

from sparsehomog._report import formats
from sparsehomog._report.formats import bracketed, decimals
from sparsehomog._support.checks import check_positive
from sparsehomog._support.words import Words

_TAU2 = "\N{GREEK SMALL LETTER TAU}\N{SUPERSCRIPT TWO}"


def check_scale(scale: Any, words: Words) -> float:
    """Return the factor on the estimates. A ratio takes none."""
    scale = check_positive(scale, "scale")
    if words.unit is None and scale != 1:
        raise ValueError(
            f"scale gives proportions or rates per 100 or per 1,000, but the "
            f"{words.parameter} has no unit. Leave scale out."
        )
    return scale


def quantity(words: Words, scale: float, short: bool = False) -> str:
    """Return the name of what is plotted, as "Rate" or "Events per 100 subjects"."""
    if scale == 1:
        return words.parameter.capitalize()
    per = f"{scale:,.12g}"
    return f"Per {per}" if short else f"Events per {per} {words.unit}"


def p_equals(pvalue: float, route: str) -> str:
    """Return "p = 0.0133", or "p < 1e-280" for a bound."""
    shown = formats.pvalue(pvalue, route)
    found = f"p < {shown[1:]}" if shown.startswith("<") else f"p = {shown}"
    return "no p-value" if math.isnan(pvalue) else found


def test_line(title: str, pvalue: float, route: str) -> str:
    """Return the line that reports a test, with the source of its p-value."""
    return f"Homogeneity: {p_equals(pvalue, route)} ({title}; {formats.ROUTES[route]})."


def effect_line(words: Words, pvalue: float, route: str, of: str = "common") -> str:
    """Return the line that reports the test of no effect."""
    null = f"a {of} {words.parameter} of {words.no_effect:g}"
    found = p_equals(pvalue, route)
    return f"Overall effect: {found} (against {null}; {formats.ROUTES[route]})."


def spread_line(
    words: Words, tau2: float, limits: tuple[float, float], i2: float
) -> str:
    """Return the line that reports the heterogeneity of a random-effects fit."""
    shown = bracketed(tau2, *limits, max(decimals(tau2, *limits), 2))
    return (
        f"Heterogeneity: {_TAU2} = {shown} on the {words.theta} scale; "
        f"I\N{SUPERSCRIPT TWO} = {i2:.0%}."
    )


def subgroup_lines(
    statistic: float, df: tuple[int, int], pvalue: float, tau2: float
) -> list[str]:
    """Return the lines that report the test between subgroups, and the model."""
    return [
        f"Between subgroups: F({df[0]}, {df[1]}) = {statistic:.3g}, "
        f"{p_equals(pvalue, '')}. Within subgroups: {_TAU2} = {tau2:.2g}.",
        "Diamonds are median studies, under random effects.",
    ]
