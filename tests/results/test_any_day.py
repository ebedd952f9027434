"""`predict` and `forecast` at any dates, and without the weather."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import pymc_cgssm as cg
from tests.fits import unshared

DATES = pd.date_range("2010", periods=120, freq="MS")
CLEARED = pd.Timestamp("2016-03-01")


def truth(dates):
    years = np.asarray((dates - DATES[0]).days / 365.25)[:, None, None]
    is_cleared = (dates >= CLEARED)[:, None, None] & (np.arange(12) < 3)
    return 0.6 + 0.1 * np.sin(2 * np.pi * years) - 0.3 * is_cleared + np.zeros((12, 1))


def cloudy_scene(seed=0):
    """Every sixth date or so has unmasked clouds, thicker toward one side."""
    rng = np.random.default_rng(seed)
    is_cloudy = rng.random(len(DATES)) < 1 / 6
    cover = (is_cloudy * rng.uniform(0.15, 0.4, len(DATES)))[:, None, None]
    clouds = cover * (np.linspace(0.5, 1, 12)[:, None] + 0.15 * rng.normal(size=(120, 12, 12)))
    y = truth(DATES) - clouds + 0.02 * rng.normal(size=clouds.shape)
    return xr.DataArray(y, {"time": DATES}, ("time", "y", "x")), is_cloudy


@pytest.fixture(scope="module")
def idata():
    return unshared(cloudy_scene()[0])


def test_the_clean_image_of_a_cloudy_date_is_as_good_as_that_of_a_clear_one(idata):
    is_cloudy = cloudy_scene()[1]
    error = cg.predict(idata, weather=False)["mean"].values - truth(DATES)
    cloudy, clear = (np.sqrt(np.mean(error[x] ** 2)) for x in (is_cloudy, ~is_cloudy))
    assert cloudy < 2 * clear < 0.02
    assert (cg.predict(idata)["mean"].values - truth(DATES))[is_cloudy].mean() < -0.1


def test_days_between_the_dates_follow_the_season_and_the_changes(idata):
    days = pd.to_datetime(["2012-04-17", "2016-01-20", "2016-03-10", "2020-07-04"])
    found = cg.predict(idata, time=days[::-1].strftime("%Y-%m-%d"), weather=False, noise=False)
    assert found.indexes["time"].equals(days)
    assert np.sqrt(np.mean((found["mean"].values - truth(days)) ** 2, axis=(1, 2))).max() < 0.015


def test_dates_of_the_record_and_of_the_forecast_give_what_those_give(idata):
    xr.testing.assert_allclose(
        cg.predict(idata, time=DATES[5]), cg.predict(idata).isel(time=[5]), rtol=1e-6
    )
    ahead = cg.forecast(idata, 14, 3)
    for result in cg.predict, cg.forecast:
        found = result(idata, series=3, time=ahead["time"][-1])
        assert_allclose(found.to_dataarray(), ahead.isel(time=[-1]).to_dataarray(), rtol=1e-2)


@pytest.mark.parametrize(
    ("result", "arguments", "message"),
    [
        (cg.predict, {"time": "2009-05-01"}, "before the first date"),
        (cg.predict, {"time": "spring"}, "Cannot place the time 'spring'"),
        (cg.predict, {"time": []}, "is empty"),
        (cg.forecast, {"time": "2015-05-01"}, "use `predict`"),
        (cg.forecast, {}, "either `steps`"),
    ],
)
def test_bad_dates_are_refused(idata, result, arguments, message):
    with pytest.raises(ValueError, match=message):
        result(idata, **arguments)
