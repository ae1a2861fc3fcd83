"""Test a stack of tables: one for a fit, or many for outcomes and for leave-one-out."""

import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, ClassVar, Self, TypeAlias

import numpy as np
import pandas as pd

from sparsehomog._families.conditional.narrow import NarrowNull, write_out
from sparsehomog._families.conditional.null import LawTerm, Observed, condition
from sparsehomog._families.family import Family
from sparsehomog._pvalues.asymptotic import (
    DOUBTFUL,
    Asymptotic,
    is_doubtful,
    underflows,
    upper_tail,
)
from sparsehomog._pvalues.conditional import conditional_tests
from sparsehomog._pvalues.options import NotApplicableError, Options
from sparsehomog._pvalues.screen import screen
from sparsehomog._statistics import terms
from sparsehomog._statistics.batches import Counts
from sparsehomog._support.messages import add_note
from sparsehomog._support.progress import Advance
from sparsehomog._support.types import Array, PerTable, Seed

Columns: TypeAlias = dict[str, Array]
# From the events and sizes of each arm in turn, the studies' laws and their counts.
ToLaws: TypeAlias = Callable[..., tuple[Family, Array]]

NO_TEST = "the p-value is 1 and the statistic is undefined (NaN)."
CERTAIN = f"The totals allow only one table, so {NO_TEST}"
NO_EVENTS = f"There are no events at all, so the studies cannot differ: {NO_TEST}"
_NO_PAIR = (
    f"With a single event there is no pair of events for this test to see: {NO_TEST}"
)
# So many null hypotheses are set up together, and held in memory.
_NULLS_AT_ONCE = 64


def equal_rows(keys: Array) -> Iterator[Array]:
    """Yield the positions of each distinct value, or row of values, in `keys`."""
    group = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
    order = np.argsort(group, kind="stable")
    if len(order):
        yield from np.split(order, np.flatnonzero(np.diff(group[order])) + 1)


def by_total(family: Family, count: Array) -> Iterator[tuple[Array, Observed]]:
    """Yield the rows of tables with each total, unless it allows only one table."""
    for rows in equal_rows(count.sum(axis=1)):
        if not (tables := condition(family, count[rows])).null.certain:
            yield rows, tables


class Stack:
    """Tables of one kind of data, with equally many studies.

    `columns` are the events and sizes of each arm in turn, with the studies last. Sizes
    that the tables share, and all columns of a lone table, have one dimension.
    """

    # The estimates that a frame shows for each table.
    shown: ClassVar[tuple[str, ...]] = ("pooled",)
    # Whether a statistic needs the laws at its table's pooled value.
    fits_each_total: ClassVar[bool] = True

    @classmethod
    def pvalues(cls, family: Family, count: Array, options: Options) -> Array:
        """Return only the asymptotic p-values, of tables with the same studies."""
        pvalues = np.ones(len(count))
        for rows, tables in by_total(family, count):
            pvalues[rows] = _measure(tables, options)[1]
        return pvalues

    def __init__(self, to_laws: ToLaws, columns: Sequence[Array]) -> None:
        self.to_laws, self.columns = to_laws, columns

    def __len__(self) -> int:
        return len(np.atleast_2d(self.columns[0]))

    def taking(self, studies: Array) -> Self:
        """Return tables made of a lone table's studies, at each row of positions."""
        return type(self)(self.to_laws, [values[studies] for values in self.columns])

    def unsuitable(self, options: Options) -> PerTable:
        """Tell, per table, whether the method does not apply to its sizes."""
        return False

    def check(self, options: Options, labels: pd.Index) -> None:
        """Refuse a lone table that is `unsuitable`."""

    def left_out(self, options: Options) -> Asymptotic | None:
        """Test a lone table without each study in turn, if there is a quick way."""
        return None

    def _at(self, rows: Any) -> list[Array]:
        return [c[rows] if c.ndim > 1 else c for c in self.columns]

    def _family(self, row: int) -> Family:
        return self.to_laws(*self._at(row))[0]

    def _alike(self) -> Iterator[Array]:
        """Yield the rows that have the same laws and the same total."""
        family, count = self.to_laws(*self.columns)
        own = [p for p in family.parameters if p.ndim > 1]
        totals = np.atleast_2d(count).sum(axis=1)
        return equal_rows(np.column_stack([totals, *own]) if own else totals)

    def _group(self) -> Iterator[tuple[Array, Observed]]:
        family, count = self.to_laws(*self.columns)
        count, build = np.atleast_2d(count), type(family)
        for rows in self._alike():
            own = build(*(p[rows[0]] if p.ndim > 1 else p for p in family.parameters))
            yield rows, condition(own, count[rows])

    def parts(self) -> Iterator[tuple[Array, Self]]:
        """Yield the rows of a few null hypotheses at a time, and their tables."""
        alike = self._alike()
        while some := list(itertools.islice(alike, _NULLS_AT_ONCE)):
            rows = np.concatenate(some)
            yield rows, type(self)(self.to_laws, self._at(rows))

    def write_out(self, term: LawTerm) -> None:
        """Set up the narrow null hypotheses together, for a screen by this term."""
        nulls = write_out([table.null for _, table in self._groups], term)
        self._groups = [
            (rows, replace(table, null=null))
            for (rows, table), null in zip(self._groups, nulls, strict=True)
        ]

    @functools.cached_property
    def _groups(self) -> list[tuple[Array, Observed]]:
        return list(self._group())

    def by_null(self) -> Iterable[tuple[Array, Observed]]:
        """Return the rows that share each null hypothesis, and their tables."""
        return self._groups

    def asymptotic(self, options: Options) -> Asymptotic:
        """Measure each table against the laws at its pooled value."""
        statistic, pvalue, pooled = np.empty((3, len(self)))
        df = np.empty(len(self), np.int64)
        certain, doubtful = np.empty((2, len(self)), bool)
        totals = np.atleast_2d(self.to_laws(*self.columns)[1]).sum(axis=1)
        for rows, table in self.by_null():
            statistic[rows], pvalue[rows], doubtful[rows] = _measure(table, options)
            df[rows], certain[rows] = max(table.null.k - 1, 0), table.null.certain
            if isinstance(null := table.null, NarrowNull):  # it has made the search
                pooled[rows] = null.laws.common**table.sign
            else:
                pooled[rows] = self._family(rows[0]).pooled(totals[rows[0]])
        eventless = ~np.any([c.any(axis=-1) for c in self.columns[::2]], axis=0)
        notes = {
            NO_EVENTS: eventless,
            CERTAIN: certain & ~eventless,
            _NO_PAIR: np.isnan(statistic) & ~certain & (not options.method.parts),
            **underflows(statistic, pvalue, options),
            DOUBTFUL: doubtful,
        }
        has_df = options.method.law == "chi2"
        return Asymptotic(
            statistic, pvalue, df if has_df else None, notes, {"pooled": pooled}
        )


def _measure(table: Observed, options: Options) -> tuple[Any, Any, Any]:
    """Return the statistics, their asymptotic p-values, and which are doubtful."""
    null, method = table.null, options.method
    if null.certain or method.parts:
        return np.nan, 1.0, False
    batch = Counts(null, table.count)
    with np.errstate(all="ignore"):
        statistic = method.measure(batch, options.variance)
        pvalue = upper_tail(statistic, method.law)
    if options.pvalue_method != "asymptotic":
        return statistic.value, pvalue, False
    pearson = functools.partial(batch.sum, null.bind(terms.pearson))
    doubtful = is_doubtful(pvalue, method, null.k, null.laws.variance.min(), pearson)
    return statistic.value, pvalue, doubtful


def blank_columns(rows: int, shown: Sequence[str], options: Options) -> Columns:
    """Return the columns for tables that are not tested yet."""
    texts = ["pvalue_method"] * (options.pvalue_method == "screen") + ["note"]
    columns = {key: np.full(rows, np.nan) for key in ("statistic", "pvalue", *shown)}
    return columns | {key: np.full(rows, "", dtype=object) for key in texts}


def fill(columns: Columns, rows: Array, part: Columns) -> None:
    """Write `part` into some rows of `columns`."""
    for key, values in part.items():
        columns[key][rows] = values


def as_columns(found: Asymptotic, shown: Sequence[str]) -> Columns:
    """Return the statistic, p-value, estimates and notes of each table."""
    statistic, pvalue = np.array([found.statistic, found.pvalue])
    notes = np.full(len(pvalue), "", dtype=object)
    for note, applies in found.notes.items():
        add_note(notes, np.broadcast_to(applies, notes.shape), note)
    estimates = {key: found.estimates[key] for key in shown}
    return {"statistic": statistic, "pvalue": pvalue, **estimates, "note": notes}


def fit_tables(stack: Stack, options: Options, rng: Seed, advance: Advance) -> Columns:
    """Test each table of a stack."""
    columns = blank_columns(len(stack), stack.shown, options)
    for rows, part in stack.parts():
        fill(columns, rows, _fit_part(part, options, rng, advance))
    return columns


def _fit_part(stack: Stack, options: Options, rng: Seed, advance: Advance) -> Columns:
    if options.pvalue_method == "screen" and options.method.term:
        stack.write_out(options.method.term)
    columns = as_columns(stack.asymptotic(options), stack.shown)
    if options.pvalue_method == "asymptotic":
        advance(len(stack))
    elif options.pvalue_method == "screen":
        found = screen(stack.by_null(), len(stack), options, rng, advance)
        columns["pvalue"], columns["pvalue_method"] = found.pvalue, found.route
        noted = found.note != ""
        add_note(columns["note"], noted, found.note[noted])
    else:
        _fill_conditional(columns, stack, options, rng, advance)
    return columns


def _fill_conditional(
    columns: Columns, stack: Stack, options: Options, rng: Seed, advance: Advance
) -> None:
    """Give each table the p-value and the notes of its single fit."""
    for rows, table in stack.by_null():
        results = conditional_tests(table.null, table.count, options, rng, advance)
        for row, result in zip(rows, results, strict=True):
            notes: tuple[str, ...]
            if isinstance(result, NotApplicableError):
                columns["pvalue"][row], notes = np.nan, (str(result),)
            else:
                columns["pvalue"][row], notes = result.pvalue, result.notes
                if result.statistic is not None:
                    columns["statistic"][row] = result.statistic
            columns["note"][row] = " ".join([columns["note"][row], *notes]).strip()
