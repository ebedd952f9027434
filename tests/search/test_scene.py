"""What the search finds in small simulated data."""

import gc

import dask
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage, signal

import pymc_cgssm as cg
from pymc_cgssm._format import CHANGES, SCENE, SEARCH
from pymc_cgssm.data.lazy.blocks import DaskBlocks
from pymc_cgssm.data.lazy.source import open_source
from pymc_cgssm.data.panel import as_panel
from pymc_cgssm.search import passes, sample, shapes
from tests.presets.steps import searched
from tests.scenes import BRIEF, SMALL_BLOCKS, weathered

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def run(y, weights=None, period=None, **given):
    """The groups that a fit keeps of the search."""
    return searched(as_panel(y, weights=weights), own=True, period=period, **given).groups


def lasting(found):
    """The probable changes of level and slope."""
    changes = found[CHANGES]
    rows = changes[
        ["series", "date", "earliest", "latest", "size", "sd", "half_life"]
    ].to_dataframe()
    return rows[changes["probability"].sel(kind=["level", "slope"]).sum("kind").values > 0.5]


def dated(found, dates, within=2):
    """Whether each series has a lasting change near its date, and the number of other changes."""
    rows = lasting(found)
    right = rows["series"][abs(rows["date"] - np.ravel(dates)[rows["series"]]) <= within]
    return np.isin(np.arange(np.size(dates)), right), len(rows) - right.nunique()


def test_a_lone_pixel_is_found_and_its_neighbours_are_not():
    y = weathered(100, 10, 10)
    y[60:, 4, 5] -= 5
    (row,) = lasting(run(y)).itertuples()
    # The value before the step is low, so least squares knows no better than to date it at 59.
    own = y[:, 4, 5] - np.polyval(
        np.polyfit(y.mean(axis=(1, 2))[:55], y[:55, 4, 5], 1), y.mean(axis=(1, 2))
    )
    best = min(range(50, 70), key=lambda t: t * own[:t].var() + (100 - t) * own[t:].var())
    assert (row.series, row.date) == (45, best) and row.earliest <= 60 <= row.latest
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
    is_dated, false = dated(run(y), dates)
    assert is_dated[:32].mean() >= 0.9
    assert false <= 2


def test_a_change_three_dates_before_the_end_is_found():
    y = weathered(100, 20)
    y[-3:, 7] += 8
    changes = run(y)[CHANGES]
    is_probable = changes["probability"].sum("kind").values > 0.5  # too soon to tell if it lasts
    assert changes["series"].values[is_probable].tolist() == [7]
    assert changes["date"].values[is_probable].tolist() == [97]


def test_the_usual_sign_and_half_life_are_learned():
    y, half_life = weathered(150, 100), 13.7
    since = np.arange(150)[:, None] - np.random.default_rng(1).integers(15, 120, 50)
    y[:, :50] -= 8 * (since >= 0) * 0.5 ** (since.clip(min=0) / half_life)
    search = searched(as_panel(y), period=None).prepared.search
    learned = search.learned.series.updated(search.found.series)
    rates = learned.changes  # those on the same date as others are counted in `shared`
    assert rates.sum() + learned.shared.sum() == pytest.approx(0.5, abs=0.1)
    assert rates[learned.sizes.mean[:, 0] < 0].sum() > 0.9 * rates.sum()
    is_near = abs(np.log2(shapes.HALF_LIVES / half_life)) < 0.5  # the two on either side of it
    assert rates[:, np.flatnonzero(is_near)].sum() > 0.6 * rates.sum()


@pytest.mark.parametrize("memory", [0.95, 1.0])
def test_wandering_is_no_change(memory):
    shocks = np.random.default_rng(1).normal(size=(150, 50))
    y = weathered(150, 50) + signal.lfilter([0.3], [1, -memory], shocks, 0)
    assert lasting(run(y)).empty


def test_local_weather_and_clouds_are_no_change():
    rng, (yy, xx) = np.random.default_rng(1), np.mgrid[:20, :20]
    angle = 2 * np.pi * np.arange(138) / 23
    y = weathered(138, 20, 20) + np.multiply.outer(3 * np.sin(angle), 0.7 + xx / 30)
    local = ndimage.gaussian_filter(rng.normal(size=y.shape), (0, 3, 3), mode="wrap")
    local = signal.lfilter([1], [1, -0.6], local, axis=0)
    y += 0.8 * local / local.std()
    for t in rng.choice(138, 40, replace=False):
        y[t] -= 8 * (np.hypot(yy - rng.integers(20), xx - rng.integers(20)) < rng.uniform(2, 6))
    found = run(y, period=23)
    assert lasting(found)["series"].nunique() <= 0.01 * yy.size


@pytest.mark.parametrize("shape", [(12,), (6, 6)])
@pytest.mark.parametrize("unit", [1e6, 1e-6])
def test_units_and_offsets_do_not_matter(shape, unit):
    y = weathered(80, *shape)
    y[40:, :2] += 4
    one, other = run(y)[CHANGES], run(unit * (y + 3000))[CHANGES]
    assert one.sizes["change"] >= 2
    assert_array_equal(other["date"], one["date"])
    assert_allclose(other["probability"], one["probability"], atol=1e-4)
    assert_allclose(other["size"] / unit, one["size"], rtol=1e-4)


def test_no_change_falls_on_a_date_that_is_ruled_out():
    y, is_allowed = weathered(100, 6, 6), np.arange(100) < 50
    y[30:, 1, 1] += 6
    y[70:, 3:, 3:] += 6
    rate = pd.Series(0.001 * is_allowed)
    found = run(y, priors={f"{kind}_rate": rate for kind in shapes.KINDS})
    is_of_mean = found[CHANGES]["probability"].sel(kind="variance") == 0
    assert is_allowed[found[CHANGES]["date"][is_of_mean]].all()
    assert is_allowed[found[CHANGES]["cell_date"]].all()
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
    assert np.isfinite(found[SCENE]["search_scale"]).all()


@pytest.mark.parametrize("noise", [0, 1e-3])
@pytest.mark.parametrize("shape", [(6,), (3, 4)])
def test_steps_without_noise_or_that_dwarf_it_are_exact(shape, noise):
    dates = 10 + 3 * np.arange(np.prod(shape))
    steps = 2.0 * (np.arange(60)[:, None] >= dates).reshape(60, *shape)
    rows = lasting(run(steps + noise * weathered(60, *shape)))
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
        patch.setattr(sample, "SIZE", (150, 150))  # learn from a sample, as in a large scene
        yield cube, weights, run(cube, weights)


def assert_same(found, expected):
    assert len(lasting(expected)) > 30
    xr.testing.assert_allclose(found[CHANGES], expected[CHANGES], rtol=1e-5, atol=1e-6)
    xr.testing.assert_allclose(found[SCENE], expected[SCENE], rtol=1e-5, atol=1e-6)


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
            found = searched(blocks, own=True, period=None).groups
    assert_same(found, expected)


def test_tiles_within_a_block_leave_no_seam(patchy, monkeypatch):
    tiles = passes._tiles
    monkeypatch.setattr(passes, "_tiles", lambda core, _, axes: tiles(core, 6, axes))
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
            xr.testing.assert_equal(saved[CHANGES].to_dataset(), tree[CHANGES].to_dataset())
            pd.testing.assert_frame_equal(cg.find_breaks(saved, by="series"), expected)


def test_plain_pm_sample_lists_a_lone_step_too():
    model = cg.build_model(stepping(12), period=None, weights=np.ones(60))
    idata = pm.sample(300, tune=300, chains=1, model=model, progressbar=False, random_seed=0)
    assert cg.find_breaks(idata)[["time", "series_moved"]].values.tolist() == [[30, 1]]
    assert cg.change_map(idata, 30)["size"][0] == pytest.approx(8, abs=1)


def test_the_default_map_shows_slow_recovery_and_a_lone_shock_but_no_last_value():
    y, since = weathered(200, 12), np.arange(120)
    y[80:, 0] -= 12 * 0.5 ** (since / 16)
    y[80:, 1] -= 12 * 0.5 ** (since / 3)
    y[-1, 2] -= 40
    idata = cg.fit(y, period=None, progressbar=False, random_seed=0, cores=1, **BRIEF)
    assert np.flatnonzero(cg.break_map(idata)["changes"]).tolist() == [0, 1]
    assert np.flatnonzero(cg.break_map(idata, kinds=["level", "slope"])["changes"]).tolist() == [0]
    assert cg.break_map(idata, min_size=8)["changes"].sum() == 2
    assert cg.break_map(idata, min_size=16)["changes"].sum() == 0


def test_random_walks_with_nothing_in_common_give_no_pattern():
    walks = np.random.default_rng(0).normal(size=(200, 400)).cumsum(axis=0)
    assert run(walks)[SEARCH].sizes["pattern"] == 0


def test_a_faint_step_in_some_series_leaves_the_weather_as_it_is():
    y = weathered(120, 300)
    weather, y[70:, :60] = y.mean(axis=1), y[70:, :60] - 1.0
    design = np.column_stack([np.ones(120), np.arange(120), run(y)[SEARCH]["patterns"]])
    # The mean of 300 series has noise of variance 1 / 300.
    assert np.linalg.lstsq(design, weather)[1].item() / 120 < 3 / 300


def test_the_search_leaves_no_data_to_the_garbage_collector():
    """That comes seldom, so a worker would hold the arrays of many blocks at once."""
    cube = xr.DataArray(np.random.default_rng(0).normal(size=(60, 6, 6)), dims=("time", "y", "x"))
    run(cube)
    gc.collect()
    gc.set_debug(gc.DEBUG_SAVEALL)
    try:
        run(cube)
        gc.collect()
        modules = {type(x).__module__ for x in gc.garbage}
    finally:
        gc.set_debug(0)
        gc.garbage.clear()
    assert not [x for x in modules if str(x).startswith("pymc_cgssm.search")]
