import datetime
import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from pymc_cgssm.data import Calendar


def dates(freq, start="2003-01-01", **kwargs):
    return pd.date_range(start, periods=120, freq=freq, **kwargs)


def model_dates(freq, calendar, start="2003-01-01"):
    return xr.date_range(start, periods=120, freq=freq, calendar=calendar, use_cftime=True)


def composites(length, first=0):
    days = pd.date_range("2003", "2010")
    return days[(days.day_of_year - 1) % length == first][:120]


def decimal(index):
    return pd.Index(index.year + (index.day_of_year - 1) / (365 + index.is_leap_year))


DAYS = pd.date_range("2003", "2010")
WEEK_AND_YEAR = (365.25, 7)
# Labels that the calendar must be able to continue exactly, and their natural periods.
REGULAR = {
    "months": (dates("MS"), (12,)),
    "month ends": (dates("ME"), (12,)),
    "quarters": (dates("QE"), (4,)),
    "years": (dates("YS"), ()),
    "weeks": (dates("W"), (365.25 / 7,)),
    "leap day": (dates("D", "2004-01-01"), WEEK_AND_YEAR),
    "hours": (dates("h"), (8766, 168, 24)),
    "business days": (dates("B"), (365.25 * 5 / 7, 5)),
    "dekads": (DAYS[DAYS.day.isin([1, 11, 21])][:120], (36,)),
    "dekad ends": (DAYS[DAYS.day.isin([10, 20]) | DAYS.is_month_end][:120], (36,)),
    "half months": (dates("SMS"), (24,)),
    "Terra": (composites(16), (23,)),
    "Aqua": (composites(16, 8), (23,)),
    "8-day": (composites(8), (46,)),
    "Landsat": (dates("16D"), (365.25 / 16,)),
    "ISO text": (composites(16).strftime("%Y-%m-%d"), (23,)),
    "month text": (dates("MS").strftime("%Y-%m"), (12,)),
    "quarter text": (dates("QS").to_period("Q").astype(str), (4,)),
    "year text": (dates("YS").strftime("%Y"), ()),
    "yyyymmdd": (dates("D").strftime("%Y%m%d").astype(int), WEEK_AND_YEAR),
    "date objects": (pd.Index(dates("MS").date), (12,)),
    "periods": (dates("MS").to_period("M"), (12,)),
    "zoned days": (dates("D", tz="Europe/Oslo"), WEEK_AND_YEAR),
    "zoned hours": (dates("h", "2003-10-24", tz="Europe/Oslo"), (8766, 168, 24)),
    "fixed offset": (dates("MS", tz=datetime.timezone(datetime.timedelta(hours=10))), (12,)),
    "noleap": (model_dates("D", "noleap", "2004-01-01"), (365, 7)),
    "360_day": (model_dates("D", "360_day"), (360, 7)),
    "early model months": (model_dates("MS", "noleap", "0001-01-01"), (12,)),
    "durations": (pd.timedelta_range(0, periods=120, freq="6h"), (1461, 28, 4)),
    "integer years": (pd.Index(np.arange(1871, 1991)), ()),
    "positions": (pd.RangeIndex(120), ()),
}
# Regular too, but their next labels are right only to within rounding or a few days.
NEARLY_REGULAR = {
    "decimal years": (pd.Index(2000 + np.arange(3, 123) / 23), (23,)),
    "rounded years": (pd.Index((2000 + np.arange(3, 123) / 23).round(2)), (23,)),
    "rounded months": (pd.Index((2000 + np.arange(120) / 12).round(2)), (12,)),
    "float32 years": (pd.Index((2000 + np.arange(120) / 12).astype("float32")), (12,)),
    "decimal Terra": (decimal(composites(16)), (23,)),
    "decimal 8-day": (decimal(composites(8)), (46,)),
    "decimal months": (decimal(dates("MS")), (12,)),
    "last working days": (dates("BME"), (12,)),
    "day first": (dates("D").strftime("%d/%m/%Y"), WEEK_AND_YEAR),
    "month first": (dates("D").strftime("%m/%d/%Y"), WEEK_AND_YEAR),
    "month names": (dates("MS").strftime("%b %Y"), (12,)),
    "offset text": (dates("D", tz="Europe/Oslo").astype(str), WEEK_AND_YEAR),
    "tenths": (pd.Index(np.arange(120) * 0.1), ()),
}
ALL = REGULAR | NEARLY_REGULAR


@pytest.mark.parametrize("case", ALL)
def test_regular_calendars(case):
    labels, periods = ALL[case]
    calendar = Calendar.from_labels(labels[::-1])
    assert list(calendar.labels) == list(labels)
    assert_array_equal(calendar.position, np.arange(120))
    assert_array_equal(calendar.rows, np.arange(120)[::-1])
    assert calendar.natural_periods == pytest.approx(periods, abs=1e-8)
    assert calendar.coordinate.dtype.kind in "Mif"
    assert_array_equal(calendar.match(labels[5:9]), [5, 6, 7, 8])
    for index in (0, 59, 119):
        assert calendar.locate(labels[index]) == index
        assert calendar.locate(calendar.coordinate[index]) == index


@pytest.mark.parametrize("case", REGULAR)
def test_future_of_a_saved_calendar_continues_the_labels(case):
    labels, _ = REGULAR[case]
    record = json.dumps(Calendar.from_labels(labels[:80]).to_record(), allow_nan=False)
    future = Calendar.from_record(json.loads(record)).future(40)
    assert list(future.labels) == list(labels[80:])
    assert_array_equal(future.position, np.arange(80, 120))
    assert_array_equal(future.coordinate, Calendar.from_labels(labels).coordinate[80:])


@pytest.mark.parametrize("case", ALL)
def test_record_round_trip(case):
    calendar = Calendar.from_labels(ALL[case][0][::-1])
    copy = Calendar.from_record(json.loads(json.dumps(calendar.to_record())))
    assert list(copy.labels) == list(calendar.labels)
    assert copy.spacing == calendar.spacing
    assert_array_equal(copy.rows, calendar.rows)
    assert_array_equal(copy.coordinate, calendar.coordinate)
    assert copy.future(3).labels.is_unique


@settings(derandomize=True, database=None, deadline=None, max_examples=200)
@given(case=st.sampled_from(list(ALL)), skipped=st.sets(st.integers(1, 119), max_size=40))
def test_skipped_steps_leave_whole_gaps(case, skipped):
    kept = [index for index in range(120) if index not in skipped]
    assert_array_equal(Calendar.from_labels(ALL[case][0][kept]).position, kept)


def test_irregular_dates_keep_their_true_gaps():
    days = np.array([0, 10, 20, 23, 33, 71, 81, 82, 400])
    calendar = Calendar.from_labels(pd.Timestamp("2001-01-05") + pd.to_timedelta(days, "D"))
    assert_allclose(calendar.position, days / 10)
    assert calendar.steps("365.25D") == pytest.approx(36.525, rel=4 * np.finfo(float).eps)
    assert not calendar.is_regular


def test_jittered_decimal_years_are_not_binned():
    years = 2000 + (np.arange(100) + np.random.default_rng(0).uniform(-0.18, 0.18, 100)) / 12
    position = Calendar.from_labels(years).position
    assert_allclose(position / position[-1], (years - years[0]) / np.ptp(years))


def test_steps():
    modis = Calendar.from_labels(composites(16))
    for year in ("365.25D", "365D", "1Y", pd.Timedelta(days=365), np.timedelta64(365, "D"), 23):
        assert modis.steps(year) == 23
    assert modis.steps("6 months") == 11.5
    assert Calendar.from_labels(dates("B")).steps("7D") == 5
    assert Calendar.from_labels(dates("D")).steps("365D") == 365
    assert Calendar.from_labels(range(1900, 2000)).steps("11Y") == 11
    for bad in ("yearly", "23", -1, np.nan, True, None):
        with pytest.raises(ValueError, match="period"):
            modis.steps(bad)
    with pytest.raises(ValueError, match="no dates"):
        Calendar.from_length(50).steps("7D")


@pytest.mark.parametrize(
    ("case", "label", "index"),
    [
        ("months", "2003-03-05", 2),
        ("months", "2004", 12),
        ("periods", "2003-03-30", 2),
        ("ISO text", pd.Timestamp("2003-01-18"), 1),
        ("zoned hours", "2003-10-24 05:00", 5),
        ("360_day", "2003-02-30", 59),
        ("integer years", "1899-11-01", 28),
        ("integer years", "1899", 28),
        ("decimal months", "2004-02-01", 13),
    ],
)
def test_locate(case, label, index):
    assert Calendar.from_labels(ALL[case][0]).locate(label) == index


@pytest.mark.parametrize(
    ("case", "label"),
    [
        ("months", "1999-01-01"),
        ("months", 5),
        ("months", "soon"),
        ("months", None),
        ("positions", 120),
        ("positions", np.nan),
        ("positions", "2001-01-01"),
    ],
)
def test_locate_refuses(case, label):
    with pytest.raises(ValueError, match=r"runs? from"):
        Calendar.from_labels(ALL[case][0]).locate(label)
