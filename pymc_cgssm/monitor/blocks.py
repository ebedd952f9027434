"""The state of all pixels, block by block: in memory, or in Zarr and worked on by Dask.

A state is never changed in place, so an update that fails leaves the old one.
"""

import math
import os
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from pymc_cgssm._backend.jit import Floats, Ints
from pymc_cgssm.kernels.monitor import state as at
from pymc_cgssm.kernels.monitor.state import Date, Form, Laws
from pymc_cgssm.kernels.monitor.update import COUNT, PIXEL, SIZES, update
from pymc_cgssm.search.priors import STATIONARY

BLOCK = 2**16
"""About the most pixels in a block."""
NOISIER = 1.5
"""After a change, a pixel is at first taken to be so much noisier."""
Path = str | os.PathLike[str]
Work = Callable[..., tuple[np.ndarray, Any]]
"""From a block's first pixel, its number of pixels, its state or None, and its part of some
arrays, to its new state and a small result."""


def advance(
    state: np.ndarray, values: Floats, weights: Floats, form: Form, laws: Laws, date: Date
) -> tuple[np.ndarray, Floats]:
    """The state after a date, and the rows of the pixels that are under suspicion."""
    state, out = state.copy(), np.empty((len(state), SIZES + 2 * form.B + form.R))
    return state, out[: update(state, values, weights, form, laws, date, out)].copy()


def restarted(state: np.ndarray, pixels: Ints, changes: Floats, form: Form) -> np.ndarray:
    """The state of these increasing pixels, once those with a confirmed change start anew."""
    changes = changes[np.isin(changes[:, PIXEL], pixels)]
    if not len(changes):
        return state
    state, place = state.copy(), np.searchsorted(pixels, changes[:, PIXEL])
    rows = state[place]
    form.part(rows, at.COEFFICIENTS)[..., 0] += changes[:, SIZES + form.B : SIZES + 2 * form.B]
    form.part(rows, at.MIXING)[:] /= NOISIER
    form.part(rows, at.WANDER)[:] = 0.0
    form.part(rows, at.SPREAD)[:] = STATIONARY[form.part(rows, at.MODEL).astype(int)]
    counts, window = form.part(rows, at.COUNTS).T, form.part(rows, at.WINDOW)
    counts[at.SINCE], counts[at.SETTLED] = window[..., at.POSITION].max(axis=1), changes[:, COUNT]
    counts[at.FILLED], window[:] = 0, 0
    state[place] = rows
    return state


class Cuts(NamedTuple):
    """Blocks of whole rows of the pixels' first dimension."""

    shape: tuple[int, ...]

    @property
    def rows(self) -> int:
        return max(BLOCK // math.prod(self.shape[1:]), 1)

    @property
    def size(self) -> int:
        """The pixels of a whole block."""
        return min(self.rows, self.shape[0]) * math.prod(self.shape[1:])

    def each(self) -> list[tuple[slice, int, int]]:
        """Each block's rows, its first pixel and its number of pixels."""
        ends, width = (
            [*range(0, self.shape[0], self.rows), self.shape[0]],
            math.prod(self.shape[1:]),
        )
        return [(slice(a, b), a * width, (b - a) * width) for a, b in pairwise(ends)]


@dataclass(frozen=True, eq=False)
class InMemory:
    """A state that this process holds."""

    cuts: Cuts
    blocks: Sequence[np.ndarray] | None = None

    def map(
        self, work: Work, dim: str, arrays: Sequence[xr.Variable]
    ) -> tuple["InMemory", list[Any]]:
        """The next state, and each block's result. The arrays are cut along `dim`."""
        found = [
            work(
                first,
                count,
                self.blocks and self.blocks[i],
                *(x.isel({dim: rows}, "ignore").values for x in arrays),
            )
            for i, (rows, first, count) in enumerate(self.cuts.each())
        ]
        return InMemory(self.cuts, [state for state, _ in found]), [result for _, result in found]

    def write(self, path: str, width: int) -> "InMemory":
        """Save the state as a Zarr array. Returns the state to go on with."""
        array = _create(path, self.cuts, width)
        for state, (_, first, count) in zip(self.blocks or (), self.cuts.each(), strict=True):
            array[first : first + count] = state
        return self


@dataclass(frozen=True, eq=False)
class InZarr:
    """A state in a Zarr array, which lasts as long as its `folder` if that is temporary."""

    cuts: Cuts
    width: int
    scratch: Path | None
    path: str | None = None
    folder: tempfile.TemporaryDirectory[str] | None = None

    def map(
        self, work: Work, dim: str, arrays: Sequence[xr.Variable]
    ) -> tuple["InZarr", list[Any]]:
        folder = tempfile.TemporaryDirectory(prefix="cgssm-monitor-", dir=self.scratch)
        path = os.path.join(os.path.abspath(folder.name), "pixels")
        results = self._run(work, dim, arrays, path)
        return InZarr(self.cuts, self.width, self.scratch, path, folder), results

    def write(self, path: str, width: int) -> "InZarr":
        self._run(_unchanged, "", (), path)
        return InZarr(self.cuts, width, self.scratch, path)

    def loaded(self) -> InMemory:
        assert self.path is not None
        return InMemory(self.cuts, [_read(self.path, *x[1:]) for x in self.cuts.each()])

    def _run(self, work: Work, dim: str, arrays: Sequence[xr.Variable], path: str) -> list[Any]:
        from pymc_cgssm.data.lazy.run import compute, task

        _create(path, self.cuts, self.width)
        each, parts = self.cuts.each(), []
        for x in arrays:
            chunks = dict.fromkeys(x.dims, -1) | ({dim: self.cuts.rows} if dim in x.dims else {})
            parts.append(np.resize(x.chunk(chunks).data.to_delayed().ravel(), len(each)))
        steps = [
            task(_work_on, work, self.path, path, first, count)(*(x[i] for x in parts))
            for i, (_, first, count) in enumerate(each)
        ]
        return compute("", steps, steps, show=False)


def _create(path: str, cuts: Cuts, width: int) -> Any:
    import zarr

    shape, chunks = (math.prod(cuts.shape), width), (cuts.size, width)
    return zarr.create_array(path, shape=shape, chunks=chunks, dtype="f4", compressors=None)


def _read(path: str, first: int, count: int) -> np.ndarray:
    import zarr

    if not os.path.exists(path):
        raise ValueError(
            f"The state in {path} is gone: another monitor has saved over it. Open it again."
        )
    return np.asarray(zarr.open_array(path, mode="r")[first : first + count])


def _work_on(
    work: Work, source: str | None, target: str, first: int, count: int, *arrays: np.ndarray
) -> object:
    import zarr

    state, result = work(
        first, count, None if source is None else _read(source, first, count), *arrays
    )
    zarr.open_array(target, mode="r+")[first : first + count] = state
    return result


def _unchanged(first: int, count: int, state: np.ndarray) -> tuple[np.ndarray, None]:
    return state, None
