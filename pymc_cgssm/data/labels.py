"""Read a user's time labels, and write more labels in the same style.

Every kind of label is put on a *clock*: an index of naive dates, cftime dates or floats, on
which times can be sorted and subtracted.
"""

import datetime
import re
from collections.abc import Hashable, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from pymc_cgssm.data.date_numbers import find_format, write_numbers

Label: TypeAlias = (
    str | float | datetime.date | np.generic | pd.Period | pd.Timedelta | xr.DataArray
)
Labels: TypeAlias = pd.Index | Sequence[Label] | ArrayLike

_NUMBER = re.compile(r"-?\d+(\.\d*)?")
_QUARTER = re.compile(r"\d{4}[- ]?Q[1-4]")
_YEAR_LAST = re.compile(r"\d{1,2}([/.-])\d{1,2}\1(\d{4}|\d{2})(?:[ T]\d{1,2}:\d{2}(:\d{2})?)?")
_NAMED_MONTH = re.compile(r"(?i)(?=.*\d{4}).*(jan|feb|ma[ry]|apr|ju[nl]|aug|sep|oct|nov|dec)")
_UTC_OFFSET = re.compile(r":\d{2}(\.\d+)?\s?(Z|[+-]\d{2}(:?\d{2})?)$")
_PATTERNS = (
    *("%Y-%m-%d", "%Y-%m", "%Y/%m/%d"),
    *("%Y-%m-%d %H:%M:%S", "%Y-%m-%d %H:%M", "%Y-%m-%dT%H:%M"),
)


def as_index(labels: Labels) -> pd.Index:
    """Return the labels as a flat pandas index of the most specific type."""
    if isinstance(labels, pd.MultiIndex):
        raise ValueError(
            f"The time labels have several levels {list(labels.names)}. Give one row per date and "
            "one column per series, for example with `.unstack()`."
        )
    index = labels if isinstance(labels, pd.Index) else pd.Index(labels)
    if isinstance(index, pd.CategoricalIndex):
        index = pd.Index(np.asarray(index), name=index.name)
    if index.hasnans:
        row = int(np.argmax(index.isna()))
        raise ValueError(
            f"The time label of row {row} is missing. Drop that row or give it a date."
        )
    if index.dtype == object and len(index):
        if type(index[0]).__module__.startswith("cftime"):
            return xr.CFTimeIndex(list(index), name=index.name)
        return pd.Index(list(index), name=index.name)
    return index


def read_clock(labels: pd.Index) -> pd.Index:
    """Put labels on a clock, in the order given."""
    if isinstance(labels, xr.CFTimeIndex):
        return labels
    if isinstance(labels, pd.PeriodIndex):
        return labels.to_timestamp()
    if isinstance(labels, pd.DatetimeIndex):
        return _without_zone(labels)
    if isinstance(labels, pd.TimedeltaIndex):
        return labels / pd.Timedelta(days=1)
    if labels.dtype.kind in "iuf":
        return _read_numbers(labels.to_numpy(dtype=float), labels.name)
    if labels.inferred_type == "string":
        return _read_text([label.strip() for label in labels], labels.name)
    if all(isinstance(label, datetime.date) for label in labels):
        zoned = getattr(labels[0], "tzinfo", None) is not None
        return _without_zone(pd.to_datetime(list(labels), utc=zoned))
    raise ValueError(
        f"The time labels (starting {list(labels[:3])}) are not all dates or all numbers. "
        "Convert them with `pd.to_datetime`."
    )


def holds_dates(clock: pd.Index) -> bool:
    """Whether a clock holds dates, not plain numbers."""
    return isinstance(clock, pd.DatetimeIndex | xr.CFTimeIndex)


def _without_zone(dates: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Local time if every label has the same local time of day, otherwise UTC."""
    if dates.tz is None:
        return dates
    local = dates.tz_localize(None)
    return local if (local - local.normalize()).nunique() == 1 else dates.tz_convert(None)


def _read_numbers(numbers: np.ndarray, name: Hashable) -> pd.Index:
    """Numbers stay numbers, unless all of them spell dates."""
    if not np.isfinite(numbers).all():
        row = int(np.argmax(~np.isfinite(numbers)))
        raise ValueError(f"The time label of row {row} is infinite. Drop that row or correct it.")
    found = find_format(numbers, name) if len(numbers) else None
    return pd.Index(numbers) if found is None else found.read(numbers)


def _read_text(text: list[str], name: Hashable) -> pd.Index:
    if all(_NUMBER.fullmatch(label) for label in text):
        return _read_numbers(np.array(text, dtype=float), name)
    if all(_QUARTER.fullmatch(label) for label in text):
        return pd.PeriodIndex([label.replace(" ", "") for label in text], freq="Q").to_timestamp()
    if match := _YEAR_LAST.fullmatch(text[0]):
        return _read_year_last(text, match)
    if _NAMED_MONTH.match(text[0]):
        dates = pd.to_datetime(text, format="mixed", errors="coerce", utc=True)
    else:
        dates = pd.to_datetime(text, format="ISO8601", errors="coerce", utc=True)
    _require_dates(text, dates)
    if all(_UTC_OFFSET.search(label) for label in text):
        local = pd.DatetimeIndex([pd.Timestamp(label).tz_localize(None) for label in text])
        if (local - local.normalize()).nunique() == 1:
            return local
    return dates.tz_convert(None)


def _read_year_last(text: list[str], first: re.Match[str]) -> pd.Index:
    """Read dates such as 31/01/2001, provided that only one order of day and month fits."""
    mark, year, seconds = first.groups()
    if len(year) == 2:
        raise ValueError(
            f"Dates such as {text[0]!r} could be day-first, month-first or year-first. Convert "
            f'them, for example with `pd.to_datetime(dates, format="%d{mark}%m{mark}%y")`.'
        )
    tail = f"{mark}%Y" + (" %H:%M" if ":" in text[0] else "") + (":%S" if seconds else "")
    day_first = pd.to_datetime(text, format=f"%d{mark}%m{tail}", errors="coerce")
    month_first = pd.to_datetime(text, format=f"%m{mark}%d{tail}", errors="coerce")
    if not (day_first.hasnans or month_first.hasnans or day_first.equals(month_first)):
        example = text[int(np.argmax(day_first != month_first))]
        raise ValueError(
            f"Dates such as {example!r} could be day-first or month-first. Say which, with "
            f'`pd.to_datetime(dates, format="%d{mark}%m{tail}")` or "%m{mark}%d{tail}".'
        )
    dates = min(day_first, month_first, key=lambda reading: reading.isna().sum())
    _require_dates(text, dates)
    return dates


def _require_dates(text: list[str], dates: pd.DatetimeIndex) -> None:
    if dates.hasnans:
        row = int(np.argmax(dates.isna()))
        raise ValueError(
            f"The time label {text[row]!r} (row {row}) cannot be read as a date. "
            + (
                "Convert the labels with `pd.to_datetime(..., format=...)`, or name the dates "
                "with `time_dim`."
                if dates.isna().mean() > 0.5
                else "Correct it, or drop that row; `skipfooter` drops totals and notes at the end."
            )
        )


def write_like(times: pd.Index, labels: pd.Index, clock: pd.Index) -> pd.Index:
    """Write `times` in the style of `labels`, whose own times are `clock`."""
    if isinstance(labels, xr.CFTimeIndex):
        return times
    if isinstance(labels, pd.PeriodIndex):
        return pd.DatetimeIndex(times).to_period(labels.freq)
    if isinstance(labels, pd.TimedeltaIndex):
        return pd.to_timedelta(times, unit="D").round("us")
    if isinstance(labels, pd.DatetimeIndex):
        if labels.tz is None:
            return times
        if (labels.tz_localize(None) == clock).all():
            summer = np.ones(len(times), dtype=bool)
            return times.tz_localize(labels.tz, ambiguous=summer, nonexistent="shift_forward")
        return times.tz_localize("UTC").tz_convert(labels.tz)
    if isinstance(labels[0], datetime.date):
        return times if isinstance(labels[0], datetime.datetime) else pd.Index(times.date)
    is_text = isinstance(labels[0], str)
    if holds_dates(clock):
        if is_text and not _NUMBER.fullmatch(labels[0].strip()):
            return _write_dates(times, labels[-1], clock[-1])
        times = write_numbers(times, labels.to_numpy(dtype=float))
    elif (clock % 1 == 0).all() and (times % 1 == 0).all() and labels.dtype.kind != "f":
        times = times.astype(np.int64)
    return times.astype(str) if is_text else times


def _write_dates(times: pd.DatetimeIndex, example: str, date: pd.Timestamp) -> pd.Index:
    """Text in the example's pattern when that is a year-first one, otherwise ISO text."""
    if _QUARTER.fullmatch(example):
        return pd.Index([f"{time.year}{example[4:-1]}{time.quarter}" for time in times])
    for pattern in _PATTERNS:
        if date.strftime(pattern) == example:
            return times.strftime(pattern)
    whole_days = "T" not in example and (times == times.normalize()).all()
    return times.strftime("%Y-%m-%d" if whole_days else "%Y-%m-%dT%H:%M:%S")


def cftime_dates(fields: Sequence[Sequence[int]], calendar: str) -> xr.CFTimeIndex:
    """Build cftime dates from (year, month, day, hour, minute, second) rows."""
    date_type = type(xr.date_range("2000", periods=1, calendar=calendar, use_cftime=True)[0])
    return xr.CFTimeIndex([date_type(*row) for row in fields])


def index_to_record(index: pd.Index) -> dict[str, Any]:
    """Describe an index of time labels in pure JSON."""
    record: dict[str, Any]
    if isinstance(index, xr.CFTimeIndex):
        fields = [[d.year, d.month, d.day, d.hour, d.minute, d.second] for d in index]
        record = {"style": "cftime", "values": fields, "calendar": index[0].calendar}
    elif isinstance(index, pd.PeriodIndex):
        record = {"style": "period", "values": index.asi8.tolist(), "freq": index.freqstr}
    elif isinstance(index, pd.DatetimeIndex):
        record = {"style": "datetime", "values": index.asi8.tolist(), "unit": index.unit}
        record["zone"] = _zone_name(index)
    elif isinstance(index, pd.TimedeltaIndex):
        record = {"style": "timedelta", "values": index.asi8.tolist(), "unit": index.unit}
    elif isinstance(index[0], datetime.date):
        style = "plain" if isinstance(index[0], datetime.datetime) else "date"
        record = {"style": style, "values": [label.isoformat() for label in index]}
    else:
        record = {"style": "plain", "values": index.tolist()}
    return record | {"name": None if index.name is None else str(index.name)}


def _zone_name(dates: pd.DatetimeIndex) -> str | None:
    """A name that pandas can read back; the last UTC offset for a zone without one."""
    if dates.tz is None:
        return None
    name = getattr(dates.tz, "key", None) or getattr(dates.tz, "zone", None)
    return name or str(datetime.timezone(dates[-1].utcoffset()))


def index_from_record(record: dict[str, Any]) -> pd.Index:
    """Invert `index_to_record`."""
    style, values = record["style"], record["values"]
    index: pd.Index
    if style == "cftime":
        index = cftime_dates(values, record["calendar"])
    elif style == "period":
        index = pd.PeriodIndex.from_ordinals(values, freq=record["freq"])
    elif style == "datetime":
        index = pd.DatetimeIndex(np.array(values, dtype=f"datetime64[{record['unit']}]"))
        if record["zone"]:
            index = index.tz_localize("UTC").tz_convert(record["zone"])
    elif style == "timedelta":
        index = pd.TimedeltaIndex(np.array(values, dtype=f"timedelta64[{record['unit']}]"))
    elif style == "date":
        index = pd.Index([datetime.date.fromisoformat(value) for value in values])
    else:
        index = pd.Index(values)
    index.name = record["name"]
    return index
