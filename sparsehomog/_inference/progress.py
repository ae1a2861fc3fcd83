"""A progress bar that appears only on long runs, and only if tqdm is installed."""

import contextlib
import time
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

# Called with the amount of work just finished.
Advance: TypeAlias = Callable[[float], Any]

DELAY = 2.0


def silent(_amount: float) -> None:
    """Report nothing."""


@contextlib.contextmanager
def progress_bar(total: float, title: str, show: bool) -> Iterator[Advance]:
    """Yield the function to call as work gets done."""
    start, done = time.monotonic(), 0.0
    bar = None

    def advance(amount: float) -> None:
        nonlocal bar, done, show
        done = min(done + amount, total)
        if show and time.monotonic() - start > DELAY:
            show, bar = False, _open(total, done, title)
        if bar is not None:
            bar.update(done - bar.n)

    try:
        yield advance
    finally:
        if bar is not None:
            bar.close()


def _open(total: float, done: float, title: str) -> Any:
    try:
        from tqdm import tqdm
    except ImportError:
        return None
    layout = "{l_bar}{bar}| {remaining} left"
    return tqdm(total=total, initial=done, desc=title, leave=False, bar_format=layout)
