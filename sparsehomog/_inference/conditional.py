"""Conditional p-values: choose between exact and Monte Carlo, and get them."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from sparsehomog._families.null import Null, Observed
from sparsehomog._inference import exact
from sparsehomog._inference.options import NotApplicableError, Options
from sparsehomog._inference.progress import Advance, silent
from sparsehomog._inference.resampling import montecarlo
from sparsehomog._inference.resampling.sampler import NullTables
from sparsehomog._inference.scores import Scorer
from sparsehomog._input.options import generator
from sparsehomog._methods.batches import Batch, Counts
from sparsehomog._typing import Array, Seed

_LOOSE = 1.05
# The resampling that takes about a second, in the units of NullTables.cost.
_QUICK_DRAWS = 8e6


@dataclass(frozen=True)
class Conditional:
    """A conditional p-value. `statistic` is set where resampling defines it."""

    pvalue: float
    pvalue_method: str
    bounds: tuple[float, float] | None = None
    se: float | None = None
    statistic: float | None = None
    notes: tuple[str, ...] = ()


def _from_bracket(lower: float, upper: float) -> Conditional:
    note = (
        f"The exact p-value is only known to lie between {lower:.3g} and {upper:.3g}. "
        "The upper end is reported, which is valid but may be conservative."
    )
    notes = (note,) if upper > _LOOSE * lower else ()
    return Conditional(upper, "exact", bounds=(lower, upper), notes=notes)


def _from_count(extreme: int, size: int, statistic: float | None) -> Conditional:
    pvalue = montecarlo.resampled_pvalue(extreme, size)
    note = (
        f"The p-value is at its floor, {extreme + 1}/{size + 1:,}: no resample was "
        "more extreme than the data, so the true one may be far smaller. Raise "
        "n_resamples to see."
    )
    se = float(np.sqrt(pvalue * (1 - pvalue) / size))
    # In a combination, the table that tops another part ties with the observed one.
    notes = (note,) if not extreme or statistic == 1 / (size + 1) else ()
    return Conditional(pvalue, "montecarlo", se=se, statistic=statistic, notes=notes)


class Margins:
    """Conditional p-values for the tables of one null hypothesis, ordered by `scorer`.

    Only the route and the number of resamples are read from `options`.
    """

    def __init__(self, null: Null, scorer: Scorer, options: Options) -> None:
        self.null, self.scorer, self.options = null, scorer, options

    @classmethod
    def of(cls, null: Null, options: Options) -> Self:
        """Order the tables by the method that `options` names."""
        return cls(null, Scorer.of(options, null), options)

    @functools.cached_property
    def tables(self) -> NullTables:
        """The sampler."""
        return NullTables(self.null)

    def bracket(
        self, cutoff: float, alpha: float | None = None
    ) -> tuple[float, float] | None:
        """Return the exact p-value's bracket, or None if resampling is to be used."""
        asked, score = self.options.pvalue_method, self.scorer.summand
        if asked == "montecarlo" or score is None:
            return None
        limit = exact.EXACT_LIMIT if asked == "exact" else exact.AUTO_LIMIT
        bracket = exact.tail(self.null, score, cutoff, limit, alpha)
        if bracket is None and asked == "exact":
            raise NotApplicableError(
                f"The exact p-value for {self.null.k:,} studies with "
                f"{self.null.total:,} events (or non-events) is past the limit on time "
                'and memory. Use pvalue_method="montecarlo", which is valid at any '
                'size, or "auto".'
            )
        return bracket

    def draw(self, rng: Seed, advance: Advance = silent) -> Iterator[Batch]:
        """Return the resamples, in batches."""
        size = self.options.n_resamples
        if self.scorer.combined and size > montecarlo.MOST_COMBINED_RESAMPLES:
            raise NotApplicableError(
                f"{self.options.name} holds all its resamples in memory, so n_resamples"
                f" can be at most {montecarlo.MOST_COMBINED_RESAMPLES:,}. Lower it."
            )
        return self.tables.batches(size, generator(rng), advance)

    def resample(
        self, scores: Array, cutoffs: Array, rng: Seed, advance: Advance = silent
    ) -> tuple[Array, Array | None]:
        """Count the resamples as extreme as each table; also a combined statistic."""
        null = self.draw(rng, advance)
        if not self.scorer.combined:
            return montecarlo.count_extreme(self.scorer, cutoffs, null), None
        extreme, best = montecarlo.count_combined(self.scorer, scores, cutoffs, null)
        return extreme, best / (self.options.n_resamples + 1)

    def test(
        self, counts: Array, rng: Seed, advance: Advance = silent
    ) -> list[Conditional | NotApplicableError]:
        """Test each row of `counts`. Those that are resampled share their resamples."""
        scores, cutoffs = self.scorer.scores_and_cutoffs(Counts(self.null, counts))
        known: dict[float, Conditional | NotApplicableError] = {}
        distinct = np.unique(cutoffs[0], return_counts=True)
        for cutoff, repeats in zip(*distinct, strict=True):
            try:
                if (bracket := self.bracket(cutoff)) is None:
                    continue
                known[cutoff] = _from_bracket(*bracket)
            except NotApplicableError as refusal:
                known[cutoff] = refusal
            advance(repeats)
        results = {
            i: known[cutoff] for i, cutoff in enumerate(cutoffs[0]) if cutoff in known
        }
        if rest := [i for i in range(len(counts)) if i not in results]:
            extreme, best = self.resample(
                scores[:, rest], cutoffs[:, rest], rng, lambda s: advance(s * len(rest))
            )
            size = self.options.n_resamples
            for j, i in enumerate(rest):
                statistic = None if best is None else float(best[j])
                results[i] = _from_count(int(extreme[j]), size, statistic)
        return [results[i] for i in range(len(counts))]


def _certain(options: Options) -> Conditional:
    """Return the p-value where the margins allow only one table."""
    if options.method.term and options.pvalue_method != "montecarlo":
        return _from_bracket(1.0, 1.0)
    return Conditional(1.0, "montecarlo", se=0.0)


def conditional_tests(
    null: Null, counts: Array, options: Options, rng: Seed, advance: Advance = silent
) -> list[Conditional | NotApplicableError]:
    """Test each row of `counts`, a table in the form and order of `null`."""
    if null.certain:
        advance(len(counts))
        return [_certain(options)] * len(counts)
    return Margins.of(null, options).test(counts, rng, advance)


def conditional_test(
    table: Observed, options: Options, rng: Seed, advance: Advance = silent
) -> Conditional:
    """Test one table."""
    (result,) = conditional_tests(table.null, table.count[None], options, rng, advance)
    if isinstance(result, NotApplicableError):
        raise result
    return result


def quick_test(table: Observed, options: Options) -> Conditional | None:
    """Return a repeatable conditional p-value, if it takes about a second or less."""
    options = replace(options, pvalue_method="auto", n_resamples=9999)
    if table.null.certain:
        return _certain(options)
    margins = Margins.of(table.null, options)
    if margins.tables.cost(options.n_resamples) <= _QUICK_DRAWS:
        return conditional_test(table, options, rng=0)
    _, cutoffs = margins.scorer.scores_and_cutoffs(
        Counts(table.null, table.count[None])
    )
    bracket = margins.bracket(cutoffs[0, 0])
    return None if bracket is None else _from_bracket(*bracket)
