"""The types that every layer shares."""

import sys
from dataclasses import fields, is_dataclass
from typing import Any, SupportsIndex, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
# One number per table: a NumPy scalar for one table, an array for many.
PerTable: TypeAlias = Any
Seed: TypeAlias = (
    "int | np.random.SeedSequence | np.random.Generator | np.random.RandomState | None"
)


def _unpickle(name: str) -> Any:
    """Return an empty instance of the public class with this name."""
    return object.__new__(getattr(sys.modules["sparsehomog"], name))


# Pickles name this function, so its address must not depend on the package's layout.
_unpickle.__module__ = "sparsehomog"


class Stored:
    """An object that is pickled under the public name of its class.

    A dataclass keeps its fields, and none of its caches.
    """

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        if not type(self).__module__.startswith("sparsehomog."):  # a user's subclass
            return super().__reduce_ex__(protocol)
        return _unpickle, (type(self).__name__,), self.__getstate__()

    def __getstate__(self) -> dict[str, Any]:
        assert is_dataclass(self)
        return {field.name: getattr(self, field.name) for field in fields(self)}
