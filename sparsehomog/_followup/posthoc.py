"""Which studies differ? Exact tests of each against the rest, and of each pair."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sparsehomog._families.family import Family
from sparsehomog._families.marginals import given_pair, given_total
from sparsehomog._families.null import condition
from sparsehomog._families.rest import pooled_without
from sparsehomog._families.unimodal import two_sided
from sparsehomog._inference.multiplicity import adjust, check_multitest
from sparsehomog._input.options import check_choice, check_fraction
from sparsehomog._typing import Array

MOST_PAIRED = 500
_NO_INFORMATION = "has no events, or only events, and so no {}"


class _Comparisons(NamedTuple):
    """The rows of the table. One that has a note was not tested."""

    labels: pd.Index
    estimates: dict[str, Array]
    pvalue: Array
    note: Array


def against_rest(family: Family, count: Array) -> Array:
    """Return each study's two-sided p-value given the total, or 1 if uninformative."""
    pvalues = np.ones(len(count))
    if family.informative.sum() > 1:
        table = condition(family, count)
        if not table.null.certain:
            pvalues[table.studies] = two_sided(given_total(table.null), table.count)
    return pvalues


def _each_study(family: Family, count: Array, labels: pd.Index) -> _Comparisons:
    used, words = family.informative, family.words
    rest = np.full(len(count), np.nan)
    if used.any():
        rest[used] = pooled_without(family[used], count[used])
        if not used.all():
            rest[~used] = family[used].pooled(count[used].sum())
    lacks = _NO_INFORMATION.format(words.parameter)
    note = np.full(len(count), "", object)
    if used.sum() == 1:
        note[used] = f"Not tested: every other study {lacks}."
    note[~used] = f"Not tested: the study {lacks}."
    estimates = {words.column: family.estimates(count), f"{words.column}_rest": rest}
    return _Comparisons(labels.copy(), estimates, against_rest(family, count), note)


def _pair_labels(labels: pd.Index, first: Array, second: Array) -> pd.MultiIndex:
    """Return a two-level index; the labels of a MultiIndex become tuples."""
    codes, distinct = labels.to_flat_index().factorize()
    return pd.MultiIndex(
        [distinct, distinct], [codes[first], codes[second]], names=["first", "second"]
    )


def _each_pair(family: Family, count: Array, labels: pd.Index) -> _Comparisons:
    k, used, words = len(count), family.informative, family.words
    if k > MOST_PAIRED:
        raise ValueError(
            f'compare="pairs" takes at most {MOST_PAIRED} studies, and these {k:,} '
            f'make {k * (k - 1) // 2:,} pairs. Use compare="rest", or fit only the '
            "studies that you want to compare."
        )
    first, second = np.triu_indices(k, 1)
    pvalue, tested = np.ones(len(first)), used[first] & used[second]
    i, j = first[tested], second[tested]
    pvalue[tested] = two_sided(given_pair(family, i, j, count[i] + count[j]), count[i])
    lacks = _NO_INFORMATION.format(words.parameter)
    who = ["each study", "the second study", "the first study"]
    notes = np.array([*(f"Not tested: {study} {lacks}." for study in who), ""], object)
    own = family.estimates(count)
    return _Comparisons(
        _pair_labels(labels, first, second),
        {f"{words.column}_first": own[first], f"{words.column}_second": own[second]},
        pvalue,
        notes[used[first] + 2 * used[second]],
    )


def posthoc(
    family: Family,
    count: Array,
    labels: pd.Index,
    compare: Any = "rest",
    multitest: Any = "holm",
    alpha: Any = 0.05,
) -> pd.DataFrame:
    """Return a row per study or pair: its estimates, p-values, verdict and note."""
    check_choice(compare, "compare", ("rest", "pairs"))
    check_multitest(multitest)
    alpha = check_fraction(alpha, "alpha")
    rows = (_each_study if compare == "rest" else _each_pair)(family, count, labels)
    adjusted, tested = rows.pvalue.copy(), rows.note == ""
    adjusted[tested] = adjust(rows.pvalue[tested], multitest, alpha)
    columns = {
        **rows.estimates,
        "pvalue": rows.pvalue,
        "pvalue_adjusted": adjusted,
        "reject": adjusted <= alpha,
        "note": rows.note,
    }
    return pd.DataFrame(columns, index=rows.labels)
