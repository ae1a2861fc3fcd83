"""The forest plot: its content, the text of its table, and its marks."""

from sparsehomog._plots.forest.content import Block, Forest, Interval, Overall
from sparsehomog._plots.forest.draw import plot

__all__ = ["Block", "Forest", "Interval", "Overall", "plot"]
