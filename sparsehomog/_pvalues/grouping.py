"""Find the rows that are alike, and the tables that share a null distribution."""

from collections.abc import Iterator

import numpy as np

from sparsehomog._families.binomial import Binomial
from sparsehomog._families.conditional.null import Null
from sparsehomog._statistics.tables import Dense
from sparsehomog._support.types import Array


def equal_rows(keys: Array) -> Iterator[Array]:
    """Yield the positions of each distinct value, or row of values, in `keys`."""
    group = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
    order = np.argsort(group, kind="stable")
    if len(order):
        yield from np.split(order, np.flatnonzero(np.diff(group[order])) + 1)


def by_margins(t: Dense) -> Iterator[tuple[Null, Array, Array]]:
    """Yield each null hypothesis, its rows, and their counts in its order."""
    shared, order, events = t.nobs.ndim == 1, np.argsort(t.nobs), np.asarray(t.events)
    sizes = np.take_along_axis(t.nobs, order, axis=-1)
    for rows in equal_rows(events if shared else np.column_stack([events, sizes])):
        null = Null(Binomial(sizes if shared else sizes[rows[0]]), int(events[rows[0]]))
        yield null, rows, t.count[rows[:, None], order if shared else order[rows]]
