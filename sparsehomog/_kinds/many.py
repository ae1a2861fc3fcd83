"""test_homogeneity_many."""

from typing import Any

import numpy as np
import pandas as pd

from sparsehomog._input.diagnostics import gaps, subtotals, totals
from sparsehomog._input.layouts.absent import CHOICES, absent_note
from sparsehomog._input.layouts.long import Block, Outcomes, read_long
from sparsehomog._input.layouts.wide import read_wide
from sparsehomog._input.selection import (
    MISSING,
    Selection,
    exclusion_note,
    select_studies,
)
from sparsehomog._pvalues import asymptotic, stack
from sparsehomog._pvalues.grouping import equal_rows
from sparsehomog._pvalues.multiplicity import adjust, check_multitest
from sparsehomog._pvalues.options import (
    FIT_KEYWORDS,
    Options,
    check_sizes,
    read_options,
    unsuitable,
)
from sparsehomog._support.checks import check_choice, check_keywords
from sparsehomog._support.messages import names, sentence, warn
from sparsehomog._support.progress import Advance, progress_bar
from sparsehomog._support.types import Array, Seed

_COLUMNS = [
    "statistic",
    "pvalue",
    "pvalue_adjusted",
    "k",
    "prop_pooled",
    "tau2",
    "pvalue_method",
    "note",
]
# An outcome with an adjusted p-value up to this counts as a discovery.
_DISCOVERY = 0.05
# "screen" takes this many counts at a time, which bounds its memory.
_CELLS_AT_ONCE = 1_000_000


class _Results:
    """Fills the columns of the result, block by block."""

    def __init__(
        self, size: int, selection: Selection, options: Options, rng: Seed
    ) -> None:
        self._selection, self._options, self._rng = selection, options, rng
        self.columns = stack.blank_columns(size) | {"k": np.zeros(size, np.int64)}
        if options.pvalue_method == "screen":
            self.columns["pvalue_method"] = np.full(size, "", dtype=object)
        self.has_total = np.zeros(size, bool)
        self.has_repeat = np.zeros(size, bool)

    def add(self, block: Block, advance: Advance) -> None:
        exclusions = self._selection.exclusions(block.rows)
        count, nobs = block.rows.count.values, block.rows.nobs.values
        keep = np.ones(count.shape, bool)
        for mask in exclusions.values():
            keep &= ~mask
        k = self.columns["k"][block.outcomes] = keep.sum(axis=1)
        refused = self._selection.refuses(block.rows, exclusions) | (k < 2)
        # Outcomes that keep equally many studies form a rectangle again.
        for rows in equal_rows(np.where(refused, 0, k)):
            if refused[rows[0]]:
                continue
            whole = len(rows) == len(count)
            x, n, total = (a if whole else a[rows] for a in (count, nobs, block.total))
            if exclusions:
                x, n, total = (
                    a[keep[rows]].reshape(len(rows), -1) for a in (x, n, total)
                )
            refused[rows] = unsuitable(self._options.method, n)
            if not (fit := ~refused[rows]).all():
                rows, x, n, total = rows[fit], x[fit], n[fit], total[fit]
            if len(rows):
                self._fit(block.outcomes[rows], x, n, total, advance)
        if block.repeated is not None:
            self.has_repeat[block.outcomes] = (block.repeated & keep).any(
                axis=1
            ) & ~refused
        for reason, mask in exclusions.items():
            self._note_exclusions(block.outcomes, mask.sum(axis=1) * ~refused, reason)
        if MISSING in exclusions:
            lost = block.outcomes[gaps.lost_zeros(block.rows) & ~refused]
            stack.add_note(self.columns["note"], lost, gaps.LOST_ZEROS)
        for i in np.flatnonzero(refused).tolist():
            self.columns["note"][block.outcomes[i]] = self._reason(block, i)
            advance(1)

    def _fit(
        self, outcomes: Array, x: Array, n: Array, total: Array, advance: Advance
    ) -> None:
        n = n[0] if (n == n[0]).all() else n
        part = stack.fit_tables(x, n, self._options, self._rng, advance)
        self.has_total[outcomes] = (total | totals.sums_the_rest(x, n)).any(axis=1)
        self.has_total[outcomes] |= subtotals.have_subtotals(
            [x, n], len(self.has_total)
        )
        suspect = self.has_total[outcomes]
        stack.add_note(part["note"], suspect, totals.totals_note("One row"))
        stack.fill(self.columns, outcomes, part)

    def _note_exclusions(self, outcomes: Array, number: Array, reason: str) -> None:
        for left_out in np.unique(number[number > 0]):
            note = exclusion_note(left_out, reason)
            stack.add_note(self.columns["note"], outcomes[number == left_out], note)

    def _reason(self, block: Block, i: int) -> str:
        """Return the error that a single fit of this outcome raises."""
        try:
            studies = select_studies(block.outcome(i), self._selection)
            check_sizes(self._options.method, studies.nobs, studies.labels)
        except ValueError as error:
            return str(error)
        raise AssertionError("an outcome was refused that a single fit accepts")


def _add_doubts(table: _Results, outcomes: Outcomes) -> None:
    """Note what is doubtful in the input, and warn once of each kind of doubt."""
    index, notes = outcomes.index, table.columns["note"]
    if outcomes.unnamed:
        notes[-1] = outcomes.unnamed
    if table.has_total.any():
        who = names(index, table.has_total, "outcome")
        warn(totals.totals_note(f"A row of {who}"))
    if table.has_repeat.any():
        stack.add_note(notes, table.has_repeat, totals.repeat_note("One row"))
        who = names(index, table.has_repeat, "outcome")
        warn(totals.repeat_note(f"A row of {who}"))
    if outcomes.margins.any():
        stack.add_note(notes, outcomes.margins, totals.margin_note("This"))
        who = names(index, outcomes.margins, "outcome")
        warn(totals.margin_note(f"The outcome {who}"))
    if outcomes.lacking is not None and outcomes.lacking.any():
        stack.add_note(notes, outcomes.lacking, absent_note("This outcome"))
        who = names(index, outcomes.lacking, "outcome")
        warn(
            absent_note(
                f"Each of {who}" if outcomes.lacking.sum() > 1 else sentence(who)
            )
        )
    for note in outcomes.notes:
        stack.add_note(notes, np.arange(len(notes)), note)


def _warn_of_doubtful_discoveries(columns: stack.Columns, options: Options) -> None:
    """Warn if a discovery rests on an asymptotic p-value that may be far too small."""
    notes = columns["note"][columns["pvalue_adjusted"] <= _DISCOVERY]
    if doubtful := sum(asymptotic.DOUBTFUL in note for note in notes):
        method = "" if options.method.term else 'method="new2" and '
        warn(
            f"Asymptotic p-values can be far too small: {doubtful:,} of the "
            f"{len(notes):,} with an adjusted p-value up to {_DISCOVERY} cannot be "
            "vouched for, and may be false discoveries. Pass "
            f'{method}pvalue_method="screen" for valid ones.'
        )


def test_homogeneity_many(
    count: Any,
    nobs: Any,
    method: str = "new2",
    *,
    data: Any = None,
    by: Any = None,
    absent: str = "warn",
    axis: int = -1,
    multitest: str | None = "fdr_bh",
    **options: Any,
) -> pd.DataFrame:
    """Test many outcomes for homogeneity, and adjust for their number.

    Parameters
    ----------
    count : array_like, DataFrame, str or list of str
        The events: a two-dimensional table of outcomes and studies; or, with `by`, one
        column with a row per outcome and study; or a list of columns of `data`, one
        per outcome, with a row per study.
    nobs : array_like, DataFrame, int, str or list of str
        The subjects: laid out like `count`, or one per study, or one number for all.
        pandas objects, and the Series in a list, are matched by label.
    method : str, default "new2"
        The test, as in `HomogeneityTest.fit`.
    data : DataFrame, optional
        The table in which column names are looked up.
    by : str, list of str or array_like, optional
        The outcome of each row of a long table. Outcomes may differ in their studies.
    absent : {"warn", "zero", "skip"}, default "warn"
        What it means that a long table has no row for a study in some outcome. "zero":
        it had no events, and the size it has in the other outcomes; `labels` must name
        the studies. "skip": it is no part of that test. "warn" skips it too, but warns
        if the rows with no events seem to have been left out, as `groupby` does.
    axis : int, default -1
        The axis of the studies in a two-dimensional `count`.
    multitest : str or None, default "fdr_bh"
        A method of `statsmodels.stats.multitest.multipletests`. None adjusts nothing.
    **options
        `labels`, `missing` and `min_nobs` of `HomogeneityTest`, and the keyword
        arguments of `HomogeneityTest.fit`. Here `pvalue_method` may also be "screen".

    Returns
    -------
    pandas.DataFrame
        A row per outcome: `statistic`, `pvalue`, `pvalue_adjusted`, `k`,
        `prop_pooled`, `tau2` and `note`. An outcome that cannot be tested has NaN and
        the reason in `note`, and does not count in the adjustment. With "screen", a
        column `pvalue_method` says how each p-value was got: "inversion", or a name
        that the result of a single fit uses.

    Warns
    -----
    HomogeneityWarning
        If an adjusted p-value of 0.05 or less rests on an asymptotic one that may be
        far too small, if rows look absent, and as in `HomogeneityTest`.

    Notes
    -----
    An adjustment relies on very small p-values, where the asymptotic ones are least
    accurate. Pass ``pvalue_method="screen"``, which is conditional, valid and quick.
    Its p-values are rough above 0.01, within about 20% of the exact ones from there
    down to 1e-10, and upper bounds below. It serves every method that has an exact
    p-value.

    With an integer `rng`, a row does not depend on which other outcomes are in the
    call. Except with "screen", it equals the single fit with that seed.

    Examples
    --------
    >>> from sparsehomog import test_homogeneity_many
    >>> counts = [[0, 1, 9, 2], [1, 1, 2, 3], [0, 0, 0, 0]]
    >>> sizes = [120, 150, 160, 400]
    >>> table = test_homogeneity_many(counts, sizes, pvalue_method="screen", rng=0)
    >>> table[["pvalue", "pvalue_adjusted", "k", "pvalue_method"]].round(4)
       pvalue  pvalue_adjusted  k pvalue_method
    0  0.0001           0.0003  4     inversion
    1  1.0000           1.0000  4    montecarlo
    2  1.0000           1.0000  4         exact
    """
    check_keywords(options, ("labels", "missing", "min_nobs", *FIT_KEYWORDS))
    check_multitest(multitest)
    if check_choice(absent, "absent", CHOICES) == "zero" and by is None:
        raise ValueError(
            'absent="zero" adds rows to a long table, and needs by=. If the blanks in '
            "a table of outcomes by studies stand for 0, use .fillna(0)."
        )
    labels, progress = options.pop("labels", None), options.pop("progress", True)
    selection = Selection.of(
        options.pop("missing", "raise"), options.pop("min_nobs", 1)
    )
    test = read_options(method, many=True, **options)
    if by is None:
        outcomes = read_wide(count, nobs, data, labels, axis)
    else:
        outcomes = read_long(count, nobs, data, labels, by, absent)

    index = outcomes.index
    table = _Results(len(index), selection, test, options.get("rng"))
    with progress_bar(len(index), "Testing outcomes", progress) as advance:
        for block in outcomes.blocks:
            screened = test.pvalue_method == "screen"
            for part in block.parts(_CELLS_AT_ONCE) if screened else [block]:
                table.add(part, advance)
    columns = table.columns
    _add_doubts(table, outcomes)
    columns["pvalue_adjusted"] = adjust(columns["pvalue"], multitest)
    _warn_of_doubtful_discoveries(columns, test)
    ordered = {key: columns[key] for key in _COLUMNS if key in columns}
    return pd.DataFrame(ordered, index=index.copy())


# Or pytest would collect it in every test module that imports it.
test_homogeneity_many.__test__ = False  # type: ignore[attr-defined]
