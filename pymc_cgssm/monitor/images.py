"""New data in any form that `fit` reads, lined up with the pixels and bands of a monitor."""

import numbers
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pymc_cgssm._backend.jit import Floats
from pymc_cgssm.data import cleaning
from pymc_cgssm.data.attributes import read_packing
from pymc_cgssm.data.calendar import Calendar
from pymc_cgssm.data.cube import Cube, as_cube, column_names, variable_names
from pymc_cgssm.data.families import as_rates
from pymc_cgssm.data.labels import Label, Labels, as_index
from pymc_cgssm.data.layout import Layout
from pymc_cgssm.data.plausibility import warn_of
from pymc_cgssm.data.tables import Data, as_pandas
from pymc_cgssm.data.time_columns import is_time_name, looks_dated
from pymc_cgssm.data.weights import align_weights
from pymc_cgssm.monitor.grid import check_bands, line_up
from pymc_cgssm.monitor.setup import Setup

TIME, BAND = "cgssm_time", "cgssm_band"


class Images(NamedTuple):
    """Decoded values and weights (row, *pixels, band), which stay lazy if they are."""

    dates: Calendar
    """With positions that go on from the fit's."""
    values: xr.Variable
    weights: xr.Variable | None


def read_images(
    data: Data,
    weights: Data | None,
    time: Label | Labels | None,
    time_dim: Hashable,
    setup: Setup,
    latest: float,
) -> Images:
    """`latest` is the position of the last date so far, after which undated rows follow."""
    layout, is_number = setup.layout, isinstance(weights, numbers.Real)
    data, is_one = _with_time(as_pandas(data), layout, time_dim)
    if time is not None or _is_undated(data, setup):
        labels = _following(setup, latest, _rows(data)) if time is None else _listed(time)
        data, time_dim = _on_dates(data, labels), None
    if is_one and weights is not None and not is_number:
        weights = _with_time(as_pandas(weights), layout, time_dim)[0]
        weights = _on_dates(weights, _labels_of(data, time_dim))
    cube = _as_cube(data, time_dim, layout)
    warn_of((packing := read_packing(cube.array)).doubts)
    values = packing.decode(cube.array.variable)
    dates = setup.calendar.at(cube.calendar.labels)
    dates = replace(dates, rows=dates.rows[cube.calendar.rows])
    order = line_up(Layout.from_cube(cube.array, cube.band), layout)
    images = Images(dates, _arranged(values, *order, setup), None)
    if weights is None:
        return images
    given = (
        xr.full_like(values, weights, float)
        if is_number
        else align_weights(weights, cube, time_dim)
    )
    return images._replace(weights=_arranged(given, *order, setup))


def cleaned(
    values: np.ndarray, weights: np.ndarray | None, family: str | None
) -> tuple[Floats, Floats]:
    """The values (pixel, band) of one date and their weights, from its rows (row, pixel, band).

    Without weights they are -1, which stands for a pixel's usual one. The weights of counts
    are their exposure.
    """
    rows, shape = np.zeros(len(values), int), values.shape[1:]
    values = np.asarray(values, float).reshape(len(rows), -1)
    weights = None if weights is None else weights.reshape(values.shape)
    if family is not None:
        values, weights = as_rates(values, weights, family)
    if weights is not None:
        values, weights = cleaning.apply_weights(values, weights)
    cleaning.check_finite(values)
    values, weights = cleaning.sort_and_merge(values, weights, rows)
    weights = np.full(shape, -1.0) if weights is None else weights
    return np.array(values.reshape(shape), order="C"), np.array(weights.reshape(shape), order="C")


def _listed(time: Label | Labels) -> pd.Index:
    if isinstance(time, xr.DataArray | np.ndarray) and not time.ndim:
        time = np.asarray(time)[()]
    return as_index([time] if isinstance(time, str) or not np.iterable(time) else time)


def _with_time(data: Any, layout: Layout, time_dim: Hashable) -> tuple[Any, bool]:
    """A table or an xarray object with an axis of time, and whether that had to be added."""
    if isinstance(data, Mapping) and not isinstance(data, xr.Dataset):
        data = pd.Series(data)
    if isinstance(data, pd.Series):
        if layout.size == 1:
            return data, False
        return data.to_frame(0 if data.name is None else data.name).T.infer_objects(), True
    if isinstance(data, pd.DataFrame):
        return data, False
    if not isinstance(data, xr.DataArray | xr.Dataset):
        return _labelled(data, layout)
    scalars = [key for key, x in data.coords.items() if not x.ndim]
    dated = [key for key in scalars if key == time_dim or is_time_name(key)]
    dated = dated or [key for key in scalars if looks_dated(pd.Index(data[key].values[None]))]
    others = [dim for dim in data.dims if dim not in layout.dims]
    is_named = any(dim == time_dim or is_time_name(dim) for dim in others)
    if is_named or (not dated and any(data.sizes[dim] > 1 for dim in others)):
        return data, False
    return data.expand_dims(dated[0] if dated else "time"), True


def _labelled(data: Any, layout: Layout) -> tuple[xr.DataArray, bool]:
    """An array has the fit's axes in its order, after time if it has several dates."""
    if not hasattr(data, "__dask_graph__"):
        data = np.ma.filled(np.ma.asarray(data, float), np.nan)
    is_one = data.shape == layout.shape or data.size == layout.size == 1
    if not is_one and data.shape[1:] != layout.shape and (data.ndim, layout.size) != (1, 1):
        raise ValueError(
            f"The array has the shape {data.shape}, but the monitor's series have {layout.shape}. "
            "Give one date of that shape, or several with time first."
        )
    array = xr.DataArray(data.reshape(-1, *layout.shape), dims=("time", *layout.dims))
    return array, is_one


def _time_of(data: Any, time_dim: Hashable = None) -> Hashable:
    named = [dim for dim in data.dims if dim == time_dim or is_time_name(dim)]
    return (named or list(data.dims))[0]


def _labels_of(data: Any, time_dim: Hashable) -> pd.Index | None:
    return data.index if hasattr(data, "index") else data.indexes.get(_time_of(data, time_dim))


def _rows(data: Any) -> int:
    return len(data) if hasattr(data, "index") else data.sizes[_time_of(data)]


def _on_dates(data: Any, labels: pd.Index | None) -> Any:
    if labels is None:
        return data
    if len(labels) != _rows(data):
        raise ValueError(f"`time` has {len(labels)} dates, but the data have {_rows(data)}.")
    if hasattr(data, "index"):
        return data.set_axis(labels)
    return data.assign_coords({_time_of(data): labels.rename(None)})


def _is_undated(data: Any, setup: Setup) -> bool:
    """A table whose rows count from 0 has no dates, unless a column holds them."""
    if not hasattr(data, "index"):
        along = [x for x in data.coords.values() if x.dims == (_time_of(data),)]
        return not along and "long_name" not in data.attrs
    is_counted = data.index.equals(pd.RangeIndex(len(data)))
    return is_counted and (data.ndim == 1 or data.shape[1] <= setup.layout.size)


def _following(setup: Setup, latest: float, count: int) -> pd.Index:
    calendar = setup.calendar
    if not calendar.labels.equals(pd.RangeIndex(len(calendar))):
        raise ValueError(
            f"The new data have no dates, and the fit's run {calendar.describe()}. Label them, or "
            "say when they were taken with `time`."
        )
    return pd.RangeIndex(round(latest) + 1, round(latest) + 1 + count)


def _as_cube(data: Any, time_dim: Hashable, layout: Layout) -> Cube:
    wanted, bands = layout.band_labels, layout.band or False
    if isinstance(data, pd.DataFrame) and layout.band:
        levels = data.columns.nlevels
        known = [x for level in range(levels) for x in data.columns.unique(level)]
        by_name = dict(zip(column_names(pd.Index(known)).tolist(), known, strict=True))
        check_bands(wanted, list(by_name))
        return as_cube(data, time_dim, [by_name[band] for band in wanted])
    if isinstance(data, xr.Dataset) and layout.band and layout.band not in data.dims:
        check_bands(wanted, variable_names(data))
        return as_cube(data, time_dim, wanted)
    if isinstance(data, xr.Dataset) and layout.name in data:
        data = data[[layout.name, *(key for key, x in data.items() if not x.ndim)]]
    if layout.band and layout.band not in getattr(data, "dims", ()):
        check_bands(wanted, [])
    return as_cube(data, time_dim, bands)


def _arranged(
    x: xr.Variable, place: dict[str, np.ndarray], names: dict[str, str], setup: Setup
) -> xr.Variable:
    layout = setup.layout
    x = xr.Variable((TIME, *(names.get(str(dim), dim) for dim in x.dims[1:])), x.data).isel(place)
    if layout.band is not None:
        x = xr.Variable([BAND if dim == layout.band else dim for dim in x.dims], x.data)
    return x.set_dims((TIME, *setup.pixels.dims, BAND))
