"""Times that are moments apart make one date, and never set the step."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import pymc_cgssm as cg
from pymc_cgssm.data import Calendar, as_panel
from pymc_cgssm.data.regressors import align_regressors
from tests.fits import QUIET

pytestmark = pytest.mark.filterwarnings("error::pymc_cgssm.data.DataWarning")
VISITS = pd.date_range("2019-01-03 10:31", periods=110, freq="10D")


def scenes(*delays, visits=VISITS, every=1):
    return visits.append([visits[::every] + pd.Timedelta(x) for x in delays]).sort_values()


@pytest.mark.parametrize("every", [1, 2, 40])
@pytest.mark.parametrize("delays", [["14s"], ["20min"], ["3s", "14s", "17s", "10min", "25min"]])
@pytest.mark.parametrize("freq", ["10D", "D", "MS"])
def test_close_times_are_one_visit(freq, delays, every):
    visits = pd.date_range("2019-01-01 10:31", periods=110, freq=freq)
    at = scenes(*delays, visits=visits, every=every)
    calendar = as_panel(pd.Series(np.arange(len(at)), at)).calendar
    assert list(calendar.labels) == list(visits)
    assert_array_equal(calendar.position, np.arange(110))
    assert calendar.locate(at[-1]) == 109


def test_a_mosaic_of_many_tiles_is_one_visit():
    at = scenes(*(f"{3 * tile}s" for tile in range(1, 60)))
    assert list(Calendar.from_labels(at).by_visit().labels) == list(VISITS)


@pytest.mark.parametrize("delay", ["14s", "3h", "1D"])
def test_short_gaps_that_are_kept_do_not_set_the_step(delay):
    calendar = Calendar.from_labels(scenes(delay))
    assert_allclose(calendar.position[::2], np.arange(110))
    assert calendar.natural_periods == (36.525,)


@pytest.mark.parametrize(
    "is_kept",
    [lambda x: x.hour == 9, lambda x: (x.minute == 0) & (x.hour >= 8) & (x.hour < 18)],
    ids=["an hour a day", "office hours"],
)
def test_a_fast_record_with_pauses_keeps_its_step(is_kept):
    at = pd.date_range("2020-01-01", "2020-01-20", freq="min")
    at = at[is_kept(at)]
    calendar = as_panel(pd.Series(np.arange(len(at)), at)).calendar
    assert len(calendar) == len(at) and calendar.position[1] == 1


def test_weights_and_regressors_may_be_by_scene_or_by_visit():
    at = scenes("14s")
    data = pd.Series(np.arange(220.0), at)
    weights = pd.Series(np.tile([3.0, 1.0], 110), at)
    for given in (weights[::-1], weights.to_numpy()):
        assert_allclose(as_panel(data, weights=given).values[:, 0], data[::2] + 0.25)
    panel = as_panel(data, weights=weights[::2])
    assert_allclose(panel.values[:, 0], data[::2] + 0.5)
    for given, shift in ((data, 0.5), (data.to_numpy(), 0.5), (data[::2], 0)):
        assert_allclose(align_regressors(given, panel.calendar)["x0"], data[::2] + shift)


def test_overlapping_scenes_show_the_one_drop():
    rng = np.random.default_rng(0)
    at = scenes("14s", visits=VISITS + pd.to_timedelta(rng.integers(300, size=110), "s"))
    mean = 0.2 * np.sin(2 * np.pi * at.day_of_year / 365.25) - 0.15 * (at >= at[140])
    values = mean.to_numpy()[:, None, None] + rng.normal(0, 0.03, (220, 4, 5))
    values[::2, :, 3:] = values[1::2, :, :2] = np.nan
    stack = xr.DataArray(values, {"time": at}, ("time", "y", "x"))
    idata = cg.fit(stack, draws=60, tune=60, chains=1, random_seed=0, **QUIET)
    (event,) = cg.find_breaks(idata).itertuples()
    assert event.time == at[140] and event.size == pytest.approx(-0.15, abs=0.02)
