"""Results can be saved whatever the time labels were."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pymc_cgssm as cg
from pymc_cgssm.data.saving import savable, with_plain_dates

DAYS = pd.date_range("2024-03-01", periods=62)
HOURS = pd.date_range("2024-03-30", periods=62, freq="h")
COMMITS = pd.Index([f"c{7919 * i % 1000:03x}" for i in range(60)])
STYLES = {
    "zoned days": (DAYS.tz_localize("Europe/Oslo"), DAYS),
    "zoned hours": (HOURS.tz_localize("UTC").tz_convert("Europe/Oslo"), HOURS),
    "periods": (DAYS.to_period("D"), DAYS),
    "Python's dates": (pd.Index(DAYS.date), DAYS),
    "commits": (COMMITS, [*COMMITS, f"{COMMITS[-1]}+1", f"{COMMITS[-1]}+2"]),
}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("style", STYLES)
def test_results_are_saved_with_their_dates(style, tmp_path):
    labels, stored = STYLES[style]
    y = np.random.default_rng(0).normal(size=(60, 2)) + 8 * (np.arange(60)[:, None] >= 36)
    short = {"draws": 50, "tune": 50, "chains": 1, "cores": 1, "progressbar": False}
    idata = cg.fit(pd.DataFrame(y, labels[:60]), period=None, random_seed=0, **short)
    idata.to_netcdf(str(tmp_path / "fit.nc"))
    idata = xr.open_datatree(tmp_path / "fit.nc").load()
    idata.to_zarr(tmp_path / "fit.zarr")
    idata = xr.open_datatree(tmp_path / "fit.zarr", engine="zarr")
    assert list(cg.find_breaks(idata)["time"]) == [labels[36]]
    past = [
        cg.predict(idata),
        cg.predict(idata, series=0),
        cg.components(idata),
        cg.prediction_errors(idata),
        cg.break_probability(idata).to_dataset(),
        cg.break_probability(idata, by="series").to_dataset(),
    ]
    own = xr.DataArray(y[:, 0], {"time": labels[:60]}, "time")
    for result in past:
        assert list(result.indexes["time"]) == list(labels[:60])
        assert result.sel(time=labels[36]).equals(result.isel(time=36))
        assert list((result - own[10:]).indexes["time"]) == list(labels[10:60])
    assert list(past[0]["mean"].to_pandas().index) == list(labels[:60])
    maps = [cg.break_map(idata, start=labels[30], end=labels[40]), cg.change_map(idata, labels[36])]
    assert (maps[0]["kind"] == 1).all()
    assert cg.change_map(idata, with_plain_dates(past[0])["time"][36]).identical(maps[1])
    assert cg.change_map(idata, past[0]["time"][36]).identical(maps[1])
    results = [(x, stored[:60]) for x in past] + [(x, None) for x in maps]
    for number, (result, time) in enumerate([*results, (cg.forecast(idata, 2), stored[60:])]):
        result.to_netcdf(netcdf := tmp_path / f"{number}.nc")
        result.to_zarr(zarr := tmp_path / f"{number}.zarr")
        for read in xr.load_dataset(netcdf), xr.load_dataset(zarr, engine="zarr"):
            assert set(read) == set(result)
            assert time is None or list(read.indexes["time"]) == list(time)
    with pytest.raises(ValueError, match="limit is 100,000"):
        cg.forecast(idata, 10**9)


DERIVED = {
    "itself": lambda x: x,
    "a variable": lambda x: x["mean"],
    "an attribute": lambda x: x.sd,
    "some variables": lambda x: x[["mean"]],
    "some dates": lambda x: x.isel(time=slice(10, None)),
    "one date": lambda x: x.isel(time=10),
    "one date of a variable": lambda x: x["sd"][10],
    "one series": lambda x: x.sel(series=1),
    "a difference": lambda x: x["mean"] - x["sd"],
    "a mean": lambda x: x.mean("series"),
    "a mask": lambda x: x["mean"].where(x["sd"] > 0),
    "masks": lambda x: x.where(x["sd"] > 3),
    "a multiple": lambda x: 2 * x,
    "a Dataset again": lambda x: x["mean"].to_dataset(),
    "chunks": lambda x: x.chunk(time=20),
    "a pickle": lambda x: pickle.loads(pickle.dumps(x)),
}


def made(labels):
    values = ("time", "series"), np.arange(2.0 * len(labels)).reshape(-1, 2)
    coords = {"time": labels, "series": [0, 1]}
    return savable(xr.Dataset)({"mean": values, "sd": values}, coords)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("style", ["zoned days", "periods", "Python's dates"])
@pytest.mark.parametrize("part", DERIVED)
def test_what_is_taken_from_a_result_is_saved_too(style, part, tmp_path):
    labels, stored = STYLES[style]
    if style == "zoned days" and "one date" in part:  # xarray turns a single one into UTC
        stored = labels.tz_convert(None)
    result, expected = (DERIVED[part](made(x)) for x in (labels, stored))
    result.to_netcdf(tmp_path / "x.nc"), result.to_zarr(tmp_path / "x.zarr")
    load = xr.load_dataset if isinstance(result, xr.Dataset) else xr.load_dataarray
    for read in load(tmp_path / "x.nc"), load(tmp_path / "x.zarr", engine="zarr"):
        xr.testing.assert_equal(read, expected)
    assert "time" not in result.dims or result.indexes["time"][-1] == labels[-1]


@pytest.mark.parametrize(("style", "zone"), [("zoned days", "Europe/Oslo"), ("zoned hours", "UTC")])
def test_plain_dates_name_their_zone(style, zone):
    labels = STYLES[style][0]
    time = with_plain_dates(xr.DataArray(np.arange(62), {"time": labels}))["time"]
    assert time.attrs == {"time_zone": zone}
    assert list(time.to_index().tz_localize(zone)) == list(labels)


@pytest.mark.parametrize(
    "labels", [DAYS, COMMITS, np.arange(3), xr.date_range("2001", periods=3, calendar="360_day")]
)
def test_other_labels_are_left_alone(labels):
    result = xr.DataArray(np.ones(len(labels)), {"time": labels}, "time")
    assert with_plain_dates(result) is result
    assert type(made(labels)) is xr.Dataset and type(made(labels)["sd"]) is xr.DataArray
    assert with_plain_dates(result.sum()).identical(result.sum())
