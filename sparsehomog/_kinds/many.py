"""Test many outcomes, block by block, and note what is doubtful in each."""

import numpy as np
import pandas as pd

from sparsehomog._input.diagnostics import gaps, subtotals, totals
from sparsehomog._input.layouts.absent import absent_note
from sparsehomog._input.layouts.long import Block, Outcomes
from sparsehomog._input.selection import MISSING, Selection, exclusion_note, select
from sparsehomog._kinds.kind import Kind
from sparsehomog._pvalues import asymptotic, stack
from sparsehomog._pvalues.multiplicity import adjust
from sparsehomog._pvalues.options import Options
from sparsehomog._pvalues.stack import equal_rows
from sparsehomog._support.messages import names, sentence, warn
from sparsehomog._support.progress import Advance, progress_bar
from sparsehomog._support.types import Array, Seed

_COLUMNS = [
    "statistic",
    "pvalue",
    "pvalue_adjusted",
    "k",
    "pooled",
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
        self, kind: Kind, size: int, selection: Selection, options: Options, rng: Seed
    ) -> None:
        self._kind = kind
        self._selection, self._options, self._rng = selection, options, rng
        self.columns = stack.blank_columns(size, kind.stack.shown) | {
            "k": np.zeros(size, np.int64)
        }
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
            refused[rows] = self._kind.tables([x, n]).unsuitable(self._options)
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
        part = stack.fit_tables(
            self._kind.tables([x, n]), self._options, self._rng, advance
        )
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
            kept = select([block.outcome(i)], self._selection)
            self._kind.tables(kept.columns).check(self._options, kept.labels)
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


def fit_outcomes(
    kind: Kind,
    outcomes: Outcomes,
    selection: Selection,
    test: Options,
    multitest: str | None,
    rng: Seed,
    progress: bool,
) -> pd.DataFrame:
    """Return a row of results per outcome."""
    index = outcomes.index
    table = _Results(kind, len(index), selection, test, rng)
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
    frame = pd.DataFrame(ordered, index=index.copy())
    return frame.rename(columns={"pooled": kind.words.pooled})
