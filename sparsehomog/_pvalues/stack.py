"""Test many tables at once: the columns of a table with a row per test."""

from typing import TypeAlias

import numpy as np

from sparsehomog._pvalues import pvalues
from sparsehomog._pvalues.asymptotic import asymptotic_test, caveats, heterogeneity
from sparsehomog._pvalues.conditional import conditional_tests
from sparsehomog._pvalues.grouping import by_margins
from sparsehomog._pvalues.montecarlo.sampler import BATCH_CELLS
from sparsehomog._pvalues.options import NotApplicableError, Options
from sparsehomog._pvalues.screen import screen
from sparsehomog._statistics.tables import Dense, LeaveOneOut, Tables
from sparsehomog._support.progress import Advance, progress_bar
from sparsehomog._support.types import Array, PerTable, Seed

Columns: TypeAlias = dict[str, Array]


def blank_columns(rows: int) -> Columns:
    """Return the columns for tables that are not tested yet."""
    numbers = ("statistic", "pvalue", "prop_pooled", "tau2")
    columns = {key: np.full(rows, np.nan) for key in numbers}
    return columns | {"note": np.full(rows, "", dtype=object)}


def fill(columns: Columns, rows: Array, part: Columns) -> None:
    """Write `part` into some rows of `columns`."""
    for key, values in part.items():
        columns[key][rows] = values


def add_note(notes: Array, where: Array, note: str | Array) -> None:
    """Append a sentence to some of the notes."""
    before = notes[where]
    notes[where] = np.where(before == "", before, before + " ") + note


def _asymptotic_columns(t: Tables, options: Options, smallest: PerTable) -> Columns:
    test = asymptotic_test(t, options)
    notes = np.full(len(test.pvalue), "", dtype=object)
    for note, applies in caveats(t, options, test, smallest).items():
        add_note(notes, np.broadcast_to(applies, notes.shape), note)
    tau2 = heterogeneity(t, smallest)[1]
    statistic, pvalue = np.array([test.statistic, test.pvalue])
    return {"statistic": statistic, "pvalue": pvalue, "tau2": tau2, "note": notes}


def fit_tables(
    count: Array, nobs: Array, options: Options, rng: Seed, advance: Advance
) -> Columns:
    """Test each row of `count`. `nobs` has the same shape, or is shared."""
    t = Dense(count, nobs)
    columns = _asymptotic_columns(t, options, nobs.min(axis=-1))
    columns["prop_pooled"] = t.prop_pooled
    if options.pvalue_method == "asymptotic":
        advance(len(count))
    elif options.pvalue_method == "screen":
        found = screen(t.count, nobs, options, rng, advance)
        columns["pvalue"], columns["pvalue_method"] = found.pvalue, found.route
        noted = found.note != ""
        add_note(columns["note"], noted, found.note[noted])
        add_note(columns["note"], ~noted & (found.route == "bound"), pvalues.BOUND)
    else:
        _fill_conditional(columns, t, options, rng, advance)
    return columns


def _fill_conditional(
    columns: Columns, t: Dense, options: Options, rng: Seed, advance: Advance
) -> None:
    """Give each table the p-value and the notes of its single fit."""
    for null, rows, counts in by_margins(t):
        results = conditional_tests(null, counts, options, rng, advance)
        for row, result in zip(rows, results, strict=True):
            notes: tuple[str, ...]
            if isinstance(result, NotApplicableError):
                columns["pvalue"][row], notes = np.nan, (str(result),)
            else:
                columns["pvalue"][row], notes = result.pvalue, result.notes
                if result.statistic is not None:
                    columns["statistic"][row] = result.statistic
            columns["note"][row] = " ".join([columns["note"][row], *notes]).strip()


def leave_one_out(
    count: Array, nobs: Array, options: Options, rng: Seed, progress: bool
) -> Columns:
    """Test the data without each study in turn."""
    k = len(count)
    if options.pvalue_method == "asymptotic" and options.method.quadratic:
        least, second = np.partition(nobs, 1)[:2]
        smallest = np.where(nobs == least, second, least)
        columns = _asymptotic_columns(
            LeaveOneOut(Dense(count, nobs)), options, smallest
        )
        return columns | {"prop_pooled": (count.sum() - count) / (nobs.sum() - nobs)}
    columns, step = blank_columns(k), max(BATCH_CELLS // k, 1)
    with progress_bar(k, "Leaving one out", progress) as advance:
        for start in range(0, k, step):
            rows = np.arange(start, min(start + step, k))
            others = np.arange(k - 1) + (np.arange(k - 1) >= rows[:, None])
            part = fit_tables(count[others], nobs[others], options, rng, advance)
            fill(columns, rows, part)
    return columns
