"""Run one test on validated studies, and assemble its result."""

from contextlib import AbstractContextManager
from typing import Any

from sparsehomog._families.binomial import Binomial
from sparsehomog._families.null import condition
from sparsehomog._inference.asymptotic import asymptotic_test, caveats, heterogeneity
from sparsehomog._inference.conditional import conditional_test
from sparsehomog._inference.options import Options, check_sizes
from sparsehomog._inference.progress import Advance, progress_bar
from sparsehomog._inference.verdict import Verdict, verdict
from sparsehomog._input.arms import TwoArmStudies
from sparsehomog._input.exposures import RateStudies
from sparsehomog._input.studies import Studies
from sparsehomog._methods.tables import Dense
from sparsehomog._results import notes
from sparsehomog._results.odds_ratios import OddsRatioTestResult, two_arm_sample
from sparsehomog._results.rates import RateTestResult, rate_sample
from sparsehomog._results.result import TestResult
from sparsehomog._typing import Seed


def _progress(options: Options, show: bool) -> AbstractContextManager[Advance]:
    resampled = options.pvalue_method == "montecarlo" or not options.method.term
    return progress_bar(1, "Resampling" if resampled else "Finding the p-value", show)


def _members(
    studies: Studies | RateStudies | TwoArmStudies,
    options: Options,
    test: Verdict,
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
    test = Verdict(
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
