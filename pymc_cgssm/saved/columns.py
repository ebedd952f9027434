"""A table in order of series, which is read a block at a time, so that it can stay in its store."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from pymc_cgssm._backend.jit import Ints

BLOCK, KEPT = 2**15, 8
"""The rows that are read together, and how many such blocks stay in memory."""


class Columns:
    """Variables along one dimension, of which `series` increases."""

    def __init__(self, columns: Mapping[str, xr.Variable]) -> None:
        self._columns, self._blocks = dict(columns), dict[int, dict[str, np.ndarray]]()
        self._firsts = _values(columns["series"][::BLOCK])

    @classmethod
    def of_arrays(cls, arrays: Mapping[str, np.ndarray]) -> "Columns":
        return cls({key: xr.Variable(("row", "kind")[: x.ndim], x) for key, x in arrays.items()})

    @classmethod
    def along(cls, group: xr.Dataset, dim: str) -> "Columns":
        """The group's variables along a dimension, without its name as their prefix."""
        found = {str(key): x.variable for key, x in group.items() if dim in x.dims}
        return cls({key.removeprefix(f"{dim}_"): x for key, x in found.items()})

    def read(self, index: Ints | None = None) -> dict[str, np.ndarray]:
        """All rows, or those of the series at these flat indices."""
        if index is None or not len(self._firsts):
            return self._slice(slice(None))
        ends = (np.searchsorted(self._firsts, index, side) - 1 for side in ("left", "right"))
        first, last = (x.clip(min=0) for x in ends)
        numbers = {i for a, b in set(zip(first, last, strict=True)) for i in range(a, b + 1)}
        parts = []
        for block in map(self._block, sorted(numbers or {0})):
            rows = look_up(block["series"], np.unique(index))[0]
            parts.append({key: x[rows] for key, x in block.items()})
        return {key: np.concatenate([part[key] for part in parts]) for key in self._columns}

    def _block(self, number: int) -> dict[str, np.ndarray]:
        if (block := self._blocks.get(number)) is None:
            block = self._slice(slice(number * BLOCK, (number + 1) * BLOCK))
            self._blocks = dict([*self._blocks.items(), (number, block)][-KEPT:])
        return block

    def _slice(self, rows: slice) -> dict[str, np.ndarray]:
        return {key: _values(x[rows]) for key, x in self._columns.items()}

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_blocks": {}}


def _values(variable: xr.Variable) -> np.ndarray:
    return variable.compute(scheduler="synchronous").values  # it may run inside a task


def look_up(series: Ints, index: Ints) -> tuple[Ints, Ints]:
    """Where each of `index` occurs in the increasing `series`: pairs of places in the two."""
    first, last = (np.searchsorted(series, index, side) for side in ("left", "right"))
    place = np.arange(len(index)).repeat(last - first)
    return np.arange(len(place)) + (last - np.cumsum(last - first))[place], place
