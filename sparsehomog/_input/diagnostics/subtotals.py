"""Spot the rows that sum the run just above or below them, whatever their name.

Among small studies with few events, such sums also arise by chance. So each one found
is weighed by how easily it could, and a table is suspect only if together they could
not. `columns` are the events and the sizes of each arm in turn.
"""

from collections.abc import Sequence

import numpy as np

from sparsehomog._input.diagnostics import totals
from sparsehomog._support.types import Array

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
    digit = totals.last_digit(size) if size.dtype.kind == "f" else 0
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
    if k < totals.LEAST_ROWS or (simple and not _may_have_sums(*columns)):
        return np.zeros(k, bool)
    with np.errstate(over="ignore", under="ignore"):
        above = _heads(columns, level)
        below = _heads([values[::-1] for values in columns], level)[::-1]
    found = above if above.sum() >= below.sum() else below
    if found.any():  # a grand total sums the studies without their subtotals
        found[~found] = totals.sums_the_rest(*(values[~found] for values in columns))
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
