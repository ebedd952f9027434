"""Clouds and lone spikes get no weight, and nothing else loses any."""

import numpy as np
import pytest
import xarray as xr
from scipy import linalg, ndimage

import pymc_cgssm as cg
from pymc_cgssm.data import DataWarning, as_panel
from pymc_cgssm.model.graphs import INTERPRETED
from pymc_cgssm.patterns.spikes import Spikes, _median_of_five
from tests.presets.steps import notes_of, reduced, searched

T, (ROW, COLUMN) = np.arange(120), np.mgrid[:20, :20]
LOADINGS = np.column_stack([1 + COLUMN.ravel() / 20, (abs(ROW - 10) < 3).ravel()])


def scene(seed=0):
    """Values (date, pixel) with noise of sd 1, and where small clouds would lie."""
    rng = np.random.default_rng(seed)
    factors = np.column_stack([3 * rng.normal(size=len(T)), -2.0 * (T >= 70)])
    cloudy = np.zeros((len(T), *ROW.shape), dtype=bool)
    for t in rng.choice(len(T), 35, replace=False):
        cloudy[t] = np.hypot(ROW - rng.integers(20), COLUMN - rng.integers(20)) < rng.uniform(2, 6)
    return factors @ LOADINGS.T + rng.normal(size=(len(T), ROW.size)), cloudy.reshape(len(T), -1)


def spikes_of(values):
    """As in a fit, the changes that the search has found are taken out first."""
    search = searched(as_panel(values)).prepared.search
    return Spikes.find(search.sample.values - search.local_changes(), None)


def test_the_median_of_five():
    x = np.random.default_rng(0).integers(6, size=(3, 200)).astype(float)
    np.testing.assert_array_equal(_median_of_five(x), ndimage.median_filter(x, (1, 5))[:, 2:-2])


@pytest.mark.parametrize("missing", [0, 0.2])
def test_clouds_are_found(missing):
    y, cloudy = scene()
    y[is_gap := np.random.default_rng(1).random(y.shape) < missing] = np.nan
    weights = spikes_of(y := y - 10 * cloudy).weights(y, None)
    assert (weights[cloudy & ~is_gap] < 0.01).mean() > 0.9
    assert (weights[~cloudy & ~is_gap] > 0.5).mean() > 0.999 and not weights[is_gap].any()


def test_the_loadings_are_as_good_as_with_the_clouds_masked(monkeypatch):
    y, cloudy = scene()

    def angle(values):
        return linalg.subspace_angles(reduced(as_panel(values), 2).loadings, LOADINGS).max()

    weighted = angle(y - 25 * cloudy)
    monkeypatch.setattr(Spikes, "find", lambda *_: None)
    assert weighted < 1.2 * angle(np.where(cloudy, np.nan, y)) < 0.6 * angle(y - 25 * cloudy)


def test_what_is_no_spike_is_left_alone():
    (y, _), t, rng = scene(), T[:, None], np.random.default_rng(1)
    patch = np.arange(ROW.size) < 100
    others = {
        "nothing": y,
        "steps on many dates": y + 20 * (t >= rng.integers(5, 115, ROW.size)),
        "a noisier sensor": y + 4 * (t > 90) * rng.normal(size=y.shape),
        "a shock": y - 30 * patch * (t >= 40) * 0.4 ** (t - 40).clip(0),
        "a spike in all series": y + 30 * (t == 40) * rng.normal(size=ROW.size),
        "rare counts": rng.poisson(0.05, y.shape).astype(float),
    }
    assert [name for name, values in others.items() if spikes_of(values)] == []


def test_dask_gives_the_same_evidence():
    y, cloudy = scene()
    cube = xr.DataArray((y - 10 * cloudy).reshape(-1, 20, 20), dims=("time", "y", "x"))
    cubes = cube, cube.chunk(y=7, x=10)
    assert all("are weighted down" in notes_of(x) for x in cubes)
    models = [cg.build_model(x, noise="fixed") for x in cubes]
    whole, lazy = (
        m.compile_logp(m.observed_RVs, mode=INTERPRETED)(m.initial_point()) for m in models
    )
    assert lazy == pytest.approx(whole, rel=1e-6)


def test_a_stuck_series_of_a_table_gets_no_factor():
    rng = np.random.default_rng(0)
    y = rng.normal(size=(len(T), 20)) + rng.normal(size=(len(T), 1))
    y[60:, 2] = y[59, 2]
    with pytest.warns(DataWarning, match="Series 2 seems stuck: 60 values from 60 to 119"):
        assert len(cg.build_model(y).coords["factor"]) == 1
