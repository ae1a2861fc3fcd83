"""Ticks that read as plain numbers. Importing this imports matplotlib."""

import itertools
from typing import Any

import numpy as np
from matplotlib import ticker

# The leading digits of the ticks in each decade, from many to few.
_DIGITS = ((1, 2, 3, 4, 6), (1, 2, 5), (1,))
_NARROW = 5


def _plain(value: float, _position: Any = None) -> str:
    if 1e-7 < value < 1e-3:
        return np.format_float_positional(value, 10, fractional=False, trim="-")
    return f"{value + 0:,.12g}" if value < 1e10 else f"{value:.6g}"


class _Spaced(ticker.Locator):
    """Round numbers, as many as have room for their labels, on either kind of axis."""

    def __call__(self) -> Any:
        axis: Any = self.axis
        low, high = sorted(axis.get_view_interval())
        log = axis.get_scale() == "log"
        for ticks in _candidates(low, high, log):
            ticks = ticks[(ticks >= max(low, 0) * (1 - 1e-9)) & (ticks <= high * 1.001)]
            if len(ticks) < 3 or _has_room(axis, ticks):
                return ticks


def _candidates(low: float, high: float, log: bool) -> Any:
    """Yield sets of ticks, ever sparser."""
    if not log or high < _NARROW * low:
        for bins in (7, 5, 4, 3, 2, 1):
            even = ticker.MaxNLocator(bins, steps=[1, 2, 5, 10])
            yield np.array(even.tick_values(low, high))
        yield np.array([low, high])
    powers = np.arange(np.floor(np.log10(low)), np.ceil(np.log10(high)) + 1)
    for digits in _DIGITS[int(high > 12 * low) :]:
        yield np.outer(10**powers, digits).ravel()
    for stride in itertools.count(2):
        yield 10 ** powers[powers % stride == 0]


def _has_room(axis: Any, ticks: Any) -> bool:
    at = axis.get_transform().transform([*axis.get_view_interval(), *ticks])
    # matplotlib allows a label three letter heights along x, and two along y.
    gaps = np.diff(at[2:]) / abs(at[1] - at[0]) * axis.get_tick_space()
    if axis.axis_name == "y":
        return bool(gaps.min() >= 1)
    letters = np.array([len(_plain(tick)) for tick in ticks])
    return bool(np.all(3 * gaps >= 0.3 * (letters[1:] + letters[:-1]) + 0.6))


def plain(axis: Any) -> None:
    """Label an axis 40, 60, 1,000 or 0.001, with no powers of ten and no offset."""
    axis.set_major_locator(_Spaced())
    axis.set_major_formatter(ticker.FuncFormatter(_plain))
    axis.set_minor_locator(ticker.NullLocator())
