"""Bring any accepted input to one form: a time-first DataArray and its calendar.

Nothing here reads more than a sample of an xarray object, so lazy arrays stay lazy.
"""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr

from pymc_cgssm.data import plausibility
from pymc_cgssm.data.attributes import read_packing
from pymc_cgssm.data.band_names import band_dates
from pymc_cgssm.data.bands import (
    BAND,
    Bands,
    along_dimension,
    column_bands,
    is_list,
    listed,
    names_bands,
    stacked,
)
from pymc_cgssm.data.calendar import Calendar
from pymc_cgssm.data.date_numbers import SPREADSHEET, find_format
from pymc_cgssm.data.grid import grid_doubts
from pymc_cgssm.data.limits import check_dates, check_series
from pymc_cgssm.data.ordinal import ordinal_doubt
from pymc_cgssm.data.spacing import far_times
from pymc_cgssm.data.table_checks import check_wide
from pymc_cgssm.data.tables import Data, as_pandas, index_by_time, table_values
from pymc_cgssm.data.time_columns import clock_columns, counts_time, is_time_name, looks_dated

_MAP_DIMS = ("x", "y", "X", "Y", "lon", "lat", "longitude", "latitude")


@dataclass(frozen=True, eq=False)
class Cube:
    """The user's data with time first, rows still in their own order and values not decoded.

    Attributes
    ----------
    array
        (row, ...), with at least one further dimension.
    calendar
        The dates; `calendar.rows` says which belongs to each row.
    time_axis
        Where time was in the input, not counting axes of length 1.
    mask
        True where a masked array hides a value, or None.
    notes
        What was assumed.
    doubts
        What to warn of.
    band
        The dimension whose entries are the bands of one pixel, if there is one.
    fills
        What undeclared fill values would have become, in values that are decoded already.
    """

    array: xr.DataArray
    calendar: Calendar
    time_axis: int = 0
    mask: np.ndarray | None = None
    notes: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()
    band: str | None = None
    fills: tuple[float, ...] = ()


def as_cube(data: Data, time_dim: Hashable = None, bands: Bands = None) -> Cube:
    """Find the time axis and the bands of a DataArray, Dataset, DataFrame, Series or array."""
    cube = _read(as_pandas(data), time_dim, bands)
    notes, doubts = _explain(cube.calendar)
    if cube.band is not None and (count := cube.array.sizes[cube.band]) > 1:
        notes.append(f"The {count} bands along {cube.band!r} share the dates of their changes.")
    return replace(cube, notes=(*cube.notes, *notes), doubts=(*cube.doubts, *doubts))


def _explain(calendar: Calendar) -> tuple[list[str], list[str]]:
    """Notes on how the labels were read, and doubts about it."""
    labels, notes = calendar.labels, []
    if calendar.unmerged is not None:
        notes.append(
            f"Took {len(calendar.unmerged)} times, some only moments apart, as {len(calendar)} "
            "dates. Each has the first of its times."
        )
    doubts = [ordinal_doubt(labels)] if calendar.is_ordinal else []
    if len(far := far_times(calendar.position)):
        near = np.delete(np.arange(len(calendar)), far)
        doubts.append(
            f"The date(s) {', '.join(map(calendar.describe, far))} lie far from all the others, "
            f"which run from {calendar.describe(near[0])} to {calendar.describe(near[-1])}. They "
            "were read as they are. If they are mistyped or stand for an unknown date, correct "
            "them or drop those rows."
        )
    if labels.dtype.kind not in "iuf":
        return notes, doubts
    numbers = labels.to_numpy(dtype=float)
    what = "the time labels" if labels.name is None else f"the times in {labels.name!r}"
    counts_rows = labels.name is None and (np.diff(numbers) == 1).all()
    dates = SPREADSHEET.read(numbers[:1])
    if found := find_format(numbers, labels.name):
        notes.append(f"Read {what} as {found.description}, from {calendar.clock[0]}.")
    elif dates is not None and not counts_rows:
        doubts.append(
            f"Read {what} as plain numbers, with no year or week. If they are a spreadsheet's "
            f"day numbers, from {dates[0]:%Y-%m-%d}, convert them with "
            '`pd.to_datetime(numbers, unit="D", origin="1899-12-30")`.'
        )
    return notes, doubts


def _read(data: Data, time_dim: Hashable, bands: Bands) -> Cube:
    if isinstance(data, xr.Dataset):
        if names_bands(bands) and not _is_within_variable(data, bands):
            return _from_variables(data, time_dim, bands)
        data = only_variable(data, "data")
    if isinstance(data, xr.DataArray):
        return _from_xarray(data, time_dim, bands)
    if isinstance(data, pd.Series):
        return _from_table(data.to_frame(), time_dim, data.name, bands)
    if isinstance(data, pd.DataFrame):
        return _from_table(data, time_dim, None, bands)
    if isinstance(data, np.ndarray | list | tuple):
        return _from_array(data, time_dim, bands)
    raise TypeError(
        f"`data` must be a DataArray, DataFrame, Series or array, not {type(data).__name__}. Open "
        "files with `xr.open_dataarray` or `pd.read_csv` first."
    )


def shape_doubts(data: Data, cube: Cube, time_dim: Hashable) -> Iterator[str]:
    """What to warn of, if the rows may not be the dates of the series."""
    yield from cube.doubts
    guessed_axis = isinstance(data, np.ndarray | list | tuple) and time_dim is None
    if guessed_axis and plausibility.looks_transposed(cube.array.to_numpy()):
        yield (
            f"The array of shape {np.asarray(data).shape} looks transposed: it is smooth along its "
            "last axis and not along the first, which was read as time. Pass `time_dim=-1` if time "
            "is last, or `time_dim=0` if it is first."
        )
    # Scenes of one date are often halves of one image. A table's rows have no such reason.
    times = len(cube.calendar.unmerged or cube.calendar)
    if len(cube.array) >= (3 if cube.array.ndim > 2 else 1.8) * times:
        yield (
            f"The {len(cube.array)} rows have only {times} distinct dates, and were "
            "averaged by date. If they belong to different series, give each its own column with "
            "`pivot`; if the dates are finer than these labels, name them with `time_dim`."
        )
    elif _restarts(cube.calendar):
        yield (
            f"The time labels count the rows from {cube.calendar.describe(0)}, and then start "
            "again, as after `concat`. Rows of the same number were averaged. If they follow one "
            "another, give them dates, or number them anew."
        )


def _restarts(calendar: Calendar) -> bool:
    """Whether the labels are row or band numbers of several parts that were joined."""
    if calendar.labels.dtype.kind not in "iu" or calendar.labels[0] not in (0, 1):
        return False
    rows = calendar.rows
    is_start = rows[1:] == 0
    return bool(rows[1] == 1 and is_start.any() and (is_start | (np.diff(rows) == 1)).all())


def only_variable(dataset: xr.Dataset, argument: str) -> xr.DataArray:
    """The one variable of a Dataset, with the georeferencing that the Dataset holds for it."""
    if len(names := variable_names(dataset)) != 1:
        offer = f" Or fit several as the bands of each pixel, as with `bands={names[:2]}`."
        raise ValueError(
            f"`{argument}` is a Dataset with the variables {names}. Choose one, as in "
            f"`dataset[{(names or ['name'])[0]!r}]`."
            + offer
            * (argument == "data" and len(names) > 1)
        )
    return _variable(dataset, names[0])


def variable_names(dataset: xr.Dataset) -> list[Hashable]:
    """Those of the variables that may hold data."""
    bounds = {coord.attrs.get("bounds") for coord in dataset.coords.values()}
    return [name for name, item in dataset.data_vars.items() if item.ndim and name not in bounds]


def _variable(dataset: xr.Dataset, name: Hashable) -> xr.DataArray:
    scalars = [key for key, item in dataset.data_vars.items() if not item.ndim]
    array = dataset.set_coords(scalars)[name]
    if "crs" in dataset.attrs and "crs" not in array.attrs:
        array = array.assign_attrs(crs=dataset.attrs["crs"])
    return array


def _is_within_variable(dataset: xr.Dataset, bands: Bands) -> bool:
    """Whether `bands` names a dimension or its labels, and not variables."""
    if not is_list(bands) and bands in dataset.dims:
        return True
    names, given = variable_names(dataset), bands if is_list(bands) else [bands]
    return len(names) == 1 and BAND in dataset.dims and names[0] not in given  # type: ignore[operator]


def _from_variables(dataset: xr.Dataset, time_dim: Hashable, bands: Bands) -> Cube:
    """Each variable is decoded here, as each has its own attributes."""
    variables, notes, doubts, fills = {}, list[str](), list[str](), list[float]()
    for name in listed(bands, variable_names(dataset), "the Dataset's variables"):
        array = _variable(dataset, name)
        if array.dtype.kind not in "biuf":
            raise ValueError(f"The band {name!r} holds {array.dtype} values, not real numbers.")
        packing = read_packing(array, f"data[{name!r}]")
        stored = plausibility.fill_candidates(array)
        fills += (
            stored * np.reshape(packing.scale, (-1, 1)) + np.reshape(packing.offset, (-1, 1))
        ).flat
        array = array.copy(deep=False, data=packing.decode(array.variable).data)
        variables[name] = array.squeeze(BAND) if array.sizes.get(BAND) == 1 else array
        notes += packing.notes
        doubts += packing.doubts
    first = next(iter(variables.values()))
    is_time_first = first.dims[0] == find_time(first, time_dim)[0]
    cube = _from_xarray(stacked(variables, int(is_time_first)), time_dim, BAND)
    notes, doubts = list(dict.fromkeys(notes)), [*cube.doubts, *doubts]
    return replace(cube, notes=tuple(notes), doubts=tuple(doubts), fills=tuple(fills))


def find_time(array: xr.DataArray, time_dim: Hashable = None) -> tuple[Hashable, pd.Index | None]:
    """The time dimension of an array, and its labels if it has any."""
    along = {name: coord.dims[0] for name, coord in array.coords.items() if coord.ndim == 1}
    along |= {dim: dim for dim in array.dims}
    for name in (x for x in along if x == time_dim or is_time_name(x) or array.ndim == 1):
        check_dates(array.sizes[along[name]])
    dated = [name for name in along if name in array.coords and looks_dated(array[name].to_index())]
    named = [name for name in along if is_time_name(name)]
    if time_dim in ("band", None) and not dated and not named:
        dates = band_dates(array)
        if dates is not None:
            return "band", dates
    if time_dim is None:
        named = named or [name for name in along if _is_epoch(array[name])]
        found = [name for name in dated if name in named] or dated or named
        found = [name for name in found if array.sizes[along[name]] > 1] or found
        if len({along[name] for name in found}) != 1 and array.ndim != 1:
            raise ValueError(
                f"Cannot tell which of the dimensions {list(array.dims)} is time. Name it with "
                "`time_dim`."
            )
        time_dim = min(found or array.dims, key=lambda name: name not in array.dims)
    elif time_dim not in along:
        raise ValueError(f"time_dim={time_dim!r} is not one of the dimensions {list(array.dims)}.")
    dim = along[time_dim]
    if time_dim not in array.coords:
        time_dim = next((name for name in dated if along[name] == dim), None)
        if time_dim is None:
            return dim, None
    coord = array[time_dim].variable
    if coord.dtype.kind in "iuf" and " since " in str(coord.attrs.get("units", "")):
        coord = xr.decode_cf(xr.Dataset({"labels": coord.to_base_variable()}))["labels"].variable
    labels = coord.to_index()
    return dim, labels if isinstance(labels, pd.MultiIndex) else labels.rename(time_dim)


def _is_epoch(coord: xr.DataArray) -> bool:
    """Whether a coordinate holds dates as numbers. Eastings and northings may only look so."""
    if coord.dtype.kind not in "iuf" or coord.name in _MAP_DIMS:
        return False
    labels = coord.to_index().rename(coord.name)
    return counts_time(labels) and find_format(labels.to_numpy(dtype=float), coord.name) is not None


def _from_xarray(array: xr.DataArray, time_dim: Hashable, bands: Bands) -> Cube:
    dim, labels = find_time(array, time_dim)
    array, band = along_dimension(array, bands, dim)
    labels = pd.RangeIndex(array.sizes[dim]) if labels is None else labels
    calendar = Calendar.from_labels(labels).by_visit()
    encoding, time_axis = array.encoding, _long_axes(array.shape[: array.dims.index(dim)])
    array = array.transpose(dim, ...)
    joined = [d for d in array.dims[1:] if isinstance(array.indexes.get(d), pd.MultiIndex)]
    if joined:
        array = array.reset_index(joined)
    leftover = [d for d in array.dims[1:] if array.sizes[d] == 1 and d not in (*_MAP_DIMS, band)]
    if len(leftover) == array.ndim - 1:
        leftover = leftover[:-1]
    array = array.squeeze(leftover)
    if array.ndim == 1:
        array = array.expand_dims("series", axis=1)
        if "series" not in array.coords and array.name is not None:
            array = array.assign_coords(series=[str(array.name)])
    array.encoding = encoding
    return Cube(array, calendar, time_axis, doubts=tuple(grid_doubts(array)), band=band)


def _long_axes(shape: tuple[int, ...]) -> int:
    return sum(size != 1 for size in shape)


def _from_table(table: pd.DataFrame, time_dim: Hashable, name: Hashable, bands: Bands) -> Cube:
    check_dates(len(table))
    check_series(table.shape[1], in_memory=True)
    table, notes = index_by_time(table, time_dim)
    calendar = Calendar.from_labels(table.index).by_visit()
    check_wide(table, calendar.rows)
    if names_bands(bands):
        array = table_by_band(table, bands, "data").assign_attrs(table.attrs)
        return Cube(array, calendar, notes=tuple(notes), band=BAND)
    array = xr.DataArray(
        table_values(table, "data"),
        dims=("time", "series"),
        coords={"series": column_names(table.columns)},
        name=name,
        attrs=table.attrs,
    )
    return Cube(array, calendar, notes=tuple(notes), doubts=tuple(_clock_doubts(table, calendar)))


def table_by_band(table: pd.DataFrame, bands: Bands, argument: str) -> xr.DataArray:
    """(time, band), or for columns with several levels (time, series, band)."""
    level, chosen = column_bands(table.columns, bands)
    coords = {BAND: column_names(pd.Index(chosen))}
    if table.columns.nlevels == 1:
        return xr.DataArray(table_values(table[chosen], argument), coords, ("time", BAND))
    table = table.loc[:, table.columns.get_level_values(level).isin(chosen)]
    if table.columns.has_duplicates:
        repeated = table.columns[table.columns.duplicated()][0]
        raise ValueError(
            f"`{argument}` has the column {repeated} more than once. Drop or rename it."
        )
    series, names = table.columns.droplevel(level).factorize()
    given = table_values(table, argument)
    values = np.full((len(table), len(names), len(chosen)), np.nan, np.result_type(given, "f4"))
    values[:, series, pd.Index(chosen).get_indexer(table.columns.get_level_values(level))] = given
    return xr.DataArray(values, {"series": column_names(names)} | coords, ("time", "series", BAND))


def _clock_doubts(table: pd.DataFrame, calendar: Calendar) -> Iterator[str]:
    has_time = not calendar.labels.equals(pd.RangeIndex(len(calendar)))
    if clocks := clock_columns(table, calendar.rows, has_time):
        yield (
            f"The column(s) {clocks[:10]} seem to count time or rows, but were read as series. "
            "Drop them, or make one the time: the index of a DataFrame, or its `time_dim`."
        )


def column_names(columns: pd.Index) -> np.ndarray:
    """Column labels as numbers or text; the levels of a MultiIndex are joined by "/"."""
    if columns.dtype.kind in "iuf":
        return np.asarray(columns)
    parts = [name if isinstance(name, tuple) else (name,) for name in columns]
    return np.array(["/".join(map(str, name)) for name in parts], dtype=str)


def _from_array(data: Data, time_dim: Hashable, bands: Bands) -> Cube:
    if isinstance(data, list | tuple) and time_dim in (None, 0):
        check_dates(len(data))
    try:
        values = np.asanyarray(data)
    except ValueError as error:
        raise ValueError(
            "The lists in `data` differ in length. Give one list per date, with NaN for a missing "
            "value, or a DataFrame with one column per series."
        ) from error
    if values.ndim == 0:
        raise ValueError("`data` is a single value. It needs one row per date.")
    time_axis = 0
    if time_dim is not None:
        if not isinstance(time_dim, int) or not -values.ndim <= time_dim < values.ndim:
            raise ValueError(
                f"time_dim={time_dim!r} is not an axis of an array of shape {values.shape}. Give "
                "the number of the time axis, or put time first."
            )
        time_axis = _long_axes(values.shape[:time_dim])
        values = np.moveaxis(values, time_dim, 0)
    band = _band_axis(bands, time_dim or 0, values.ndim)
    calendar = Calendar.from_length(len(values))
    kept = [axis for axis in range(1, values.ndim) if values.shape[axis] != 1 or axis == band]
    values = values.squeeze(tuple(set(range(1, values.ndim)) - set(kept)))
    values = values[:, None] if values.ndim == 1 else values
    mask = np.ma.getmaskarray(values) if np.ma.is_masked(values) else None
    count = values.ndim - 1 - (band is not None)
    dims = {1: ["series"], 2: ["y", "x"]}.get(count, [f"dim_{i + 1}" for i in range(count)])
    if band is not None:
        dims.insert(kept.index(band), BAND)
    array = xr.DataArray(np.asarray(values), dims=("time", *dims))
    # A file that was read as an array has its time in the first column.
    doubts = _clock_doubts(pd.DataFrame(values[:, :2]), calendar) if values.ndim == 2 else ()
    return Cube(array, calendar, time_axis, mask, doubts=tuple(doubts), band=BAND if band else None)


def _band_axis(bands: Bands, time_axis: int, ndim: int) -> int | None:
    """Where the bands of an unlabelled array are, once time is first."""
    if not names_bands(bands):
        return None
    if not isinstance(bands, int | np.integer) or not -ndim <= bands < ndim:
        raise ValueError(
            f"bands={bands!r} is not an axis of an array with {ndim} dimension(s). An array has no "
            "labels, so give the number of the axis that holds the bands."
        )
    band, time_axis = int(bands) % ndim, time_axis % ndim
    if band == time_axis:
        raise ValueError(f"bands={bands} is the time axis. Give another, or set `time_dim`.")
    return band + (band < time_axis)
