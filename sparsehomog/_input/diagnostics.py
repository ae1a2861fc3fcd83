"""The signs that valid numbers answer another question than the user's."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import xlogy

from sparsehomog._input import totals
from sparsehomog._input.cells import IF_SUPPRESSED, Cells, State
from sparsehomog._input.containers import groupby_line, warn_of_spelling
from sparsehomog._input.headers import non_event_notes, percentage_notes
from sparsehomog._input.table import ArmRows, Table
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
    return [
        (
            _plausible_zeros(
                rows, events, own.having(State.BLANK) & (other.values > 0)
            ),
            own.having(State.NUMBER) & (events == 0),
        )
        for own, events, other in columns
    ]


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
        for column, cells in [
            (rows.arm.count, rows.count),
            (rows.arm.size, rows.nobs),
        ]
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
    cells = [column for rows in table.arms for column in (rows.count, rows.nobs)]
    # pandas would sum text and gaps wrongly.
    summable = all(c.state is None and c.raw.dtype.kind in "iuf" for c in cells)
    headers = [name for rows in table.arms for side in rows.headers for name in side]
    keys = [*([] if table.keys is None else table.keys.names), *labels.names]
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
    copies = totals.repeats(labels, *columns, within=within)
    arm, line = table.arms[0].arm, _summing_line(table, labels)
    return copies, warned(
        *totals.label_notes(labels, columns, arm, copies, line, within)
    )


def diagnose_studies(
    table: Table, columns: Sequence[Array], labels: pd.Index, out: Array | None
) -> list[str]:
    """Warn of rows that may be no studies, and of a bias from those left `out`.

    `columns` and `labels` are those of the rows that were kept.
    """
    notes, given = [], table.arms[0].labels
    used = np.ones(len(given), bool) if out is None else ~out
    total = totals.sums_the_rest(*columns) | totals.sums_a_run(columns)
    if totals.mentions_total(labels):
        total |= totals.labelled_total(labels)
        total |= totals.sums_its_neighbours(labels, *columns)
    if np.count_nonzero(total):
        # Row numbers in a message are those of the user's table.
        among_given = np.isin(np.arange(len(given)), np.flatnonzero(used)[total])
        notes += warned(totals.totals_note(sentence(names(given, among_given))))
    if out is not None and any(map(stops_at_floor, table.arms)):
        notes += warned(FLOOR)
    if labels.is_unique:
        return notes
    copies, label_notes = diagnose_labels(table, given, used)
    if copies.any():
        shared = " If they share only a control arm, add up their treated arms."
        note = totals.repeat_note(sentence(names(given, copies)))
        notes += warned(note + shared * (len(table.arms) > 1))
    return notes + label_notes
