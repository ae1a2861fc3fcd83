"""Draw one study's count from a table of its law, with about one random byte a draw.

Inversion turns a uniform u into the first count whose distribution function passes u.
Cut the range of u into 256 bins, and most bins lie within one count's stretch. For a
distribution function of (0.7, 0.95, 1), bins 0 to 178 give 0, 180 to 242 give 1, and
244 to 255 give 2. Only in bins 179 and 243 are more digits of u drawn. That is several
times as fast as NumPy's hypergeometric, and as exact.
"""

import numpy as np

from sparsehomog._typing import Array

_BINS = 256
# u is a whole number below _ONE, so that u + left * _ONE is exact.
_ONE = 2**52
_BIN_WIDTH = _ONE // _BINS
_UNSETTLED = -1


def _log_choose(n: int, most: int) -> Array:
    """Return log C(n, 0..most); summing ratios keeps it accurate for any n."""
    j = np.arange(min(n, most))
    logs = np.full(most + 1, -np.inf)
    logs[: len(j) + 1] = np.append(0.0, np.log((n - j) / (j + 1)).cumsum())
    return logs


def _distribution_functions(size: int, rest: int, events: int) -> Array:
    """Return P(count <= x), with a row for each number of events left."""
    left = np.arange(min(events, size + rest) + 1)[:, None]
    x = np.arange(min(events, size) + 1)
    others = np.where(x <= left, _log_choose(rest, events)[left - x], -np.inf)
    logs = _log_choose(size, events)[x] + others
    cdf = np.exp(logs - logs.max(axis=1, keepdims=True)).cumsum(axis=1)
    return cdf / cdf[:, -1:]


def _random_bytes(size: int, rng: np.random.Generator) -> Array:
    words = rng.integers(2**64, size=-(-size // 8), dtype=np.uint64)
    return words.astype("<u8", copy=False).view(np.uint8)[:size]


class StudyLaw:
    """One study's count, given the events left for it and the studies after it."""

    def __init__(self, size: int, rest: int, events: int) -> None:
        cdf = _distribution_functions(size, rest, events)
        rows, self._width = cdf.shape
        # Row r runs from r * _ONE to (r + 1) * _ONE, so one sorted array holds all.
        offsets = np.arange(rows)[:, None] * _ONE
        self._steps = ((cdf * _ONE).astype(np.int64) + offsets).ravel()
        bin_of_step, within = np.divmod(self._steps, _BIN_WIDTH)
        counts = np.tile(np.arange(self._width, dtype=np.int16), rows)
        self._count_in_bin = np.repeat(counts, np.diff(bin_of_step, prepend=0))
        self._count_in_bin[bin_of_step[within > 0]] = _UNSETTLED

    def draw(self, left: Array, rng: np.random.Generator) -> Array:
        """Return a count for each number of events left."""
        bins = left * _BINS
        bins += _random_bytes(len(left), rng)
        counts = self._count_in_bin.take(bins)
        unsettled = np.flatnonzero(counts == _UNSETTLED)
        u = bins[unsettled].astype(np.int64) * _BIN_WIDTH
        u += rng.integers(_BIN_WIDTH, size=len(u))
        counts[unsettled] = self._steps.searchsorted(u, side="right") % self._width
        return counts
