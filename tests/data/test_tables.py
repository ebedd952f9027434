"""Tables as people save them are read right, or refused with a cure that works."""

import io
import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from pymc_cgssm.data import Calendar, DataWarning, as_panel
from pymc_cgssm.data.regressors import align_regressors

pytestmark = pytest.mark.filterwarnings("error::pymc_cgssm.data.DataWarning")
MONTHS = pd.date_range("2020", periods=40, freq="MS")
DAYS = pd.date_range("2019-12-20", periods=40)
HOURS = pd.date_range("2020-01-31 06:30", periods=40, freq="h")
V = np.random.default_rng(0).normal(size=40).round(2)
BODY = pd.DataFrame({"date": MONTHS, "v": V}).to_csv(index=False)


def serial(dates):
    return ((dates - pd.Timestamp("1899-12-30")) / pd.Timedelta(days=1)).to_numpy().round(6)


def csv(text, **options):
    return pd.read_csv(io.StringIO(text), **options)


def assert_read(data, dates=MONTHS, **options):
    panel = as_panel(data, **options)
    assert list(panel.calendar.clock) == list(dates)
    assert_allclose(panel.values, V[:, None])
    return panel


NUMBERS = {
    **{f"epoch_{unit}": lambda x, unit=unit: x.as_unit(unit).asi8 for unit in ("s", "us", "ns")},
    "system:time_start": lambda x: x.as_unit("ms").asi8,
    "acquired": lambda x: x.as_unit("s").asi8,
    "stamp": lambda x: x.strftime("%Y%m%d%H%M").astype(int),
    "Date": serial,
}


@pytest.mark.parametrize("dates", [MONTHS, HOURS], ids=["months", "hours"])
@pytest.mark.parametrize("name", NUMBERS)
def test_dates_as_numbers(name, dates):
    labels = pd.Index(NUMBERS[name](dates), name=name)
    table = pd.DataFrame({"v": V}, labels)
    assert_read(table, dates)
    assert_read(xr.DataArray(V[None], {"site": ["a"], name: labels}), dates)
    calendar = assert_read(table.reset_index()[::-1], dates).calendar
    assert calendar.locate(labels[7]) == calendar.locate(str(dates[7])) == 7
    assert_array_equal(calendar.match(labels[3:6].rename(None)), [3, 4, 5])
    assert_allclose(
        Calendar.from_labels(labels[:30]).future(10).labels, labels[30:], atol=1e-6, rtol=0
    )


@pytest.mark.parametrize("kind", [int, str])
def test_year_and_day_of_year(kind):
    labels = DAYS.strftime("%Y%j").astype(kind)
    assert_read(pd.DataFrame({"scene": labels, "v": V}), DAYS)
    assert list(Calendar.from_labels(labels[:8]).future(32).labels) == list(labels[8:])


SPLIT = {
    "text": (HOURS, {"Date": HOURS.strftime("%F"), "Time": HOURS.strftime("%T")}),
    "pm": (HOURS, {"at": HOURS.strftime("%I:%M %p"), "on": HOURS.strftime("%d/%m/%Y")}),
    "objects": (HOURS, {"d": HOURS.date, "t": HOURS.time}),
    "spans": (HOURS, {"d": HOURS.normalize(), "t": HOURS - HOURS.normalize()}),
    "hhmm": (HOURS, {"date": HOURS.strftime("%Y%m%d").astype(int), "time": 100 * HOURS.hour + 30}),
    "fields": (HOURS, {x: getattr(HOURS, x) for x in ("year", "month", "day", "hour", "minute")}),
    "days": (DAYS, {"Year": DAYS.year, "Month": DAYS.month, "Day": DAYS.day}),
    "doy": (DAYS, {"YEAR": DAYS.year, "DOY": DAYS.day_of_year}),
    "months": (MONTHS, {"year": MONTHS.year, "month": MONTHS.month_name()}),
}


@pytest.mark.parametrize("case", SPLIT)
def test_time_in_several_columns(case):
    dates, columns = SPLIT[case]
    table = pd.DataFrame(columns | {"v": V})
    assert_read(table, dates)
    if case not in ("pm", "spans"):
        assert_read(table.set_index(table.columns[0]), dates)
        assert_read(table, dates, time_dim=table.columns[0])
    assert_array_equal(align_regressors(table, Calendar.from_labels(dates))["v"], V)


@pytest.mark.parametrize(
    "table",
    [
        pd.DataFrame({"clock": serial(MONTHS), "v": V}),
        pd.DataFrame({"clock": np.arange(40) / 4, "v": V}),
        pd.DataFrame({"clock": MONTHS.as_unit("ms").asi8, "v": V}, MONTHS),
        pd.DataFrame({"month": MONTHS.month, "v": V}, MONTHS),
        pd.DataFrame({"time": serial(MONTHS), "v": V}),
    ],
)
def test_a_clock_is_no_series_in_silence(table):
    with pytest.warns(DataWarning, match=repr(table.columns[0])):
        as_panel(table)


def test_series_that_only_resemble_a_clock_stay():
    growth = np.exp(np.cumsum(0.02 + V / 200))
    table = pd.DataFrame({"people": 3e8 * growth, "travel_time": V, "mm": V**2, "T": V + 9})
    assert as_panel(table.assign(year=range(1980, 2020))).values.shape == (40, 4)


@pytest.mark.parametrize(
    "pattern",
    ["%Y-%m-%d", "NDVI_%Y_%m_%d", "X%Y.%m.%d", "MOD13Q1.A%Y%j", "%Y%m%dT000000_B4", "%b %Y"],
)
def test_dates_in_band_names(pattern):
    stack = xr.DataArray(V[:, None, None], {"band": np.arange(1, 41), "y": [0], "x": [0]})
    stack.attrs["long_name"] = tuple(MONTHS.strftime(pattern))
    assert_read(stack)
    assert_read(stack[::-1], time_dim="band")


def test_bands_of_two_variables_are_not_averaged():
    names = [f"{x}_{date:%Y%m%d}" for date in MONTHS[:20] for x in ("red", "nir")]
    stack = xr.DataArray(V[:, None, None], dims=("band", "y", "x"), attrs={"long_name": names})
    with pytest.raises(ValueError, match=r"red_20200101.*nir_20200101.*same date"):
        as_panel(stack)


def long(ids, **later):
    """A long table, in which each id's dates are so much later than the last one's."""
    shift = pd.DateOffset(**later or {"days": 0})
    parts = [{"date": MONTHS + i * shift, "id": x, "v": V + i} for i, x in enumerate(ids)]
    return pd.concat(map(pd.DataFrame, parts))


@pytest.mark.parametrize(
    "table",
    [
        long([101, 102]),
        long([0.5, 1.5]).sort_values("date"),
        long(["a", "b"]),
        long([True, False]),
        long([1, 2], seconds=3),
        long([1, 2], months=37),
        long([1, 2]).set_index("id"),
        long([1, 2]).set_index("date"),
        pd.concat([long([1, 2]).assign(item=i, v=lambda x, i=i: x["v"] * i) for i in (7, 8, 9)]),
    ],
)
def test_a_long_table_is_never_averaged(table):
    with pytest.raises(ValueError, match=r"'id' seems to name the series.*pivot"):
        as_panel(table)


def test_a_few_repeated_dates_of_counts_are_averaged():
    table = pd.DataFrame({"on": np.arange(40) % 2, "v": V}, MONTHS[[0, *range(39)]])
    assert_allclose(as_panel(table).values[0], [0.5, V[:2].mean()])


def test_lists_are_read_as_arrays():
    with pytest.warns(DataWarning, match="transposed"):
        as_panel([list(np.cumsum(np.tile(V, 3) + i)) for i in range(6)])
    with pytest.raises(ValueError, match="differ in length"):
        as_panel([[1.0, 2.0]] * 9 + [[3.0]])


def test_polars():
    pl = pytest.importorskip("polars")
    frame = pl.DataFrame({"when": MONTHS.to_numpy(), "v": V})
    for given in (frame, frame.lazy(), frame.with_columns(pl.col("when").dt.date())):
        calendar = assert_read(given).calendar
    zoned = frame.with_columns(pl.col("when").dt.replace_time_zone("Europe/Oslo"))
    assert list(assert_read(zoned).calendar.labels) == list(MONTHS.tz_localize("Europe/Oslo"))
    assert_array_equal(as_panel(pl.Series([1, None, 3, 4, 5, 6])).values[:3, 0], [1, np.nan, 3])
    weights = frame.with_columns(pl.col("v") ** 2 + 1)
    for given in (weights.reverse(), weights["v"], weights.drop("when")):
        assert_allclose(as_panel(frame, weights=given).weights[:, 0], V**2 + 1)
        assert_allclose(align_regressors(given, calendar)["v"], V**2 + 1)


@pytest.mark.parametrize("options", [{}, {"index_col": 0}, {"parse_dates": ["date"]}])
def test_empty_rows_are_dropped(options):
    assert_read(csv(BODY.replace("2021-03", ",\n2021-03") + ",\n,\n", **options))


def test_empty_rows_leave_years_whole_and_dated_rows_in_place():
    years = pd.DataFrame({"year": range(1980, 2020), "v": V}).to_csv() + ",,\n"
    assert as_panel(csv(years)).calendar.describe() == "from 1980 to 2019"
    assert len(as_panel(csv(BODY + "2023-05-01,\n")).calendar) == 41


@pytest.mark.parametrize("index_col", [None, 0])
@pytest.mark.parametrize(
    "text",
    [
        "Report,\n,\n" + BODY,
        "Report 2024,\n\nStation,123\n" + BODY,
        "sep=,\n" + BODY,
        "Keys,Values\n" + BODY,
        BODY.replace("\n", "\n,m3/s\n", 1),
        BODY.replace("\n", "\nUTC,mm\n,mean\n", 1),
    ],
    ids=["title", "details", "separator", "groups", "units", "two more"],
)
def test_the_cure_for_extra_header_rows_works(text, index_col):
    with pytest.raises(ValueError, match="skiprows") as caught:
        as_panel(csv(text, index_col=index_col))
    cure = re.search(r"`(.*?)`", str(caught.value))[1]
    assert list(assert_read(eval(f"csv(text, {cure})")).layout.labels) == ["v"]


@pytest.mark.parametrize("negative", ["−{}", "–{}", "({})", "{}-", "-${}", "-{}%"])
def test_the_cure_for_other_spellings_of_numbers_works(negative):
    table = pd.DataFrame({"v": [negative.format(-x) if x < 0 else str(x) for x in V]}, MONTHS)
    with pytest.raises(ValueError, match="'v' of `data` holds the text") as caught:
        as_panel(table)
    assert_read(eval(re.search(r"`(table.*?)`", str(caught.value))[1]))


def test_tuple_names_can_be_asked_for():
    table = pd.DataFrame({("date", ""): MONTHS, ("a", 1): V, ("a", 2): -V, ("b", 1): V**2})
    layout = as_panel(table).layout
    assert layout.find(("a", 2)).tolist() == [1]
    assert layout.find([("b", 1), "a/1"]).tolist() == [2, 0]
    assert layout.find((2, 1)).tolist() == [2, 1]
