"""Messy data give the events of the clean data, from `fit` to the results.

test_panel.py and test_calendar.py show, case by case, that the model receives the same numbers.
Here several kinds of mess are fitted at once.
"""

from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import pymc_cgssm as cg
from pymc_cgssm.data import as_panel
from tests.data.test_calendar import ALL, composites
from tests.fits import QUIET
from tests.results.made import fit_of, level_states

RNG = np.random.default_rng(0)
DATES, BREAK = pd.date_range("2001-01-01", periods=60, freq="MS"), 37
DROP = np.array([-900.0, -700, -500, -300, 0, 0])
VALUES = 5000 + np.outer(np.sin(np.arange(60) * np.pi / 6), RNG.uniform(200, 400, 6))
VALUES = np.round(VALUES + np.outer(np.arange(60) >= BREAK, DROP) + RNG.normal(0, 40, (60, 6)))
VALUES[[3, 20], [1, 4]] = np.nan
CUBE = xr.DataArray(VALUES.reshape(60, 2, 3), {"time": DATES, "y": [2.0, 1], "x": [1.0, 2, 3]})
TABLE = pd.DataFrame(VALUES, DATES, list("abcdef"))
SHUFFLED = [*RNG.permutation(60), 5, 5, 40]


def fit(data, **settings):
    return cg.fit(data, draws=60, tune=60, chains=1, random_seed=0, **QUIET, **settings)


@cache
def clean():
    return fit(CUBE)


def assert_the_drop(idata, label, drop=DROP):
    (event,) = cg.find_breaks(idata).itertuples()
    assert (event.time, event.kind) == (label, "level") and event.probability > 0.95
    change = cg.change_map(idata, event)
    error = np.abs(change["size"].values.ravel() - drop)
    np.testing.assert_array_equal(np.isnan(error), np.isnan(drop))
    assert not (error > 4 * change["sd"].values.ravel()).any()
    assert np.nanmax(error) < 100  # half the step from one series' drop to the next


def test_the_clean_data():
    assert_the_drop(clean(), DATES[BREAK])


def packed_stack():
    packed = (2 * CUBE).fillna(-3000).astype("int16")[SHUFFLED].rename(time="Date")
    packed = packed.assign_attrs(_FillValue=-3000, scale_factor=0.5).expand_dims(band=[1])
    return packed.transpose("band", "y", "Date", "x").to_dataset(name="ndvi"), DATES[BREAK]


def spreadsheet():
    table = TABLE.astype("Int64").assign(day=DATES.strftime("%Y-%m-%d"))
    return table[::-1].reset_index(drop=True), "2004-02-01"


def model_output():
    dates = xr.date_range("2001", periods=60, freq="MS", calendar="360_day", use_cftime=True)
    return CUBE.assign_coords(time=dates).rename(time="t").transpose("y", "x", "t"), dates[BREAK]


@pytest.mark.parametrize("make", [packed_stack, spreadsheet, model_output])
def test_the_same_numbers_give_the_same_draws(make):
    data, label = make()
    found, expected = cg.find_breaks(fit(data)), cg.find_breaks(clean())
    assert found["time"].tolist() == [label]
    pd.testing.assert_frame_equal(found.iloc[:, 3:], expected.iloc[:, 3:], check_exact=True)


def test_a_masked_float32_array():
    data = np.ma.masked_equal(CUBE.fillna(-9999).values.astype("float32"), -9999)
    assert_the_drop(fit(data, period=12), BREAK)


def test_empty_constant_twin_and_ragged_series():
    table = TABLE.assign(empty=np.nan, constant=7.0, twin=TABLE["a"])
    table.iloc[0] = table.iloc[:15, 1] = table.iloc[50:, 2] = np.nan
    assert_the_drop(fit(table), DATES[BREAK], [*DROP, np.nan, 0, DROP[0]])


@pytest.mark.parametrize(
    "dates",
    [composites(16)[:60], pd.date_range(end="2004-03-23", periods=60)],
    ids=["MODIS's short step", "1 March after 29 February"],
)
def test_calendars_with_a_hitch(dates):
    assert_the_drop(fit(CUBE.assign_coords(time=dates), period=12), dates[BREAK])


def test_regressors_and_weights_go_by_label():
    rain = pd.DataFrame(np.random.default_rng(1).normal(size=(60, 2)), DATES, ["rain", "other"])
    data, weights = TABLE + 150 * rain[["rain"]].to_numpy(), 1.0 + 0 * TABLE.fillna(0)
    data.iloc[10:20, 0], weights.iloc[10:20, 0] = 0, 0
    idata = fit(data, regressors=rain.iloc[SHUFFLED], weights=weights.iloc[::-1, ::-1])
    assert_the_drop(idata, DATES[BREAK])
    included = cg.inclusion_probability(idata).max("factor")
    assert included.sel(regressor="rain") > 0.95 and included.sel(regressor="other") < 0.5


@pytest.mark.parametrize("case", ALL)
def test_results_carry_the_users_labels(case):
    labels = ALL[case][0]
    with pm.Model() as model:
        panel = as_panel(pd.Series(np.arange(120.0), labels)[::-1])
        cg.DynamicFactor("y", cg.Trend([1]), loadings=[[1]], noise=1, break_rate=0, observed=panel)
    idata = fit_of(model, **level_states(np.tile(np.eye(120)[70][:, None], (2, 1, 1))))
    (event,) = cg.find_breaks(idata).itertuples()
    assert event.time == labels[70]
    assert cg.change_map(idata, event)["size"] == cg.change_map(idata, labels[70])["size"] == 1
    for result in (cg.break_probability(idata), cg.components(idata), cg.predict(idata)):
        assert list(result.indexes["time"]) == list(labels)


@pytest.mark.parametrize("data", [np.full(30, 2.5), np.zeros((30, 3, 3)), 0 * TABLE + np.arange(6)])
def test_constant_data_are_refused(data):
    with pytest.raises(ValueError, match="The data are constant"):
        fit(data)


@pytest.mark.parametrize(
    ("values", "events"),
    [
        (np.eye(40)[17], []),
        (np.arange(40.0), []),
        (np.outer(np.arange(40) >= 17, np.arange(6.0)), [17]),
    ],
    ids=["one spike", "a line", "one step"],
)
def test_data_without_noise(values, events):
    assert cg.find_breaks(fit(values))["time"].tolist() == events
