"""Which studies differ? Exact tests of each against the rest, and of each pair."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sparsehomog._families.conditional.marginals import (
    given_pair,
    given_total,
    log_bounds,
    uses_saddlepoint,
)
from sparsehomog._families.conditional.null import Null, condition
from sparsehomog._families.conditional.rest import pooled_without
from sparsehomog._families.conditional.unimodal import (
    SMALLEST,
    Unimodal,
    log_two_sided,
    tail_areas,
)
from sparsehomog._families.family import Family
from sparsehomog._followup.sample import Sample
from sparsehomog._pvalues.multiplicity import adjust, check_multitest
from sparsehomog._support.checks import check_choice, check_fraction
from sparsehomog._support.types import Array

MOST_PAIRED = 500
_SADDLEPOINT = "The p-value is a saddlepoint approximation, as the counts are large."
_FLOOR = (
    f"The p-value is <{SMALLEST:g}: pvalue and pvalue_adjusted are upper bounds{{}}. "
    "Rank by log10_pvalue."
)


class Tails(NamedTuple):
    """Two-sided p-values, floored at SMALLEST, and their logarithms, which are not.

    `bounded` says that the logarithms past the floor are upper bounds.
    """

    pvalue: Array
    log: Array
    bounded: bool = False
    saddlepoint: bool = False

    def among(self, size: int, tested: Array) -> "Tails":
        """Return `size` rows: these at `tested`, and a p-value of 1 elsewhere."""
        pvalue, log = np.ones(size), np.zeros(size)
        pvalue[tested], log[tested] = self.pvalue, self.log
        return self._replace(pvalue=pvalue, log=log)

    def notes(self) -> Array:
        """Say of each p-value if it is a bound or an approximation."""
        floor = _FLOOR.format(", and so is log10_pvalue" * self.bounded)
        notes = np.array([_SADDLEPOINT * self.saddlepoint, floor], object)
        return notes[1 * (self.pvalue <= SMALLEST)]


class _Comparisons(NamedTuple):
    """The rows of the table. One that has a note was not tested."""

    labels: pd.Index
    estimates: dict[str, Array]
    tails: Tails
    note: Array


def _tails(laws: Unimodal, count: Array) -> Tails:
    pvalue = tail_areas(laws, count)
    log = np.log(pvalue)
    if len(far := np.flatnonzero(pvalue <= SMALLEST)):
        log[far] = log_two_sided(laws, far, count[far])
    return Tails(pvalue, log)


def _tails_given_total(null: Null, count: Array) -> Tails:
    if null.family.urn:
        return _tails(given_total(null), count)
    # Without an urn, the law of the rest is known only as far as the floor.
    pvalue = tail_areas(given_total(null), count)
    log = np.log(pvalue)
    if len(far := np.flatnonzero(pvalue <= SMALLEST)):
        log[far] = np.minimum(log_bounds(null, count, far), log[far])
    return Tails(pvalue, log, bounded=True, saddlepoint=uses_saddlepoint(null))


def tails_against_rest(family: Family, count: Array) -> Tails:
    """Test each study given the total. An uninformative one has a p-value of 1."""
    k = len(count)
    if family.informative.sum() > 1:
        table = condition(family, count)
        if not table.null.certain:
            return _tails_given_total(table.null, table.count).among(k, table.studies)
    return Tails(np.ones(k), np.zeros(k))


def against_rest(family: Family, count: Array) -> Array:
    """Return each study's two-sided p-value given the total, or 1 if uninformative."""
    return tails_against_rest(family, count).pvalue


def _each_study(sample: Sample) -> _Comparisons:
    family, count, labels = sample.family, sample.count, sample.labels
    used, words = family.informative, sample.words
    rest = np.full(len(count), np.nan)
    if used.any():
        rest[used] = pooled_without(family[used], count[used])
        if not used.all():
            rest[~used] = family[used].pooled(count[used].sum())
    lacks = f"has {words.uninformative}, and so no {words.parameter}"
    note = np.full(len(count), "", object)
    if used.sum() == 1:
        note[used] = f"Not tested: every other study {lacks}."
    note[~used] = f"Not tested: the study {lacks}."
    estimates = {words.column: family.estimates(count), f"{words.column}_rest": rest}
    return _Comparisons(
        labels.copy(), estimates, tails_against_rest(family, count), note
    )


def _pair_labels(labels: pd.Index, first: Array, second: Array) -> pd.MultiIndex:
    """Return a two-level index; the labels of a MultiIndex become tuples."""
    codes, distinct = labels.to_flat_index().factorize()
    return pd.MultiIndex(
        [distinct, distinct], [codes[first], codes[second]], names=["first", "second"]
    )


def _each_pair(sample: Sample) -> _Comparisons:
    family, count, labels = sample.family, sample.count, sample.labels
    k, used, words = len(count), family.informative, sample.words
    if k > MOST_PAIRED:
        raise ValueError(
            f'compare="pairs" takes at most {MOST_PAIRED} studies, and these {k:,} '
            f'make {k * (k - 1) // 2:,} pairs. Use compare="rest", or fit only the '
            "studies that you want to compare."
        )
    first, second = np.triu_indices(k, 1)
    tested = used[first] & used[second]
    i, j = first[tested], second[tested]
    tails = _tails(given_pair(family, i, j, count[i] + count[j]), count[i])
    lacks = f"has {words.uninformative}, and so no {words.parameter}"
    who = ["each study", "the second study", "the first study"]
    notes = np.array([*(f"Not tested: {study} {lacks}." for study in who), ""], object)
    own = family.estimates(count)
    return _Comparisons(
        _pair_labels(labels, first, second),
        {f"{words.column}_first": own[first], f"{words.column}_second": own[second]},
        tails.among(len(first), tested),
        notes[used[first] + 2 * used[second]],
    )


def posthoc(
    sample: Sample,
    compare: Any = "rest",
    multitest: Any = "holm",
    alpha: Any = 0.05,
) -> pd.DataFrame:
    """Return a row per study or pair: its estimates, p-values, verdict and note."""
    check_choice(compare, "compare", ("rest", "pairs"))
    check_multitest(multitest)
    alpha = check_fraction(alpha, "alpha")
    rows = (_each_study if compare == "rest" else _each_pair)(sample)
    pvalue, tested = rows.tails.pvalue, rows.note == ""
    adjusted = pvalue.copy()
    adjusted[tested] = adjust(pvalue[tested], multitest, alpha)
    columns = {
        **rows.estimates,
        "pvalue": pvalue,
        "pvalue_adjusted": adjusted,
        "reject": adjusted <= alpha,
        "note": np.where(tested, rows.tails.notes(), rows.note),
        "log10_pvalue": rows.tails.log / np.log(10),
    }
    return pd.DataFrame(columns, index=rows.labels)
