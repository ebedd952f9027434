import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from pymc_cgssm.data import align_regressors, as_panel
from pymc_cgssm.data.simulate import simulate_flood, simulate_paper, simulate_scene


@pytest.mark.parametrize("simulate", [simulate_flood, simulate_scene, simulate_paper])
def test_seeded_and_labelled(simulate):
    xr.testing.assert_identical(simulate(seed=1), simulate(seed=1))
    assert not simulate(seed=1).equals(simulate(seed=2))
    assert simulate().attrs["source"] == "simulated"


def test_flood_is_where_and_when_the_truth_says():
    scene = simulate_flood((12, 14), 268)
    assert scene.attrs["change_time"] == "2009-01-17"
    assert str(scene.time.values[0])[:10] == "2000-02-18"
    river = scene.ndvi.where(scene.change < -0.15).mean(["y", "x"])
    assert river.diff("time").argmin("time") + 1 == scene.attrs["change_index"]
    assert as_panel(scene.ndvi).calendar.natural_periods == (23,)


def test_climate_acts_at_the_stated_lags():
    scene, plain = simulate_flood(regressors=9), simulate_flood()
    lagged = align_regressors(scene.regressors, as_panel(scene.ndvi).calendar, lags=2)
    effect = (scene.ndvi - plain.ndvi).mean(["y", "x"])
    assert_allclose(effect, lagged @ scene.coefficients.values.ravel(), atol=1e-12)


def test_missing_share_and_dtype():
    ndvi = simulate_flood(missing=0.3, dtype="float32").ndvi
    assert ndvi.dtype == np.float32
    assert float(ndvi.isnull().mean()) == pytest.approx(0.3, abs=1e-4)


@pytest.mark.parametrize("change", ["step", "ramp", "recovering"])
def test_scene_differs_from_no_change_by_its_truth(change):
    scene, plain = (simulate_scene((10, 10), change=kind, spikes=True) for kind in (change, "none"))
    assert_allclose(scene.ndvi - plain.ndvi, scene.profile * scene.change, atol=1e-12)
    assert (scene.change == -0.5 * scene.attrs["noise"]).sum() == 20
    assert np.flatnonzero(scene.profile)[0] == scene.attrs["change_index"]


def test_spikes_darken_the_cloudy_dates():
    scene = simulate_scene((10, 10), spikes=True)
    difference = scene.ndvi - simulate_scene((10, 10)).ndvi
    assert_array_equal(difference.min(["y", "x"]) < 0, scene.cloudy)
    assert scene.cloudy.any() and difference.max() == 0


def test_paper():
    truth = simulate_paper()
    assert truth.y.shape == (300, 400)
    assert_array_equal(np.triu(truth.loadings[:2]), np.eye(2))
    jumps = np.diff(truth.level, axis=0) - truth.slope.values[:-1]
    assert (np.argwhere(jumps) + np.array([1, 0])).tolist() == [
        *([time, 1] for time in (50, 75, 100, 150)),
        [200, 0],
    ]
    assert np.argwhere(truth.slope.values)[0].tolist() == [240, 1]
    residual = (truth.y - truth.factors @ truth.loadings) / truth.noise
    assert abs(residual.std() - 1) < 4 / np.sqrt(2 * residual.size)


@pytest.mark.parametrize("options", [{"change": "jump"}, {"share": 2}, {"dates": 3}])
def test_bad_options(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        simulate_scene(**options)
