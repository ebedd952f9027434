"""Bends, losses that take years, and growth."""

import warnings

import numpy as np
import pytest

import pymc_cgssm as cg
from pymc_cgssm.data import DataWarning
from tests.fits import unshared
from tests.search.made import SEEDS, YEAR, are_listed, rows_of, sampled, woodland


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("p", [5, 20])
def test_series_bend_on_their_own_dates(p, seed):
    rng = np.random.default_rng(seed)
    at, slope = rng.integers(25, 70, p), rng.choice([-0.3, 0.3], p)
    rows = rows_of(slope * (np.arange(100)[:, None] - at).clip(min=0) + rng.normal(size=(100, p)))
    assert are_listed(rows, dict(enumerate(at)), within=8).mean() >= 0.8
    assert rows["series"].is_unique
    assert (np.sign(rows["magnitude"]) == np.sign(slope[rows["series"]])).all()


@pytest.mark.parametrize(("seed", "years"), list(zip(SEEDS, [1, 2, 4], strict=True)))
def test_a_gradual_loss_is_one_row_in_each_pixel_and_one_event(seed, years):
    ndvi, t = woodland(13, (12, 15), seed)
    ndvi.values[:, 3:9, 2:8] -= 0.25 * ((t - 4) / years).clip(0, 1)
    idata = unshared(ndvi)
    patch = cg.break_map(idata).isel(y=slice(3, 9), x=slice(2, 8))
    is_right = (patch["changes"] == 1) & (abs(patch["magnitude"] + 0.25) < 0.05)
    assert is_right.mean() >= 0.9
    assert patch["duration"].median() == pytest.approx(years * YEAR, rel=0.25)
    (event,) = cg.find_breaks(idata).itertuples()
    assert event.duration == pytest.approx(years * YEAR, rel=0.25)
    assert event.series_moved == pytest.approx(36, abs=3)
    # An event's magnitude is the root mean square over all the series.
    assert event.magnitude == pytest.approx(-0.25 * np.sqrt(36 / 180), rel=0.15)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("fit", [unshared, sampled])
def test_a_gradual_loss_in_a_single_series_is_one_row_and_one_event(fit, seed):
    y = np.random.default_rng(seed).normal(size=220) - 12 * ((np.arange(220) - 90) / 40).clip(0, 1)
    idata = fit(y)
    for by in "series", "event":
        (row,) = cg.find_breaks(idata, by=by).itertuples()
        assert row.magnitude == pytest.approx(-12, rel=0.15)
        assert row.duration == pytest.approx(40, rel=0.25)


@pytest.mark.parametrize(("p", "rate"), [(1, 0.03), (6, 0.015), (20, 0.025)])
def test_growth_that_is_fitted_as_breaks_is_told_to_take_logarithms(p, rate):
    y = np.random.default_rng(p).normal(size=(180, p))
    y[:, -1] = 50 * np.exp(rate * np.arange(180) + 0.002 * y[:, -1])
    with pytest.warns(DataWarning, match="growth of .* logarithms"):
        unshared(y)
    y[:, -1] = np.log(y[:, -1])
    with warnings.catch_warnings(action="error", category=DataWarning):
        assert rows_of(y).empty
