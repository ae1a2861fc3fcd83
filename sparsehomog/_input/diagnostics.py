"""The signs that valid numbers answer another question than the user's."""

import functools
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from scipy.special import xlogy

from sparsehomog._input.cells import IF_SUPPRESSED, Cells, State
from sparsehomog._input.containers import (
    groupby_line,
    is_total,
    unlabelled,
    warn_of_spelling,
)
from sparsehomog._input.headers import non_event_notes, percentage_notes
from sparsehomog._input.table import Arm, ArmRows, Table
from sparsehomog._support.messages import (
    clean_text,
    having,
    is_blank,
    names,
    sentence,
    show,
    warn,
    warned,
)
from sparsehomog._support.types import Array

# "North subtotal" and "All regions", but not "Total hip" or "Subtotal gastrectomy".
_PART_TOTAL = re.compile(
    r"\bsub[ -]?totals?\b(?! \w*tomy)|\bgrand total\b|^totals? (for|of|across)\b"
    r"|\b(totals?|overall|pooled)\W*(\(.*\))?$"
    r"|\bpooled (data|estimate|result|analys[ie]s|sample)s?\b"
    r"|^(all|both) .* combined$"
    r"|^all (hospital|cent(er|re)|region|patient|subject|participant|area|age)s$"
)
_TOTAL_WORD = re.compile(r"\b(totals?|all|sum|overall|pooled|combined)\b", re.I)
_MAY_BE_TOTAL = re.compile("total|all|sum|pooled|combined|margin")
# With three rows, one equals the other two too often by chance.
LEAST_ROWS = 4
# A total of exposures that is off by a larger share is not put down to rounding.
_MOST_ROUNDING = 0.02
_LONGEST_RUN = 200
# Labels repeat throughout if more than this share of the rows have a repeated one.
_MOST_ROWS = 0.8


def _reads_as_total(label: str) -> bool:
    text = clean_text(label.replace("_", " "))
    return is_total(text) or bool(_PART_TOTAL.search(text))


def _where(labels: pd.Index, test: Callable[[str], bool]) -> Array:
    """Return the mask of the labels that pass `test` on some level."""
    found = np.zeros(len(labels), bool)
    for level in map(labels.get_level_values, range(labels.nlevels)):
        if level.dtype.kind in "OU":
            codes, distinct = level.factorize()
            texts = map(str, distinct.tolist())
            passed = [bool(_MAY_BE_TOTAL.search(t.lower())) and test(t) for t in texts]
            found |= np.array([*passed, False])[codes]
    return found


def mentions_total(labels: pd.Index) -> bool:
    """Tell in one quick search whether any label needs a closer look."""
    if labels.dtype.kind not in "OU":
        return False
    return bool(_MAY_BE_TOTAL.search(str(labels.tolist()).lower()))


def labelled_total(labels: pd.Index) -> Array:
    """Return the mask of the studies whose label reads like a total or a subtotal."""
    return _where(labels, _reads_as_total)


def labelled_margin(outcomes: pd.Index) -> Array:
    """Return the mask of the outcomes named "All" or "Total", but not the leukaemia."""
    return _where(outcomes, lambda text: is_total(text) and text != "ALL")


def sums_its_neighbours(labels: pd.Index, *columns: Array) -> Array:
    """Return the mask of the rows such as "Total North" that add up those beside them.

    The label alone does not tell these from "Total hip" or "All Saints".
    """
    found = np.zeros(len(labels), bool)
    worded = _where(labels, lambda text: bool(_TOTAL_WORD.search(text)))
    for i in np.flatnonzero(worded).tolist():
        around = slice(max(i - _LONGEST_RUN, 0), i + _LONGEST_RUN)
        table, at = np.column_stack([c[around] for c in columns]), i - around.start
        for run in (table[:at][::-1], table[at + 1 :]):
            sums = run.cumsum(axis=0)[1:]
            found[i] |= np.isclose(sums, table[at], 1e-9, 0).all(axis=1).any()
    return found


def last_digit(exposure: Array) -> float:
    """Return the unit, such as 0.1, to which exposures were rounded."""
    places = (d for d in range(7) if np.array_equal(exposure.round(d), exposure))
    return 10.0 ** -next(places, 7)


def _half_the_total(values: Array) -> Array:
    """Tell which values equal the sum of the others: exposures, up to rounding."""
    with np.errstate(over="ignore"):
        miss = np.abs(values.sum(axis=-1, keepdims=True) - values - values)
    if values.dtype.kind != "f":
        return miss == 0
    close = miss <= _MOST_ROUNDING * values.max(axis=-1, keepdims=True)
    if not close.any():
        return close
    return close & (miss <= values.shape[-1] * last_digit(values) / 2)


def sums_the_rest(*columns: Array) -> Array:
    """Return the mask of the studies that equal the sum of all others, in each column.

    The last column holds sizes, which rule out most tables at once. A table with no
    events has no such row, because its counts add up whatever the rows are.
    """
    sizes, none = columns[-1], np.zeros(columns[0].shape, bool)
    if sizes.shape[-1] < LEAST_ROWS:
        return none
    whole = sizes.dtype.kind != "f"
    if whole and not np.count_nonzero(2 * sizes.max(axis=-1) == sizes.sum(axis=-1)):
        return none
    found = functools.reduce(np.logical_and, map(_half_the_total, columns))
    return found & np.any(columns[::2], axis=0)


def totals_note(who: str) -> str:
    """Return the warning about a row of totals."""
    return (
        f"{who} looks like a row of totals, by its label or because it equals the "
        "sum of other rows, but was counted as a study. If it is a total, "
        "remove it."
    )


def _studies(labels: pd.Index, within: Array | None) -> Array:
    """Return a code for each row's label and outcome, or -1 if it has no name."""
    codes, distinct = labels.factorize(use_na_sentinel=False)
    named = ~unlabelled(distinct.set_names(labels.names))
    # Row numbers repeat after pd.concat, but start from 0.
    named |= labels.dtype.kind == "i" and labels.min() > 0
    study = codes if within is None else within * len(distinct) + codes
    return np.where(named[codes], study, -1)


def _alike(*columns: Array) -> pd.Index:
    """Return a key per row, equal for the rows that are equal in every column."""
    return pd.Index([row.tobytes() for row in np.column_stack(columns)])


def repeats(labels: pd.Index, *columns: Array, within: Array | None = None) -> Array:
    """Return the mask of the rows with the label and the numbers of an earlier row.

    Rows with no events are often alike, and are no sign of a copy. `within` gives each
    row's outcome, where there are several.
    """
    found = np.zeros(len(labels), bool)
    if labels.is_unique:
        return found
    study = pd.Index(_studies(labels, within))
    named = study >= 0
    if (shared := named & study.duplicated(keep=False)).any():
        keys = _alike(study[shared], *(values[shared] for values in columns))
        found[shared] = keys.duplicated()
        found &= np.column_stack(columns[::2]).any(axis=1)
        # Labels such as "treated", which many different rows share, name no study.
        if 3 * study[named].nunique() <= 2 * np.count_nonzero(named & ~found):
            found[:] = False
    return found


def repeat_note(who: str) -> str:
    """Return the warning about a repeated row."""
    return (
        f"{who} is repeated, with the same label and the same numbers, and was counted "
        "each time. If it is one study, remove the copy. If the rows have different "
        "subjects, label them apart."
    )


def _share_an_arm(study: Array, columns: Sequence[Array]) -> Array:
    """Return the mask of the rows of a study that are equal in just one of two arms."""
    found = np.zeros(len(study), bool)
    if len(columns) > 2:
        distinct = ~_alike(study, *columns).duplicated()
        for size in columns[1::2]:  # a row with an empty arm counts nothing twice
            distinct &= size.reshape(len(study), -1).any(axis=1)
        for arm in (columns[:2], columns[2:]):
            group = _alike(study, *arm).factorize()[0]
            found |= np.bincount(group, distinct)[group] > 1
    return found


def _differ(study: Array, columns: Sequence[Array], arm: Arm) -> bool:
    """Tell whether Pearson's test at 5% finds that the rows of a study differ."""
    statistic, df = 0.0, 0
    for pair in zip(columns[::2], columns[1::2], strict=True):
        count, size = (pd.DataFrame(values, dtype=float) for values in pair)
        events, total = (c.groupby(study).transform("sum") for c in (count, size))
        rate = events / total
        variance = arm.variance(size, rate)
        terms = ((count - size * rate) ** 2 / variance).where(variance > 0)
        statistic += terms.sum().sum()
        df += (terms.groupby(study).count() - 1).clip(lower=0).sum().sum()
    return bool(df and special.chdtrc(df, statistic) < 0.05)


def label_notes(
    labels: pd.Index,
    columns: Sequence[Array],
    arm: Arm,
    copies: Array,
    line: str,
    within: Array | None = None,
) -> list[str]:
    """Return the warnings about an arm that rows share, and about replicates.

    `columns` have a size of 0 where a row is not used. `line` sums the rows of each
    label. Replicates are labels that repeat in nearly all rows: two trials by one
    author do not count, nor do the `copies`.
    """
    used = np.column_stack(columns[1::2]).any(axis=1)
    study = np.where(used, _studies(labels, within), -1)
    repeated = (study >= 0) & pd.Index(study).duplicated(keep=False)
    if not repeated.any():
        return []
    notes, shared = [], repeated.copy()
    shared[repeated] = _share_an_arm(study[repeated], [c[repeated] for c in columns])
    if shared.any():
        notes.append(
            f"{sentence(names(labels, shared))} repeat a label with the same numbers "
            "in one arm. If that is one shared arm, such as the control of several "
            "doses, it was counted once per row, and p-values can be far too small. "
            "Give the study one row, with the shared arm entered once and the other "
            'arms added up, as from_long(..., treated=["low", "high"]) does. If the '
            "arm was already split between the rows, or they are separate studies, "
            "nothing was counted twice: label the rows apart."
        )
    rows = repeated & ~copies
    rows[rows] = pd.Index(study[rows]).duplicated(keep=False)
    distinct = labels[rows].unique()
    throughout = rows.sum() > _MOST_ROWS * np.count_nonzero(used & ~copies)
    if not throughout or len(distinct) < 2 or 2 * shared.sum() > rows.sum():
        return notes
    if _differ(study[rows], [values[rows] for values in columns], arm):
        sums = "Do not sum them, because they differ by more than chance."
    elif shared.any():
        sums = "Do not sum them, because that would count a shared arm twice."
    else:
        line = line or "group the counts and the sizes by label, and call .sum()."
        sums = f"Only if they are alike apart from chance, test their sums: {line}"
    who = names(distinct, np.ones(len(distinct), bool), "label")
    return [
        *notes,
        f"The labels repeat throughout ({who}), and each row was counted as a study "
        "of its own. If that is meant, label the rows apart. To compare the labels, "
        "call res.subgroups(res.summary_frame().index) on the fit of one outcome. That "
        f"allows the rows of a label to differ, as litters do. {sums}",
    ]


def margin_note(who: str) -> str:
    """Return the warning about an outcome that is the total of the others."""
    return (
        f"{who} looks like the total of the other outcomes, but was tested, and counts "
        "in the adjustment. If it is the margin of a crosstab, remove it."
    )


# Spot the rows that sum the run just above or below them, whatever their name. Among
# small studies with few events, such sums also arise by chance. So each one found is
# weighed by how easily it could, and a table is suspect only if together they could
# not. `columns` are the events and the sizes of each arm in turn.


# A table is suspect if the rough chance of its sums is below this.
_LEVEL = 0.02
# A longer table is searched only if this many rows at its top are suspect.
_FIRST_ROWS = 2000
# Up to this many outcomes are searched one by one.
_FEW_OUTCOMES = 200
# The total of this many tables cannot overflow.
_MOST_SUMMED = 1000


def _may_have_sums(count: Array, nobs: Array) -> bool:
    """Rule out most tables in a few steps, which a small fit's speed depends on."""
    key = nobs * 1009 + count  # both in one number
    ends, with_events = key.cumsum(), count.nonzero()
    key, own = key[with_events], ends[with_events]
    wanted = (own + key).tolist() + (own - key - key).tolist()
    return not {0, *ends.tolist()}.isdisjoint(wanted) and nobs.max() >= 2 * nobs.min()


def _sums_below(columns: Sequence[Array]) -> tuple[Array, Array, Array]:
    """Return the rows that sum a run below them, its length, and that sum's chance."""
    size = np.sum(columns[1::2], axis=0)
    digit = last_digit(size) if size.dtype.kind == "f" else 0
    ends = size.cumsum()
    last = np.searchsorted(ends[:-1] + size[1:] / 2, ends + size)  # the nearest end
    run, miss = last - np.arange(len(size)), np.abs(ends[last] - ends - size)
    found = (run > 0) & (miss <= run * digit / 2 + 1e-12 * size)
    for values in columns:
        if values.dtype.kind != "f":
            sums = values.cumsum()
            found &= sums[last] - sums == values
    row = np.flatnonzero(found)
    run, miss = run[row], miss[row]

    # Sizes such as 50, 100 and 150 move in steps of 50, and so add up easily.
    unit = digit or 1
    nearby = size.take(row[:, None] + np.arange(3), mode="clip") / unit
    step = unit * np.gcd.reduce(np.rint(nearby.clip(1, 2**53)).astype(np.int64), axis=1)
    chance = np.minimum((step + 2 * miss) * run / size[row], 1)
    for count, nobs in zip(columns[::2], columns[1::2], strict=True):
        share = 0 if digit else count[row] / np.maximum(nobs[row], 1)
        # Two counts of variance v are equal about once in sqrt(4 pi v) times.
        chance /= np.sqrt(1 + 4 * np.pi * count[row] * (1 - share))
    return row, run, chance


def _heads(columns: Sequence[Array], level: float) -> Array:
    """Return the mask of the rows that sum the run below them, and not by chance."""
    k = len(columns[0])
    heads = np.zeros(k, bool)
    row, run, chance = _sums_below(columns)
    if not (several := run > 1).any():
        return heads
    # A subgroup of one study has a sum too, but inside a run that is two like studies.
    reach = np.maximum.accumulate(np.where(several, row + run, -1))
    apart = several | (row > reach)
    row, run, chance, several = (a[apart] for a in (row, run, chance, several))
    disjoint = len(row) > 1 and (row[1:] > (row + run)[:-1]).all()
    if disjoint and (run + 1).sum() >= k - 1:  # subgroups throughout, and a total
        heads[row] = chance.prod() < level / 2
    else:  # any of the k rows could have been the one
        rare = several & (k * chance < 1)
        heads[row[rare]] = (k * chance[rare]).prod() < level
    return heads


def sums_a_run(columns: Sequence[Array], level: float = _LEVEL) -> Array:
    """Return the mask of the rows that look like the sum of a subgroup."""
    k = len(columns[0])
    if k > _FIRST_ROWS and not sums_a_run([c[:_FIRST_ROWS] for c in columns]).any():
        return np.zeros(k, bool)
    simple = len(columns) == 2 and columns[1].dtype.kind != "f"
    if k < LEAST_ROWS or (simple and not _may_have_sums(*columns)):
        return np.zeros(k, bool)
    with np.errstate(over="ignore", under="ignore"):
        above = _heads(columns, level)
        below = _heads([values[::-1] for values in columns], level)[::-1]
    found = above if above.sum() >= below.sum() else below
    if found.any():  # a grand total sums the studies without their subtotals
        found[~found] = sums_the_rest(*(values[~found] for values in columns))
    return found


def _summed(values: Array, tables: int) -> Array:
    """Sum the last few tables, but not exposures: that would hide their rounding."""
    if values.dtype.kind == "f":
        return np.atleast_2d(values)[-1]
    return values[-tables:].sum(axis=0) if values.ndim > 1 else values * tables


def have_subtotals(columns: Sequence[Array], outcomes: int) -> Array:
    """Tell which of several tables, one per row, have the sum of a subgroup.

    Sizes that all share are given once. `outcomes` is the number in the whole call,
    each of which is another chance of a coincidence.
    """
    if outcomes <= _FEW_OUTCOMES and any(size.ndim > 1 for size in columns[1::2]):
        each = zip(*np.broadcast_arrays(*columns), strict=True)
        return np.array([sums_a_run(table, _LEVEL / outcomes).any() for table in each])
    # A row that is a sum in every table is one in their total, and less by chance.
    tables = len(columns[0])
    summed = min(tables, _MOST_SUMMED)
    total = [_summed(values, summed) for values in columns]
    level = _LEVEL * max(tables / outcomes, 1 / _FEW_OUTCOMES)
    return np.full(tables, sums_a_run(total, level).any())


def _numbers_rows(index: pd.Index) -> bool:
    """Tell whether an index holds 0, 1, 2, ... in some order, as pandas made it."""
    return index.dtype.kind == "i" and index.min() == 0 and index.max() < len(index)


def _shift_notes(data: pd.DataFrame) -> list[str]:
    """Warn if the columns seem to have moved left, and return that as a note.

    Given the header `site,events,nobs,age` and rows such as `Oslo,3,90,61,`, read_csv
    makes an unnamed index of Oslo, calls 90 the events and 61 nobs, and leaves the
    last column empty.
    """
    index = data.index
    if data.empty or any(name is not None for name in index.names):
        return []
    last = data.columns[-1]
    if not is_blank(data.iat[0, -1]) or str(last).startswith("Unnamed: "):
        return []
    if _numbers_rows(index) or not all(map(is_blank, data.iloc[:, -1])):
        return []
    note = (
        f"The table's last column, {show(last)}, is empty and its index has no name. "
        "If the rows of its file end in a comma, every column has moved one to the "
        "left: read it again with index_col=False. If not, drop the empty column."
    )
    # Selecting rows leaves such an index too, but with the names still in front.
    if index.dtype.kind != "i" or data.dtypes.iloc[0].kind in "iuf":
        warn(note)
    return [note]


def _twin_notes(data: pd.DataFrame, chosen: Sequence[Any]) -> list[str]:
    """Point out a column that had the same name as a chosen one until it was read."""
    keys = dict.fromkeys(key for key in chosen if isinstance(key, str))
    return [
        f"Used the column {key!r}, not {twin!r}. The file seems to have two columns "
        f"named {key!r}, as for two arms: check that the first is the one you mean."
        for key in keys
        for twin in (f"{key}.1", f"{key}_duplicated_0")
        if twin in data.columns and twin not in keys
    ]


_ONE_COMMA = re.compile(r"\+?\d{1,3},\d{3}")
# Another reading of the exposures fits far better if it gains this in log-likelihood.
_FAR_BETTER = 10


def _fits_better(rows: ArmRows, unsure: Array, factor: float) -> bool:
    """Tell whether the rates agree far better with some exposures times `factor`."""
    used = rows.count.having(State.NUMBER) & (rows.nobs.values > 0)
    count, exposure = rows.count.values[used], rows.nobs.values[used]
    other = np.where(unsure[used], factor * exposure, exposure)
    before, after = (xlogy(count, e / e.sum()).sum() for e in (exposure, other))
    return bool(after > before + _FAR_BETTER)


def _comma_notes(rows: ArmRows) -> list[str]:
    """Say how "1,172" was read, unless a decimal point elsewhere settles it.

    That reading is the usual one, so it warns only if the events speak against it.
    """
    raw = rows.nobs.raw
    if raw.dtype.kind not in "OU":
        return []
    texts = [clean_text(cell) if isinstance(cell, str) else "" for cell in raw]
    unsure = np.array([bool(_ONE_COMMA.fullmatch(text)) for text in texts])
    if not unsure.any() or any(re.search(r"\d\.\d", text) for text in texts):
        return []
    note = (
        f"Commas in {rows.arm.size.name} were read as thousands separators: "
        f"{having(rows.labels, unsure, raw)}. If they are decimal commas, read the "
        'file with decimal=",".'
    )
    if _fits_better(rows, unsure, 1 / 1000):
        warn(note)
    return [note]


def _dot_notes(rows: ArmRows) -> list[str]:
    """Warn of exposures such as 370, 729, 1.344, 12.012, whose dots may group digits.

    Those with a dot then have three decimals and seem smaller than all the others, or
    have far too many events.
    """
    exposure = rows.nobs.values
    if exposure.max(initial=0) >= 1000:
        return []
    dotted = exposure != np.floor(exposure)
    small, plain = exposure[dotted], exposure[~dotted & (exposure > 0)]
    if not (small.size and plain.size and small.min() > 1):
        return []
    if (small.round(3) != small).any():
        return []
    large = plain[plain >= 100]
    apart = large.size and small.max() < large.min() and (small.round(2) != small).any()
    if not (apart or _fits_better(rows, dotted, 1000)):
        return []
    note = (
        f"Dots in {rows.arm.size.name} were read as decimal points: "
        f"{having(rows.labels, dotted, exposure)}. If they separate thousands, read "
        'the file with thousands="." and decimal=",".'
    )
    return warned(note)


def _separator_notes(rows: ArmRows, outcomes: pd.Index | None) -> list[str]:
    """Say how the commas and dots in an exposure were read, if that is in doubt."""
    count, size = rows.count, rows.nobs
    if size.values.dtype.kind != "f" or not count.values.size:
        return []
    if outcomes is not None and not size.values.strides[0]:
        # Exposures that the outcomes share are judged by the events of them all.
        events = count.values.sum(axis=0, dtype=float)
        rows = replace(rows, count=Cells(events, None, events), nobs=size[0])
    elif outcomes is not None:  # a cell is named by its study and its outcome
        both = [outcomes.to_flat_index(), rows.labels.to_flat_index()]
        labels = pd.MultiIndex.from_product(both).swaplevel()
        rows = replace(rows.taken(np.ones(count.values.shape, bool)), labels=labels)
    return [*_comma_notes(rows), *_dot_notes(rows)]


# What to say of missing values, some of which are zeros or other small counts. Counting
# rows leaves no entry for a study without events, and `unstack()` or a merge then shows
# NaN. Dropping those studies would drop just the ones with the lowest rates. So would
# dropping the small counts that a publisher has suppressed.


LOST_ZEROS = (
    "Some counts are blank and none is 0. If a blank stands for 0, as after unstack() "
    "or pivot(), leaving those studies out biases the test: use .fillna(0) instead."
)
FLOOR = (
    "Some counts are missing, and the others stop at a floor that chance would hardly "
    f"produce, as when small counts are suppressed. {IF_SUPPRESSED}"
)
# A zero is plausible where the pooled rate expects up to this many events,
_FEW = 3
# or, if events are rare, where the lowest rate does up to this many: rates may differ.
_SEVERAL, _RARE = 8, 0.3


def _plausible_zeros(rows: ArmRows, events: Array, blank: Array) -> Any:
    """Tell, per outcome, whether there are blanks, and each could well be 0 events."""
    size = rows.nobs.values
    known = rows.count.having(State.NUMBER) & rows.nobs.having(State.NUMBER)
    known &= size > 0
    largest = np.max(size, axis=-1, where=blank, initial=0)
    # With no study known, these are NaN and inf, and nothing speaks against a zero.
    with np.errstate(all="ignore"):
        pooled = np.sum(events, axis=-1, where=known) / np.sum(size, -1, where=known)
        lowest = np.min(events / size, axis=-1, where=known, initial=np.inf)
        common = rows.arm.variance(1, pooled) < (1 - _RARE) * pooled
        too_many = (largest * pooled > _FEW) & (common | (largest * lowest > _SEVERAL))
    return blank.any(axis=-1) & ~too_many


def _counted(rows: ArmRows) -> list[tuple[Any, Array]]:
    """For each counted column, tell if its blanks may be zeros, and mark its zeros."""
    count, nobs = rows.count, rows.nobs
    columns = [(count, count.values, nobs)]
    if rows.arm.sums_cells:
        columns.append((nobs, nobs.values - count.values, count))
    found = []
    for own, events, other in columns:
        blank = own.having(State.BLANK) & (other.values > 0)
        zeros = own.having(State.NUMBER) & (events == 0)
        found.append((_plausible_zeros(rows, events, blank), zeros))
    return found


def lost_zeros(rows: ArmRows) -> Any:
    """Tell, per outcome, whether a column has such blanks and not a single zero."""
    lost = [plausible & ~zeros.any(axis=-1) for plausible, zeros in _counted(rows)]
    return np.any(lost, axis=0)


def stops_at_floor(rows: ArmRows) -> Any:
    """Tell, per outcome, whether counts are missing and the small ones are too rare.

    The test is the probability that no positive count is below the least one seen.
    Zeros are ignored, because many publishers show them.
    """
    missing = rows.count.missing
    if rows.empty is not None:
        missing = missing & ~rows.empty
    count, size = rows.count.values.astype(float), rows.nobs.values.astype(float)
    used = (count > 0) & (size > 0)
    floor = np.min(count, axis=-1, where=used, initial=np.inf, keepdims=True)
    with np.errstate(all="ignore"):  # the cells that are not used give NaN
        pooled = np.sum(count, -1, where=used) / np.sum(size, -1, where=used)
        # A study above the pooled rate keeps its own, so that real differences between
        # the studies do not pass for a floor. This makes the test very conservative.
        rate = np.maximum(count / size, pooled[..., None])
        tails = [rows.arm.at_least(x, size, rate) for x in (floor, 1)]
        chance = np.prod(tails[0] / tails[1], axis=-1, where=used)
    return missing.any(axis=-1) & (chance < 0.05)


def missing_error(arms: Sequence[ArmRows], mask: Array) -> str:
    """Return the error about the missing values in the rows where `mask` holds."""
    gaps = [
        f"{column.name} is missing for {names(rows.labels, cells.missing & mask)}."
        for rows in arms
        for column, cells in zip(rows.arm.columns, rows.cells, strict=True)
        if (cells.missing & mask).any()
    ]
    if any(plausible for rows in arms for plausible, _ in _counted(rows)):
        advice = (
            "If a blank stands for 0, as after unstack() or pivot(), use .fillna(0): "
            "studies with no events belong in the test. Only for values that are "
            'unknown, pass missing="drop".'
        )
    else:
        advice = 'Fill in the values, or pass missing="drop" to leave those rows out.'
    return " ".join([*gaps, advice])


def diagnose_file(table: Table) -> list[str]:
    """Warn of a file that was read wrongly, which may explain an error to come."""
    if table.frame is None:
        return []
    return _shift_notes(table.frame) + _twin_notes(table.frame, table.named)


def diagnose_columns(table: Table) -> list[str]:
    """Warn of columns that may hold something else, and of names spelt in two ways."""
    notes = []
    for rows in table.parts or table.arms:
        notes += _separator_notes(rows, table.outcomes)
    for rows in table.arms:
        if rows.headers[0][0] is not None:
            notes += percentage_notes(*rows.headers[0])
            # Only subjects can be mistaken for non-events.
            if rows.arm.size.whole:
                for pair in zip(*rows.headers, strict=False):
                    notes += non_event_notes(*pair)
    if table.study is not None:
        notes += warn_of_spelling(table.arms[0].labels, "groups")
    return notes


def _summing_line(table: Table, labels: pd.Index) -> str:
    """Return the line that sums the rows of each label, if one can be given."""
    cells = [column for rows in table.arms for column in rows.cells]
    # pandas would sum text and gaps wrongly.
    summable = all(c.state is None and c.raw.dtype.kind in "iuf" for c in cells)
    headers = [name for rows in table.arms for side in rows.headers for name in side]
    keys = [*([] if table.keys is None else table.keys.names), *labels.names]
    summable &= len(headers) >= len(cells)
    line = groupby_line(keys, headers) if summable else ""
    if line or table.keys is not None or table.outcomes is not None:
        return line
    columns = [name for rows in table.arms for name in rows.arm.names]
    level = list(range(labels.nlevels)) if labels.nlevels > 1 else 0
    return f"res.summary_frame().groupby(level={level})[{columns}].sum()"


def diagnose_labels(
    table: Table,
    labels: pd.Index,
    used: Array | bool = True,
    within: Array | None = None,
) -> tuple[Array, list[str]]:
    """Return the mask of the rows that copy another, and warn of other repeated labels.

    Only the rows that are `used` count. `within` gives each row's outcome.
    """
    if labels.is_unique:
        return np.zeros(len(labels), bool), []
    columns = []
    for rows in table.arms:
        known = rows.count.having(State.NUMBER) & (rows.nobs.values > 0) & used
        columns += [(cells.values * known).T for cells in (rows.count, rows.nobs)]
    copies = repeats(labels, *columns, within=within)
    arm, line = table.arms[0].arm, _summing_line(table, labels)
    return copies, warned(*label_notes(labels, columns, arm, copies, line, within))


def diagnose_studies(
    table: Table, columns: Sequence[Array], labels: pd.Index, out: Array | None
) -> list[str]:
    """Warn of rows that may be no studies, and of a bias from those left `out`.

    `columns` and `labels` are those of the rows that were kept.
    """
    notes, given = [], table.arms[0].labels
    used = np.ones(len(given), bool) if out is None else ~out
    total = sums_the_rest(*columns) | sums_a_run(columns)
    if mentions_total(labels):
        total |= labelled_total(labels)
        total |= sums_its_neighbours(labels, *columns)
    if np.count_nonzero(total):
        # Row numbers in a message are those of the user's table.
        among_given = np.isin(np.arange(len(given)), np.flatnonzero(used)[total])
        notes += warned(totals_note(sentence(names(given, among_given))))
    if out is not None and any(map(stops_at_floor, table.arms)):
        notes += warned(FLOOR)
    if labels.is_unique:
        return notes
    copies, about_labels = diagnose_labels(table, given, used)
    if copies.any():
        shared = " If they share only a control arm, add up their treated arms."
        note = repeat_note(sentence(names(given, copies)))
        notes += warned(note + shared * (len(table.arms) > 1))
    return notes + about_labels
