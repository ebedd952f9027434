import numpy as np
import pymc as pm
import pytest
import rioxarray
import xarray as xr
from scipy import stats

import pymc_cgssm as cg
from pymc_cgssm.data.simulate import simulate_scene
from pymc_cgssm.model.factor.components import LevelFollows
from tests.fits import QUIET
from tests.results.made import fit_of, level_states

LOADINGS = np.array([[1.0, 0.0], [2.0, 1.0], [0.0, -1.0], [0.0, 0.0]])


def model_with(dynamics, loadings=LOADINGS):
    with pm.Model() as model:
        y = np.zeros((60, len(loadings)))
        cg.DynamicFactor("y", dynamics, loadings=loadings, noise=1, break_rate=0.1, observed=y)
    return model


@pytest.fixture
def jumps(rng):
    """In 80 of 100 draws both factors jump, on date 20 or 21. A quarter is undone on date 40."""
    jumps = np.zeros((100, 60, 2))
    jumps[np.arange(80), rng.integers(20, 22, 80)] = rng.normal([-4, 2], 0.3, (80, 2))
    jumps[:, 40] = -0.25 * jumps.sum(axis=1)
    return jumps


@pytest.fixture
def idata(jumps):
    return fit_of(model_with(cg.Trend([1.0])), **level_states(jumps))


def test_size_sd_probability_and_recovery(idata, jumps):
    found = cg.change_map(idata, 23, recovered_by=50, loading_error=False)
    change = jumps[:80, :30].sum(axis=1) @ LOADINGS.T
    np.testing.assert_allclose(found["size"], change.mean(axis=0))
    np.testing.assert_allclose(found["sd"], change.std(axis=0))
    np.testing.assert_allclose(found["probability"], [0.8, 0.8, 0.8, 0])
    np.testing.assert_allclose(found["recovered"], [0.25, 0.25, 0.25, np.nan])
    np.testing.assert_allclose(found["remaining_sd"], 0.75 * change.std(axis=0))


def test_rows_of_find_breaks_choose_their_event(idata):
    events, by_date = cg.find_breaks(idata), cg.change_map(idata, 20)
    for row in (events.iloc[0], events.iloc[:1], next(events.itertuples())):
        xr.testing.assert_identical(cg.change_map(idata, row), by_date)
    split = cg.find_breaks(idata, by="factor").query("time < 30")
    parts = [cg.change_map(idata, row, recovered_by=50) for row in split.itertuples()]
    np.testing.assert_allclose(parts[0]["size"] + parts[1]["size"], by_date["size"])
    assert parts[0]["size"][2] == parts[0]["remaining"][2] == 0


def test_clear_errors(idata):
    with pytest.raises(ValueError, match=r"no lasting change within 5 .* events at 2[01], 40"):
        cg.change_map(idata, 5)
    with pytest.raises(ValueError, match="outside the record"):
        cg.change_map(idata, 100)
    with pytest.raises(ValueError, match="not 2 rows"):
        cg.change_map(idata, cg.find_breaks(idata))
    with pytest.raises(ValueError, match="must not be before"):
        cg.change_map(idata, 20, recovered_by=10)


def test_slope_and_seasonal_breaks():
    since, regime = np.arange(60.0) - 20, np.zeros((2, 60, 2), dtype=int)
    regime[:, 20, 0] = 1
    state = np.zeros((2, 60, 2, 2))
    state[:, 20:, 0] = 0.5 * np.column_stack([since, np.ones(60)])[20:]
    idata = fit_of(model_with(cg.Trend(slope_breaks=[1.0])), y_regime=regime, y_state=state)
    np.testing.assert_allclose(cg.change_map(idata, 20)["size"], 0.5 * LOADINGS[:, 0])
    with pytest.raises(ValueError, match="applies to a level break"):
        cg.change_map(idata, 20, recovered_by=50)
    angle = 2 * np.pi * since / 10
    state[:, 20:, 0] = 3 * np.column_stack([np.cos(angle), -np.sin(angle)])[20:]
    idata = fit_of(model_with(cg.Seasonal(10, 1, breaks=[1.0])), y_regime=regime, y_state=state)
    root_mean_square = state[0, 20:30, 0, 0].std()
    np.testing.assert_allclose(cg.change_map(idata, 20)["size"], root_mean_square * LOADINGS[:, 0])


@pytest.mark.parametrize(("step", "kind"), [(-1.0, "seasonal"), (1.0, "seasonal"), (-5.0, "level")])
def test_a_change_of_level_and_season_is_one_event_of_its_main_kind(step, kind):
    regime, state = np.zeros((2, 60, 2), dtype=int), np.zeros((2, 60, 2, 6))
    regime[:, 20, 0], turn = 2, np.exp(-0.5j * np.pi * np.arange(40))
    first, second = (3 + 1j) * turn, (1 + 9j) * turn**2  # the second's sine is never seen
    state[:, 20:, 0, 0] = step
    state[:, 20:, 0, 2:] = np.column_stack([first.real, first.imag, second.real, second.imag])
    dynamics = cg.Trend([1.0]) + cg.Seasonal(4, 2, breaks=[1.0]) + LevelFollows()
    idata = fit_of(model_with(dynamics), y_regime=regime, y_state=state)
    change = step + first.real + second.real
    whole = step if kind == "level" else np.copysign(np.sqrt(np.mean(change**2)), step)
    (row,) = cg.find_breaks(idata).itertuples()
    assert (row.time, row.kind) == (20, kind)
    assert row.magnitude == pytest.approx(whole * np.sqrt(np.mean(LOADINGS[:, 0] ** 2)))
    rows = cg.find_breaks(idata, by="series")
    assert len(rows) and set(rows["kind"]) == {kind}
    np.testing.assert_allclose(rows["magnitude"], whole * LOADINGS[rows["series"], 0])


def test_sd_covers_the_error_of_estimated_loadings(rng):
    step, truth = 1.0 * (np.arange(60) >= 20), rng.normal(size=2000)
    y = np.outer(step, truth) + rng.normal(size=(60, 2000))
    loadings = np.polyfit(step, y, 1)[:1].T
    jumps = np.tile(np.diff(step, prepend=0)[:, None], (2, 1, 1))
    found = cg.change_map(fit_of(model_with(cg.Trend([1.0]), loadings), **level_states(jumps)), 20)
    assert stats.kstest((found["size"] - truth) / found["sd"], "norm").pvalue > 0.001


def test_the_flood_is_mapped(flood, scene):
    found = cg.change_map(flood, scene.attrs["change_time"], recovered_by=scene["time"][-1])
    assert np.isnan([found[key][0, 0] for key in found.data_vars]).all()
    assert [found[key][0, 1] for key in ("size", "sd", "probability")] == [0, 0, 0]
    assert xr.corr(found["size"][1:], scene["change"][1:]) > 0.95
    assert (abs(found["size"] - scene["change"]) < 3 * found["sd"])[1:].mean() > 0.95
    river = found.where(scene["change"] < -0.2)
    assert river["probability"].min() > 0.99
    # The common weather, of sd 0.02, is about a tenth of the drop.
    assert river["recovered"].mean() == pytest.approx(1 - scene["profile"][-1].item(), abs=0.1)


def test_the_map_writes_a_right_geotiff(flood, scene, tmp_path):
    found = cg.change_map(flood, scene.attrs["change_time"])
    found.rio.to_raster(tmp_path / "change.tif")
    with rioxarray.open_rasterio(tmp_path / "change.tif") as raster:
        assert raster.rio.crs.to_epsg() == 32755
        assert raster.rio.transform() == scene.rio.transform()
        assert raster.attrs["long_name"] == ("size", "sd", "probability")
        np.testing.assert_array_equal(raster[0], found["size"])


def test_a_shared_step_too_faint_for_single_pixels_is_still_mapped():
    scene = simulate_scene((24, 24), 200, size=0.35, share=0.4, seed=3)
    idata = cg.fit(scene["ndvi"], draws=100, tune=50, chains=1, random_seed=0, **QUIET)
    shared_only = idata.copy()
    del shared_only["changes"]
    found, factors = (
        xr.corr(cg.change_map(x, scene.attrs["change_time"])["size"], scene["change"])
        for x in (idata, shared_only)
    )
    assert found > factors - 0.1 > 0.4
