"""Dates, labels, weights and sizes that are odd are named, and the advice fits the data."""

import tracemalloc
import warnings

import dask.array as da
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import pymc_cgssm as cg
from pymc_cgssm.data import Calendar, DataWarning, align_regressors, as_panel
from pymc_cgssm.data.lazy.source import open_source

pytestmark = pytest.mark.filterwarnings("error::pymc_cgssm.data.DataWarning")

RNG = np.random.default_rng(0)
Y = RNG.normal(size=60) + 6 * (np.arange(60) >= 36)
MONTHS, HOURS = (pd.date_range("2024", periods=60, freq=x) for x in ("MS", "h"))
SCENE = xr.DataArray(RNG.normal(size=(60, 4, 4)), {"time": MONTHS}, ("time", "y", "x"))
COMMITS = ["dec2019", "1234567", *(f"{x:07x}" for x in RNG.integers(2**28, size=58))]


def mistyped(dates, **years):
    return [x.replace(year=years.get(f"row{i}", x.year)) for i, x in enumerate(dates)]


@pytest.mark.parametrize(
    ("labels", "named"),
    [
        (mistyped(HOURS, row30=2204), "2204-01-02 06:00:00 lie"),
        (mistyped(MONTHS, row5=1970), "1970-06-01 lie"),
        (mistyped(MONTHS, row5=2014, row7=2042), "2014-06-01, 2042-08-01 lie"),
        ([*range(1960, 2019), 20019], "20019 lie"),
    ],
)
def test_a_far_date_is_named(labels, named):
    with pytest.warns(DataWarning, match=named):
        as_panel(pd.Series(Y, labels))
    with pytest.warns(DataWarning, match=named):
        open_source(SCENE.assign_coords(time=labels).chunk())


def test_gaps_and_irregular_dates_are_not_far():
    days = [np.r_[:30, 3000:3030], np.r_[0, 12:71], *RNG.exponential(9, (100, 60)).cumsum(axis=1)]
    for elapsed in days:
        as_panel(pd.Series(Y, MONTHS[0] + pd.to_timedelta(elapsed, "D")))


def test_a_period_longer_than_the_record_is_named():
    calendar = Calendar.from_labels(MONTHS)
    assert calendar.steps("5Y") == 60
    with pytest.warns(DataWarning, match="'6Y' is 72 steps, longer than the record"):
        assert calendar.steps("6Y") == 72
    with pytest.warns(DataWarning, match="365 steps, longer.*has 60 steps.*365.25D"):
        cg.build_model(pd.Series(Y, MONTHS), period=365)


@pytest.mark.parametrize(
    "labels",
    [
        COMMITS,
        [f"1.{i}" for i in range(60)],
        [f"1.{i // 20}.{i % 20}" for i in range(10, 70)],
        [f"run {i}" for i in range(60)],
    ],
    ids=["commits", "minor versions", "versions", "runs"],
)
def test_text_labels_are_read_in_their_order(labels):
    series = pd.Series(Y, labels)
    forms = [(series, None), (series.rename_axis("at").reset_index(), "at")]
    for data, time_dim in [*forms, (series.to_xarray(), None)]:
        with pytest.warns(DataWarning, match="in their order, one step apart. If"):
            panel = as_panel(data, time_dim=time_dim, weights=np.exp(series)[::-1])
        assert_array_equal(panel.values[:, 0], Y)
        assert_array_equal(panel.weights[:, 0], np.exp(Y))
    calendar = Calendar.from_record(panel.calendar.to_record())
    assert list(calendar.labels) == labels and calendar.locate(labels[36]) == 36
    assert_array_equal(calendar.position, np.arange(60))
    assert list(calendar.future(2).labels) == [f"{labels[-1]}+1", f"{labels[-1]}+2"]
    assert_array_equal(align_regressors(series[::-1], calendar)["x0"], Y)
    assert_array_equal(align_regressors(np.arange(12), calendar.future(12))["x0"], np.arange(12))
    with pytest.raises(ValueError, match="Cannot find the time '12'"):
        calendar.locate("12")


def test_the_order_of_text_labels():
    series = pd.Series(Y, pd.CategoricalIndex(COMMITS, COMMITS, ordered=True))
    with pytest.warns(DataWarning, match="in their order"):
        assert_array_equal(as_panel(series[::-1]).values[:, 0], Y)
    with pytest.warns(DataWarning, match="alphabetical"):
        as_panel(pd.Series(Y, COMMITS).sort_index())
    with pytest.raises(ValueError, match="name it with `time_dim`"):
        as_panel(pd.DataFrame({"commit": COMMITS, "seconds": Y}))
    with pytest.raises(ValueError, match="'Jan' cannot be read as a date, and comes again"):
        as_panel(pd.Series(Y, MONTHS.strftime("%b")))


def drawn(codes, p=None, dtype=float):
    return SCENE.copy(data=RNG.choice(codes, SCENE.shape, p=p).astype(dtype))


@pytest.mark.parametrize(
    "weights",
    [
        drawn([4, 5, 8, 9], dtype="uint8"),
        drawn([3, 4, 5, 8, 9, 10]),
        drawn([0, 1, 2, 3], [0.6, 0.2, 0.1, 0.1]),
        drawn([21824, 21952, 22280, 23888], dtype=int),
        drawn([1, 2, 3]).rename("pixel_reliability"),
        drawn([1, 2, 3]).assign_coords(band="SCL"),
        drawn([1, 2]).assign_attrs(flag_values=[1, 2]),
        drawn([4, 9]).values,
    ],
)
def test_class_codes_as_weights_warn(weights):
    with pytest.warns(DataWarning, match="class codes"):
        assert_array_equal(as_panel(SCENE, weights=weights).weights.ravel(), np.ravel(weights))
    lazy = weights.chunk(time=1) if isinstance(weights, xr.DataArray) else da.from_array(weights)
    with pytest.warns(DataWarning, match="class codes"):
        open_source(SCENE.chunk(), weights=lazy)
    as_panel(SCENE, weights=weights / weights.max())


def test_precisions_and_counts_as_weights_do_not_warn():
    counts = [1 + RNG.poisson(rate, SCENE.shape) for rate in (1, 3, 30, 3000)]
    for weights in (*counts, drawn([1, 4]), drawn([0, 1], dtype="uint8").rename("qa")):
        as_panel(SCENE, weights=weights)


@pytest.mark.parametrize("least", [0, -1, 1])
def test_logarithms_are_advised_only_for_positive_data(least):
    t = np.arange(240)
    growing = np.exp(0.006 * t + 0.2 * np.sin(2 * np.pi * t / 12) + RNG.normal(0, 0.02, 240))
    other = RNG.normal(size=240)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        cg.build_model(np.c_[growing, other - other.min() + least], period=12)
    (said,) = (str(x.message) for x in caught if "swing" in str(x.message))
    assert ("np.log(data)" in said) == (least > 0)
    assert ("no logarithm" in said) == (least <= 0)


def zeros(*shape):
    return np.broadcast_to(np.float32(0), shape)


@pytest.mark.parametrize(
    ("make", "call", "message"),
    [
        (lambda: zeros(10**7), as_panel, "dates.*2,000,000"),
        (lambda: pd.Series(zeros(10**7), copy=False), as_panel, "dates.*2,000,000"),
        (lambda: pl.DataFrame({"v": zeros(10**7)}), as_panel, "dates.*2,000,000"),
        (lambda: xr.DataArray(zeros(10**7, 2), dims=("time", "s")), as_panel, "dates.*2,000,000"),
        (lambda: da.zeros((10**7, 20)), open_source, "dates.*2,000,000"),
        (lambda: zeros(60, 5000, 5000), as_panel, "series.*20,000,000.*Dask"),
        (lambda: da.zeros((60, 10**5, 10**5), chunks=-1), open_source, "series.*1,000,000,000"),
        (lambda: 10**9, Calendar.from_labels(HOURS).future, "steps.*100,000"),
        (lambda: 10**9, lambda x: align_regressors(Y, Calendar.from_length(60), x), "10,000"),
    ],
)
def test_too_large_a_size_is_refused_in_little_memory(make, call, message):
    given = make()
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=message):
            call(given)
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()


def test_the_longest_forecast_has_its_dates():
    last = Calendar.from_labels(HOURS).future(100_000).labels[-1]
    assert last == HOURS[-1] + pd.Timedelta(hours=100_000)
    with pytest.raises(ValueError, match="Ask for fewer"):
        Calendar.from_labels(MONTHS.date).future(100_000)
