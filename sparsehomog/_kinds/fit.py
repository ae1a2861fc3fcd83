"""Run one test on validated studies, and assemble its result."""

from contextlib import AbstractContextManager
from typing import Any

from sparsehomog._families.binomial import Binomial
from sparsehomog._families.conditional.null import condition
from sparsehomog._input.diagnostics.separators import RateStudies
from sparsehomog._input.layouts.strata import TwoArmStudies
from sparsehomog._input.selection import Studies
from sparsehomog._kinds import notes
from sparsehomog._kinds.odds_ratios.result import OddsRatioTestResult, two_arm_sample
from sparsehomog._kinds.proportions.result import TestResult
from sparsehomog._kinds.rates.result import RateTestResult, rate_sample
from sparsehomog._pvalues.asymptotic import asymptotic_test, caveats, heterogeneity
from sparsehomog._pvalues.conditional import conditional_test
from sparsehomog._pvalues.options import Options, check_sizes
from sparsehomog._pvalues.verdict import Significance, verdict
from sparsehomog._statistics.tables import Dense
from sparsehomog._support.progress import Advance, progress_bar
from sparsehomog._support.types import Seed


def _progress(options: Options, show: bool) -> AbstractContextManager[Advance]:
    resampled = options.pvalue_method == "montecarlo" or not options.method.term
    return progress_bar(1, "Resampling" if resampled else "Finding the p-value", show)


def _members(
    studies: Studies | RateStudies | TwoArmStudies,
    options: Options,
    test: Significance,
    on_data: tuple[str, ...] = (),
) -> dict[str, Any]:
    """Return the fields that every result has."""
    return vars(test) | {
        "method": options.name,
        "k": len(studies.labels),
        "dropped": studies.dropped,
        "notes": studies.notes + on_data + test.notes,
        "_studies": studies,
        "_options": options,
    }


def fit_proportions(
    studies: Studies, options: Options, rng: Seed, progress: bool
) -> TestResult:
    """Return the result of one test of proportions."""
    check_sizes(options.method, studies.nobs, studies.labels)
    t, smallest = Dense(studies.count, studies.nobs), studies.nobs.min()
    limit = asymptotic_test(t, options)
    distance, tau2, icc = map(float, heterogeneity(t, smallest))
    remarks = caveats(t, options, limit, smallest)
    test = Significance(
        float(limit.statistic),
        float(limit.pvalue),
        options.method.law,
        limit.df if limit.df is None or isinstance(limit.df, int) else float(limit.df),
        tuple(note for note, applies in remarks.items() if applies),
    )
    if options.pvalue_method != "asymptotic":
        table = condition(Binomial(studies.nobs), studies.count)
        with _progress(options, progress) as advance:
            test = test.conditional(conditional_test(table, options, rng, advance))
    return TestResult(
        **_members(studies, options, test),
        variance=None if limit.variance is None else float(limit.variance),
        prop_pooled=float(t.prop_pooled),
        distance=distance,
        tau2=tau2,
        icc=icc,
    )


def fit_rates(
    studies: RateStudies, options: Options, rng: Seed, progress: bool
) -> RateTestResult:
    """Return the result of one test of rates."""
    sample = rate_sample(studies)
    with _progress(options, progress) as advance:
        test = verdict(sample.table, options, rng, advance)
    members = _members(studies, options, test, notes.on_rates(sample))
    return RateTestResult(**members, rate_pooled=sample.pooled)


def fit_odds_ratios(
    studies: TwoArmStudies, options: Options, rng: Seed, progress: bool
) -> OddsRatioTestResult:
    """Return the result of one test of odds ratios."""
    sample = two_arm_sample(studies)
    with _progress(options, progress) as advance:
        test = verdict(sample.table, options, rng, advance)
    members = _members(studies, options, test, notes.on_two_arms(studies, sample))
    return OddsRatioTestResult(**members, oddsratio_pooled=sample.pooled)
