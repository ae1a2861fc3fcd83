"""The test of one table of any family: its statistic, and a p-value by any route."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from sparsehomog._families.conditional.null import Observed
from sparsehomog._pvalues import asymptotic as trust
from sparsehomog._pvalues.asymptotic import underflows, upper_tail
from sparsehomog._pvalues.conditional import conditional_test
from sparsehomog._pvalues.options import Options
from sparsehomog._pvalues.pvalues import TABLE_UNDERFLOWED, PValue
from sparsehomog._statistics import terms
from sparsehomog._statistics.batches import Counts
from sparsehomog._support.progress import Advance
from sparsehomog._support.types import Seed

_NO_PAIR = (
    "With a single event there is no pair of events for this test to see: the p-value "
    "is 1 and the statistic is undefined (NaN)."
)


@dataclass(frozen=True)
class Significance:
    """The members that the result of every test has, under their public names."""

    statistic: float
    pvalue: float
    distribution: str | None
    df: float | None
    notes: tuple[str, ...]
    pvalue_method: str = "asymptotic"
    pvalue_bounds: tuple[float, float] | None = None
    pvalue_se: float | None = None

    def conditional(self, found: PValue) -> Self:
        """Return the verdict with a conditional p-value instead."""
        # What is said of the p-value matters more than a lost table probability.
        notes = sorted(self.notes + found.notes, key=lambda n: n == TABLE_UNDERFLOWED)
        return replace(
            self,
            statistic=self.statistic if found.statistic is None else found.statistic,
            pvalue=found.pvalue,
            distribution="conditional",
            df=None,
            notes=tuple(notes),
            pvalue_method=found.pvalue_method,
            pvalue_bounds=found.bounds,
            pvalue_se=found.se,
        )


def _asymptotic(table: Observed, options: Options) -> Significance:
    null, method = table.null, options.method
    df = max(null.k - 1, 0) if method.law == "chi2" else None
    if null.certain or method.parts:
        return Significance(math.nan, 1.0, method.law, df, ())
    batch = Counts(null, table.count[None])
    with np.errstate(all="ignore"):
        statistic = method.measure(batch, options.variance)
        value, pvalue = statistic.value.item(), upper_tail(statistic, method.law).item()
    if math.isnan(value):
        return Significance(value, 1.0, method.law, df, (_NO_PAIR,))
    doubtful = options.pvalue_method == "asymptotic" and trust.is_doubtful(
        pvalue,
        method,
        null.k,
        null.laws.variance.min(),
        lambda: batch.sum(null.bind(terms.pearson)).item(),
    )
    remarks = underflows(value, pvalue, options) | {trust.DOUBTFUL: doubtful}
    notes = tuple(note for note, applies in remarks.items() if applies)
    return Significance(value, pvalue, method.law, df, notes)


def verdict(
    table: Observed, options: Options, rng: Seed, advance: Advance
) -> Significance:
    """Test one table. Where only one table is possible, the statistic is NaN."""
    asymptotic = _asymptotic(table, options)
    if options.pvalue_method == "asymptotic":
        return asymptotic
    return asymptotic.conditional(conditional_test(table, options, rng, advance))
