"""The old paths of classes that have moved, for the pickles that name them."""

import importlib
import sys

_MOVED = {
    "_model": "_kinds.proportions.model",
    "_inference.simulate": "_power.simulate",
    "_inference.solve": "_power.solve",
}


def resolve_old_paths() -> None:
    """Let each module be imported under the name that it had in 0.1.0."""
    for old, new in _MOVED.items():
        sys.modules[f"sparsehomog.{old}"] = importlib.import_module(
            f"sparsehomog.{new}"
        )
