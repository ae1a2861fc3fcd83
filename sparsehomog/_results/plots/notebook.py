"""Show a figure once in a notebook. Importing this imports matplotlib.

A notebook shows the value that ends a cell, and then every figure that pyplot still
holds. A figure that is returned is both. So it leaves pyplot when it is first shown, as
it would at the end of the cell, and until then it can be changed like any other.
"""

from typing import Any

import matplotlib.pyplot as plt
from matplotlib.figure import Figure


class NotebookFigure(Figure):
    """A figure that pyplot does not show again, once the notebook has shown it."""

    def _repr_mimebundle_(self, **_options: Any) -> dict[str, Any]:
        plt.close(self)
        # IPython adds the image itself, in the formats that the user has set.
        return {}


def figure_class() -> type[Figure]:
    """Return the class for a new figure, which is matplotlib's outside notebooks."""
    return NotebookFigure if "inline" in plt.get_backend() else Figure
