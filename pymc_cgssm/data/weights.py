"""Line weights up with the data, by label wherever they have labels."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_cgssm.data.attributes import read_packing
from pymc_cgssm.data.bands import BAND, stacked
from pymc_cgssm.data.calendar import Calendar
from pymc_cgssm.data.class_codes import class_code_doubts
from pymc_cgssm.data.cube import (
    Cube,
    column_names,
    find_time,
    only_variable,
    table_by_band,
    variable_names,
)
from pymc_cgssm.data.declared import FILL_KEYS
from pymc_cgssm.data.plausibility import warn_of
from pymc_cgssm.data.tables import Data, as_dated, index_by_time, table_values


def align_weights(
    weights: Data, cube: Cube, time_dim: Hashable = None, *, sample_lazy: bool = False
) -> xr.Variable:
    """Weights with the dimensions and row order of `cube.array`. Lazy weights stay lazy.

    They are checked for class codes only with `sample_lazy`, which reads a few of their chunks.
    """
    variable, weights = _aligned(weights, cube, time_dim)
    if variable.chunks is None or sample_lazy:
        warn_of(class_code_doubts(variable, weights), stacklevel=3)
    return variable.set_dims(dict(cube.array.sizes)).transpose(*cube.array.dims)


def align_exposure(exposure: Data, cube: Cube, time_dim: Hashable = None) -> xr.Variable:
    """The same for the exposure of counts, which may also be one number."""
    if np.isscalar(exposure):
        exposure = np.full(len(cube.array), exposure)
    try:
        variable = _aligned(exposure, cube, time_dim)[0]
    except ValueError as error:
        text = (
            str(error).replace("`weights` are", "`exposure` is").replace("one weight", "one value")
        )
        raise ValueError(text.replace("weights", "exposure")) from None
    return variable.set_dims(dict(cube.array.sizes)).transpose(*cube.array.dims)


def _aligned(weights: Data, cube: Cube, time_dim: Hashable) -> tuple[xr.Variable, Data]:
    """Them along some of the cube's dimensions, and as they were read."""
    weights = as_dated(weights, cube.calendar)
    if isinstance(weights, xr.Dataset):
        weights = from_dataset(weights, cube)
    if isinstance(weights, pd.Series | pd.DataFrame):
        variable = _from_pandas(weights, cube, time_dim)
    elif isinstance(weights, xr.DataArray):
        variable = _from_xarray(_decoded(weights), cube, time_dim)
    else:
        variable = _from_array(weights, cube)
    if variable.dtype.kind not in "biuf":
        raise ValueError(f"`weights` are of type {variable.dtype}. Convert them to real numbers.")
    return variable, weights


def from_dataset(weights: xr.Dataset, cube: Cube) -> xr.DataArray:
    """Its one variable, or one for each band, under the band's name."""
    names = variable_names(weights)
    if cube.band is None or len(names) == 1:
        return only_variable(weights, "weights")
    bands = cube.array[cube.band].to_numpy().tolist()
    if lacking := [band for band in bands if band not in names]:
        raise ValueError(
            f"`weights` has the variables {names}, and none for the band {lacking[0]!r}. Give one "
            "for each band, or a single one for all."
        )
    array = stacked({band: _decoded(weights[band]) for band in bands}, 0)
    return array if cube.band == BAND else array.rename({BAND: cube.band})


def _decoded(weights: xr.DataArray) -> xr.DataArray:
    """Weights with their attributes applied. A fill value is the weight 0."""
    if weights.dtype.kind not in "iuf":
        return weights
    # A weight of 0 is missing anyway, so it does not matter whether such a fill value holds.
    attrs, given = dict(weights.attrs), weights.copy(deep=False)
    if not any(np.any(attrs.get(key, 0)) for key in ("add_offset", "offsets")):
        idle = [key for key in FILL_KEYS if np.all(np.asarray(attrs.get(key)) == 0)]
        given.attrs = {key: x for key, x in attrs.items() if key not in idle}
    packing = read_packing(given, "weights")
    warn_of(packing.doubts, stacklevel=4)
    decoded = packing.decode(weights.variable, missing=0.0)
    return weights if decoded is weights.variable else weights.copy(deep=False, data=decoded.data)


def _long_dims(cube: Cube) -> list[Hashable]:
    """The dimensions in the order of the input, without those of length 1."""
    time, *others = cube.array.dims
    dims = [dim for dim in others if cube.array.sizes[dim] != 1]
    dims.insert(cube.time_axis, time)
    return dims


def by_shape(values: Any, cube: Cube) -> xr.Variable | None:
    """A NumPy or Dask array with its dimensions named, if it is like the data or like one band."""
    dims, values = _long_dims(cube), values.squeeze()
    for names in dims, [dim for dim in dims if dim != cube.band]:
        if values.shape == tuple(cube.array.sizes[dim] for dim in names):
            return xr.Variable(names, values)
    return None


def _from_array(weights: Data, cube: Cube) -> xr.Variable:
    array = cube.array
    values = np.ma.filled(weights, 0) if np.ma.isMaskedArray(weights) else np.asarray(weights)
    if (variable := by_shape(values, cube)) is not None:
        return variable
    if values.shape == array.shape[:1]:
        return xr.Variable(array.dims[:1], values)
    shape = tuple(array.sizes[dim] for dim in _long_dims(cube))
    raise ValueError(
        f"`weights` has shape {values.shape}, but the data have {shape}. Give that shape, "
        "one weight per date, or a DataArray with named dimensions."
    )


def _from_pandas(weights: pd.Series | pd.DataFrame, cube: Cube, time_dim: Hashable) -> xr.Variable:
    time, *dims = cube.array.dims
    series, *further = [dim for dim in dims if dim != cube.band] or dims
    if isinstance(weights, pd.Series):
        values = table_values(weights.to_frame(), "weights")[:, 0]
        names = column_names(weights.index)
        by_name = names.dtype.kind == "U" or len(weights) < len(cube.calendar)
        for dim in [series] * (not further) + [cube.band] * (cube.band is not None):
            if by_name and np.isin(names, cube.array[dim]).any():
                return _align(xr.DataArray(values, coords={dim: names}), cube.array)
        return xr.Variable((time,), values[_date_rows(weights.index, cube.calendar)])
    if further:
        raise ValueError("`weights` for an image stack must be a DataArray, not a DataFrame.")
    table, _ = index_by_time(weights, time_dim if time_dim in weights.columns else None)
    rows = _date_rows(table.index, cube.calendar)
    may_have_bands = cube.band not in (None, series) and table.columns.nlevels > 1
    if may_have_bands and not np.isin(column_names(table.columns), cube.array[series]).any():
        array = table_by_band(table, cube.array[cube.band].to_numpy().tolist(), "weights")
        own = dict(zip(array.dims, (time, series, cube.band), strict=True))
        return _align(array[rows].rename(own).fillna(0), cube.array)
    values = table_values(table, "weights")[rows]
    coords = {series: column_names(table.columns)}
    return _align(xr.DataArray(values, dims=(time, series), coords=coords), cube.array)


def _from_xarray(weights: xr.DataArray, cube: Cube, time_dim: Hashable) -> xr.Variable:
    time, *space = cube.array.dims
    weights = weights.squeeze(
        [dim for dim, size in weights.sizes.items() if size == 1 and dim not in cube.array.dims]
    )
    others = [dim for dim in weights.dims if dim not in space]
    if len(others) > 1:
        raise ValueError(
            f"`weights` has the dimensions {list(weights.dims)}, but the data have "
            f"{list(cube.array.dims)}. Rename or drop the others."
        )
    if others:
        line = weights.isel({dim: 0 for dim in weights.dims if dim in space}, drop=True)
        dim, labels = find_time(line, time_dim if time_dim in line.coords else None)
        if labels is not None:
            weights = weights.isel({dim: _date_rows(labels, cube.calendar)})
        elif weights.sizes[dim] != len(cube.array):
            raise ValueError(
                f"`weights` has {weights.sizes[dim]} unlabelled rows along {dim!r}, but the data "
                f"have {len(cube.array)} dates."
            )
        timed = [name for name, coord in weights.coords.items() if dim in coord.dims]
        weights = weights.drop_vars(timed)
        weights = weights if dim == time else weights.rename({dim: time})
    return _align(weights, cube.array)


def _align(weights: xr.DataArray, array: xr.DataArray) -> xr.Variable:
    """Reorder every dimension but time to the data's labels."""
    variable = weights.variable
    for dim in (dim for dim in array.dims[1:] if dim in weights.dims):
        own, wanted = weights.indexes.get(dim), array.indexes.get(dim)
        if own is None or wanted is None or own.equals(wanted):
            if weights.sizes[dim] != array.sizes[dim]:
                raise ValueError(
                    f"`weights` has {weights.sizes[dim]} entries along {dim!r}, but the data have "
                    f"{array.sizes[dim]}."
                )
            continue
        if not own.is_unique:
            raise ValueError(f"`weights` repeats labels of {dim!r}. Give each one once.")
        index = own.get_indexer(wanted)
        if (index < 0).any():
            raise ValueError(
                f"`weights` has no entry for {dim}={wanted[index < 0].tolist()[0]!r}. Give it the "
                "same labels as the data."
            )
        variable = variable.isel({dim: index})
    return variable


def _date_rows(labels: pd.Index, calendar: Calendar) -> np.ndarray | slice:
    """For each row of the data, the row of the weights that has its date."""
    if calendar.unmerged and (calendar.unmerged.match(labels) >= 0).sum() > len(calendar):
        calendar = calendar.unmerged  # each scene of a visit has its own weights
    dates = calendar.match(labels)
    if np.array_equal(dates, calendar.rows):
        return slice(None)
    counts = np.bincount(dates[dates >= 0], minlength=len(calendar))
    if (counts != 1).any():
        date = int(np.argmax(counts != 1))
        raise ValueError(
            f"`weights` has {counts[date] or 'no'} rows for the date {calendar.describe(date)}. "
            "Label the weights with the data's dates, one row each."
        )
    rows = np.empty(len(calendar), dtype=np.intp)
    rows[dates[dates >= 0]] = np.flatnonzero(dates >= 0)
    return rows[calendar.rows]
