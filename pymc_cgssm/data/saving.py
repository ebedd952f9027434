"""Results that NetCDF and Zarr can hold, whatever their time labels are.

Results carry the user's labels, and xarray cannot write periods, zoned dates or Python's dates. A
result with such labels is of a subclass that converts them as it is written.
"""

from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import pandas as pd
import xarray as xr

from pymc_cgssm.data.labels import read_clock

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result", xr.DataArray, xr.Dataset)


class DataArray(xr.DataArray):
    """xarray's, but it is written with plain dates."""

    __slots__ = ()

    def to_netcdf(self, *args: Any, **kwargs: Any) -> Any:
        """As in xarray."""
        return xr.DataArray.to_netcdf(with_plain_dates(self), *args, **kwargs)

    def to_zarr(self, *args: Any, **kwargs: Any) -> Any:
        """As in xarray."""
        return xr.DataArray.to_zarr(with_plain_dates(self), *args, **kwargs)

    def where(self, *args: Any, **kwargs: Any) -> Any:
        """As in xarray."""
        return _savable(super().where(*args, **kwargs))

    def to_dataset(self, *args: Any, **kwargs: Any) -> xr.Dataset:
        """As in xarray."""
        return _savable(super().to_dataset(*args, **kwargs))


class Dataset(xr.Dataset):
    """xarray's, but it and its variables are written with plain dates."""

    __slots__ = ()

    def to_netcdf(self, *args: Any, **kwargs: Any) -> Any:
        """As in xarray."""
        return xr.Dataset.to_netcdf(with_plain_dates(self), *args, **kwargs)

    def to_zarr(self, *args: Any, **kwargs: Any) -> Any:
        """As in xarray."""
        return xr.Dataset.to_zarr(with_plain_dates(self), *args, **kwargs)

    def where(self, *args: Any, **kwargs: Any) -> Any:
        """As in xarray."""
        return _savable(super().where(*args, **kwargs))

    def __getitem__(self, key: Any) -> Any:
        return _savable(super().__getitem__(key))


def savable(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Let a function's result be saved. With ordinary labels it stays a plain xarray object."""

    @wraps(function)
    def wrapped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        return _savable(function(*args, **kwargs))

    return wrapped


def _savable(result: Result) -> Result:
    if _unwritable_labels(result) is not None:
        result.__class__ = Dataset if isinstance(result, xr.Dataset) else DataArray
    return result


def _unwritable_labels(result: xr.DataArray | xr.Dataset) -> pd.Index | None:
    """Those of the coordinate `time`, which may be a single date, if xarray cannot write them."""
    if (time := result.coords.variables.get("time")) is None or time.ndim > 1:
        return None
    labels = time.to_index() if time.ndim else pd.Index([time.values[()]])
    is_object = labels.inferred_type in ("period", "date", "datetime")
    is_zoned = getattr(labels, "tz", None) is not None
    return labels if is_zoned or (is_object and not isinstance(labels, xr.CFTimeIndex)) else None


def with_plain_dates(result: Result) -> Result:
    """The same with naive dates as `time`, if xarray cannot write its labels.

    A period gives its start. Zoned dates give local time if all have the same time of day,
    otherwise UTC; the attribute `time_zone` says which.
    """
    if (labels := _unwritable_labels(result)) is None:
        return result
    time, clock = result.coords.variables["time"], read_clock(labels)
    attrs = dict(time.attrs)
    if (zone := getattr(labels, "tz", None)) is not None:
        attrs["time_zone"] = str(zone) if clock.equals(labels.tz_localize(None)) else "UTC"
    return result.assign_coords(time=(time.dims, clock.to_numpy().reshape(time.shape), attrs))
