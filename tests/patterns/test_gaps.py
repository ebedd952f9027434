"""A gap is not read as its series' mean."""

import dask
import numpy as np
import pytest
import xarray as xr

import pymc_cgssm as cg
from pymc_cgssm.data import as_panel
from pymc_cgssm.data.lazy.blocks import DaskBlocks
from pymc_cgssm.data.lazy.source import open_source
from pymc_cgssm.patterns.low_rank import leading_patterns, series_scales
from tests.fits import unshared
from tests.presets.steps import reduced

GAP, AROUND = slice(30, 45), np.r_[15:30, 45:60]


def stepping(p, n=200):
    """Common weather, and a twentieth of the series that step by 20 sd half way."""
    rng = np.random.default_rng(0)
    y = 3 * rng.normal(size=(n, 1)) * rng.uniform(0.5, 1.5, p) + rng.normal(size=(n, p))
    y[n // 2 :, : p // 20] += 20
    return y


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("p", [20, 60, 400])
def test_series_that_step_are_filled_in_at_their_own_level(p, lazy):
    y = stepping(p)
    hidden, y[GAP, : p // 20] = y[GAP, : p // 20].copy(), np.nan
    table = xr.DataArray(y, dims=("time", "series"))
    fitted = cg.predict(unshared(table.chunk(series=p // 2) if lazy else table))["mean"].values
    assert abs((fitted[GAP, : p // 20] - hidden).mean(axis=0)).max() < 1  # the mean lies 10 away


@pytest.mark.parametrize("lazy", [False, True])
def test_so_they_are_by_the_factors_if_they_are_enough_for_one(lazy):
    y = stepping(p := 400)
    hidden, y[GAP, : p // 20] = y[GAP, : p // 20].copy(), np.nan
    source = open_source(xr.DataArray(y, dims=("time", "series")).chunk(series=7))
    with dask.config.set({"array.chunk-size": "50kB"}), DaskBlocks(source, False) as blocks:
        reduction = reduced(blocks if lazy else as_panel(y), 2)
    fields = reduction.fields.isel(series=slice(p // 20))
    fitted = fields["offset"].values + reduction.evidence.centre @ fields["loadings"].values
    # The factor that they carry is hardly seen in the gap, but the others must not pull it away.
    information = np.linalg.inv(reduction.evidence.A[GAP].sum(axis=0))
    sd = np.sqrt(np.einsum("aj,ab,bj->j", fields["loadings"], information, fields["loadings"]))
    assert (abs((fitted[GAP] - hidden).mean(axis=0)) < 1 + 3 * sd).all()


@pytest.mark.parametrize("by_weights", [False, True])
@pytest.mark.parametrize("p", [20, 60, 400])
def test_the_pattern_of_a_step_runs_straight_through_a_gap(p, by_weights):
    y, weights = stepping(p), np.ones((200, p)) if by_weights else None
    step = y[:, : p // 20].mean(axis=1)
    (weights if by_weights else y)[GAP, : p // 20] = 1e-9 if by_weights else np.nan
    patterns, _ = leading_patterns(y, *series_scales(y, weights), 2, weights)
    X, seen = np.c_[np.ones(200), patterns], np.r_[:30, 45:200]
    error = X @ np.linalg.lstsq(X[seen], step[seen])[0] - step
    assert abs(error[GAP].mean() - error[AROUND].mean()) < 1  # the mean lies 10 away


def test_half_a_scene_under_a_long_cloud_keeps_the_season():
    rng = np.random.default_rng(0)
    season = np.sin(2 * np.pi * np.arange(200) / 23)
    y = 5 * season[:, None] * rng.uniform(0.5, 1.5, 400) + rng.normal(size=(200, 400))
    y[GAP, :200] = np.nan
    pattern = leading_patterns(y, *series_scales(y), 1)[0][:, 0]
    assert abs(np.corrcoef(pattern[GAP], season[GAP])[0, 1]) > 0.99
    assert pattern[GAP].std() / pattern.std() == pytest.approx(season[GAP].std() * 2**0.5, rel=0.1)
