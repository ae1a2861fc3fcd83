"""Test many outcomes, block by block, and note what is doubtful in each."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from sparsehomog._input.cells.numbers import LARGEST
from sparsehomog._input.diagnostics import gaps, subtotals, totals
from sparsehomog._input.layouts.absent import CHOICES, absent_note
from sparsehomog._input.layouts.long import Block, Outcomes, numbers, read_long
from sparsehomog._input.layouts.wide import read_wide
from sparsehomog._input.selection import MISSING, Selection, exclusion_note, select
from sparsehomog._models.kind import Kind
from sparsehomog._pvalues import asymptotic, stack
from sparsehomog._pvalues.multiplicity import adjust
from sparsehomog._pvalues.options import Options
from sparsehomog._pvalues.stack import equal_rows
from sparsehomog._support.checks import check_choice
from sparsehomog._support.messages import join, names, plural, sentence, warn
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


def read_outcomes(
    kind: Kind,
    values: Sequence[Any],
    data: Any,
    by: Any,
    labels: Any,
    absent: Any,
    axis: Any,
) -> Outcomes:
    """Read the events and the sizes of each arm in turn, in any layout."""
    titles = [name for arm in kind.arms for name in arm.names]
    if len(values) != len(titles):
        raise TypeError(
            f"fit_many takes {join(titles)} by position, but was given "
            f"{plural(len(values), 'argument', 'arguments')}. Pass all else by "
            "keyword, as in method=."
        )
    if check_choice(absent, "absent", CHOICES) == "zero" and by is None:
        raise ValueError(
            'absent="zero" adds rows to a long table, and needs by=. If the blanks in '
            "a table of outcomes by studies stand for 0, use .fillna(0)."
        )
    if by is None:
        return read_wide(kind.arms, values, data, labels, axis)
    return read_long(kind.arms, values, data, labels, by, absent)


def _note_numbers(notes: Array, number: Array, note: Callable[[int], str]) -> None:
    """Add a note wherever the number of studies that it concerns is not 0."""
    for studies in np.unique(number[number > 0]).tolist():
        stack.add_note(notes, number == studies, note(studies))


def _uninformative_note(number: int, cause: str, parameter: str) -> str:
    who = plural(number, "study has", "studies have")
    return f"{who} {cause}, and so no information on the {parameter}."


def _note_uninformative(kind: Kind, columns: list[Array], found: stack.Columns) -> None:
    """Note the studies that say nothing, and a pooled value that they leave open."""
    notes, parameter = found["note"], kind.words.parameter
    for cause, mask in kind.uninformative(columns).items():
        note = partial(_uninformative_note, cause=cause, parameter=parameter)
        _note_numbers(notes, mask.sum(axis=1), note)
    pooled = f"The pooled {parameter} is"
    undefined = f"{pooled} undefined (NaN), as no study is informative."
    stack.add_note(notes, np.isnan(found["pooled"]), undefined)
    if kind.words.no_effect is not None:
        for end, cause in zip((0, np.inf), kind.words.extremes, strict=True):
            note_end = f"{pooled} {end:g}: where there is information, {cause}."
            stack.add_note(notes, found["pooled"] == end, note_end)


class _Results:
    """Fills the columns of the result, block by block."""

    def __init__(
        self, kind: Kind, size: int, selection: Selection, options: Options, rng: Seed
    ) -> None:
        self._kind = kind
        self._selection, self._options, self._rng = selection, options, rng
        self.columns = stack.blank_columns(size, kind.stack.shown, options)
        self.columns["k"] = np.zeros(size, np.int64)
        self.has_total = np.zeros(size, bool)
        self.has_floor = np.zeros(size, bool)
        self.has_repeat = np.zeros(size, bool)

    def add(self, block: Block, advance: Advance) -> None:
        with np.errstate(over="ignore"):
            exclusions = self._selection.exclusions(*block.arms)
        keep = np.ones(block.study.shape, bool)
        for mask in exclusions.values():
            keep &= ~mask
        k = self.columns["k"][block.outcomes] = keep.sum(axis=1)
        refused = self._refuse(block, self._suspect(block, exclusions) | (k < 2))
        # Outcomes that keep equally many studies form a rectangle again.
        for rows in equal_rows(np.where(refused, 0, k)):
            if refused[rows[0]]:
                continue
            cells = [*numbers(block.arms), block.total]
            if len(rows) < len(keep):
                cells = [a[rows] for a in cells]
            if exclusions:
                cells = [a[keep[rows]].reshape(len(rows), -1) for a in cells]
            small = self._kind.tables(cells[:-1]).unsuitable(self._options)
            small = np.broadcast_to(small, rows.shape)
            if not small.all():
                some = [a[~small] for a in cells] if small.any() else cells
                self._fit(block.outcomes[rows[~small]], some, self._options, advance)
            if small.any() and self._options.fallback:
                options, remark = self._options.fall_back()
                outcomes = block.outcomes[rows[small]]
                self._fit(outcomes, [a[small] for a in cells], options, advance)
                stack.add_note(self.columns["note"], outcomes, remark)
            elif small.any():
                refused |= self._refuse(block, np.isin(range(len(keep)), rows[small]))
        advance(int(refused.sum()))
        if block.repeated is not None:
            repeated = (block.repeated & keep).any(axis=1)
            self.has_repeat[block.outcomes] = repeated & ~refused
        notes = self.columns["note"][block.outcomes]
        for reason, mask in exclusions.items():
            note = partial(exclusion_note, reason=reason)
            _note_numbers(notes, mask.sum(axis=1) * ~refused, note)
        if MISSING in exclusions:
            lost = np.any([gaps.lost_zeros(rows) for rows in block.arms], axis=0)
            stack.add_note(notes, lost & ~refused, gaps.LOST_ZEROS)
            floor = np.any([gaps.stops_at_floor(rows) for rows in block.arms], axis=0)
            stack.add_note(notes, floor & ~refused, gaps.FLOOR)
            self.has_floor[block.outcomes] = floor & ~refused
        self.columns["note"][block.outcomes] = notes

    def _suspect(self, block: Block, exclusions: dict[str, Array]) -> Array:
        """Return the mask of the outcomes in which `select` may refuse some value."""
        with np.errstate(over="ignore"):
            bad = [self._selection.refuses(rows, exclusions) for rows in block.arms]
            total = sum(a.sum(axis=1, dtype=float) for a in numbers(block.arms))
        return np.any(bad, axis=0) | (total > LARGEST)

    def _refuse(self, block: Block, suspect: Array) -> Array:
        """Note the error of each suspect's single fit, and mark those that have one."""
        refused = np.zeros(len(suspect), bool)
        for i in np.flatnonzero(suspect).tolist():
            try:
                kept = select(block.outcome(i), self._selection)
                if not self._options.fallback:
                    self._kind.tables(kept.columns).check(self._options, kept.labels)
            except ValueError as error:
                refused[i], self.columns["note"][block.outcomes[i]] = True, str(error)
        return refused

    def _fit(
        self, outcomes: Array, cells: list[Array], options: Options, advance: Advance
    ) -> None:
        *columns, total = cells
        columns[1::2] = [n[0] if (n == n[0]).all() else n for n in columns[1::2]]
        tables = self._kind.tables(columns)
        part = stack.fit_tables(tables, options, self._rng, advance)
        _note_uninformative(self._kind, columns, part)
        suspect = (total | totals.sums_the_rest(*columns)).any(axis=1)
        suspect |= subtotals.have_subtotals(columns, len(self.has_total))
        self.has_total[outcomes] = suspect
        stack.add_note(part["note"], suspect, totals.totals_note("One row"))
        stack.fill(self.columns, outcomes, part)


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
    if table.has_floor.any():
        warn(f"{sentence(names(index, table.has_floor, 'outcome'))}: {gaps.FLOOR}")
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
