"""Turn a pandas table into numbers indexed by time."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_cgssm.data.labels import as_index, holds_dates, read_clock

TIME_NAMES = (
    *("time", "t", "date", "dates", "datetime", "timestamp", "valid_time", "ds"),
    *("year", "years", "decimal_year", "quarter", "month", "week", "day", "period"),
)
_UNNAMED = "Unnamed: 0"
_DATE_TYPES = ("datetime64", "datetime", "date", "period", "timedelta64")


def is_time_name(name: Any) -> bool:
    """Whether a dimension or column has one of the usual names for time."""
    return str(name).strip().lower() in TIME_NAMES


def looks_dated(labels: Any) -> bool:
    """Whether labels are dates, or text that reads as dates."""
    if isinstance(labels, pd.MultiIndex) or labels.dtype.kind in "biuf" or not len(labels):
        return False
    try:
        return holds_dates(read_clock(as_index(pd.Index(labels).dropna()[:3])))
    except (ValueError, IndexError) as error:
        return "day-first" in str(error)


def index_by_time(table: pd.DataFrame, time_dim: Any = None) -> tuple[pd.DataFrame, list[str]]:
    """Move the table's date column, if it has one, to the index. Also returns notes."""
    _check_separator(table)
    if time_dim != _UNNAMED and _has_row_numbers(table):
        table, notes = index_by_time(table.drop(columns=_UNNAMED), time_dim)
        return table, [f"Left out the row numbers in the column {_UNNAMED!r}.", *notes]
    if time_dim is not None:
        if time_dim in table.columns:
            return table.set_index(time_dim), []
        if time_dim != table.index.name:
            raise ValueError(
                f"time_dim={time_dim!r} is neither the index nor one of the columns "
                f"{table.columns[:10].tolist()}."
            )
        return table, []
    if is_time_name(table.index.name) or looks_dated(table.index):
        return table, []
    if looks_dated(table.columns):
        raise ValueError(
            "The table looks transposed: its columns are dates. Pass `data.T`, with a row per date."
        )
    column = _time_column(table)
    if column is None:
        return table, []
    return table.set_index(column), [f"Took the column {column!r} as time."]


def _check_separator(table: pd.DataFrame) -> None:
    if table.shape[1] != 1 or not len(table):
        return
    header, first_row = str(table.columns[0]), f"{table.index[0]} {table.iloc[0, 0]}"
    for mark in (mark for mark in ";\t" if mark in header and mark in first_row):
        raise ValueError(
            f"The table has the single column {header!r}. Read the file with `sep={mark!r}`, and "
            '`decimal=","` if its numbers have decimal commas.'
        )


def _has_row_numbers(table: pd.DataFrame) -> bool:
    """Whether the first column is the counter that pandas and R write to a CSV file."""
    if table.shape[1] < 2 or table.columns[0] != _UNNAMED or table.dtypes.iloc[0].kind != "i":
        return False
    return any(np.array_equal(table.iloc[:, 0], np.arange(len(table)) + first) for first in (0, 1))


def _time_column(table: pd.DataFrame) -> Any:
    numeric = np.array([dtype.kind in "biuf" for dtype in table.dtypes], dtype=bool)
    others = table.loc[:, ~numeric]
    found = [
        name
        for name, column in others.items()
        if pd.api.types.infer_dtype(column) in _DATE_TYPES or looks_dated(column)
    ]
    if not found and table.shape[1] > 1:
        # A column "T" is a temperature far more often than a time.
        found = [name for name in table.columns if is_time_name(name) and name != "T"]
    if len(found) > 1:
        raise ValueError(
            f"The columns {found} could each be time. Name one with `time_dim`, or combine them "
            "into one index of dates, and drop the others."
        )
    return found[0] if found else None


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
    missing = column.isna().to_numpy()
    text = pd.to_numeric(column.where(~missing), errors="coerce").isna().to_numpy() & ~missing
    if text.all() and column.index.has_duplicates and 1 < column.nunique() <= len(column) / 2:
        raise ValueError(
            f"{place} seems to name the series, such as {column.iloc[0]!r}, and the dates repeat. "
            "Give each series its own column, as with "
            f"`table.pivot(index={column.index.name!r}, columns={column.name!r}, values=...)`, or "
            "drop that column if it does not."
        )
    if text.any():
        row = int(text.argmax())
        raise ValueError(
            f"{place} holds the text {column.iloc[row]!r} at "
            f"{str(column.index[row]).removesuffix(' 00:00:00')} ({text.sum()} such values). Read "
            'the file with `decimal=","` for decimal commas, `thousands=","` for grouped digits or '
            "`na_values=[...]` for marks of missing values, or drop the column if it is not a "
            "series."
        )
    return column.where(~missing).to_numpy().astype(float)
