"""Read arrays of cells, and report their faults."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from sparsehomog._input.cells import (
    DOT,
    FRACTIONAL,
    LARGEST,
    PROPORTION,
    TEXT,
    UNITS,
    Fault,
    State,
    is_unit,
    read_cell,
)
from sparsehomog._input.messages import having
from sparsehomog._typing import Array


@dataclass(frozen=True)
class Column:
    """What a column is called and may hold, and the advice that differs for it."""

    name: str
    advice: Mapping[Fault, str] = field(default_factory=dict)
    whole: bool = True

    def explain(self, fault: Fault, culprits: str) -> str:
        """Return the error message for one kind of fault."""
        rule = fault.rule if self.whole else fault.rule.replace("whole ", "")
        advice = self.advice.get(fault, fault.advice)
        if fault is DOT and self.whole:  # or else it is simply a fraction
            advice += " " + self.advice.get(FRACTIONAL, FRACTIONAL.advice)
        return f"{self.name} {rule}, but {culprits}. {advice}"


@dataclass(frozen=True)
class Cells:
    """An array of cells, read but not yet judged.

    `values` is 0 where `state` is not NUMBER: int64, or float64 for
    exposures. `state` is None if every cell is a number. `raw` is what the user
    passed, kept for messages.
    """

    values: Array
    state: Array | None
    raw: Array

    def __getitem__(self, key: Any) -> "Cells":
        state = None if self.state is None else self.state[key]
        return Cells(self.values[key], state, self.raw[key])

    def having(self, *states: State) -> Array:
        """Return the mask of the cells that are in one of `states`."""
        if self.state is None:
            return np.full(self.values.shape, State.NUMBER in states)
        return np.isin(self.state, states)

    @property
    def missing(self) -> Array:
        """The mask of the missing cells."""
        return self.having(State.BLANK, State.NOT_REPORTED)

    def raise_faults(
        self, column: Column, labels: pd.Index, noun: str = "study"
    ) -> None:
        """Raise an error about the first kind of fault, if there is one."""
        if self.state is None or not (faulty := self.having(State.FAULTY)).any():
            return
        faults = [read_cell(cell, column.whole) for cell in self.raw[faulty]]
        fault = faults[0]
        assert isinstance(fault, Fault)
        faulty[faulty] = [other is fault for other in faults]
        if fault is FRACTIONAL:
            numbers = pd.to_numeric(pd.Series(self.raw, dtype=object), errors="coerce")
            fault = PROPORTION if numbers.max() <= 1 else fault
        if fault is TEXT and all(map(is_unit, self.raw[faulty])):
            fault = UNITS
        raise ValueError(column.explain(fault, having(labels, faulty, self.raw, noun)))


def read_cells(raw: Array, whole: bool = True, copy: bool = True) -> Cells:
    """Read an array of any dtype. A caller that keeps nothing may do without `copy`."""
    dtype = np.int64 if whole else np.float64
    if raw.dtype.kind not in "iuf":
        return _read_objects(raw, whole, dtype)
    if whole and raw.dtype.kind != "f":
        values = raw.astype(np.int64, copy=copy)
        # One pass checks both ends: a negative or too large value sets a high bit.
        if 0 <= int(np.bitwise_or.reduce(values, axis=None)) <= LARGEST:
            return Cells(values, None, raw)
    floats = raw.astype(np.float64, copy=False)
    if whole:
        usable = (floats >= 0) & (floats <= LARGEST) & (floats == np.floor(floats))
    else:
        usable = (floats >= 0) & (floats < np.inf)
    if usable.all():
        return Cells(floats.astype(dtype), None, raw)
    state = np.select(
        [usable, np.isnan(floats)], [State.NUMBER, State.BLANK], State.FAULTY
    )
    return Cells(np.where(usable, floats, 0).astype(dtype), state, raw)


def _read_objects(raw: Array, whole: bool, dtype: Any) -> Cells:
    values = np.zeros(raw.size, dtype)
    state = np.zeros(raw.size, np.int8)
    known: dict[str, float | State | Fault] = {}
    for i, cell in enumerate(raw.flat):
        if not isinstance(cell, str):
            read = read_cell(cell, whole)
        elif cell in known:
            read = known[cell]
        else:
            read = known[cell] = read_cell(cell, whole)
        if isinstance(read, Fault):
            state[i] = State.FAULTY
        elif isinstance(read, State):
            state[i] = read
        else:
            values[i] = read
    states = state.reshape(raw.shape) if state.any() else None
    return Cells(values.reshape(raw.shape), states, raw)
