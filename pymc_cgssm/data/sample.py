"""A bounded sample of an array's numbers, from which to judge what they are."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import xarray as xr

from pymc_cgssm.data.packing import PerBand

SAMPLE_VALUES = 2**20
SAMPLE_CHUNKS = 16
"""Of an array that Dask holds, so many chunks are read. More are only if those are constant."""
_GOLDEN = (math.sqrt(5) - 1) / 2
Box = tuple[slice, ...]


class Sample:
    """Nothing is read until the numbers are asked for."""

    def __init__(self, variable: xr.Variable) -> None:
        self.variable = variable

    @property
    def numbers(self) -> np.ndarray:
        """As a flat array of float64, with NaN where missing."""
        return self._read[1]

    def beside(self, per_band: PerBand) -> np.ndarray:
        """The entry of an array that belongs to each of `numbers`."""
        whole = np.broadcast_to(per_band, self.variable.shape)
        return np.concatenate([whole[box].ravel() for box in self._read[0]])

    @cached_property
    def _read(self) -> tuple[list[Box], np.ndarray]:
        variable = self.variable
        whole = [_thinned([(0, size) for size in variable.shape], SAMPLE_VALUES)]
        if variable.chunks is None:
            return whole, _flat([variable[whole[0]].to_numpy()])
        import dask

        for boxes in _some_chunks(variable.chunks), whole:
            numbers = _flat(dask.compute(*(variable.data[box] for box in boxes or whole)))
            if not boxes or np.fmin.reduce(numbers) < np.fmax.reduce(numbers):
                break
        return boxes or whole, numbers


def _flat(parts: Sequence[np.ndarray]) -> np.ndarray:
    return np.concatenate([np.ma.filled(x.astype(float), np.nan).ravel() for x in parts])


def _some_chunks(chunks: tuple[tuple[int, ...], ...]) -> list[Box]:
    """Thinned chunks from all over an array; none if it has few."""
    grid, edges = tuple(map(len, chunks)), [np.cumsum([0, *sizes]).tolist() for sizes in chunks]
    if math.prod(grid) <= SAMPLE_CHUNKS:
        return []
    # Even strides could all fall in one row or column of chunks.
    flat = np.unique((np.arange(SAMPLE_CHUNKS) * _GOLDEN % 1 * math.prod(grid)).astype(int))
    return [
        _thinned([x[i : i + 2] for x, i in zip(edges, at, strict=True)], SAMPLE_VALUES // len(flat))
        for at in np.transpose(np.unravel_index(flat, grid))
    ]


def _thinned(spans: Sequence[Sequence[int]], most: int) -> Box:
    """Slices over (start, stop) on each axis that hold at most so many values."""
    counts, steps = [stop - start for start, stop in spans], [1] * len(spans)
    while math.prod(counts) > most:
        axis = int(np.argmax(counts))
        steps[axis] = 2 * steps[axis] + 1
        counts[axis] = -((spans[axis][0] - spans[axis][1]) // steps[axis])
    return tuple(slice(start, stop, step) for (start, stop), step in zip(spans, steps, strict=True))


def are_whole(numbers: np.ndarray, tolerance: float = 0.0) -> bool:
    """Whether all finite numbers are whole."""
    numbers = numbers[np.isfinite(numbers)]
    return bool((np.abs(numbers - numbers.round()) <= tolerance).all())
