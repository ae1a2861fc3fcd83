"""What the summary of a result says."""

from __future__ import annotations

import math
from itertools import zip_longest
from typing import TYPE_CHECKING

from sparsehomog._inference.conditional import Conditional
from sparsehomog._input.messages import label_text
from sparsehomog._results import frames
from sparsehomog._results.markup import LiteralSummary, LiteralTable

if TYPE_CHECKING:
    from sparsehomog._results.result import TestResult

_HOW = {"asymptotic": "asymptotic", "exact": "exact", "montecarlo": "Monte Carlo"}
_MATERIAL_RATIO = 2
_USUAL_LEVEL = 0.05
_TOO_COSTLY = (
    "The conditional p-value would take over a second, so it is not shown. Get it "
    'with fit(pvalue_method="auto").'
)
_NEGATIVE_TAU2 = "tau2 is negative: the studies vary less than chance would make them."


def _pvalue(value: float) -> str:
    return "<1e-300" if value < 1e-300 else f"{value:#.3g}"


def _count(value: int) -> str:
    return f"{value:,}" if value < 10**9 else f"{value:.3g}"


def _data_rows(res: TestResult) -> list[tuple[str, str]]:
    count, nobs = res._studies.count, res._studies.nobs
    low, high = _count(nobs.min()), _count(nobs.max())
    return [
        ("Studies:", _count(res.k)),
        ("Events:", _count(count.sum())),
        ("Trials:", _count(nobs.sum())),
        ("Zero-event studies:", _count((count == 0).sum())),
        ("Sizes:", low if low == high else f"{low} to {high}"),
        ("Pooled proportion:", f"{res.prop_pooled:.4g}"),
    ]


def _test_rows(res: TestResult, check: Conditional | None) -> list[tuple[str, str]]:
    law = res.distribution + ("" if res.df is None else f"({res.df:.6g})")
    underflowed = not res._options.method.law and res.statistic == 0
    rows = [
        ("Statistic:", _pvalue(0) if underflowed else f"{res.statistic:.4g}"),
        ("Distribution:", law),
        (f"P-value ({_HOW[res.pvalue_method]}):", _pvalue(res.pvalue)),
    ]
    if check:
        rows.append((f"P-value ({_HOW[check.pvalue_method]}):", _pvalue(check.pvalue)))
    if res.pvalue_bounds:
        rows.append(("Lower bound:", _pvalue(res.pvalue_bounds[0])))
    if res.pvalue_se is not None:
        rows.append(("Standard error:", f"{res.pvalue_se:.2g}"))
    return [*rows, ("tau2:", f"{res.tau2:.4g}"), ("icc:", f"{res.icc:.4g}")]


def _differs(asymptotic: float, check: Conditional) -> bool:
    """Tell whether two p-values differ by more than the second one's uncertainty."""
    error = 3 * (check.se or 0)
    low, high = check.bounds or (check.pvalue - error, check.pvalue + error)
    return (
        asymptotic * _MATERIAL_RATIO < low
        or asymptotic > high * _MATERIAL_RATIO
        or asymptotic <= _USUAL_LEVEL < low
        or high <= _USUAL_LEVEL < asymptotic
    )


def _notes(res: TestResult, check: Conditional | None) -> list[str]:
    notes = list(res.notes)
    if check:
        if _differs(res.pvalue, check):
            notes.append(
                f"The asymptotic and {_HOW[check.pvalue_method]} conditional p-values "
                "differ materially. Report the conditional one, which is valid at any "
                'size: fit(pvalue_method="auto").'
            )
        notes += check.notes
    elif res.pvalue_method == "asymptotic":
        notes.append(_TOO_COSTLY)
    if res.tau2 < 0:
        notes.append(_NEGATIVE_TAU2)
    return notes


def _shares_table(res: TestResult) -> LiteralTable:
    studies = res._studies
    expected = frames.expected_counts(studies)
    rows = [["Largest shares of T", "Events", "Trials", "Expected", "Share"]]
    for i, share in zip(*frames.largest_shares(studies, 3), strict=True):
        numbers = [_count(studies.count[i]), _count(studies.nobs[i])]
        numbers += [
            f"{expected[i]:.3g}" if expected[i] < 100 else _count(round(expected[i]))
        ]
        numbers += [f"{share:.3g}"]
        rows.append([label_text(studies.labels[i]), *numbers])
    rows[0][0] += f" = {res.distance:.3g}"
    return LiteralTable(rows, "lrrrr", header=True)


def summarize(res: TestResult) -> LiteralSummary:
    """Return the summary of a result."""
    options = res._options
    check = res._cross_check if res.pvalue_method == "asymptotic" else None
    corrected = options.method.uses_a1 and options.variance != "published"
    method = f"{res.method} ({options.method.title}{', corrected' * corrected})"
    hypotheses = [
        [f"H0: all {res.k:,} studies share one event rate. H1: some rates differ."],
        [f"Method: {method}"],
    ]
    sides = zip_longest(_data_rows(res), _test_rows(res, check), fillvalue=("", ""))
    summary = LiteralSummary()
    summary.tables = [
        LiteralTable(hypotheses, "l", title="Test of homogeneity of proportions"),
        LiteralTable([[*data, *test] for data, test in sides], "lrlr"),
    ]
    if math.isfinite(res.icc):
        summary.tables.append(_shares_table(res))
    if notes := _notes(res, check):
        summary.add_extra_txt([f"[{i}] {note}" for i, note in enumerate(notes, 1)])
    return summary
