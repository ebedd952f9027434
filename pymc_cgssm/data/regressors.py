"""Line regressors up with the data's dates."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
import xarray as xr

from pymc_cgssm.data.attributes import read_packing
from pymc_cgssm.data.calendar import Calendar
from pymc_cgssm.data.cube import column_names, find_time
from pymc_cgssm.data.labels import as_index
from pymc_cgssm.data.limits import MOST_LAGS, check_dates
from pymc_cgssm.data.plausibility import warn_of
from pymc_cgssm.data.tables import Data, as_dated, index_by_time, table_values


def align_regressors(
    regressors: Data, calendar: Calendar, lags: int | Iterable[int] = 0
) -> pd.DataFrame:
    """Line regressors up with a calendar's dates.

    Parameters
    ----------
    regressors : DataFrame, Series, DataArray, Dataset or array_like
        Matched by date; other dates are ignored. A bare array has one row for each row of the
        data, in the order that those came in.
    calendar : Calendar
        The data's dates.
    lags : int or list of int, default 0
        A number L for lags 0 to L, or a list of lags. Lag l of "rain" is named "rain_lag<l>" and
        lies l of the regressors' own rows earlier, so they must start before the data.

    Returns
    -------
    DataFrame
        Of floats, with one row per date of the calendar.
    """
    lags = _lag_list(lags)
    table = _as_table(as_dated(regressors, calendar), calendar)
    names = [str(name) for name in column_names(table.columns)]
    if not names or len(set(names)) < len(names):
        raise ValueError(f"`regressors` needs one or more distinct names, but has {names}.")
    values = table_values(table, "regressors").astype(float)
    values, labels = _by_visit(values, table.index, calendar)
    own = Calendar.from_labels(labels)
    values = _one_row_per_date(values, own)
    rows = _date_rows(own, calendar)
    if max(lags) and (np.diff(rows) < 0).any():
        raise ValueError("Lags need the labels of `regressors` in the same order as the data's.")
    if rows[0] < max(lags):
        raise ValueError(
            f"Lag {max(lags)} needs {max(lags)} rows of `regressors` before "
            f"{calendar.describe(0)}, but there are {rows[0]}. Give dated regressors that start "
            f"earlier, or drop the first {max(lags) - rows[0]} dates of the data."
        )
    columns = {}
    for name, column in zip(names, values.T, strict=True):
        for lag in lags:
            if (gaps := (rows - lag)[~np.isfinite(column[rows - lag])]).size:
                raise ValueError(
                    f"The regressor {name!r} is missing or infinite at {own.describe(gaps[0])} "
                    f"({gaps.size} dates in all). Fill its gaps, for example with `.interpolate()`."
                )
            columns[f"{name}_lag{lag}" if lag else name] = column[rows - lag]
    return pd.DataFrame(columns, index=calendar.labels)


def _lag_list(lags: int | Iterable[int]) -> list[int]:
    listed = list(lags) if isinstance(lags, Iterable) else [lags]
    if not listed or not all(isinstance(lag, int | np.integer) and lag >= 0 for lag in listed):
        raise ValueError(f"lags must be a whole number from 0 up, or a list of them, not {lags!r}.")
    if max(listed) > MOST_LAGS:
        raise ValueError(f"The lag {max(listed):,} is too long: the limit is {MOST_LAGS:,} rows.")
    return sorted(set(listed)) if isinstance(lags, Iterable) else list(range(lags + 1))


def _decoded(regressor: xr.DataArray, argument: str) -> xr.DataArray:
    """A regressor with its attributes applied."""
    if regressor.dtype.kind not in "iuf":
        return regressor
    packing = read_packing(regressor, argument)
    warn_of(packing.doubts, stacklevel=4)
    return regressor.copy(data=packing.decode(regressor.variable).data)


def _as_table(regressors: Data, calendar: Calendar) -> pd.DataFrame:
    if isinstance(regressors, xr.Dataset):
        parts = {key: _decoded(x, f"regressors[{key!r}]") for key, x in regressors.items()}
        regressors = regressors.assign(parts).to_dataarray("regressor")
    elif isinstance(regressors, xr.DataArray):
        regressors = _decoded(regressors, "regressors")
    elif isinstance(regressors, pd.Series | pd.DataFrame):
        check_dates(len(regressors))
    if isinstance(regressors, pd.Series):
        return regressors.to_frame("x0" if regressors.name is None else regressors.name)
    if isinstance(regressors, pd.DataFrame):
        name = calendar.labels.name
        if name is not None and name in regressors.columns:
            return index_by_time(regressors, name)[0]
        # Beside a dated index, or undated data, a column such as "month" is a regressor.
        undated = calendar.labels.equals(pd.RangeIndex(len(calendar)))
        return regressors if undated else index_by_time(regressors)[0]
    labels = names = None
    if isinstance(regressors, xr.DataArray):
        name = calendar.labels.name
        dim, labels = find_time(regressors, name if name in regressors.dims else None)
        regressors = regressors.transpose(dim, ...)
        if regressors.ndim == 1 and regressors.name is not None:
            names = [regressors.name]
        elif regressors.ndim == 2:
            names = regressors.indexes.get(regressors.dims[1])
    if isinstance(regressors, np.ma.MaskedArray):
        regressors = np.ma.filled(regressors.astype(float), np.nan)
    values = np.asarray(regressors)
    values = values[:, None] if values.ndim == 1 else values
    if values.ndim != 2:
        raise ValueError(
            f"`regressors` has shape {values.shape}, but must be (date, regressor). Average maps "
            "over space first."
        )
    if labels is None:
        if len(values) != len(calendar.rows):
            raise ValueError(
                f"`regressors` has {len(values)} rows, but the data have {len(calendar.rows)}. "
                "Give one row per date, time first, or label the rows with dates."
            )
        labels = calendar.row_labels
    if names is None:
        names = [f"x{column}" for column in range(values.shape[1])]
    return pd.DataFrame(values, index=as_index(labels), columns=names)


def _by_visit(
    values: np.ndarray, labels: pd.Index, calendar: Calendar
) -> tuple[np.ndarray, pd.Index]:
    """Average the rows whose times the data's calendar merged."""
    if calendar.unmerged is None:
        return values, labels
    visit_of = np.empty(len(calendar.unmerged), dtype=np.intp)
    visit_of[calendar.unmerged.rows] = calendar.rows
    times = calendar.unmerged.match(labels)
    is_scene = times >= 0
    values[is_scene] = (
        pd.DataFrame(values[is_scene]).groupby(visit_of[times[is_scene]]).transform("mean")
    )
    kept = ~is_scene | (calendar.match(labels) >= 0)
    return values[kept], labels[kept]


def _one_row_per_date(values: np.ndarray, own: Calendar) -> np.ndarray:
    """Sort by date; repeated dates must agree."""
    merged = np.empty((len(own), values.shape[1]))
    merged[own.rows] = values
    agrees = np.isclose(merged[own.rows], values, rtol=1e-12, atol=0, equal_nan=True).all(axis=1)
    if not agrees.all():
        date = own.describe(own.rows[agrees.argmin()])
        raise ValueError(
            f"`regressors` has different rows for the date {date}. Give one row per date, for "
            "example with `.groupby(level=0).mean()`."
        )
    return merged


def _date_rows(own: Calendar, calendar: Calendar) -> np.ndarray:
    """For each date of the data, the row of the sorted regressors."""
    dates = calendar.match(own.labels)
    counts = np.bincount(dates[dates >= 0], minlength=len(calendar))
    if (counts != 1).any():
        date = int(np.argmax(counts != 1))
        raise ValueError(
            f"`regressors` has {counts[date] or 'no'} rows for the date {calendar.describe(date)} "
            f"({(counts != 1).sum()} of {len(calendar)} dates do not match). Its labels run "
            f"{own.describe()}. Label it with the data's dates, resampling if need be."
        )
    return np.flatnonzero(dates >= 0)[np.argsort(dates[dates >= 0])]


def split_lag(label: str) -> tuple[str, int]:
    """The regressor and the lag behind a column of `align_regressors`."""
    source, _, lag = label.rpartition("_lag")
    return (source, int(lag)) if source and lag.isdecimal() else (label, 0)
