"""A user's data as Dask arrays, with all that is known about them before a value is read."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr
from dask.delayed import Delayed

from pymc_cgssm.data.bands import Bands
from pymc_cgssm.data.blocks import Place
from pymc_cgssm.data.calendar import Calendar
from pymc_cgssm.data.cube import Cube, as_cube, shape_doubts
from pymc_cgssm.data.layout import Layout
from pymc_cgssm.data.lazy.chunks import Chunks, block_chunks, in_blocks
from pymc_cgssm.data.panel import Data, TimeDim
from pymc_cgssm.data.plausibility import warn_of
from pymc_cgssm.data.reader import Reader, check_size
from pymc_cgssm.data.weights import align_exposure, align_weights, by_shape, from_dataset


class Piece(NamedTuple):
    """All dates of a block of pixels. The weights may have axes of length 1, to be broadcast."""

    place: Place
    values: Delayed
    weights: Delayed | None


@dataclass(frozen=True, eq=False)
class Source:
    """Values and weights with time first, as they are stored: not yet decoded or sorted."""

    cube: Cube
    layout: Layout
    reader: Reader
    values: da.Array
    weights: da.Array | None

    @property
    def calendar(self) -> Calendar:
        return self.cube.calendar

    def chunks(self, unit: Sequence[int] | None = None) -> Chunks:
        """How `pieces` cuts the axes after time. Each holds all bands."""
        return block_chunks(self.values, unit, self.layout.axes.band)

    @contextmanager
    def pieces(self, chunks: Chunks, show: bool) -> Iterator[list[Piece]]:
        """The blocks in C order, good until the context ends."""
        with ExitStack() as stack:
            values = stack.enter_context(in_blocks(self.values, chunks, show)).to_delayed()
            weights = np.full((1,) * values.ndim, None)
            if self.weights is not None:
                weights = stack.enter_context(in_blocks(self.weights, chunks, show)).to_delayed()
            weights = np.broadcast_to(weights, values.shape)
            places = da.core.slices_from_chunks(chunks)
            yield list(map(Piece, places, values.flat, weights.flat))


def open_source(
    data: Data,
    time_dim: TimeDim = None,
    weights: Data | None = None,
    bands: Bands = None,
    family: str | None = None,
) -> Source:
    """Find the time axis and line up the weights. Reads at most a sample of each."""
    cube = (
        _from_bare(data, time_dim, bands)
        if isinstance(data, da.Array)
        else as_cube(data, time_dim, bands)
    )
    check_size(cube, in_memory=False)
    array, reader = cube.array, Reader.of(cube, family)
    warn_of([*reader.packing.doubts, *shape_doubts(data, cube, time_dim)], stacklevel=3)
    if cube.mask is not None:
        array = array.where(~cube.mask)
    values = _as_dask(array.variable, np.nan)
    if weights is not None:
        weights = _as_dask(_compact_weights(weights, cube, time_dim, family is not None), 0)
    return Source(cube, Layout.from_cube(cube.array, cube.band), reader, values, weights)


def _as_dask(variable: xr.Variable, masked: float) -> da.Array:
    if variable.chunks is None:
        variable = variable.chunk({dim: "auto" for dim in variable.dims[1:]})
    array = variable.data
    if isinstance(array._meta, np.ma.MaskedArray):
        return da.ma.filled(array.astype(np.result_type(array.dtype, np.float32)), masked)
    return array


def _from_bare(data: da.Array, time_dim: TimeDim, bands: Bands) -> Cube:
    """The cube of an unlabelled Dask array: that of a NumPy array of its shape."""
    if np.isnan(data.shape).any():
        raise ValueError("The array's shape is unknown. Call its `compute_chunk_sizes()` first.")
    cube = as_cube(np.broadcast_to(np.zeros((), data.dtype), data.shape), time_dim, bands)
    moved = da.moveaxis(data, time_dim or 0, 0).reshape(cube.array.shape)
    return replace(cube, array=xr.DataArray(moved, dims=cube.array.dims))


def _compact_weights(weights: Any, cube: Cube, time_dim: TimeDim, is_exposure: bool) -> xr.Variable:
    """`align_weights`, with length 1 along the dimensions that they were broadcast to."""
    time, *space = cube.array.dims
    if isinstance(weights, da.Array):
        if (named := by_shape(weights, cube)) is None:  # refuse a wrong shape before it is read
            align_weights(np.broadcast_to(False, weights.shape), cube, time_dim)
        weights = weights.compute() if named is None else xr.DataArray(named)
    if isinstance(weights, xr.Dataset):
        weights = from_dataset(weights, cube)
    align = align_exposure if is_exposure else partial(align_weights, sample_lazy=True)
    aligned = align(weights, cube, time_dim)
    if aligned.chunks is None:
        steps = zip(aligned.dims, aligned.values.strides, strict=True)
        repeated = [dim for dim, step in steps if step == 0]
    else:
        long = {dim for dim, size in weights.sizes.items() if size > 1}
        repeated = [dim for dim in space if dim not in long] + [time] * (long <= set(space))
    return aligned.isel(dict.fromkeys(repeated, slice(0, 1)))
