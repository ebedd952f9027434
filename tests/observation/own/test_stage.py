"""What the second stage finds in small simulated data, without any sampling."""

import json

import dask
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage, signal

import pymc_cgssm as cg
from pymc_cgssm._format import OWN_RECORD
from pymc_cgssm.data.lazy.blocks import DaskBlocks
from pymc_cgssm.data.lazy.source import open_source
from pymc_cgssm.data.panel import as_panel
from pymc_cgssm.observation.own import passes, priors, shared, stage
from pymc_cgssm.observation.own.shared import Shared, SharedEvent
from tests.scenes import BRIEF, SMALL_BLOCKS

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def run(y, weights=None, terms=None, allowed=None, factors=None):
    panel = as_panel(y, weights=weights)
    is_observed = ~np.isnan(panel.values).all(axis=1)
    terms = np.empty((len(is_observed), 0)) if terms is None else terms
    factors, count = factors or Shared(np.zeros((len(y), 1)), []), panel.values.shape[1]
    return stage.own_stage(panel, count, is_observed, terms, factors, allowed or {})


def lasting(found):
    """The probable changes of level and slope."""
    rows = found.changes[["series", "date", "size", "sd", "half_life"]].to_dataframe()
    return rows[found.changes["probability"].sel(kind=["level", "slope"]).sum("kind").values > 0.5]


def weathered(n, *shape, seed=0):
    """Unit noise, and common weather of the same size."""
    rng = np.random.default_rng(seed)
    weather = signal.lfilter([0.8], [1, -0.6], rng.normal(size=n))
    return np.multiply.outer(weather, rng.uniform(0.5, 1.5, shape)) + rng.normal(size=(n, *shape))


def dated(found, dates, within=2):
    """Whether each series has a lasting change near its date, and the number of other changes."""
    rows = lasting(found)
    right = rows["series"][abs(rows["date"] - np.ravel(dates)[rows["series"]]) <= within]
    return np.isin(np.arange(np.size(dates)), right), len(rows) - right.nunique()


def test_a_lone_pixel_is_found_and_its_neighbours_are_not():
    y = weathered(100, 10, 10)
    y[60:, 4, 5] -= 5
    (row,) = lasting(run(y)).itertuples()
    assert row.series == 45 and abs(row.date - 60) <= 1
    assert abs(row.size + 5) < 3 * row.sd


@pytest.mark.parametrize("size", [2, 6])
def test_a_patch_keeps_its_edge(size):
    y, inside = weathered(100, 14, 14), np.zeros((14, 14), bool)
    inside[3:9, 4:10] = True
    y[55:, inside] -= size
    is_dated, _ = dated(found := run(y), np.full(inside.size, 55))
    assert is_dated[inside.ravel()].mean() >= 0.9
    assert (~inside.ravel()[lasting(found)["series"]]).sum() <= 1  # of 28 that touch it


@pytest.mark.parametrize("together", [True, False], ids=["on one date", "each on its own"])
def test_most_series_may_change(together):
    y, dates, rng = weathered(120, 40), np.full(40, -99), np.random.default_rng(1)
    dates[:32] = 70 if together else rng.integers(15, 105, 32)
    y[:, :32] -= 5 * (np.arange(120)[:, None] >= dates[:32])
    events = [SharedEvent(70, 70, 70, "level", 1.0, np.array([-4.0]))] * together
    is_dated, false = dated(run(y, factors=Shared(y.mean(axis=1)[:, None], events)), dates)
    assert is_dated[:32].mean() >= 0.9
    assert false <= 2


def test_a_change_three_dates_before_the_end_is_found():
    y = weathered(100, 20)
    y[-3:, 7] += 8
    changes = run(y).changes
    is_probable = changes["probability"].sum("kind").values > 0.5  # too soon to tell if it lasts
    assert changes["series"].values[is_probable].tolist() == [7]
    assert changes["date"].values[is_probable].tolist() == [97]


def test_the_usual_sign_and_half_life_are_learned():
    y, shape = weathered(150, 100), 3
    since = np.arange(150)[:, None] - np.random.default_rng(1).integers(15, 120, 50)
    y[:, :50] -= 8 * (since >= 0) * 0.5 ** (since.clip(min=0) / priors.half_lives(150)[shape])
    rates = np.array(json.loads(run(y).changes.attrs[OWN_RECORD])["changes"])
    assert rates.sum() == pytest.approx(0.5, abs=0.1)
    assert rates[:, priors.SIZE_MEAN < 0].sum() > 0.9 * rates.sum()
    assert rates[shape].sum() > 0.6 * rates.sum()


@pytest.mark.parametrize("memory", [0.95, 1.0])
def test_wandering_is_no_change(memory):
    shocks = np.random.default_rng(1).normal(size=(150, 50))
    y = weathered(150, 50) + signal.lfilter([0.3], [1, -memory], shocks, 0)
    assert len(lasting(run(y))) <= 0.02 * 50


def test_local_weather_and_clouds_are_no_change():
    rng, (yy, xx) = np.random.default_rng(1), np.mgrid[:20, :20]
    angle = 2 * np.pi * np.arange(138) / 23
    y = weathered(138, 20, 20) + np.multiply.outer(3 * np.sin(angle), 0.7 + xx / 30)
    local = ndimage.gaussian_filter(rng.normal(size=y.shape), (0, 3, 3), mode="wrap")
    local = signal.lfilter([1], [1, -0.6], local, axis=0)
    y += 0.8 * local / local.std()
    for t in rng.choice(138, 40, replace=False):
        y[t] -= 8 * (np.hypot(yy - rng.integers(20), xx - rng.integers(20)) < rng.uniform(2, 6))
    found = run(y, terms=np.column_stack([np.sin(angle), np.cos(angle)]))
    assert lasting(found)["series"].nunique() <= 0.01 * yy.size


@pytest.mark.parametrize("shape", [(12,), (6, 6)])
@pytest.mark.parametrize("unit", [1e6, 1e-6])
def test_units_and_offsets_do_not_matter(shape, unit):
    y = weathered(80, *shape)
    y[40:, :2] += 4
    one, other = run(y).changes, run(unit * (y + 3000)).changes
    assert one.sizes["change"] >= 2
    assert_array_equal(other["date"], one["date"])
    assert_allclose(other["probability"], one["probability"], atol=1e-4)
    assert_allclose(other["size"] / unit, one["size"], rtol=1e-4)


def test_no_change_falls_on_a_date_that_is_ruled_out():
    y, is_allowed = weathered(100, 6, 6), np.arange(100) < 50
    y[30:, 1, 1] += 6
    y[70:, 3:, 3:] += 6
    found = run(y, allowed=dict.fromkeys(priors.KINDS, is_allowed))
    assert is_allowed[found.changes["date"]].all()
    assert is_allowed[found.changes["cell_date"]].all()
    assert (7, 30) in zip(lasting(found)["series"], lasting(found)["date"], strict=True)


def stepping(*shape):
    """The first series steps by 8 on date 30."""
    y = weathered(60, *shape)
    y.reshape(60, -1)[30:, 0] += 8
    return y


def with_missing(y, *place):
    y[place] = np.nan
    return y


ODD = {
    "a series with two values": lambda: (with_missing(stepping(8), slice(2, None), 3), None),
    "a pixel with two values": lambda: (with_missing(stepping(5, 5), slice(2, None), 1, 1), None),
    "two series": lambda: (stepping(2), None),
    "one row": lambda: (stepping(1, 12), None),
    "one column": lambda: (stepping(12, 1), None),
    "bands": lambda: (stepping(2, 4, 4), None),
    "masked pixels": lambda: (with_missing(stepping(6, 6), slice(None), slice(1, None, 2)), None),
    "empty dates": lambda: (with_missing(stepping(5, 5), [0, 1, 20, 59]), None),
    "weights": lambda: (stepping(5, 5), np.random.default_rng(1).uniform(0.5, 2, (60, 5, 5))),
    "float32": lambda: (stepping(5, 5).astype(np.float32), None),
}


@pytest.mark.parametrize("name", ODD)
def test_a_plain_step_is_found_in_odd_input(name):
    rows = lasting(run(*ODD[name]()))
    assert rows["date"][rows["series"] == 0].tolist() == [30]
    assert np.isfinite(rows[["size", "sd"]]).all(axis=None)


@pytest.mark.parametrize("shape", [(6,), (4, 4)])
def test_five_dates_give_no_change(shape):
    found = run(weathered(5, *shape))
    assert lasting(found).empty
    assert np.isfinite(found.fields["own_scale"]).all()


@pytest.mark.parametrize("shape", [(6,), (3, 4)])
def test_steps_that_dwarf_the_noise_are_exact(shape):
    dates = 10 + 3 * np.arange(np.prod(shape))
    steps = 2.0 * (np.arange(60)[:, None] >= dates).reshape(60, *shape)
    rows = lasting(run(steps + 1e-3 * weathered(60, *shape)))
    assert_array_equal(rows["date"], dates)
    assert_allclose(rows["size"], 2, rtol=0.05)


@pytest.fixture(scope="module")
def patchy():
    """A scene with faint patches across the blocks' edges, its weights, and its result."""
    y = weathered(50, 16, 15)
    y[20:, 5:11, 4:10] -= 2
    y[35:, 11:, 9:] += 3
    y[np.random.default_rng(1).random(y.shape) < 0.1] = y[:, 7, 7] = np.nan
    cube = xr.DataArray(y, dims=("time", "y", "x"))
    weights = xr.DataArray(np.random.default_rng(2).uniform(0.5, 2, (50, 15)), dims=("time", "x"))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(stage, "WHOLE", 100)  # learn from a sample, as in a large scene
        patch.setattr(stage, "SAMPLE", (150, 150))
        patch.setattr("pymc_cgssm.observation.own.learn.LEAVE_OUT", 20)
        yield cube, weights, run(cube, weights)


def assert_same(found, expected):
    assert len(lasting(expected)) > 30
    xr.testing.assert_allclose(found.changes, expected.changes, rtol=1e-5, atol=1e-6)
    xr.testing.assert_allclose(found.fields, expected.fields, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize(
    "chunks", [{"y": 7, "x": 9}, {"y": 3}, {"time": 1}], ids=["boxes", "thin", "by date"]
)
def test_lazy_results_are_those_in_memory(patchy, chunks):
    cube, weights, expected = patchy
    room = {"array.chunk-size": "90kB"} if "time" in chunks else SMALL_BLOCKS
    with dask.config.set(room, scheduler="synchronous"):
        source = open_source(cube.chunk(chunks), weights=weights)
        assert len(source.chunks()[0]) > 2
        with DaskBlocks(source, show=False) as blocks:
            found = stage.own_stage(
                blocks, 239, np.ones(50, bool), np.empty((50, 0)), Shared(np.zeros((50, 1)), []), {}
            )
    assert_same(found, expected)


def test_tiles_within_a_block_leave_no_seam(patchy, monkeypatch):
    tiles = passes._tiles
    monkeypatch.setattr(passes, "_tiles", lambda core, side: tiles(core, 6))
    assert_same(run(*patchy[:2]), patchy[2])


def test_a_fit_keeps_its_own_changes_when_saved(tmp_path):
    times = pd.date_range("2020", periods=60, freq="W")
    cube = xr.DataArray(stepping(5, 5), {"time": times}, ("time", "y", "x"))
    idata = cg.fit(cube, period=None, progressbar=False, random_seed=0, cores=1, **BRIEF)
    expected = cg.find_breaks(idata, by="series")
    assert expected["time"][expected["series"] == 0].tolist() == [times[30]]
    idata.to_netcdf(tmp_path / "fit.nc")
    tree = idata if isinstance(idata, xr.DataTree) else idata.to_datatree()
    tree.to_zarr(tmp_path / "fit.zarr", zarr_format=2)
    for name in "fit.nc", "fit.zarr":
        with xr.open_datatree(tmp_path / name) as saved:
            xr.testing.assert_equal(saved["own"].to_dataset(), tree["own"].to_dataset())
            pd.testing.assert_frame_equal(cg.find_breaks(saved, by="series"), expected)


def test_plain_pm_sample_lists_a_lone_step_too():
    model = cg.build_model(stepping(12), period=None, weights=np.ones(60))
    idata = pm.sample(300, tune=300, chains=1, model=model, progressbar=False, random_seed=0)
    assert cg.find_breaks(idata)[["time", "series_moved"]].values.tolist() == [[30, 1]]
    assert cg.change_map(idata, 30)["size"][0] == pytest.approx(8, abs=1)


def test_the_default_map_shows_slow_recovery_and_no_brief_shock_or_last_value():
    y, since = weathered(200, 12), np.arange(120)
    y[80:, 0] -= 12 * 0.5 ** (since / 16)
    y[80:, 1] -= 12 * 0.5 ** (since / 3)
    y[-1, 2] -= 40
    idata = cg.fit(y, period=None, progressbar=False, random_seed=0, cores=1, **BRIEF)
    assert np.flatnonzero(cg.break_map(idata)["changes"]).tolist() == [0]
    everything = cg.break_map(idata, kinds=["level", "slope", "shock"])
    assert np.flatnonzero(everything["changes"]).tolist() == [0, 1]
    assert cg.break_map(idata, min_size=8)["changes"].sum() == 1
    assert cg.break_map(idata, min_size=16)["changes"].sum() == 0


def test_random_walks_with_nothing_in_common_give_no_pattern():
    walks = np.random.default_rng(0).normal(size=(200, 400)).cumsum(axis=0)
    assert run(walks).changes.sizes["pattern"] == 0


def test_an_event_in_another_factor_leaves_the_weather_as_it_is():
    y = weathered(120, 300)
    weather, y[70:, :60] = y.mean(axis=1), y[70:, :60] - 1.0
    path = np.column_stack([weather, np.arange(120) >= 70])
    event = SharedEvent(70, 70, 70, "level", 1.0, np.array([0.0, 1.0]))
    panel, fixed = as_panel(y), np.ones((120, 1))
    pattern = panel.values[:, 60:].mean(axis=1)[None]
    weights, known = np.ones(pattern.shape), Shared(path, [event])
    assert not len(shared.to_patterns(known, pattern, weights, fixed, 120).series)
    assert len(shared.to_patterns(known, pattern - path[:, 1], weights, fixed, 120).series)
