"""The forest plot: its content, the text of its table, and its marks."""

from sparsehomog._plots.forest.content import Forest, Interval
from sparsehomog._plots.forest.draw import plot

__all__ = ["Forest", "Interval", "plot"]
