"""Where the last pass puts each pixel's estimates: in this process, or straight into Zarr.

They become the fit's group `scene`, which `results.scene` reads.
"""

from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.delayed import Delayed

from pymc_cgssm._backend.compat import get_group, set_group
from pymc_cgssm.data.layout import Layout
from pymc_cgssm.data.lazy import require
from pymc_cgssm.data.lazy.chunks import Chunks
from pymc_cgssm.data.lazy.run import task
from pymc_cgssm.observation.passes import PER_PIXEL
from pymc_cgssm.results.fitted import EOF, SCENE


class Estimates:
    """Gathers the estimates here."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout

    def tasks(self, blocks: list[Delayed], chunks: Chunks, k: int, dtype: Any) -> list[Delayed]:
        """What to compute in order to keep these blocks, which are in C order."""
        self._places = da.core.slices_from_chunks(chunks)
        return blocks

    def finish(self, results: list[Any]) -> None:
        """Take the results of `tasks`. It empties that list as it goes."""
        whole = np.empty((len(results[0]), *self.layout.shape), results[0].dtype)
        for place in reversed(self._places):
            whole[:, *place] = results.pop()
        self.scene = self._group(whole)

    def add_to(self, idata: Any) -> None:
        """Complete the sampler's result."""
        set_group(idata, SCENE, self.scene)

    def _group(self, whole: Any) -> xr.Dataset:
        dims, parts = self.layout.dims, _by_name(whole)
        variables = {key: ((EOF, *dims)[-x.ndim :], x) for key, x in parts.items()}
        return xr.Dataset(variables, self.layout.coords)


class StoredEstimates(Estimates):
    """Has the workers write the estimates to a Zarr store, so that none passes through here."""

    def __init__(self, layout: Layout, store: Any) -> None:
        require("zarr", "`store`")
        from pymc_cgssm.data.lazy.store import ClaimedStore

        super().__init__(layout)
        self.store = ClaimedStore.take(store)

    def tasks(self, blocks: list[Delayed], chunks: Chunks, k: int, dtype: Any) -> list[Delayed]:
        grid = np.empty((1, *map(len, chunks)), object)
        for index, block in zip(np.ndindex(grid.shape), blocks, strict=True):
            shape = [sizes[i] for sizes, i in zip(chunks, index[1:], strict=True)]
            grid[index] = da.from_delayed(block, (len(PER_PIXEL) + k, *shape), dtype)
        whole = da.block(grid.tolist()).rechunk((-1, *map(max, chunks)), method="tasks")
        self.store.write(SCENE, self._group(whole), lazy_values=False)
        # Not xarray's own tasks: optimised apart from the statistics, they could repeat the pass.
        places = da.core.slices_from_chunks(whole.chunks[1:])
        parts = zip(places, whole.to_delayed(optimize_graph=False).flat, strict=True)
        return [task(_write, self.store, place)(part) for place, part in parts]

    def finish(self, results: list[Any]) -> None:
        self.scene = self.store.read(SCENE)

    def add_to(self, idata: Any) -> None:
        names = idata.children if isinstance(idata, xr.DataTree) else idata.groups()
        for name in names:
            if (group := get_group(idata, name)) is not None:
                self.store.write(name, group)
        self.store.finish()
        super().add_to(idata)


def _by_name(estimates: Any) -> dict[str, Any]:
    named = {key: estimates[row] for row, key in enumerate(PER_PIXEL)}
    return named | {"loadings": estimates[len(PER_PIXEL) :]}


def _write(store: Any, place: tuple[slice, ...], estimates: np.ndarray) -> None:
    for key, values in _by_name(estimates).items():
        store.write_region(f"{SCENE}/{key}", place, values)
