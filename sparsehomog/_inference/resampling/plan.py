"""What every sampler offers."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sparsehomog._methods.batches import Batch


class Plan(NamedTuple):
    """A way to draw a batch of tables, and what one table takes.

    `cells` is its memory, and `cost` its time, in draws of one count by NumPy.
    """

    draw: Callable[[int, np.random.Generator], Batch]
    cells: int
    cost: float
