"""On a cluster of two worker processes, one of which dies."""

import os

import dask
import pytest
from distributed import Client, LocalCluster
from pandas.testing import assert_frame_equal
from xarray.testing import assert_equal, assert_identical

import pymc_cgssm as cg
from pymc_cgssm._backend.compat import get_group
from tests.scenes import BRIEF, SMALL_BLOCKS, TILED, patched, stepped


@pytest.fixture(scope="module")
def client():
    local = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    cluster = LocalCluster(n_workers=2, threads_per_worker=1, **local)
    with cluster, dask.config.set(SMALL_BLOCKS), Client(cluster) as client:
        yield client


def fatal(array, folder, read):
    """The same array, but the worker that reads a chunk for the `read`-th time ends on the spot."""
    test_process = os.getpid()

    def note(block):
        with (folder / "reads").open("ab", buffering=0) as file:
            file.write(b".")
            if file.tell() == read and os.getpid() != test_process:
                (folder / "died").touch()
                os._exit(1)
        return block

    return array.copy(data=array.data.map_blocks(note, meta=array.data._meta))


@pytest.mark.parametrize(
    "chunks",
    [{"y": 5, "x": 9}, pytest.param({"time": 1}, marks=pytest.mark.study)],
    ids=["all dates per chunk", "one date per chunk"],
)
def test_losing_a_worker_changes_no_bit_of_a_fit(client, tmp_path, chunks):
    ndvi, date = stepped()
    lazy, given = ndvi.chunk(chunks), BRIEF | {"random_seed": 0, "factors": 2}
    in_last_pass = int(2.7 * lazy.data.npartitions)
    shaken = cg.fit(fatal(lazy, tmp_path, in_last_pass), store=tmp_path / "fit.zarr", **given)
    assert (tmp_path / "died").exists()
    with dask.config.set(scheduler="synchronous"):
        calm = cg.fit(lazy, **given)
        wanted = cg.change_map(calm, date).compute()
    for group in ("posterior", "scene"):
        assert_equal(get_group(shaken, group).compute(), get_group(calm, group))
    assert_identical(cg.change_map(shaken, date).compute(), wanted)


@pytest.mark.study
@pytest.mark.filterwarnings("ignore:1 of 4 tiles failed")
def test_tiles_do_not_depend_on_scheduling_or_on_a_lost_worker(client, tmp_path):
    ndvi = patched()[0]
    shaken = cg.fit_tiles(fatal(ndvi.chunk(y=8, x=8), tmp_path, 4), **TILED)
    assert (tmp_path / "died").exists()
    with dask.config.set(scheduler="synchronous"):
        calm = cg.fit_tiles(ndvi, **TILED)
    assert_frame_equal(shaken.events, calm.events, check_exact=True)
    assert_frame_equal(shaken.tiles, calm.tiles)
    assert_identical(shaken.maps, calm.maps)


def test_a_worker_reports_a_bad_value_in_the_users_labels(client):
    with pytest.raises(ValueError, match=r"pixel \(y=1500.0, x=250.0\) at time 2000-05-08"):
        cg.fit(patched()[0].chunk(y=8), progressbar=False)
