"""fit_tiles: its table and maps, its failures, and its store."""

import functools
import os
import signal

import dask
import fsspec
import numpy as np
import pymc as pm
import pytest
import zarr
from numba.core import event
from pandas.testing import assert_frame_equal
from xarray.testing import assert_identical

import pymc_cgssm as cg
from pymc_cgssm.tiles import tile
from pymc_cgssm.tiles.fingerprint import code_fingerprint, fingerprint
from tests.scenes import SMALL_BLOCKS, TILED, patched

pytestmark = pytest.mark.filterwarnings("ignore:1 of . tiles failed")
Y, CHANGE = patched()
LAZY = Y.chunk(time=15, y=5)


@pytest.fixture(scope="module")
def unbroken():
    with pytest.warns(UserWarning, match="1 of 4 tiles failed"):
        return cg.fit_tiles(Y, **TILED)


def test_each_tile_has_its_own_event_and_its_own_fate(unbroken):
    tiles, events, maps = unbroken.tiles, unbroken.events, unbroken.maps
    assert list(tiles["status"]) == ["fitted", "empty", "failed", "fitted"]
    assert list(tiles["x_stop"]) == [8, 14, 8, 14]
    assert tiles["reason"][1] == "no pixel has data"
    assert "pixel (y=1500.0, x=250.0) at time 2000-05-08 is infinite" in tiles["reason"][2]
    assert maps["size"][:8, 8:].isnull().all()
    assert maps["size"][8:, :8].isnull().all()
    for number, date, size in [(0, 12, -0.4), (3, 27, 0.3)]:
        patch, time = size == CHANGE, Y["time"].values[date]
        (row,) = events.index[(events["tile"] == number) & (events["time"] == time)]
        assert (maps["date"].values[patch] == time).all()
        assert (maps["event"].values[patch] == row).all()
        kinds = np.array(maps["kind"].attrs["flag_meanings"].split())
        assert set(kinds[maps["kind"].values[patch].astype(int)]) == {"level"}
        assert (maps["probability"].values[patch] > 0.9).all()
        assert maps["size"].values[patch].mean() == pytest.approx(size, rel=0.25)
        assert patch.sel(y=events["peak_y"][row], x=events["peak_x"][row])
    assert (maps["date"].isnull() == (maps["event"] < 0)).all()


def test_an_interrupted_run_resumes_and_compiles_nothing(unbroken, tmp_path, monkeypatch, ctrl_c):
    sample, calls = pm.sample, []

    @functools.wraps(sample)
    def press_ctrl_c_in_the_second_tile(**given):
        def callback(trace, draw):
            given["callback"](trace, draw)
            if len(calls) == 2 and draw.draw_idx == 40:
                os.kill(os.getpid(), signal.SIGINT)

        calls.append(given)
        return sample(**given | {"callback": callback})

    monkeypatch.setattr(pm, "sample", press_ctrl_c_in_the_second_tile)
    with pytest.raises(KeyboardInterrupt):
        cg.fit_tiles(LAZY, store=tmp_path, **TILED)
    with event.install_recorder("numba:compile") as compiled:
        resumed = cg.fit_tiles(LAZY, store=tmp_path, **TILED)
    assert not compiled.buffer
    assert len(calls) == 3
    assert list(resumed.tiles["resumed"]) == [True, True, False, False]
    assert resumed.maps["size"].chunks is not None
    assert_frame_equal(resumed.events, unbroken.events, check_exact=True)
    assert_identical(resumed.maps.compute(), unbroken.maps)
    resumed.maps.to_zarr(tmp_path / "maps.zarr", zarr_format=2)


@pytest.fixture
def no_sampling(monkeypatch):
    """What is under test is which tiles get fitted, so their fits may as well find nothing."""
    monkeypatch.setattr(tile, "_sample", lambda *_: None)
    monkeypatch.setattr(tile, "_map_events", lambda *_: [])


def test_other_data_or_settings_are_never_mixed_in(tmp_path, no_sampling):
    def resumed(data=Y, **given):
        tiles = cg.fit_tiles(data, store=tmp_path, **TILED | given).tiles
        return list(tiles["resumed"][tiles["status"] == "fitted"])

    assert resumed() == [False, False]
    assert resumed(LAZY) == [True, True]
    changed = Y.copy()
    changed[5, -1, -1] += 1e-9
    assert resumed(changed) == [True, False]
    assert not any(resumed(Y.assign_coords(time=Y["time"] + np.timedelta64(1, "D"))))
    others = [{"random_seed": 1}, {"draws": 31}, {"threshold": 0.6}, {"tile": 7}, {"factors": 1}]
    others += [{"weights": np.linspace(0.5, 1, 40)}, {"regressors": np.arange(40.0)}]
    others += [{"priors": {"damping": pm.Beta.dist(2, b)}} for b in (2, 3)]
    for given in others:
        assert not any(resumed(**given)), given
    assert resumed(priors={"damping": pm.Beta.dist(2, 3)}) == [True, True]
    for path in tmp_path.glob("0_0_*"):
        path.write_bytes(path.read_bytes()[:-100])
    assert resumed() == [False, True]


def test_tiles_that_other_code_made_are_neither_resumed_nor_touched(
    tmp_path, no_sampling, monkeypatch
):
    (source := tmp_path / "source").mkdir()
    store, before = tmp_path / "tiles", {}
    for text in ("x = 1", "x = 2"):
        (source / "module.py").write_text(text)
        monkeypatch.setattr(tile, "CODE", code_fingerprint(source))
        assert not cg.fit_tiles(Y, store=store, **TILED).tiles["resumed"].any()
        after = {path: path.read_bytes() for path in store.iterdir()}
        assert len(after) == len(before) + 3
        assert before.items() <= after.items()
        before = after


@pytest.mark.parametrize(
    "spell",
    [str, "file://{}".format, "memory://{}".format, fsspec.get_mapper, zarr.storage.LocalStore],
)
def test_a_store_in_any_spelling_with_brackets_in_its_name(tmp_path, no_sampling, spell):
    store = spell(f"{tmp_path}/tiles[1]")
    assert cg.fit_tiles(Y, store=store, **TILED).tiles["resumed"].sum() == 0
    again = cg.fit_tiles(Y, store=store, **TILED)
    assert again.tiles["resumed"].sum() == 3
    assert (again.maps["size"][:8, :8] == 0).all()
    assert {path.name for path in tmp_path.iterdir()} <= {"tiles[1]"}


def test_tiles_are_told_apart_on_a_client_with_pure_tasks(no_sampling):
    from distributed import Client

    local = {"processes": False, "dashboard_address": None, "n_workers": 1}
    with dask.config.set(delayed_pure=True), Client(**local):
        tiles = cg.fit_tiles(Y, **TILED).tiles
    assert list(tiles["status"]) == ["fitted", "empty", "failed", "fitted"]


def test_a_prior_is_known_by_all_its_numbers():
    long = np.ones(2000)
    priors = [
        pm.Normal.dist(long),
        pm.Normal.dist(np.r_[long[:1000], 2, long[1001:]]),
        pm.LogNormal.dist(long),
        pm.Truncated.dist(pm.Gamma.dist(2, 1), upper=3),
        pm.Truncated.dist(pm.Gamma.dist(2, 2), upper=3),
    ]
    assert len(set(map(fingerprint, priors))) == len(priors)
    assert fingerprint(pm.Truncated.dist(pm.Gamma.dist(2, 2), upper=3)) == fingerprint(priors[-1])


def test_an_unreadable_chunk_fails_its_own_tiles(no_sampling):
    def read(block, block_id=None):
        if block_id[1] == 1:
            raise OSError("bad sector")
        return block

    lazy = Y.chunk(y=8)
    lazy = lazy.copy(data=lazy.data.map_blocks(read, meta=lazy.data._meta))
    with (
        dask.config.set(SMALL_BLOCKS),
        pytest.warns(UserWarning, match="2 of 4 tiles failed"),
    ):
        result = cg.fit_tiles(lazy, store="memory://tiles", **TILED)
    assert list(result.tiles["reason"][2:]) == ["OSError: bad sector"] * 2
    assert result.events.empty
    assert (result.maps["kind"][:8, :8] == 0).all()
    assert (result.maps["probability"][:8, :8] == 0).all()


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"tile": 0}, "`tile` must be a number of pixels"),
        ({"tile": {"lat": 8}}, r"`tile` names \['lat'\]"),
        ({"random_seed": None}, "so that a rerun agrees"),
        ({"threshold": 2}, "`threshold` is a probability"),
        ({"cores": 2}, "`cores` cannot be given"),
        ({"draw": 10}, r"takes \['draw'\]"),
        ({"preset": "mine"}, "`preset` must be"),
        ({"basis": np.ones((224, 1))}, "`basis` must be a name"),
    ],
)
def test_bad_settings_are_refused_at_once(given, message):
    with pytest.raises((ValueError, TypeError), match=message):
        cg.fit_tiles(Y, **TILED | given)
