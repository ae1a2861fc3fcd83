"""Does the answer depend on one study? The test without each in turn."""

import numpy as np
import pandas as pd

from sparsehomog._followup.sample import Sample
from sparsehomog._pvalues.montecarlo.sampler import BATCH_CELLS
from sparsehomog._pvalues.options import Options
from sparsehomog._pvalues.stack import Columns, Stack, as_columns, fit_tables
from sparsehomog._support.progress import progress_bar
from sparsehomog._support.types import Seed


def _refitted(
    sample: Sample, whole: Stack, options: Options, rng: Seed, progress: bool
) -> Columns:
    """Test the table without each study, once for studies that are alike."""
    family, k = sample.family, len(sample.count)
    # All uninformative studies are alike, in that leaving one out changes nothing.
    data = np.where(family.informative, [sample.count, *family.parameters], 0)
    _, distinct, like = np.unique(
        data.T, axis=0, return_index=True, return_inverse=True
    )
    parts, step = [], max(BATCH_CELLS // k, 1)
    with progress_bar(len(distinct), "Leaving one out", progress) as advance:
        for start in range(0, len(distinct), step):
            gone = distinct[start : start + step, None]
            others = np.arange(k - 1) + (np.arange(k - 1) >= gone)
            parts.append(fit_tables(whole.taking(others), options, rng, advance))
    return {
        key: np.concatenate([part[key] for part in parts])[like.ravel()]
        for key in parts[0]
    }


def leave_one_out(
    sample: Sample, whole: Stack, options: Options, rng: Seed, progress: bool
) -> pd.DataFrame:
    """Return a row per study: the test of `whole` without it."""
    if len(sample.count) < 3:
        raise ValueError(
            "leave_one_out needs at least three studies, so that two remain, but there "
            "are two. Use summary_frame() to compare them."
        )
    if quick := whole.left_out(options):
        columns = as_columns(quick, whole.shown)
    else:
        columns = _refitted(sample, whole, options, rng, progress)
    frame = pd.DataFrame(columns, index=sample.labels.copy())
    return frame.rename(columns={"pooled": sample.words.pooled})
