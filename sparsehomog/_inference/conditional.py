"""Conditional p-values: choose between exact and Monte Carlo, and get them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from sparsehomog._inference import exact
from sparsehomog._inference.options import NotApplicableError, Options
from sparsehomog._inference.progress import Advance, silent
from sparsehomog._inference.resampling import montecarlo
from sparsehomog._inference.resampling.sampler import NullTables
from sparsehomog._inference.scores import Scorer
from sparsehomog._input.options import generator
from sparsehomog._methods.tables import Dense, Tables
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
    """The null hypothesis for all tables with these sizes and this many events."""

    def __init__(self, nobs: Array, events: int, options: Options) -> None:
        self.options = options
        self.scorer = Scorer(options, nobs)
        # Sorted, so that a seed gives one p-value whatever the order of the studies.
        self.null = NullTables(np.sort(nobs), events)

    def bracket(
        self, cutoff: float, alpha: float | None = None
    ) -> tuple[float, float] | None:
        """Return the exact p-value's bracket, or None if resampling is to be used."""
        asked, term = self.options.pvalue_method, self.options.method.term
        if asked == "montecarlo" or term is None:
            return None
        limit = exact.EXACT_LIMIT if asked == "exact" else exact.AUTO_LIMIT
        nobs, events = self.null.nobs, self.null.events
        bracket = exact.tail(term, nobs, events, cutoff, limit, alpha)
        if bracket is None and asked == "exact":
            raise NotApplicableError(
                f"The exact p-value for {len(nobs):,} studies with {events:,} events "
                "(or non-events) is past the limit on time and memory. Use "
                'pvalue_method="montecarlo", which is valid at any size, or "auto".'
            )
        return bracket

    def draw(self, rng: Seed, advance: Advance = silent) -> Iterator[Tables]:
        """Return the resamples, in batches."""
        size = self.options.n_resamples
        if self.options.method.parts and size > montecarlo.MOST_COMBINED_RESAMPLES:
            raise NotApplicableError(
                f"{self.options.name} holds all its resamples in memory, so n_resamples"
                f" can be at most {montecarlo.MOST_COMBINED_RESAMPLES:,}. Lower it."
            )
        return self.null.batches(size, generator(rng), advance)

    def resample(
        self, scores: Array, cutoffs: Array, rng: Seed, advance: Advance = silent
    ) -> tuple[Array, Array | None]:
        """Count the resamples as extreme as each table; also a combined statistic."""
        null = self.draw(rng, advance)
        if not self.options.method.parts:
            return montecarlo.count_extreme(self.scorer, cutoffs, null), None
        extreme, best = montecarlo.count_combined(self.scorer, scores, cutoffs, null)
        return extreme, best / (self.options.n_resamples + 1)


def _certain(options: Options) -> Conditional:
    """Return the p-value where the margins allow only one table."""
    if options.method.term and options.pvalue_method != "montecarlo":
        return _from_bracket(1.0, 1.0)
    return Conditional(1.0, "montecarlo", se=0.0)


def conditional_tests(
    t: Dense, options: Options, rng: Seed, advance: Advance = silent
) -> list[Conditional | NotApplicableError]:
    """Test each row of `t`; all share their sizes and their number of events."""
    events = int(t.events[0])
    if not events:
        advance(len(t.count))
        return [_certain(options)] * len(t.count)
    margins = Margins(t.nobs, events, options)
    scores, cutoffs = margins.scorer.scores_and_cutoffs(t)
    known: dict[float, Conditional | NotApplicableError] = {}
    for cutoff, repeats in zip(*np.unique(cutoffs[0], return_counts=True), strict=True):
        try:
            if (bracket := margins.bracket(cutoff)) is None:
                continue
            known[cutoff] = _from_bracket(*bracket)
        except NotApplicableError as refusal:
            known[cutoff] = refusal
        advance(repeats)
    results = {
        i: known[cutoff] for i, cutoff in enumerate(cutoffs[0]) if cutoff in known
    }
    if rest := [i for i in range(len(t.count)) if i not in results]:
        extreme, best = margins.resample(
            scores[:, rest], cutoffs[:, rest], rng, lambda s: advance(s * len(rest))
        )
        for j, i in enumerate(rest):
            statistic = None if best is None else float(best[j])
            results[i] = _from_count(int(extreme[j]), options.n_resamples, statistic)
    return [results[i] for i in range(len(t.count))]


def conditional_test(
    count: Array, nobs: Array, options: Options, rng: Seed, advance: Advance = silent
) -> Conditional:
    """Test one table."""
    (result,) = conditional_tests(Dense(count[None], nobs), options, rng, advance)
    if isinstance(result, NotApplicableError):
        raise result
    return result


def quick_test(count: Array, nobs: Array, options: Options) -> Conditional | None:
    """Return a repeatable conditional p-value, if it takes about a second or less."""
    options = replace(options, pvalue_method="auto", n_resamples=9999)
    t = Dense(count, nobs)
    margins = Margins(nobs, int(t.events), options)
    if margins.null.cost(options.n_resamples) <= _QUICK_DRAWS:
        return conditional_test(count, nobs, options, rng=0)
    _, cutoffs = margins.scorer.scores_and_cutoffs(t)
    bracket = margins.bracket(cutoffs[0])
    return None if bracket is None else _from_bracket(*bracket)
