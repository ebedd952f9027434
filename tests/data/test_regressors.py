import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

from pymc_cgssm.data import Calendar, align_regressors

DATES = pd.date_range("2000-11-01", periods=12, freq="MS")
TABLE = pd.DataFrame({"rain": np.arange(12), "heat": np.arange(12.0) ** 2}, index=DATES)
ORDER = [7, 2, 9, 3, 4, 4, 5, 8, 6]
CALENDAR = Calendar.from_labels(DATES[ORDER])


@pytest.mark.parametrize(
    "regressors",
    [
        TABLE[::-1],
        TABLE.iloc[ORDER],
        TABLE.reset_index(names="date"),
        TABLE.to_period("M"),
        TABLE.set_axis(DATES.strftime("%Y-%m-%d")),
        TABLE.reindex(DATES.union([pd.Timestamp("1990")])),
        TABLE.rename_axis("time").to_xarray(),
        xr.DataArray(TABLE, dims=("time", "name")).T,
        TABLE.to_numpy()[ORDER],
    ],
)
def test_regressors_follow_the_dates(regressors):
    aligned = align_regressors(regressors, CALENDAR)
    assert_array_equal(aligned, TABLE[2:10])
    assert aligned.index.equals(CALENDAR.labels) and set(aligned.dtypes) == {np.dtype(float)}


def test_lags_reach_before_the_data():
    aligned = align_regressors(TABLE["rain"], CALENDAR, lags=2)
    assert list(aligned) == ["rain", "rain_lag1", "rain_lag2"]
    assert_array_equal(aligned, np.arange(2, 10)[:, None] - [0, 1, 2])
    assert list(align_regressors(TABLE, CALENDAR, lags=[1])) == ["rain_lag1", "heat_lag1"]


def test_future_regressors():
    assert_array_equal(align_regressors(TABLE, CALENDAR.future(2)), TABLE[10:])


@pytest.mark.parametrize(
    ("regressors", "lags", "message"),
    [
        (TABLE.replace(25.0, np.nan), 0, "'heat' is missing or infinite at 2001-04-01"),
        (TABLE.drop(DATES[5]), 0, "no rows for the date 2001-04-01"),
        (TABLE.shift(1, freq="D"), 0, "8 of 8 dates do not match"),
        (TABLE.reset_index(drop=True), 0, "labels run from 0 to 11"),
        (pd.concat([TABLE, TABLE[3:4] + 1]), 0, "different rows for the date 2001-02-01"),
        (TABLE.assign(rain="wet"), 0, "'rain'.*'wet'"),
        (TABLE.to_numpy(), 0, "12 rows, but the data have 9"),
        (TABLE, 3, "Lag 3 needs 3 rows"),
        (TABLE, -1, "lags must be"),
    ],
)
def test_bad_regressors(regressors, lags, message):
    with pytest.raises(ValueError, match=message):
        align_regressors(regressors, CALENDAR, lags)
