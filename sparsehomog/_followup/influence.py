"""Is a study unusual, and does it matter? Each beside the others' random effects."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from sparsehomog._families.family import SMALLEST
from sparsehomog._followup.leave_one_out import distinct_studies, warn_if_slow
from sparsehomog._followup.posthoc import Comparisons, Tails, not_tested
from sparsehomog._followup.sample import Sample
from sparsehomog._support.progress import progress_bar

if TYPE_CHECKING:
    from sparsehomog._glmm.intervals import MixedModel

_NO_SPREAD = (
    "Not tested: without this study the others give no estimate of their spread. The "
    "test's own posthoc() compares it with them."
)
_FLOOR = f"The p-value is <{SMALLEST:g}, and is given as an upper bound."
_USE_WEIGHTS = (
    "posthoc() and plot_forest() show the odd and the weighty studies at once."
)


def _check_three(sample: Sample, use: str) -> None:
    if sample.family.informative.sum() < 3:
        raise ValueError(
            f"{use} needs three informative studies under random effects, so that two "
            "remain to show a spread, but there are two. The test's posthoc() compares "
            "them."
        )


def against_the_others(sample: Sample, mixed: "MixedModel", side: int) -> Comparisons:
    """Return each study's p-value under the law that the others predict for it."""
    from sparsehomog._glmm.predictive import predictive_tails

    _check_three(sample, "posthoc")
    family, count, used = sample.family, sample.count, sample.family.informative
    tails = np.ones((2, len(count)))
    tails[:, used] = predictive_tails(mixed, family[used], count[used], sample.words)
    untested = np.where(used, "", not_tested(sample)).astype(object)
    untested[lost := np.isnan(tails[0])], tails[:, lost] = _NO_SPREAD, 1
    pvalue = tails[int(side > 0)] if side else np.minimum(2 * tails.min(axis=0), 1)
    note = np.where(bound := pvalue <= 2 * SMALLEST, _FLOOR, "").astype(object)
    column, median = sample.words.column, family.inverse(mixed.mean)
    estimates = {
        column: family.estimates(count),
        f"{column}_median": np.full(len(count), median),
    }
    found = Tails(pvalue, np.log(pvalue), note, bound)
    return Comparisons(sample.labels.copy(), estimates, found, untested)


def without_each(sample: Sample, alpha: float, progress: bool) -> pd.DataFrame:
    """Return a row per study: the random-effects fit without it."""
    from sparsehomog._glmm.intervals import MixedModel

    _check_three(sample, "leave_one_out")
    family, count = sample.family, sample.count
    distinct, like = distinct_studies(sample)
    rows: list[tuple[Any, ...]] = []
    with progress_bar(len(distinct), "Leaving one out", progress) as advance:
        warn_if_slow(len(distinct), len(count), _USE_WEIGHTS)
        for gone in distinct:
            others = np.arange(len(count)) != gone
            try:
                mixed = MixedModel(family[others], count[others], sample.words)
            except ValueError as error:
                rows.append((*[np.nan] * 5, f"Without this study, {error}"))
            else:
                theta = np.array([mixed.mean, *mixed.mean_interval(alpha)])
                rows.append((*family.inverse(theta), mixed.tau2, mixed.i2, ""))
            advance(1)
    columns = ["estimate", "ci_low", "ci_upp", "tau2", "i2", "note"]
    return pd.DataFrame(rows, columns=columns).iloc[like].set_axis(sample.labels.copy())
