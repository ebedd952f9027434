"""The table of changes is read a block at a time, and stays out of the maps' graphs."""

import pickle

import cloudpickle
import dask
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import pymc_cgssm as cg
from pymc_cgssm.saved import columns
from pymc_cgssm.saved.columns import Columns
from tests.fits import unshared
from tests.scenes import SMALL_BLOCKS, stepped

SERIES = np.repeat([2, 3, 5, 6, 9, 10, 14], [1, 3, 9, 1, 2, 4, 1])
"""In blocks of four rows, series 5 starts on a boundary and spans three, and 9 ends on one."""


@pytest.mark.parametrize("block", [1, 3, 4, 21, 100])
@pytest.mark.parametrize("series", [SERIES, SERIES[:0]], ids=["rows", "none"])
def test_the_rows_of_any_series_are_found(block, series, monkeypatch):
    monkeypatch.setattr(columns, "BLOCK", block)
    arrays = {"series": series, "value": np.arange(2.0 * len(series)).reshape(-1, 2)}
    table, rng = Columns.of_arrays(arrays), np.random.default_rng(0)
    choices = [rng.integers(16, size=size) for size in range(12)]
    for index in None, *np.arange(16)[:, None], *choices:
        found = table.read(index)
        is_wanted = np.isin(series, series if index is None else index)
        for key, values in arrays.items():
            assert_array_equal(found[key], values[is_wanted], strict=True)


def test_only_the_needed_blocks_are_read_and_none_travels(monkeypatch):
    monkeypatch.setattr(columns, "BLOCK", 100)
    rows, read = xr.Variable("row", np.arange(5000)), []
    lazy = rows.chunk(100).data
    watched = lazy.map_blocks(lambda x: read.append(x[0]) or x, meta=lazy._meta)
    table = Columns({"series": rows, "value": rows.copy(data=watched)})
    for index in [250, 4321], [260], [4399]:
        assert table.read(np.array(index))["value"].tolist() == index
    assert read == [200, 4300]
    size = len(pickle.dumps(table := Columns({"series": rows})))
    table.read(rows.values)
    assert len(pickle.dumps(table)) == size


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    """A stored fit, the same with many more rows, and the date of its step."""
    (y, date), folder = stepped(), tmp_path_factory.mktemp("fits")
    with dask.config.set(SMALL_BLOCKS):
        idata = unshared(y.chunk(y=10), store=folder / "few.zarr")
    tree = xr.open_datatree(folder / "few.zarr").load()
    changes = tree["changes"].to_dataset().drop_encoding()
    tree["changes"] = changes.isel(
        {dim: np.arange(changes.sizes[dim]).repeat(200) for dim in ("change", "cell", "term")}
    )
    tree.to_zarr(folder / "many.zarr", zarr_format=2)
    return idata, folder, date


MAPS = {
    "break_map": lambda x, _: cg.break_map(x)["size"],
    "change_map": lambda x, date: cg.change_map(x, date)["size"],
    "predict": lambda x, _: cg.predict(x)["mean"],
    "break_probability": lambda x, _: cg.break_probability(x, by="series"),
}


def graph_size(result):
    return len(cloudpickle.dumps(dict(result.data.dask)))


@pytest.mark.parametrize("chunks", [None, {}])
@pytest.mark.parametrize("name", MAPS)
def test_a_graph_does_not_grow_with_the_rows(stored, name, chunks):
    _, folder, date = stored
    fits = [xr.open_datatree(folder / f"{x}.zarr", chunks=chunks) for x in ("few", "many")]
    few, many = (graph_size(MAPS[name](x, date)) for x in fits)
    assert many - few < 0.1 * fits[1]["changes"]["size"].nbytes


def test_the_fit_that_is_returned_leaves_its_rows_in_the_store(stored):
    assert all(x.chunks for x in stored[0]["changes"].data_vars.values())


@pytest.mark.parametrize("name", MAPS)
def test_maps_do_not_depend_on_the_blocks(stored, name, monkeypatch):
    idata, _, date = stored
    whole = MAPS[name](idata, date).compute()
    monkeypatch.setattr(columns, "BLOCK", 37)
    xr.testing.assert_identical(MAPS[name](idata, date).compute(), whole)
