"""Results can be saved whatever the time labels were."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pymc_cgssm as cg
from pymc_cgssm.data import with_plain_dates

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
        result = result if time is None else with_plain_dates(result)
        result.to_netcdf(netcdf := tmp_path / f"{number}.nc")
        result.to_zarr(zarr := tmp_path / f"{number}.zarr")
        for read in xr.load_dataset(netcdf), xr.load_dataset(zarr, engine="zarr"):
            assert set(read) == set(result)
            assert time is None or list(read.indexes["time"]) == list(time)
    with pytest.raises(ValueError, match="limit is 100,000"):
        cg.forecast(idata, 10**9)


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
    assert with_plain_dates(result.sum()).identical(result.sum())
