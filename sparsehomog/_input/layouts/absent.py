"""Find the rows that a long table lacks, and fill them in with no events.

Counting events with `groupby` gives no row for a study that had none. Testing the
other studies alone would leave out just those with the lowest rates.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from sparsehomog._input.cells.keys import group_codes
from sparsehomog._input.cells.numbers import Cells, State
from sparsehomog._input.layouts.rows import Rows
from sparsehomog._support.messages import names, sentence
from sparsehomog._support.types import Array

CHOICES = ("warn", "zero", "skip")
# Where every count is above this, a study without a row is not one without events.
_FEW_EVENTS = 10


def absent_note(who: str) -> str:
    """Return the warning about outcomes that seem to lack their rows of zeros."""
    return (
        f"{who} has no row for some studies, which its test leaves out. If they had no "
        'events, as when groupby made the table, pass absent="zero", with labels= '
        'naming the studies. If they did not record the outcome, pass absent="skip".'
    )


def _pairs(outcome: Array, study: Array) -> tuple[Array, Array]:
    """Return the outcome and the study of each distinct pair of the two."""
    width = study.max() + 1
    return np.divmod(pd.unique(outcome * width + study), width)


def look_absent(
    arms: Sequence[Rows], outcome: Array, outcomes: int, studies: pd.Index | None
) -> Array:
    """Return the mask of the outcomes that seem to lack rows with no events.

    The signs are that outcomes share their studies, that events are few, and that a
    study which some outcome lacks never has a row of zeros. `outcome` numbers each
    row's outcome, or is -1. `studies` names each row's study, if anything does.
    """
    none = np.zeros(outcomes, bool)
    if studies is None:  # then a study is known only by its size
        study = pd.factorize(sum(rows.nobs.values for rows in arms))[0]
    else:
        study = group_codes(studies)[0]
    if not (used := (outcome >= 0) & (study >= 0)).any():
        return none
    events = np.sum([rows.count.values for rows in arms], axis=0)[used]
    known = np.all([rows.count.having(State.NUMBER) for rows in arms], axis=0)[used]
    outcome, study, zero = outcome[used], study[used], known & (events == 0)
    if studies is None and zero.any():
        return none

    pair_outcome, pair_study = _pairs(outcome, study)
    appearances = np.bincount(pair_study)
    if studies is None:
        lengths = np.bincount(outcome, minlength=outcomes)
        lacking = lengths < lengths.max()
    else:
        never_zero = appearances > 0
        never_zero[study[zero]] = False
        listed = np.bincount(pair_outcome, never_zero[pair_study], outcomes)
        lacking = listed < never_zero.sum()
    shared = appearances[pair_study[lacking[pair_outcome]]] > 1
    rare = (known & (events <= _FEW_EVENTS)).any()
    return lacking if rare and 2 * shared.sum() > len(shared) else none


def _study_sizes(rows: Rows, study: Array, labels: pd.Index, needed: Array) -> Array:
    """Return each study's one size, or refuse if a `needed` one has none or several."""
    known = rows.nobs.having(State.NUMBER) & (study >= 0)
    given = pd.Series(rows.nobs.values[known]).groupby(study[known]).agg(["min", "max"])
    low, high = np.zeros((2, len(labels)), rows.nobs.values.dtype)
    low[given.index], high[given.index] = given["min"], given["max"]
    size = rows.arm.size
    rule = f'absent="zero" takes a study\'s {size.name} from its other outcomes, but'
    fix = 'Or add the rows with no events yourself, and pass absent="skip".'
    if (unsized := needed & ~np.isin(np.arange(len(labels)), given.index)).any():
        raise ValueError(
            f"{rule} none has it for {names(labels, unsized)}. Fill it in. {fix}"
        )
    # Exposures that were summed in another order differ in their last digits.
    if (unequal := needed & (high - low > (0 if size.whole else 1e-9 * high))).any():
        culprits = names(labels, unequal, has=lambda i: f"from {low[i]} to {high[i]}")
        raise ValueError(
            f"{rule} those disagree: {culprits}. Check that labels tells all studies "
            f"and arms apart; it may be a list of columns. {fix}"
        )
    return high


def _extended(cells: Cells, values: Array) -> Cells:
    state = None if cells.state is None else np.pad(cells.state, (0, len(values)))
    return Cells(np.append(cells.values, values), state, np.append(cells.raw, values))


def fill_absent(
    arms: Sequence[Rows], outcome: Array, outcomes: int, studies: pd.Index | None
) -> tuple[list[Rows], Array]:
    """Append a row with no events wherever an outcome lacks a study.

    Takes what `look_absent` does, and returns the longer `arms` and `outcome`.
    """
    if studies is None:
        raise ValueError(
            'absent="zero" needs to know which study each row belongs to. Pass the '
            "column that names the studies as labels=."
        )
    study, labels = group_codes(studies)
    if (nameless := (study < 0) & (outcome >= 0)).any():
        first = sentence(names(pd.RangeIndex(len(study)), nameless, "row"))
        raise ValueError(
            f'absent="zero" needs a label in every row. {first}, counted from 0, must '
            "be given one; for merged cells, use .ffill()."
        )
    lacking = np.ones((outcomes, len(labels)), bool)
    lacking[outcome[outcome >= 0], study[outcome >= 0]] = False
    new_outcome, new_study = np.nonzero(lacking)
    needed = np.bincount(new_study, minlength=len(labels)) > 0
    sizes = [_study_sizes(rows, study, labels, needed) for rows in arms]
    longer = studies.append(labels[new_study])
    filled = [
        replace(
            rows,
            count=_extended(rows.count, np.zeros(len(new_study), np.int64)),
            nobs=_extended(rows.nobs, size[new_study]),
            labels=longer,
            empty=None
            if rows.empty is None
            else np.pad(rows.empty, (0, len(new_study))),
        )
        for rows, size in zip(arms, sizes, strict=True)
    ]
    return filled, np.append(outcome, new_outcome)
