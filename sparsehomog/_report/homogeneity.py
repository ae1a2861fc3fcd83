"""The summary of a test. It is handed what it shows."""

from itertools import zip_longest

import numpy as np

from sparsehomog._families.conditional.marginals import uses_saddlepoint
from sparsehomog._families.conditional.null import Observed
from sparsehomog._families.conditional.two_sided import SMALLEST
from sparsehomog._families.confidence import _NORMAL_FROM
from sparsehomog._followup.posthoc import tails_against_rest
from sparsehomog._followup.sample import Sample
from sparsehomog._kinds.descriptions import Description
from sparsehomog._pvalues.asymptotic import DOUBTFUL, INFLATED
from sparsehomog._pvalues.multiplicity import adjust
from sparsehomog._pvalues.options import Options
from sparsehomog._pvalues.pvalues import (
    TABLE_UNDERFLOWED,
    UNDERFLOW,
    UNDERFLOWED,
    PValue,
)
from sparsehomog._pvalues.verdict import Significance
from sparsehomog._report import formats
from sparsehomog._report.markup import LiteralSummary, LiteralTable
from sparsehomog._statistics import terms
from sparsehomog._statistics.batches import Counts
from sparsehomog._support.labels import short_labels

_MATERIAL_RATIO = 2
_USUAL_LEVEL = 0.05
_STUDIES_SHOWN = 3
_TOO_COSTLY = (
    "The conditional p-value would take over a second, so it is not shown. Get it "
    'with fit(pvalue_method="auto").'
)
_COMBINED = (
    "The statistic is the least of several p-values, with no allowance for picking "
    "it. Do not report it as a p-value."
)
_SURPRISAL = "The statistic is -log10 of the table's probability, given its margins."
_SADDLEPOINT = "The p-values against the rest are saddlepoint approximations."


def _data_rows(sample: Sample, description: Description) -> list[tuple[str, str]]:
    low, high = sample.family.pooled_interval(sample.total, _USUAL_LEVEL)
    return [
        ("Studies:", formats.whole(len(sample.count))),
        *description.data,
        (f"Pooled {sample.family.words.parameter}:", formats.amount(sample.pooled)),
        ("95% interval:", formats.interval(low, high)),
    ]


def _surprisal(probability: float, table: Observed) -> float:
    """Return -log10 of the table's probability: from its terms, if that underflows."""
    if not probability < UNDERFLOW:
        return float(-np.log10(probability))
    null = table.null
    total = Counts(null, table.count[None]).sum(null.bind(terms.surprisal)).item()
    return float((total + np.log(null.total_probability)) / np.log(10))


def _statistic_row(value: float, options: Options, table: Observed) -> tuple[str, str]:
    if options.method.parts:
        return "Min-p statistic:", f"{value:.4g}"
    if options.method.term is terms.surprisal:
        # The probability itself would be read as a p-value.
        value = _surprisal(value, table)
    return "Statistic:", formats.statistic(value)


def _test_rows(
    test: Significance, options: Options, check: PValue | None, table: Observed
) -> list[tuple[str, str]]:
    df = "" if test.df is None else f"({test.df:.6g})"
    rows = [
        _statistic_row(test.statistic, options, table),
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


def _pooled_note(sample: Sample) -> str:
    null = sample.table.null
    tabulated = null.k and null.total and not null.family.urn
    normal = tabulated and null.laws.variance.sum() >= _NORMAL_FROM
    return (
        f"The pooled {sample.family.words.parameter} and its "
        f"{'interval, a normal approximation,' if normal else 'exact interval'} assume "
        "a common value. If the studies differ, use random_effects()."
    )


def _furthest_studies(sample: Sample, heads: list[str]) -> LiteralTable:
    """Tabulate the studies with the smallest p-values against the rest."""
    family = sample.family
    tested = np.flatnonzero(family.informative)
    found = tails_against_rest(family, sample.count)
    pvalues = found.pvalue[tested]
    adjusted = adjust(pvalues, "holm")
    # Among equal p-values, such as 1, a study with events says more than one without.
    residual = np.abs(sample.count - sample.expected)[tested]
    top = np.lexsort((-residual, found.log[tested]))[:_STUDIES_SHOWN]
    data = family.columns(sample.count).values()
    rows = [["Against the rest", *heads, "Expected", "P-value", "Adjusted"]]
    for j, label in zip(top, short_labels(sample.labels, tested[top]), strict=True):
        counts = [formats.amount(values[tested[j]]) for values in data]
        expected = formats.amount(sample.expected[tested[j]], 3)
        route = "bound" if pvalues[j] <= SMALLEST else ""
        tails = [formats.pvalue(p, route) for p in (pvalues[j], adjusted[j])]
        rows.append([label, *counts, expected, *tails])
    return LiteralTable(rows, "l" + "r" * (len(rows[0]) - 1), header=True)


def summarize(
    sample: Sample,
    description: Description,
    options: Options,
    test: Significance,
    check: PValue | None,
) -> LiteralSummary:
    """Return the summary. `check` is a conditional p-value beside an asymptotic one."""
    corrected = options.method.uses_a1 and options.variance != "published"
    method = f"{options.name} ({options.method.title}{', corrected' * corrected})"
    heading = [[line] for line in (*description.hypotheses, f"Method: {method}")]
    sides = zip_longest(
        _data_rows(sample, description),
        [*_test_rows(test, options, check, sample.table), *description.estimates],
        fillvalue=("", ""),
    )
    summary = LiteralSummary()
    summary.tables = [
        LiteralTable(heading, "l", title=description.title),
        LiteralTable([[*left, *right] for left, right in sides], "lrlr"),
    ]
    if not sample.table.null.certain:
        summary.tables.append(_furthest_studies(sample, description.heads))
    notes = [
        *_test_notes(test, check),
        *[_COMBINED] * bool(options.method.parts),
        *[_SURPRISAL] * (options.method.term is terms.surprisal),
        *[_SADDLEPOINT] * uses_saddlepoint(sample.table.null),
        _pooled_note(sample),
        *description.notes,
    ]
    summary.add_extra_txt(formats.numbered(notes))
    return summary
