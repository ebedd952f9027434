"""From any chunking to blocks that hold all dates of some pixels.

Where a chunk's pixels fit in memory over all dates, chunks are just joined. Otherwise (one date
per chunk, say) every block needs a piece of every chunk. A cluster then shuffles through its
workers' disks. Dask's local schedulers would hold the whole cube in memory for that, so for them
it is first copied to a temporary file.
"""

import math
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.utils import format_bytes, parse_bytes

from pymc_cgssm.data.lazy.run import compute, current_client, task

Chunks = tuple[tuple[int, ...], ...]
BLOCK_SHARE = 4
"""Blocks aim at this fraction of Dask's `array.chunk-size`, as a task makes a few copies."""


def _limit() -> int:
    return parse_bytes(dask.config.get("array.chunk-size"))


def needs_shuffle(array: da.Array) -> bool:
    """Whether joining the chunks of a time-first array along time would make them too large."""
    column = len(array) * math.prod(array.chunksize[1:]) * array.dtype.itemsize
    return array.numblocks[0] > 1 and column > _limit()


def block_chunks(
    array: da.Array, unit: Sequence[int] | None = None, band: int | None = None
) -> Chunks:
    """How to cut the axes after time, all but `band`. Blocks are multiples of the shape `unit`."""
    room = max(1, _limit() // BLOCK_SHARE // (len(array) * max(array.dtype.itemsize, 4)))
    shape, own = array.shape[1:], array.chunks[1:]
    if band is not None:
        own = _with_all_bands(own, band, room)
    if needs_shuffle(array):
        own = da.core.normalize_chunks(tuple(unit or (1,) * len(shape)), shape)
    elif unit is not None:
        sizes = [u * max(1, size // u) for u, size in zip(unit, map(max, own), strict=True)]
        own = da.core.normalize_chunks(tuple(sizes), shape)
    own = tuple((shape[axis],) if axis == band else sizes for axis, sizes in enumerate(own))
    room //= math.prod(map(max, own))
    chunks = []
    for sizes in reversed(own):  # join neighbours while there is room, along the last axis first
        count = int(np.clip(room, 1, len(sizes)))
        chunks.append(tuple(sum(sizes[i : i + count]) for i in range(0, len(sizes), count)))
        room //= count
    return tuple(reversed(chunks))


def _with_all_bands(chunks: Chunks, band: int, room: int) -> Chunks:
    """Chunks that hold all bands, and so fewer pixels: no more series than before, or `room`."""
    sizes, bands = list(map(max, chunks)), sum(chunks[band])
    most, sizes[band] = max(1, max(room, math.prod(sizes)) // bands), 1
    while math.prod(sizes) > most:
        sizes[int(np.argmax(sizes))] = -(-max(sizes) // 2)
    sizes[band], whole = bands, (*chunks[:band], (bands,), *chunks[band + 1 :])
    return tuple(
        tuple(min(size, length - at) for length in lengths for at in range(0, length, size))
        for lengths, size in zip(whole, sizes, strict=True)
    )


@contextmanager
def in_blocks(array: da.Array, chunks: Chunks, show: bool) -> Iterator[da.Array]:
    """The array with all dates in one chunk, good until the context ends.

    An axis of length 1 stays whole, to be broadcast.
    """
    sizes = zip(array.shape[1:], chunks, strict=True)
    target = (array.shape[:1], *((1,) if size == 1 else cuts for size, cuts in sizes))
    if not needs_shuffle(array):
        yield array.rechunk(target, method="tasks")
    elif current_client() is not None:
        yield array.rechunk(target, method="p2p")
    else:
        root = dask.config.get("temporary-directory", None)
        if root:
            Path(root).mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix="pymc-cgssm-", dir=root) as folder:
            yield _copy(array, target, Path(folder), show)


@dataclass(frozen=True)
class _File:
    """An array on disk. It is mapped anew for each access, so that none of it stays resident."""

    path: Path

    def write(self, place: tuple[slice, ...], values: np.ndarray) -> None:
        np.load(self.path, "r+")[place] = values

    def read(self, block_info: dict[int | None, dict[str, Any]]) -> np.ndarray:
        place = tuple(slice(*ends) for ends in block_info[None]["array-location"])
        return np.array(np.load(self.path, "r")[place])


def _copy(array: da.Array, chunks: Chunks, folder: Path, show: bool) -> da.Array:
    if (free := shutil.disk_usage(folder).free) < (size := int(array.nbytes)):
        raise OSError(
            f"Chunks of shape {array.chunksize} need a temporary copy of "
            f"{format_bytes(size)}, but {folder.parent} has {format_bytes(free)} free. "
            "Name another place with dask.config.set(temporary_directory=...), or store the data "
            "with all dates of some pixels in each chunk"
        )
    file = _File(folder / "cube.npy")
    np.lib.format.open_memmap(file.path, "w+", array.dtype, array.shape)
    places = da.core.slices_from_chunks(array.chunks)
    parts = zip(places, array.to_delayed().flat, strict=True)
    writes = [task(file.write, place)(part) for place, part in parts]
    compute("Copying to disk", writes, writes, show)
    meta = np.empty((0,) * array.ndim, array.dtype)
    return da.map_blocks(file.read, chunks=chunks, dtype=array.dtype, meta=meta)
