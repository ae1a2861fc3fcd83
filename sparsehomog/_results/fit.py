"""Run one test on validated studies, and assemble its result."""

from typing import Any

from sparsehomog._families.binomial import Binomial
from sparsehomog._families.null import condition
from sparsehomog._inference.asymptotic import asymptotic_test, caveats, heterogeneity
from sparsehomog._inference.conditional import conditional_test
from sparsehomog._inference.options import Options, check_sizes
from sparsehomog._inference.progress import progress_bar
from sparsehomog._input.studies import Studies
from sparsehomog._methods.tables import Dense
from sparsehomog._results.result import TestResult
from sparsehomog._typing import Seed


def fit(studies: Studies, options: Options, rng: Seed, progress: bool) -> TestResult:
    """Return the result of one test."""
    check_sizes(options.method, studies.nobs, studies.labels)
    t, smallest = Dense(studies.count, studies.nobs), studies.nobs.min()
    test = asymptotic_test(t, options)
    distance, tau2, icc = map(float, heterogeneity(t, smallest))
    notes = studies.notes + tuple(
        note for note, applies in caveats(t, options, test, smallest).items() if applies
    )
    members: dict[str, Any] = {
        "statistic": float(test.statistic),
        "pvalue": float(test.pvalue),
        "distribution": options.method.law,
        "df": test.df
        if test.df is None or isinstance(test.df, int)
        else float(test.df),
        "pvalue_method": options.pvalue_method,
        "pvalue_bounds": None,
        "pvalue_se": None,
    }
    if options.pvalue_method != "asymptotic":
        with progress_bar(1, "Resampling", progress) as advance:
            found = conditional_test(
                condition(Binomial(studies.nobs), studies.count), options, rng, advance
            )
        notes += found.notes
        members.update(
            pvalue=found.pvalue,
            distribution="conditional",
            df=None,
            pvalue_method=found.pvalue_method,
            pvalue_bounds=found.bounds,
            pvalue_se=found.se,
        )
        if found.statistic is not None:
            members["statistic"] = found.statistic
    return TestResult(
        **members,
        variance=None if test.variance is None else float(test.variance),
        method=options.name,
        k=t.k,
        prop_pooled=float(t.prop_pooled),
        distance=distance,
        tau2=tau2,
        icc=icc,
        dropped=studies.dropped,
        notes=notes,
        _studies=studies,
        _options=options,
    )
