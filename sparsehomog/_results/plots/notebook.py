"""Show a figure once in a notebook.

A notebook shows the value that ends a cell, and then every figure that pyplot still
holds. A figure that is returned is both. So it leaves pyplot when it is first shown, as
it would at the end of the cell, and until then it can be changed like any other.
"""

from functools import partial
from typing import Any


def _leave_pyplot(figure: Any, **_options: Any) -> dict[str, Any]:
    import matplotlib.pyplot as plt

    plt.close(figure)
    # IPython adds the image itself, in the formats that the user has set.
    return {}


def show_once(figure: Any) -> None:
    """Keep pyplot from showing a figure again. Outside notebooks, do nothing."""
    import matplotlib

    if figure.canvas.manager and "inline" in matplotlib.get_backend():
        figure._repr_mimebundle_ = partial(_leave_pyplot, figure)
