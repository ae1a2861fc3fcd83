"""The summary of a test. It is handed what it shows."""

from typing import TYPE_CHECKING, NamedTuple

import pandas as pd

from sparsehomog._input.validate import Studies
from sparsehomog._pvalues.asymptotic import DOUBTFUL, INFLATED
from sparsehomog._pvalues.options import Options
from sparsehomog._pvalues.pvalues import (
    TABLE_UNDERFLOWED,
    UNDERFLOWED,
    PValue,
    Significance,
)
from sparsehomog._report import formats
from sparsehomog._report.formats import Listing, build
from sparsehomog._support.messages import short_labels
from sparsehomog._support.types import Wording

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary

_MATERIAL_RATIO = 2
_USUAL_LEVEL = 0.05
_TOO_COSTLY = (
    "The conditional p-value would take over a second, so it is not shown. Get it "
    'with fit(pvalue_method="auto").'
)
_COMBINED = (
    "The statistic is the least of several p-values, with no allowance for picking "
    "it. Do not report it as a p-value."
)
_MANY_FROM = 3
_MANY = (
    "{:,} studies differ from the rest, even after adjustment. If all differ somewhat, "
    "random_effects().posthoc() finds those that are unusual even so."
)
_LOG_PROBABILITY = (
    "The attribute statistic is the table's probability given its margins, and is not "
    "a p-value."
)
_UNDERFLOWED = " It is too small for a float here, so use the logarithm above."
_SADDLEPOINT = "The p-values against the rest are saddlepoint approximations."


class Description(NamedTuple):
    """The lines that differ by kind. `heads` name the columns of the data."""

    hypotheses: list[str]
    data: list[tuple[str, str]]
    heads: list[str]
    estimates: tuple[tuple[str, str], ...] = ()
    notes: tuple[str, ...] = ()


class Overview(NamedTuple):
    """The figures that a summary shows beside the test.

    `statistic` is the test's, or -log10 of it if it is a probability. `furthest` has a
    row for each study to name: its `study`, `expected` count, `pvalue` and `adjusted`,
    and whether those are each a `bound`.
    `flagged` counts all studies with an adjusted p-value of 0.05 or less.
    `effect` is the p-value of no effect, and its route, if the kind has one.
    """

    pooled: float
    interval: tuple[float, float]
    alpha: float
    exact_interval: bool
    statistic: float
    furthest: pd.DataFrame
    flagged: int
    saddlepoint: bool
    effect: tuple[float, str] | None


def _test_rows(
    test: Significance, statistic: float, options: Options, check: PValue | None
) -> list[tuple[str, str]]:
    df = "" if test.df is None else f"({test.df:.6g})"
    name = "-log10(probability):" if options.method.is_probability else "Statistic:"
    rows = [
        ("Min-p statistic:", f"{statistic:.4g}")
        if options.method.parts
        else (name, formats.statistic(statistic)),
        ("Distribution:", f"{test.distribution}{df}"),
        formats.pvalue_row(test.pvalue, test.pvalue_method),
    ]
    if check:
        rows.append(formats.pvalue_row(check.pvalue, check.pvalue_method))
    return rows + formats.accuracy_rows(test.pvalue_bounds, test.pvalue_se)


def _differs(asymptotic: float, check: PValue) -> bool:
    """Tell whether two p-values differ by more than the second one's uncertainty."""
    error = 3 * (check.se or 0)
    low, high = check.bounds or (check.pvalue - error, check.pvalue + error)
    return (
        asymptotic * _MATERIAL_RATIO < low
        or asymptotic > high * _MATERIAL_RATIO
        or asymptotic <= _USUAL_LEVEL < low
        or high <= _USUAL_LEVEL < asymptotic
    )


def _test_notes(test: Significance, check: PValue | None) -> list[str]:
    # The rows show an underflow as a bound, and the table's probability as its log.
    shown = (UNDERFLOWED, TABLE_UNDERFLOWED)
    notes = [note for note in test.notes if note not in shown]
    if check is None:
        return notes + [_TOO_COSTLY] * (test.pvalue_method == "asymptotic")
    if _differs(test.pvalue, check):
        outdone = [DOUBTFUL] + [INFLATED] * (test.pvalue < check.pvalue)
        notes = [note for note in notes if note not in outdone]
        notes.append(
            "The asymptotic and conditional p-values differ materially. Report the "
            'conditional one, which is valid at any size: fit(pvalue_method="auto").'
        )
    return [*notes, *check.notes]


def effect_listing(words: Wording, pvalue: float, route: str, of: str) -> Listing:
    """Return the row for the test of no effect."""
    null = f"The {of} {words.parameter} is {words.no_effect:g}"
    # An approximation is named.
    shown = formats.pvalue(pvalue, route) + " (saddlepoint)" * (route == "saddlepoint")
    heads = ["Test", "Null hypothesis", "P-value"]
    return Listing([heads, ["Overall effect", null, shown]], 2)


def _two_questions(
    words: Wording, test: Significance | PValue, pvalue: float, route: str
) -> Listing:
    """Set the test of an effect beside that of homogeneity, to tell them apart."""
    listing = effect_listing(words, pvalue, route, "common")
    null = f"The studies share one {words.parameter}"
    same = formats.pvalue(test.pvalue, test.pvalue_method)
    listing.rows.insert(1, ["Homogeneity", null, same])
    return listing


def _furthest(studies: Studies, furthest: pd.DataFrame, heads: list[str]) -> Listing:
    """List the studies with the smallest p-values against the rest."""
    rows = [["Against the rest", *heads, "P-value", "Adjusted"]]
    labels = short_labels(studies.labels, furthest["study"])
    for label, row in zip(labels, furthest.itertuples(), strict=True):
        data = [
            formats.amount(values[row.study]) for values in studies.columns.values()
        ]
        route = "bound" if row.bound else ""
        tails = [formats.pvalue(p, route) for p in (row.pvalue, row.adjusted)]
        rows.append([label, *data, formats.amount(row.expected, 3), *tails])
    return Listing(rows)


def summarize(
    studies: Studies,
    words: Wording,
    description: Description,
    overview: Overview,
    options: Options,
    test: Significance,
    check: PValue | None,
) -> "Summary":
    """Return the summary. `check` is a conditional p-value beside an asymptotic one."""
    method = options.method
    corrected = method.uses_a1 and options.variance != "published"
    data = [
        ("Studies:", formats.whole(len(studies.labels))),
        *description.data,
        (f"Pooled {words.parameter}:", formats.amount(overview.pooled)),
        (
            f"{formats.level(overview.alpha)} interval:",
            formats.interval(*overview.interval),
        ),
    ]
    interval = (
        "exact interval"
        if overview.exact_interval
        else "interval, a normal approximation,"
    )
    notes = [
        *_test_notes(test, check),
        *[_COMBINED] * bool(method.parts),
        *[_LOG_PROBABILITY + _UNDERFLOWED * (TABLE_UNDERFLOWED in test.notes)]
        * method.is_probability,
        *[_SADDLEPOINT] * overview.saddlepoint,
        f"The pooled {words.parameter} and its {interval} assume a common value. If "
        "the studies differ, use random_effects().",
        *[_MANY.format(overview.flagged)] * (overview.flagged >= _MANY_FROM),
        *description.notes,
    ]
    listings = []
    if overview.effect:
        listings.append(_two_questions(words, check or test, *overview.effect))
    if len(overview.furthest):
        listings.append(
            _furthest(studies, overview.furthest, [*description.heads, words.expected])
        )
    return build(
        f"Test of homogeneity of {words.parameter}s",
        [
            *description.hypotheses,
            f"Method: {method.name} ({method.title}{', corrected' * corrected})",
        ],
        data,
        [*_test_rows(test, overview.statistic, options, check), *description.estimates],
        listings,
        notes,
    )
