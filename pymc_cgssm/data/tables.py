"""Turn a table into numbers indexed by time."""

from collections.abc import Hashable
from typing import TypeAlias

import narwhals as nw
import numpy as np
import pandas as pd
import xarray as xr
from narwhals.typing import IntoFrame
from numpy.typing import ArrayLike

from pymc_cgssm.data import table_checks
from pymc_cgssm.data.calendar import Calendar
from pymc_cgssm.data.limits import check_dates
from pymc_cgssm.data.time_columns import (
    counts_time,
    is_time_name,
    join_date,
    join_time_of_day,
    looks_dated,
    time_column,
)

_UNNAMED = "Unnamed: 0"
Data: TypeAlias = xr.DataArray | xr.Dataset | pd.DataFrame | pd.Series | IntoFrame | ArrayLike


def as_pandas(data: Data) -> Data:
    """A table or column of Polars, Arrow or the like in pandas. Anything else stays as it is."""
    if isinstance(data, pd.DataFrame | pd.Series):
        return data
    table = nw.from_native(data, pass_through=True, allow_series=True)
    if isinstance(table, nw.LazyFrame):
        table = table.collect()
    if isinstance(table, nw.DataFrame | nw.Series):
        check_dates(len(table))
    if isinstance(table, nw.DataFrame):
        return pd.DataFrame({column.name: _column(column) for column in table.iter_columns()})
    return _column(table) if isinstance(table, nw.Series) else data


def as_dated(given: Data, calendar: Calendar) -> Data:
    """`as_pandas` for weights or regressors. Without a time column, they go by position."""
    table = as_pandas(given)
    if table is given or not isinstance(table, pd.DataFrame | pd.Series):
        return given
    if isinstance(table, pd.DataFrame) and (
        calendar.labels.name in table.columns or index_by_time(table)[1]
    ):
        return table
    return table.set_axis(calendar.row_labels) if len(table) == len(calendar.rows) else table


def _column(column: nw.Series) -> pd.Series:
    """By way of NumPy, because `to_pandas` needs PyArrow."""
    values = pd.Series(column.to_numpy(), name=column.name or None)
    zone = getattr(column.dtype, "time_zone", None)
    return values.dt.tz_localize("UTC").dt.tz_convert(zone) if zone else values


def index_by_time(table: pd.DataFrame, time_dim: Hashable = None) -> tuple[pd.DataFrame, list[str]]:
    """Move the table's time, if it is in its columns, to the index. Also returns notes."""
    table_checks.check_separator(table)
    table_checks.check_header(table)
    notes, is_empty = [], table.isna().to_numpy().all(axis=1)
    filled = _without_rows(table, is_empty)
    if time_dim != _UNNAMED and _has_row_numbers(filled):
        table, filled = (x.drop(columns=_UNNAMED) for x in (table, filled))
        notes.append(f"Left out the row numbers in the column {_UNNAMED!r}.")
    timed, used = _set_time(filled, time_dim)
    if not used:  # an empty row is then a missing date, unless it lacks a label too
        timed = _without_rows(
            table, is_empty & table.index.to_frame().isna().to_numpy().all(axis=1)
        )
    timed, finer = join_time_of_day(timed)
    if len(timed) < len(table):
        notes.append(f"Left out {len(table) - len(timed)} empty row(s).")
        if timed.index.dtype.kind == "f" and (timed.index % 1 == 0).all():
            timed = timed.set_axis(timed.index.astype(np.int64))  # the empty rows made them floats
    if (used := used + finer) and used != [time_dim]:
        columns = f"columns {used}" if used[1:] else f"column {used[0]!r}"
        notes.append(f"Took the {columns} as time.")
    return timed, notes


def _without_rows(table: pd.DataFrame, is_dropped: np.ndarray) -> pd.DataFrame:
    return table[~is_dropped] if is_dropped.any() and not is_dropped.all() else table


def _set_time(table: pd.DataFrame, time_dim: Hashable) -> tuple[pd.DataFrame, list[Hashable]]:
    """The table indexed by time, and the columns that went into the index."""
    index, is_column = table.index, time_dim is not None and time_dim in table.columns
    if time_dim is not None and not is_column and time_dim != index.name:
        raise ValueError(
            f"time_dim={time_dim!r} is neither the index nor one of the columns "
            f"{table.columns[:10].tolist()}."
        )
    if not is_column and looks_dated(index):
        return table, []
    has_names = all(name is not None and name not in table.columns for name in index.names)
    flat = table.reset_index() if has_names else table
    if time_dim is None:
        is_whole = any(looks_dated(x) for _, x in flat.select_dtypes(exclude="number").items())
    else:
        is_whole = (table[time_dim] if is_column else index).is_unique
    joined, used = (flat, []) if is_whole else join_date(flat)
    if used and time_dim in (None, *used):
        return joined, used
    if time_dim is None and not (is_time_name(index.name) or counts_time(index.dropna())):
        if looks_dated(table.columns):
            raise ValueError(
                "The table looks transposed: its columns are dates. Pass `data.T`, with a row per "
                "date."
            )
        time_dim = time_column(table)
        is_column = time_dim is not None
    if not is_column:
        return table, []
    # An index of ids stays in sight if the dates repeat, so that a long table is known as one.
    has_ids = index.has_duplicates and table[time_dim].duplicated().any() and has_names
    return (flat if has_ids else table).set_index(time_dim), [time_dim]


def _has_row_numbers(table: pd.DataFrame) -> bool:
    """Whether the first column is the counter that pandas and R write to a CSV file."""
    if table.shape[1] < 2 or table.columns[0] != _UNNAMED or table.dtypes.iloc[0].kind not in "if":
        return False
    return any(np.array_equal(table.iloc[:, 0], np.arange(len(table)) + first) for first in (0, 1))


def table_values(table: pd.DataFrame, argument: str) -> np.ndarray:
    """The table as a numeric array with NaN for missing values; text is an error."""
    dtypes = set(table.dtypes)
    if all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in dtypes):
        if len(dtypes) > 1:
            return table.to_numpy(dtype=np.result_type(*dtypes))
        return table.to_numpy()
    small = all(str(dtype).lower() == "float32" for dtype in dtypes)
    values = np.empty(table.shape, dtype=np.float32 if small else float, order="F")
    for index, (name, column) in enumerate(table.items()):
        values[:, index] = _column_values(column, f"Column {name!r} of `{argument}`")
    return values


def _column_values(column: pd.Series, place: str) -> np.ndarray:
    if column.dtype.kind in "biuf":
        return column.to_numpy(dtype=float, na_value=np.nan)
    if column.dtype.kind in "mMc" or isinstance(column.dtype, pd.PeriodDtype):
        raise ValueError(f"{place} holds {column.dtype} values, not real numbers. Drop it.")
    column = column.astype(object)
    column = column.where(column.notna() & (column.astype(str).str.strip() != ""))
    is_text = (pd.to_numeric(column, errors="coerce").isna() & column.notna()).to_numpy()
    if is_text.any():
        table_checks.refuse_text(column, is_text, place)
    return column.to_numpy().astype(float)
