"""Find the time of a table's rows: in its index, in one column, or spread over several."""

import calendar
from collections.abc import Hashable, Iterator

import numpy as np
import pandas as pd

from pymc_cgssm.data.date_numbers import FORMATS, Digits, find_format, words
from pymc_cgssm.data.labels import as_index, holds_dates, read_clock
from pymc_cgssm.data.ordinal import is_ordinal

TIME_NAMES = (
    *("time", "t", "date", "dates", "datetime", "timestamp", "valid_time", "ds"),
    *("year", "years", "decimal_year", "quarter", "month", "week", "day", "period"),
)
_TIME_WORDS = {*TIME_NAMES, "epoch", "unix", "ts", "yr", "doy", "mjd", "datum", "fecha"} - {"t"}
FIRST_COLUMNS = 100
"""Clocks and ids are sought among so many columns."""
_DATE_TYPES = ("datetime64", "datetime", "date", "period", "timedelta64")
_FIELDS = {
    "year": ("year", "yr", "yyyy"),
    "month": ("month", "mon", "mo", "mm"),
    "day": ("day", "dy", "dd"),
    "doy": ("doy", "dayofyear", "yday", "jday", "julianday"),
    "quarter": ("quarter", "qtr"),
    "week": ("week", "wk"),
    "hour": ("hour", "hr", "hh", "time"),
    "minute": ("minute", "min", "mn"),
    "second": ("second", "sec", "ss"),
}
_PLAIN_FIELDS = ("year", "month", "day", "doy", "quarter", "week", "hour", "date")
_MONTHS = {name.lower(): number for number, name in enumerate(calendar.month_abbr) if number}
_TIME_OF_DAY = r"(?i)^\s*(\d{1,2}):(\d\d)(?::(\d\d(?:\.\d+)?))?\s*([ap]m)?\s*$"


def is_time_name(name: Hashable) -> bool:
    """Whether a dimension or column has one of the usual names for time."""
    parts = name if isinstance(name, tuple) else (name,)
    return "".join(map(str, parts)).strip().lower() in TIME_NAMES


def looks_dated(labels: pd.Index | pd.Series) -> bool:
    """Whether labels are dates, or text that reads as dates."""
    if isinstance(labels, pd.MultiIndex) or labels.dtype.kind in "biuf":
        return False
    first = pd.Index(labels).dropna()[:3]
    if not len(first) or is_ordinal(pd.Index(labels)[:100].dropna()):
        return False
    try:
        if pd.to_numeric(first.astype(str), errors="coerce").notna().all():
            # Any large number passes for an epoch, so only a date's own digits count here.
            return isinstance(find_format(first.to_numpy(dtype=float), None), Digits)
        return holds_dates(read_clock(as_index(first)))
    except (ValueError, IndexError) as error:
        return "day-first" in str(error)


def counts_time(labels: pd.Index | pd.Series) -> bool:
    """Whether numbers are plainly times, by their name, their order and what they spell."""
    if labels.dtype.kind not in "iuf" or labels.hasnans or len(labels) < 3:
        return False
    index, is_named = pd.Index(labels), bool(_TIME_WORDS & set(words(labels.name)))
    in_order = index.is_monotonic_increasing or index.is_monotonic_decreasing
    if not (is_named or in_order) or index.nunique() < 3:
        return False
    numbers = index.to_numpy(dtype=float)
    if (found := find_format(numbers, labels.name)) is None:
        return is_named and in_order
    dates = found.read(numbers)
    return is_named or (dates is not None and bool((dates == dates.floor("min")).all()))


def time_column(table: pd.DataFrame) -> Hashable | None:
    """The one column that holds the time, if there is one."""
    others = table.loc[:, [dtype.kind not in "biuf" for dtype in table.dtypes]]
    found = [
        name
        for name, column in others.items()
        if pd.api.types.infer_dtype(column) in _DATE_TYPES or looks_dated(column)
    ]
    if not found and table.shape[1] > 1:
        # A column "T" is a temperature far more often than a time.
        found = [name for name in table.columns if is_time_name(name) and name != "T"]
        found = found or [name for name, column in _maybe_clocks(table) if counts_time(column)]
    if len(found) > 1:  # a time of day is joined to the date later
        dates = [x for x in found if _field(x) != "hour" and _time_of_day(table[x]) is None]
        found = dates or found
    if len(found) > 1:
        raise ValueError(
            f"The columns {found} could each be time. Name one with `time_dim`, or combine them "
            "into one index of dates, and drop the others."
        )
    return found[0] if found else None


def _maybe_clocks(table: pd.DataFrame) -> Iterator[tuple[Hashable, pd.Series]]:
    """The numeric columns that are in order, or have a word for time in their name."""
    numeric = table.iloc[:, :FIRST_COLUMNS].select_dtypes(
        "number", exclude=["timedelta", "complex"]
    )
    steps = np.diff(numeric.to_numpy(dtype=float, na_value=np.nan), axis=0)
    is_named = [_field(x) is not None or bool(_TIME_WORDS & set(words(x))) for x in numeric.columns]
    chosen = (steps >= 0).all(axis=0) | (steps <= 0).all(axis=0) | np.array(is_named, dtype=bool)
    return numeric.loc[:, chosen].items()


def _field(name: Hashable) -> str | None:
    """The field of a date that a column is named after."""
    word = "".join(words(name)) if not any(map(str.isdigit, str(name))) else ""
    return next((field for field, names in _FIELDS.items() if word in names), None)


def _fields(table: pd.DataFrame) -> dict[str, Hashable]:
    return {field: name for name in table.columns[::-1] if (field := _field(name))}


def join_date(table: pd.DataFrame) -> tuple[pd.DataFrame, list[Hashable]]:
    """Index a table by its year and its month, day, week or quarter. Also returns those columns."""
    names = _fields(table)
    choices = (["month", "day"], ["doy"], ["week"], ["day"], ["month"], ["quarter"])
    fields = next((["year", *x] for x in choices if {"year", *x} <= set(names)), [])
    used = [names[field] for field in fields]
    if not used or table[used[0]].is_unique or len(table[used].drop_duplicates()) < 2:
        return table, []
    if any(looks_dated(table[name]) for name in used):
        return table, []
    year, *rest = (_whole_numbers(table[name]) for name in used)
    pattern = {"month": "%Y %m", "week": "%G %V %u", "quarter": "%Y %m"}.get(fields[1], "%Y %j")
    if fields[1] == "quarter":
        rest = [3 * rest[0] - 2]
    text = year.astype(str).str.cat([part.astype(str).to_numpy() for part in rest], sep=" ")
    text += " 1" * (fields[1] == "week")
    dates = pd.to_datetime(text, format=pattern + " %d" * (len(rest) - 1), errors="coerce")
    if dates.hasnans:
        row = int(dates.isna().argmax())
        raise ValueError(
            f"The columns {used} hold {table[used].iloc[row].tolist()} in row {row}, which is no "
            "date. Correct or drop that row, or name the one column of time with `time_dim`."
        )
    return table.drop(columns=used).set_axis(pd.DatetimeIndex(dates, name="time")), used


def _whole_numbers(column: pd.Series) -> pd.Series:
    """A field of a date, also from "Jan", "Q1" or "M01". What is neither gives -1."""
    text = column.astype(str).str.strip().str.lower()
    numbers = pd.to_numeric(text.str.lstrip("qmw"), errors="coerce").astype(float)
    numbers = numbers.fillna(text.str[:3].map(_MONTHS).astype(float))
    return numbers.where(numbers % 1 == 0, -1).astype(int).reset_index(drop=True)


def join_time_of_day(table: pd.DataFrame) -> tuple[pd.DataFrame, list[Hashable]]:
    """Add the time of day in a table's columns to the dates in its index."""
    if isinstance(table.index, pd.MultiIndex) or not len(table):
        return table, []
    others = table.loc[:, [dtype.kind not in "biuf" for dtype in table.dtypes]]
    found = {
        x: hours for x, column in others.items() if (hours := _time_of_day(column)) is not None
    }
    names, used = _fields(table), list(found)[:1]
    if used:
        hours = found[used[0]]
    elif table.index.has_duplicates and "hour" in names:
        used = [names[field] for field in ("hour", "minute", "second") if field in names]
        parts = table[used].apply(pd.to_numeric, errors="coerce").to_numpy(dtype=float)
        if len(used) == 1 and parts.max() > 24:  # hhmm
            parts = np.column_stack(divmod(parts[:, 0], 100))
        elif len(used) == 1 and parts.max() < 1:  # a spreadsheet's share of a day
            parts = 24 * parts
        if not ((parts >= 0) & (parts <= [24, 59, 60][: parts.shape[1]])).all():
            return table, []
        hours = (parts @ [3600, 60, 1][: parts.shape[1]]).round() / 3600
    else:
        return table, []
    days = read_clock(as_index(table.index))
    if not isinstance(days, pd.DatetimeIndex) or (days != days.normalize()).any():
        return table, []
    times = days + pd.to_timedelta(np.round(hours * 3.6e9), unit="us")
    return table.drop(columns=used).set_axis(times.rename(table.index.name)), used


def _time_of_day(column: pd.Series) -> np.ndarray | None:
    """The hours since midnight, if the column holds such times as 13:30 or 1:30 PM."""
    if column.dtype.kind == "m":
        hours = (column / pd.Timedelta(hours=1)).to_numpy()
        return hours if ((hours >= 0) & (hours <= 24)).all() else None
    if not column[:1].astype(str).str.match(_TIME_OF_DAY).all():
        return None
    parts = column.astype(str).str.extract(_TIME_OF_DAY)
    if parts[0].hasnans:
        row = int(parts[0].isna().argmax())
        raise ValueError(
            f"Column {column.name!r} holds times of day, but {column.iloc[row]!r} in row {row}. "
            "Correct or drop that row."
        )
    hour, minute, second = parts[[0, 1, 2]].astype(float).fillna(0).to_numpy().T
    is_afternoon = parts[3].fillna("").astype(str).str.lower().to_numpy() == "pm"
    return (
        np.where(parts[3].isna(), hour, hour % 12 + 12 * is_afternoon) + minute / 60 + second / 3600
    )


def clock_columns(table: pd.DataFrame, dates: np.ndarray, has_time: bool) -> list[Hashable]:
    """The columns that seem to tell the time of the rows, given the index of each one's date."""
    found, order = [], np.argsort(dates, kind="stable")
    for name, column in _maybe_clocks(table.iloc[order]) if len(table) > 4 else ():
        numbers = column.to_numpy(dtype=float, na_value=np.nan)
        if not np.isfinite(numbers).all() or np.ptp(numbers) == 0:
            continue
        steps = np.diff(numbers)
        # It keeps pace with the rows, to within the lengths of months.
        line = np.linspace(numbers[0], numbers[-1], len(numbers))
        is_even = np.abs(numbers - line).max() < 0.15 * np.abs(steps).min()
        is_field = str(name).strip().lower() in _PLAIN_FIELDS and (numbers % 1 == 0).all()
        # Without another time, even numbers that only might be dates are worth a word.
        might_be = (steps != 0).all() and len(set(np.sign(steps))) == 1 and not has_time
        might_be = might_be and any(x.read(numbers) is not None for x in FORMATS)
        if is_even or is_field or might_be or counts_time(column):
            found.append(name)
    return found if len(found) < min(table.shape[1], FIRST_COLUMNS) else []
