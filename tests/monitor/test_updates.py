"""What it said stays said, however the dates arrive and wherever the state lies."""

import copy
import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from pandas.testing import assert_frame_equal

import pymc_cgssm as cg
from pymc_cgssm.monitor import blocks, store
from tests.banded import BANDS, CLEARING, banded
from tests.fits import unshared

HISTORY = 92


@pytest.fixture(scope="module")
def scene():
    data = banded(31, (8, 9), 5, varies=0).assign_coords(
        y=-30.0 * np.arange(8), x=30.0 * np.arange(9)
    )
    data[100:, :, 2:5, 3:7] += 7 * CLEARING[:, None, None]
    return data.where(np.random.default_rng(0).random(data.shape) > 0.03)


@pytest.fixture(scope="module")
def idata(scene):
    return unshared(scene[:HISTORY])


@pytest.fixture
def monitor(idata):
    return cg.Monitor(idata, band="swir1")


@pytest.fixture(scope="module")
def expected(idata, scene):
    alerts = (monitor := cg.Monitor(idata, band="swir1")).update(scene[HISTORY:])
    assert len(alerts) >= 11
    return alerts, monitor.map()


def assert_as_expected(tables, monitor, expected):
    assert_frame_equal(
        pd.concat([x for x in tables if len(x)], ignore_index=True), expected[0], check_exact=True
    )
    xr.testing.assert_identical(monitor.map(), expected[1])


FORMS = {
    "images": lambda x: x,
    "a dataset": lambda x: x.to_dataset("band").assign(quality=x[0].drop_vars("band")),
    "another order": lambda x: x.transpose("x", "band", "y").isel(
        y=slice(None, None, -1), band=[4, 2, 0, 1, 3]
    ),
    "lazy": lambda x: x.chunk(y=3),
    "a fill value": lambda x: x.fillna(-9999.0).assign_attrs(_FillValue=-9999.0),
}


@pytest.mark.parametrize("form", FORMS)
def test_one_date_at_a_time_gives_the_alerts_of_a_batch(monitor, scene, expected, form):
    tables = [monitor.update(FORMS[form](image)) for image in scene[HISTORY:]]
    assert_as_expected(tables, monitor, expected)


def test_arrays_take_their_dates_from_time(monitor, scene, expected):
    with pytest.raises(ValueError, match=r"no dates.*`time`"):
        monitor.update(scene.values[HISTORY])
    tables = [monitor.update(scene.values[HISTORY], time=scene["time"][HISTORY])]
    tables.append(monitor.update(scene.values[HISTORY + 1 :], time=scene["time"][HISTORY + 1 :]))
    assert_as_expected(tables, monitor, expected)


def test_nothing_from_a_later_date_informs_an_alert(monitor, scene, expected):
    cut = scene.indexes["time"].get_loc(expected[0]["confirmed"].iloc[5]) + 1
    other = scene.copy()
    other[cut:] = 100 * other[cut:][::-1].values
    alerts, last = monitor.update(other[HISTORY:]), scene["time"].values[cut - 1]
    early = [x[x["confirmed"] <= last] for x in (alerts, expected[0])]
    assert_frame_equal(*early, check_exact=True)
    assert len(early[0]) > 5 and len(alerts) != len(expected[0])


def test_a_repeated_date_does_nothing_twice(monitor, scene, expected):
    tables = [
        monitor.update(scene[x])
        for x in (slice(HISTORY - 3, 102), 101, slice(95, 108), slice(None), -1)
    ]
    assert tables[1].empty and tables[-1].empty
    assert_as_expected(tables, monitor, expected)
    with pytest.warns(cg.data.DataWarning, match="given before, with other values"):
        monitor.update(scene[-1] + 1)


REFUSED = {
    "older than": lambda x: x[97],
    "is older": lambda x: x[[99, 100, 103]].assign_coords(
        time=x["time"][[99, 100, 103]] - np.timedelta64(1, "D")
    ),
    "another grid.*reindex_like": lambda x: x[102].assign_coords(x=x["x"] + 15),
    "another grid": lambda x: x[102, :, :4],
    r"lack the band\(s\) \['red'\].*NaN": lambda x: x[102].drop_sel(band="red"),
    r"lack the band\(s\) \['nir'\]": lambda x: x[102].to_dataset("band").drop_vars("nir"),
    "lack the band": lambda x: x[102, 0],
    "x=60.0.* is infinite": lambda x: x[102:105].where(
        (x["time"][102:105] != x["time"].values[104]) | (x["x"] != 60), np.inf
    ),
    "has the shape": lambda x: x.values[102, :3],
}


def test_what_is_refused_leaves_the_state_as_it_was(monitor, scene, expected):
    first = monitor.update(scene[HISTORY:102])
    for message, bad in REFUSED.items():
        with pytest.raises(ValueError, match=message):
            monitor.update(bad(scene))
    assert_as_expected([first, monitor.update(scene[102:])], monitor, expected)


@pytest.mark.parametrize(
    "given, message",
    [
        ({"band": "blue"}, "no band 'blue'"),
        ({"direction": "rise"}, "which of the bands"),
        ({"direction": "up"}, "`direction`"),
        ({"false_alerts": 0}, "above 0"),
    ],
)
def test_bad_arguments_are_named(idata, given, message):
    with pytest.raises(ValueError, match=message):
        cg.Monitor(idata, **given)


def test_without_a_band_each_alert_has_a_row_for_each(idata, scene, expected):
    alerts = (monitor := cg.Monitor(idata)).update(scene[HISTORY:])
    assert alerts["band"].tolist() == BANDS * len(expected[0])
    np.testing.assert_array_equal(alerts["size"][alerts["band"] == "swir1"], expected[0]["size"])
    xr.testing.assert_equal(monitor.map().sel(band="swir1", drop=True), expected[1])


def test_rows_of_a_table_and_their_weights():
    rng, days = np.random.default_rng(0), pd.date_range("2024", periods=130, tz="Europe/Paris")
    table = pd.DataFrame(rng.normal(size=(130, 3)), days, list("abc"))
    table.loc[days[110] :, "b"] += 8
    monitor = cg.Monitor(unshared(table[:100], weights=np.full(100, 50.0)))
    alerts = copy.copy(monitor).update(table[100:])
    assert alerts[["series", "time"]].values.tolist() == [["b", days[110]]]
    usual = copy.copy(monitor)
    rows = [usual.update(row[::-1], weights=0 * row + 50) for _, row in table[100:].iterrows()]
    assert_frame_equal(pd.concat([x for x in rows if len(x)]), alerts)
    assert copy.copy(monitor).update(table[100:], weights=0 * table[100:] + [50, 0.01, 50]).empty
    with pytest.raises(ValueError, match=r"lack \['c'\] and add \['d'\]"):
        monitor.update(table[100:].rename(columns={"c": "d"}))


@pytest.mark.parametrize("is_lazy", [False, True])
def test_a_saved_monitor_goes_on_as_it_would_have(
    idata, scene, expected, tmp_path, monkeypatch, is_lazy
):
    monkeypatch.setattr(blocks, "BLOCK", 30)
    (scratch := tmp_path / "scratch").mkdir()
    monitor, tables = cg.Monitor(idata, "swir1", scratch=scratch if is_lazy else None), []
    for dates in np.split(np.arange(HISTORY, len(scene)), [9, 10, 11]):
        tables.append(monitor.update(scene[dates].chunk(x=4) if is_lazy else scene[dates]))
        monitor.save(tmp_path / "monitor.zarr")
        monitor = cg.Monitor.open(tmp_path / "monitor.zarr", scratch=scratch)
    assert_as_expected(tables, monitor, expected)
    assert len(list((tmp_path / "monitor.zarr").iterdir())) == 2 and not list(scratch.iterdir())
    assert isinstance(monitor._history.pixels, blocks.InZarr) == is_lazy


def test_a_stored_fit_without_its_data_gives_the_same_alerts(scene, expected, tmp_path):
    unshared(scene[:HISTORY].chunk(y=4), store=tmp_path / "fit.zarr")
    alerts = cg.Monitor(xr.open_datatree(tmp_path / "fit.zarr", chunks={}), "swir1").update(
        scene[HISTORY:]
    )
    assert_frame_equal(alerts, expected[0], rtol=1e-3)


def test_the_state_does_not_grow(monitor, scene):
    monitor.update(scene[HISTORY:])
    assert sum(x.nbytes for x in monitor._history.pixels.blocks) <= 1200 * 8 * 9


@pytest.mark.parametrize("calls", [0, 1, 2])
def test_a_killed_save_leaves_a_whole_state(monitor, scene, expected, tmp_path, monkeypatch, calls):
    first = monitor.update(scene[HISTORY:101])
    monitor.save(path := tmp_path / "monitor")
    (path / "notes.txt").write_text("mine")
    rest, write, left = monitor.update(scene[101:]), store._write_root, iter(range(calls))

    def dies(*arguments):
        if next(left, None) is None:
            raise SystemExit
        write(*arguments)

    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(store, "_write_root", dies)
        monitor.save(path)
    again = (reopened := cg.Monitor.open(path)).update(scene[100:])
    assert again.empty == (calls == 2)
    assert_as_expected([first, rest if again.empty else again], reopened, expected)
    reopened.save(path)
    assert len(list(path.iterdir())) == 3 and (path / "notes.txt").read_text() == "mine"


def test_only_a_monitors_folder_is_written_or_opened(monitor, tmp_path):
    xr.Dataset({"a": 1}).to_zarr(tmp_path / "other.zarr", consolidated=False)
    (tmp_path / "file").write_text("mine")
    before = {x: x.is_file() and x.read_bytes() for x in tmp_path.rglob("*")}
    for path in tmp_path, tmp_path / "other.zarr", tmp_path / "file":
        with pytest.raises(FileExistsError, match="not a monitor"):
            monitor.save(path)
        with pytest.raises(ValueError, match="not a saved monitor"):
            cg.Monitor.open(path)
    assert before == {x: x.is_file() and x.read_bytes() for x in tmp_path.rglob("*")}
    monitor.save(path := tmp_path / "new")
    root = json.loads((path / store.ROOT).read_text())
    root["attributes"][store.KEY]["version"] += 1
    (path / store.ROOT).write_text(json.dumps(root))
    with pytest.raises(ValueError, match="Upgrade"):
        cg.Monitor.open(path)
