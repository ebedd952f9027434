"""The blocks of a cube that Dask holds. Each pass reads them anew, so a lost one costs nothing."""

from collections.abc import Callable, Mapping
from contextlib import ExitStack
from functools import cached_property
from typing import TYPE_CHECKING, Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.delayed import Delayed

from pymc_cgssm._backend.heap import trim_heap
from pymc_cgssm._format import SCENE
from pymc_cgssm.data.blocks import Block, Fields, Place, T, add_up, within
from pymc_cgssm.data.cleaning import CellError
from pymc_cgssm.data.fields import scene_group
from pymc_cgssm.data.lazy.halo import blocks_under, overlap, with_halos
from pymc_cgssm.data.lazy.run import compute, task, tree_sum
from pymc_cgssm.data.lazy.source import Piece, Source
from pymc_cgssm.data.reader import Counts, Reader, located

if TYPE_CHECKING:  # it needs Zarr
    from pymc_cgssm.data.lazy.store import ClaimedStore

FEW = 4


class DaskBlocks(ExitStack):
    """`Blocks` on Dask. They serve until the context ends, which removes any temporary copy.

    The workers write fields straight into `store`, if there is one. Otherwise they are gathered
    here, unless `keep` is False.
    """

    def __init__(
        self, source: Source, show: bool, store: "ClaimedStore | None" = None, keep: bool = True
    ) -> None:
        super().__init__()
        self.source, self.calendar, self.layout = source, source.calendar, source.layout
        self.show, self.store, self.keep = show, store, keep

    def sum(self, label: str, function: Callable[[Block], T]) -> T:
        steps = self._tasks(function)
        return self._compute(label, steps, tree_sum(steps))[0]

    def map(
        self,
        label: str,
        function: Callable[[Block], tuple[T, Fields]],
        leading: Mapping[str, tuple[int, ...]],
        halo: int = 0,
    ) -> tuple[T, xr.Dataset]:
        steps = self._tasks(function, halo)
        # These results may grow with the scene, so no worker adds up more than a few.
        sums = [tree_sum([x[0] for x in steps[i : i + FEW]]) for i in range(0, len(steps), FEW)]
        parts = [step[1] for step in steps] if self.keep else []
        if self.store is not None:
            found = self._compute(label, steps, *sums, *self._writes(self.store, parts, leading))
            return add_up(found[: len(sums)]), self.store.read(SCENE)[list(leading)]
        found = self._compute(label, steps, *sums, *parts)
        total, found = add_up(found[: len(sums)]), found[len(sums) :]
        whole = {key: np.empty((*x, *self.layout.shape), self._dtype) for key, x in leading.items()}
        while found:  # each block's fields are let go as they are copied
            place = self._pieces[len(found) - 1].place
            for key, values in found.pop().items():
                target = whole[key][(..., *place)]  # type: ignore[arg-type]
                target[...] = values.reshape(target.shape)
        return total, scene_group(self.layout, whole if self.keep else {})

    def notes_on(self, counts: Counts) -> tuple[str, ...]:
        return tuple(counts.notes(self.source.cube, self.source.reader))

    @property
    def _dtype(self) -> np.dtype:
        return self.source.reader.packing.dtype

    @cached_property
    def _pieces(self) -> list[Piece]:
        return self.enter_context(self.source.pieces(self.source.chunks(), self.show))

    def _tasks(self, function: Callable[[Block], object], halo: int = 0) -> list[Any]:
        reader, chunks = self.source.reader, self.source.chunks()
        wide = with_halos(self._pieces, chunks, halo, self.layout.axes.map)
        return [
            task(_run, function, reader, piece.place, place)(*arrays)
            for piece, (place, *arrays) in zip(self._pieces, wide, strict=True)
        ]

    def _compute(self, label: str, steps: list[Delayed], *results: Delayed) -> list[Any]:
        try:
            return compute(label, steps, results, self.show)
        except CellError as error:
            raise located(error, self.layout, self.calendar) from None

    def _writes(
        self, store: "ClaimedStore", parts: list[Any], leading: Mapping[str, tuple[int, ...]]
    ) -> list[Delayed]:
        """Lay the fields out in the store, in even chunks. Returns the tasks that fill them."""
        chunks, shape = self.source.chunks(), self.layout.shape
        even = da.core.normalize_chunks(tuple(map(max, chunks)), shape)
        empty = {
            key: da.empty((*x, *shape), dtype=self._dtype, chunks=(*x, *even))
            for key, x in leading.items()
        }
        store.write(SCENE, scene_group(self.layout, empty), lazy_values=False)
        # Each task names only its own blocks. One taken from a Dask array carries the whole graph.
        ends, writes = list(map(np.cumsum, chunks)), []
        for place in da.core.slices_from_chunks(even):
            under = blocks_under(place, ends)
            places = [self._pieces[index].place for index in under]
            write = task(_write, store, leading, self._dtype, place, places)
            writes.append(write(*(parts[index] for index in under)))
        return writes


def _write(
    store: "ClaimedStore",
    leading: Mapping[str, tuple[int, ...]],
    dtype: np.dtype,
    place: Place,
    places: list[Place],
    *blocks: Fields,
) -> None:
    """Fill the chunk at `place` of each field, from the fields of the blocks at `places`."""
    for key, shape in leading.items():
        chunk = np.empty((*shape, *(x.stop - x.start for x in place)), dtype)
        whole = (slice(None),) * len(shape)
        for own, fields in zip(places, blocks, strict=True):
            values = fields[key].reshape(*shape, *(x.stop - x.start for x in own))
            common = overlap(place, own)
            chunk[whole + within(place, common)] = values[whole + within(own, common)]
        store.write_region(f"{SCENE}/{key}", whole + place, chunk)


def _run(
    function: Callable[[Block], T],
    reader: Reader,
    inner: Place,
    place: Place,
    stored: np.ndarray,
    weights: np.ndarray | None,
) -> T:
    result = function(reader.block(place, stored, weights)._replace(inner=inner))
    trim_heap()
    return result
