"""Time coordinates that NetCDF and Zarr can hold."""

from typing import TypeVar

import xarray as xr

from pymc_cgssm.data.labels import read_clock

Result = TypeVar("Result", xr.DataArray, xr.Dataset)


def with_plain_dates(result: Result) -> Result:
    """A result that `to_netcdf` and `to_zarr` can write, whatever its time labels are.

    Results carry your own labels, and xarray cannot write periods, zoned dates or Python's dates.

    Parameters
    ----------
    result : DataArray or Dataset
        It is returned as it is if it has other labels, or no dimension `time`.

    Returns
    -------
    DataArray or Dataset
        The same with naive dates as `time`. A period gives its start. Zoned dates give local time
        if all have the same time of day, otherwise UTC; the attribute `time_zone` says which.

    Examples
    --------
    >>> import pandas as pd
    >>> monthly = xr.DataArray([1, 2], {"time": pd.period_range("2001-01", periods=2, freq="M")})
    >>> with_plain_dates(monthly).indexes["time"][1]
    Timestamp('2001-02-01 00:00:00')
    """
    if "time" not in result.indexes:
        return result
    labels = result.indexes["time"]
    zone = getattr(labels, "tz", None)
    is_object = labels.inferred_type in ("period", "date", "datetime")
    if zone is None and (not is_object or isinstance(labels, xr.CFTimeIndex)):
        return result
    clock, attrs = read_clock(labels), dict(result["time"].attrs)
    if zone is not None:
        attrs["time_zone"] = str(zone) if clock.equals(labels.tz_localize(None)) else "UTC"
    return result.assign_coords(time=("time", clock, attrs))
