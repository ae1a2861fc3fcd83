"""Draw independent counts with tabulated laws, given their total.

Add the laws in pairs, the pairs in pairs, and so on up to the law of the total. Then go
back down: a pair with the total t gives its first member the count a with probability
proportional to first(a) * second(t - a).

To write out that row for every t is slow where the laws are wide. So counts and totals
are cut into blocks, and a block takes the largest product in it. A count proposed from
this envelope is kept with probability product / envelope. That is rejection sampling,
so it is exact whatever the shape of the laws. Draws that keep failing get smaller
blocks, and a block of one cannot fail.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from sparsehomog._families.conditional.convolution import Pmf, add
from sparsehomog._support.types import Array

_BLOCKS = 64
_TRIES = 12
# Draws made at once, so that their temporaries stay in the processor's cache.
_CHUNK = 32_000


def _padded(laws: list[Pmf]) -> Array:
    """Return the laws as rows of one length, each with a zero at both ends."""
    rows = np.zeros((len(laws), max(len(law.weights) for law in laws) + 2))
    for row, law in zip(rows, laws, strict=True):
        row[1 : 1 + len(law.weights)] = law.weights
    return rows


def _look_up(rows: Array, row: Array, count: Array) -> Array:
    """Read padded rows, which are 0 for the counts outside them."""
    width = rows.shape[1]
    return rows.take(np.clip(count, -1, width - 2) + (row * width + 1))


def _largest_up_to(rows: Array, length: int) -> Array:
    """Return, as padded rows, the largest of the `length` values up to each count."""
    if length == 1:
        return rows
    largest, covered = np.pad(rows, [(0, 0), (0, length - 1)]), 1
    while (shift := min(covered, length - covered)) > 0:
        largest[:, shift:] = np.maximum(largest[:, shift:], largest[:, :-shift])
        covered += shift
    return largest


def _invert(weights: Array, row: Array, rng: np.random.Generator) -> Array:
    """Draw a column from each of these rows of weights, by bisecting all at once."""
    cdf, width = weights.cumsum(axis=1), weights.shape[1]
    u = rng.random(len(row)) * cdf[:, -1].take(row)
    start = row * width
    at, flat = start.copy(), cdf.ravel()
    while width > 1:
        half = width // 2
        at += half * (flat[half - 1 :].take(at) <= u)
        width -= half
    return at - start


class _Envelope:
    """Ceilings on narrow(a) * wide(t - a), over blocks of counts a and of totals t."""

    def __init__(self, narrow: Array, wide: Array, blocks: int) -> None:
        self._narrow, self._wide = narrow, wide
        self._step = step = -(-narrow.shape[1] // blocks)
        self._stride = stride = -(-wide.shape[1] // blocks)
        self._rows_per_pair = (narrow.shape[1] + wide.shape[1]) // stride + 1
        self._firsts = np.arange(0, narrow.shape[1] - 2, step)
        self._narrow_top = np.maximum.reduceat(narrow[:, 1:], self._firsts, axis=1)
        self._wide_top = _largest_up_to(wide, step + stride - 1)

    def propose(
        self, pair: Array, total: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Return a count for each total, and the positions of those rejected."""
        key = pair * self._rows_per_pair + total // self._stride
        used = np.bincount(key) > 0
        row = (used.cumsum() - 1).take(key)
        owner, block = np.divmod(np.flatnonzero(used), self._rows_per_pair)
        rest = ((block + 1) * self._stride - 1)[:, None] - self._firsts
        top = self._narrow_top[owner] * _look_up(self._wide_top, owner[:, None], rest)
        column = _invert(top, row, rng)
        if self._step == self._stride == 1:
            return column, column[:0]
        count = column * self._step + rng.integers(self._step, size=len(row))
        product = _look_up(self._narrow, pair, count)
        product *= _look_up(self._wide, pair, total - count)
        ceiling = top.take(row * top.shape[1] + column)
        return count, np.flatnonzero(rng.random(len(row)) * ceiling >= product)


class _Pairs:
    """Pairs of laws with similar widths, which are split in the same array steps.

    `nodes` has the positions of the narrow members, then those of the wide ones.
    """

    def __init__(self, nodes: Array, laws: Sequence[Pmf]) -> None:
        self.nodes = nodes
        narrow, wide = ([laws[i] for i in members] for members in nodes)
        self._low = np.array([[law.low for law in side] for side in (narrow, wide)])
        self._laws = _padded(narrow), _padded(wide)
        self._coarse = _Envelope(*self._laws, _BLOCKS)

    def split(self, counts: Array, rng: np.random.Generator) -> None:
        """Move the narrow members' counts out of the totals, in the wide ones' rows."""
        size = counts.shape[1]
        step = max(_CHUNK // max(size, _BLOCKS), 1)
        for start in range(0, self.nodes.shape[1], step):
            narrow, wide = self.nodes[:, start : start + step]
            low = self._low[:, start : start + step, None]
            totals = counts[wide]
            pair = np.repeat(np.arange(start, start + len(wide)), size)
            drawn = self._draw(pair, (totals - low.sum(axis=0)).ravel(), rng)
            counts[narrow] = drawn = drawn.reshape(totals.shape) + low[0]
            counts[wide] = totals - drawn

    def _draw(self, pair: Array, total: Array, rng: np.random.Generator) -> Array:
        count, failed = self._coarse.propose(pair, total, rng)
        envelope, blocks, first = self._coarse, _BLOCKS, 0
        for tries in itertools.count(1):
            if not len(failed):
                break
            if tries % _TRIES == 0:
                first, last, blocks = pair[failed[0]], pair[failed[-1]], 4 * blocks
                narrow, wide = (rows[first : last + 1] for rows in self._laws)
                envelope = _Envelope(narrow, wide, blocks)
            count[failed], again = envelope.propose(
                pair[failed] - first, total[failed], rng
            )
            failed = failed[again]
        return count


class Tree:
    """Independent counts with these laws. `total` is the law of their sum."""

    def __init__(self, laws: Sequence[Pmf]) -> None:
        self._k = len(laws)
        self._stages: list[_Pairs] = []
        # A sum takes the place of its wide member.
        sums, nodes = list(laws), np.arange(len(laws))
        while len(nodes) > 1:
            widths = np.array([len(sums[i].weights) for i in nodes])
            order = np.argsort(widths, kind="stable")
            nodes, paired = nodes[order], len(nodes) // 2 * 2
            pairs = nodes[:paired].reshape(-1, 2).T
            scale = np.log2(widths[order][1:paired:2] + 1).astype(int)
            for alike in np.split(pairs, np.flatnonzero(np.diff(scale)) + 1, axis=1):
                self._stages.append(_Pairs(alike, sums))
            for narrow, wide in pairs.T.tolist():
                sums[wide] = add(sums[narrow], sums[wide])
            nodes = np.append(pairs[1], nodes[paired:])
        self._root = nodes[0]
        self.total = sums[self._root]

    def draw(self, total: int, size: int, rng: np.random.Generator) -> Array:
        """Return counts that add up to a possible `total`, with a row for each law."""
        counts = np.empty((self._k, size), np.int64)
        counts[self._root] = total
        for stage in reversed(self._stages):
            stage.split(counts, rng)
        return counts
