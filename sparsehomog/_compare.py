"""Several methods side by side, for a model of any kind of data."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import pandas as pd

from sparsehomog._kinds.base_result import Result
from sparsehomog._pvalues.options import (
    FIT_KEYWORDS,
    NotApplicableError,
    Options,
    read_method_names,
    read_options,
)
from sparsehomog._statistics.registry import METHODS_FOR
from sparsehomog._support.checks import check_keywords
from sparsehomog._support.types import Seed

_COLUMNS = ["statistic", "pvalue", "pvalue_method", "df", "note"]


def compare(
    fit: Callable[[Any, Options, Seed, bool], Result],
    studies: Any,
    kind: str,
    methods: Sequence[str] | None,
    fit_options: dict[str, Any],
) -> pd.DataFrame:
    """Return a row per method; one that does not apply has NaN and the reason."""
    table = METHODS_FOR[kind]
    has_variance = any(method.uses_a1 for method in table.values())
    check_keywords(
        fit_options, [key for key in FIT_KEYWORDS if has_variance or key != "variance"]
    )
    rng, progress = fit_options.get("rng"), fit_options.pop("progress", True)
    rows: dict[str, tuple[Any, ...]] = {}
    for name in read_method_names(table if methods is None else methods, kind):
        try:
            options = read_options(name, kind=kind, **fit_options)
            res = fit(studies, options, rng, progress)
        except NotApplicableError as reason:
            rows[name] = (math.nan, math.nan, "", math.nan, str(reason))
        else:
            df = math.nan if res.df is None else res.df
            rows[name] = (*res, res.pvalue_method, df, " ".join(res.notes))
    return pd.DataFrame.from_dict(rows, "index", columns=_COLUMNS).rename_axis("method")
