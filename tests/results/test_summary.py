"""The summary, in every format."""

import csv
import html
import io
import re

import numpy as np
import oracle
import pytest
from statsmodels.iolib.summary import Summary

from sparsehomog import test_homogeneity
from sparsehomog._inference import conditional, exact


def words(res):
    return " ".join(res.summary().as_text().split())


def test_contents(arm):
    res = test_homogeneity(*arm("deaths", "treated"))
    assert isinstance(res.summary(), Summary)
    for part in [
        "H0: all 48 studies share one event rate",
        "Studies: 48",
        "Events: 39",
        "Subjects: 16,856",
        "Zero-event studies: 27",
        "Sizes: 25 to 2,635",
        "Pooled proportion: 0.002314",
        "P-value (asymptotic): 0.00315",
        "P-value (exact): 0.0133",
        "differ materially",
    ]:
        assert part in words(res)
    assert res._repr_html_() == res.summary().as_html()


def test_agreeing_pvalues_get_no_note(arm):
    assert "materially" not in words(test_homogeneity(*arm("deaths", "control")))


def test_small_pvalues_never_print_as_zero():
    assert re.search(
        r"asymptotic\): \d\.\d\de-\d\d", words(test_homogeneity([9, 0, 0], 90))
    )
    assert "(asymptotic): <1e-300" in words(test_homogeneity([800, 0, 0], 900))


@pytest.mark.parametrize("method", oracle.ALL)
def test_fits_one_screen(method):
    rng = np.random.default_rng(0)
    n = np.append(np.full(100_000, 5), [0] * 50 + [1] * 50)
    labels = [
        f"a study with a very long name, number {i} of many" for i in range(len(n))
    ]
    x = rng.binomial(n, 0.0002)
    res = test_homogeneity(
        x, n, method, labels=labels, min_nobs=2, n_resamples=99, rng=0
    )
    lines = res.summary().as_text().splitlines()
    assert len(lines) <= 40
    assert max(map(len, lines)) <= 80


def test_conditional_pvalue_is_lazy_computed_once_and_repeatable(arm, monkeypatch):
    calls, real = [], conditional.conditional_tests
    monkeypatch.setattr(
        conditional, "conditional_tests", lambda *a: calls.append(1) or real(*a)
    )
    res = test_homogeneity(*arm("deaths", "treated"), "new1")
    repr(res)
    assert not calls
    assert words(res) == words(res)
    assert len(calls) == 1
    assert "P-value (Monte Carlo):" in words(res)
    assert words(res) == words(test_homogeneity(*arm("deaths", "treated"), "new1"))


def test_costly_conditional_pvalue_is_left_out(monkeypatch):
    monkeypatch.setattr(
        exact.grid.Grid, "bracket", lambda *_: pytest.fail("too costly")
    )
    rng = np.random.default_rng(0)
    n = rng.integers(100, 900, 20_000)
    assert "is not shown" in words(test_homogeneity(rng.binomial(n, 0.1), n))


LABELS = {
    "<b>x</b>": r"\textless{}b\textgreater{}x\textless{}/b\textgreater{}",
    "50% & a_b": r"50\% \& a\_b",
    "$x^$": r"\$x\textasciicircum{}\$",
    "=1+1": "=1+1",
    r"[1]\input{x}": r"{[}1{]}\textbackslash{}input\{x\}",
    '@a,"=b"': '@a,"=b"',
    "-2+3": "-2+3",
}


@pytest.mark.parametrize("label", LABELS)
def test_labels_stay_text(label):
    # Once in the table of shares, and once in the note on what was left out.
    res = test_homogeneity(
        [9, 0, 1, 0], [50, 60, 70, 0], labels=[label, "b", "c", label]
    )
    summary = res.summary()
    assert summary.as_text().count(label) == 2
    assert summary.as_latex().count(LABELS[label]) == 2
    assert summary.as_html().count(html.escape(label)) == 2
    assert html.escape(label) in summary.tables[2]._repr_html_()
    assert "<b>" not in summary.as_html()
    cells = [cell for row in csv.reader(io.StringIO(summary.as_csv())) for cell in row]
    assert sum(label in cell for cell in cells) == 2
    for cell in cells:
        if cell.startswith(tuple("=+-@")):
            assert np.isfinite(float(cell))


def test_line_breaks_in_a_label_cannot_start_a_row():
    res = test_homogeneity([9, 0, 1], 50, labels=["a\r\n=1+1", "b", "c"])
    assert '"a =1+1"' in res.summary().as_csv()
