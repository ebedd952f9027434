"""`fit(store=...)`: what is left if it is killed, and the size of its graph."""

import re

import dask
import numpy as np
import pytest
import xarray as xr
from dask.highlevelgraph import HighLevelGraph
from zarr.storage import MemoryStore

import pymc_cgssm as cg
from pymc_cgssm.data.lazy.blocks import DaskBlocks
from pymc_cgssm.data.lazy.source import open_source
from pymc_cgssm.data.lazy.store import ClaimedStore
from tests.scenes import BRIEF, SMALL_BLOCKS, stepped


class Journal(dict):
    """Files that remember the order in which they were written."""

    def __init__(self):
        self.writes = []

    def __setitem__(self, key, value):
        self.writes.append((key, value))
        super().__setitem__(key, value)

    def setdefault(self, key, value):
        if key not in self:
            self[key] = value

    def killed_after(self, count):
        store = MemoryStore(dict(self.writes[:count]))
        return xr.open_datatree(store, engine="zarr", consolidated=False, zarr_format=2)


def test_a_fit_that_was_killed_is_refused():
    (y, date), files = stepped(), Journal()
    with dask.config.set(SMALL_BLOCKS):
        cg.fit(y.chunk(y=10), store=files, random_seed=0, progressbar=False, **BRIEF)
    # After the last chunk of each group, and before the last chunk of each of the record's arrays.
    chunks = {key: i for i, (key, _) in enumerate(files.writes) if re.search(r"/[\d.]+$", key)}
    counts = {key.split("/")[0]: i + 1 for key, i in chunks.items()}.values()
    whole = max(counts)
    for count in {*counts, *(chunks[f"constant_data/y_{x}/0"] for x in ("format", "record"))} - {
        whole
    }:
        killed = files.killed_after(count)
        with pytest.raises(ValueError, match="unfinished"):
            cg.find_breaks(killed)
    killed = files.killed_after(whole - 1)
    results = cg.break_map, cg.break_probability, cg.components, cg.diagnose, cg.hyperparameters
    for result in *results, cg.predict, cg.log_likelihood, cg.plot_breaks, cg.plot_series:
        with pytest.raises(ValueError, match="unfinished"):
            result(killed)
    assert (cg.find_breaks(files.killed_after(whole))["time"] == date).any()


def first_dates(block):
    values = block.read().values
    return 1, {"noise": values[0], "loadings": values[:2]}


def stored(cube, chunks):
    source = open_source(xr.DataArray(cube, dims=("time", "y", "x")).chunk(chunks))
    with (
        dask.config.set({"array.chunk-size": "1kB"}, scheduler="sync"),
        ClaimedStore.take({}) as store,
        DaskBlocks(source, False, store) as blocks,
    ):
        return blocks.map("", first_dates, {"noise": (), "loadings": (2,)})


def test_uneven_blocks_fill_even_chunks():
    cube = np.random.default_rng(0).normal(size=(10, 9, 8))
    count, fields = stored(cube, {"y": (2, 4, 3), "x": (1, 3, 1, 3)})
    assert count == 12 and fields["noise"].chunks == ((4, 4, 1), (3, 3, 2))
    np.testing.assert_array_equal(fields["noise"], cube[0])
    np.testing.assert_array_equal(fields["loadings"], cube[:2])


def test_the_graph_grows_with_the_blocks_and_not_with_their_square(monkeypatch):
    build, layers = HighLevelGraph.__init__, []

    def counted(graph, given, *args, **kwargs):
        layers[-1] += len(given)
        build(graph, given, *args, **kwargs)

    monkeypatch.setattr(HighLevelGraph, "__init__", counted)
    for side in 4, 8:
        layers.append(0)
        cube = np.random.default_rng(0).normal(size=(10, 2 * side, 2 * side))
        assert stored(cube, {"y": 2, "x": 2})[0] == side * side
    assert layers[1] < 5 * layers[0]
