"""The tables with a row per study."""

import numpy as np
import pandas as pd

from sparsehomog._inference.batch import leave_one_out
from sparsehomog._inference.options import Options
from sparsehomog._input.options import check_fraction
from sparsehomog._input.studies import Studies
from sparsehomog._methods import park
from sparsehomog._methods.tables import Dense
from sparsehomog._typing import Array, Seed


def shares(studies: Studies) -> Array:
    """Return each study's share of T; NaN for a study of one trial."""
    t = Dense(studies.count, studies.nobs)
    with np.errstate(all="ignore"):
        return park.shares(t.count.astype(float), t.nobs.astype(float))


def largest_shares(studies: Studies, number: int) -> tuple[Array, Array]:
    """Return the positions and values of the largest shares, in descending order."""
    share = shares(studies)
    top = np.argsort(-share, kind="stable")[:number]
    top = top[~np.isnan(share[top])]
    return top, share[top]


def expected_counts(studies: Studies) -> Array:
    """Return the count each study expects at the pooled proportion."""
    return studies.nobs * (studies.count.sum() / studies.nobs.sum())


def study_frame(studies: Studies, alpha: float) -> pd.DataFrame:
    """Return each study's counts, proportion, interval, expectation and share."""
    from statsmodels.stats.proportion import proportion_confint

    count, nobs = studies.count, studies.nobs
    alpha = check_fraction(alpha, "alpha")
    low, high = proportion_confint(count, nobs, alpha, method="beta")
    columns = {
        "count": count,
        "nobs": nobs,
        "proportion": count / nobs,
        "ci_low": low,
        "ci_upp": high,
        "expected": expected_counts(studies),
        "share": shares(studies),
    }
    return pd.DataFrame(columns, index=studies.labels.copy())


def leave_one_out_frame(
    studies: Studies, options: Options, rng: Seed, progress: bool
) -> pd.DataFrame:
    """Return the test without each study."""
    if len(studies.count) < 3:
        raise ValueError(
            "leave_one_out needs at least three studies, so that two remain, but there "
            "are two. Use summary_frame() to compare them."
        )
    columns = leave_one_out(studies.count, studies.nobs, options, rng, progress)
    order = ["statistic", "pvalue", "prop_pooled", "tau2", "note"]
    return pd.DataFrame(columns, index=studies.labels.copy(), columns=order)
