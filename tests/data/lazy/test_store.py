"""A fit's store, in any spelling, loses no file of anyone else's, and never mixes two runs."""

import subprocess
import sys

import dask
import fsspec
import numpy as np
import pytest
import xarray as xr
import zarr
from zarr.storage import FsspecStore, LocalStore, MemoryStore, StorePath

from pymc_cgssm.data.lazy import store as stores
from pymc_cgssm.data.lazy.store import ClaimedStore

SPELLINGS = {
    "path": ("file", str),
    "file URL": ("file", "file://{}".format),
    "mapper": ("file", fsspec.get_mapper),
    "LocalStore": ("file", LocalStore),
    "StorePath": ("file", lambda x: StorePath(LocalStore(x.rsplit("/", 1)[0]), x.split("/")[-1])),
    "memory URL": ("memory", "memory://{}".format),
    "memory mapper": ("memory", lambda x: fsspec.get_mapper(f"memory://{x}")),
    "FsspecStore": ("memory", lambda x: FsspecStore.from_url(f"memory://{x}")),
}
DATA = xr.Dataset({"v": ("x", np.zeros(4))}, attrs={"a": 1}).chunk(x=2)
VALUES = np.array([np.nan, np.nan, 1, 2])


class Place:
    """A store called `fit[1]`, beside a folder `fit1` that its name would match as a glob."""

    def __init__(self, root, protocol, spell):
        self.fs, self.folder = fsspec.filesystem(protocol), f"{root}/fit[1]"
        self.store = spell(self.folder)
        self.beside = [f"{root}/fit1/scene/v/{name}" for name in ("0", "1", ".zarray")]
        for path in self.beside:
            self.put(path)

    def put(self, path):
        self.fs.makedirs(path.rsplit("/", 1)[0], exist_ok=True)
        self.fs.pipe_file(path, b"mine")

    def files(self):
        return {path: self.fs.cat_file(path) for path in self.fs.find(self.folder)}

    def begin(self):
        run = ClaimedStore.take(self.store)
        run.write("scene", DATA, lazy_values=False)
        for part in (slice(0, 2), slice(2, 4)):
            run.write_region("scene/v", (part,), VALUES[part])
        return run


@pytest.fixture(params=SPELLINGS)
def place(request, tmp_path):
    place = Place(tmp_path, *SPELLINGS[request.param])
    yield place
    assert [place.fs.cat_file(path) for path in place.beside] == [b"mine"] * 3


@pytest.mark.parametrize("name", ["notes.txt", "cube/ndvi/0.0"])
def test_a_place_in_use_is_refused_and_left_whole(place, name):
    place.put(path := f"{place.folder}/{name}")
    with pytest.raises(FileExistsError, match="holds something already"):
        ClaimedStore.take(place.store)
    assert place.files() == {path: b"mine"}


def test_a_second_run_is_refused_during_the_first_and_after_it(place):
    run = place.begin()
    with pytest.raises(FileExistsError, match="is writing a fit"):
        ClaimedStore.take(place.store)
    run.finish()
    with pytest.raises(FileExistsError, match="holds something already"):
        ClaimedStore.take(place.store)
    np.testing.assert_array_equal(run.read("scene")["v"], VALUES)


def test_a_failed_run_removes_its_own_files_alone(place):
    place.begin().abandon()
    assert not place.files()
    run, added = place.begin(), [f"{place.folder}/{x}" for x in ("a.txt", "scene/v/b", "own/v/0")]
    for path in added:
        place.put(path)
    run.abandon()
    assert place.files() == dict.fromkeys(added, b"mine")


def test_a_killed_run_is_cleared_unless_files_were_added(place, monkeypatch):
    first = place.begin()
    monkeypatch.setattr(stores, "_has_ended", lambda *_: True)
    place.begin()
    with pytest.raises(RuntimeError, match="was emptied during the fit"):
        first.write_region("scene/v", (slice(0, 2),), np.ones(2))
    first.abandon()
    place.put(f"{place.folder}/scene/notes.txt")
    before = place.files()
    with pytest.raises(FileExistsError, match="holds something already"):
        ClaimedStore.take(place.store)
    assert place.files() == before
    assert f"{place.folder}/scene/v/1" in before


def test_a_file_that_appears_in_the_way_is_not_overwritten(place):
    run = place.begin()
    place.put(path := f"{place.folder}/posterior/v/0")
    with pytest.raises(FileExistsError, match="appeared in `store`"):
        run.write("posterior", DATA)
    run.abandon()
    assert place.files() == {path: b"mine"}


def test_only_a_process_of_this_host_is_known_to_have_ended():
    with subprocess.Popen([sys.executable, "-c", "input()"], stdin=subprocess.PIPE) as child:
        assert not stores._has_ended(host := stores.socket.gethostname(), child.pid)
        child.communicate(b"\n")
    assert stores._has_ended(host, child.pid)
    assert not stores._has_ended(f"not {host}", child.pid)


def test_stores_that_cannot_serve(tmp_path):
    (file := tmp_path / "cube.zip").write_text("mine")
    with pytest.raises(FileExistsError, match="holds something already"):
        ClaimedStore.take(file)
    with pytest.raises(ValueError, match="cannot be listed and rewritten"):
        ClaimedStore.take(zarr.storage.ZipStore(file, mode="w"))
    assert file.read_text() == "mine"
    with pytest.raises(FileExistsError, match="holds something already"):
        ClaimedStore.take({"notes": b"mine"})
    with dask.config.set(scheduler="processes"), pytest.raises(ValueError, match="cannot reach"):
        ClaimedStore.take(MemoryStore())
