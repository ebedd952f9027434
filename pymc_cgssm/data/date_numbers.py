"""Dates written as numbers: 20010131, 2001031, epoch seconds, or a spreadsheet's day numbers."""

import re
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

_DATE_WORDS = {"date", "dates", "datetime", "timestamp", "datum", "fecha"}


@dataclass(frozen=True)
class Digits:
    """The fields of a date side by side, the year first."""

    description: str
    pattern: str

    def read(self, numbers: np.ndarray) -> pd.DatetimeIndex | None:
        """The dates, if every number spells one."""
        year = numbers // 10 ** (len(f"{pd.Timestamp(0):{self.pattern}}") - 4)
        if not ((numbers % 1 == 0) & (year >= 1700) & (year <= 2200)).all():
            return None
        dates = pd.to_datetime(
            numbers.astype(np.int64).astype(str), format=self.pattern, errors="coerce"
        )
        return None if dates.hasnans or (self.write(dates) != numbers).any() else dates

    def write(self, dates: pd.DatetimeIndex) -> np.ndarray:
        """Invert `read`."""
        return dates.strftime(self.pattern).to_numpy().astype(np.int64)


@dataclass(frozen=True)
class Count:
    """Time since an origin. The size of the largest number tells the unit."""

    description: str
    origin: str
    seconds: float
    largest: tuple[float, float]
    resolution: str = "us"

    def read(self, numbers: np.ndarray) -> pd.DatetimeIndex | None:
        """The dates, if the numbers are of the right size."""
        if not self.largest[0] <= np.abs(numbers).max() <= self.largest[1]:
            return None
        elapsed = np.round(numbers * (1e6 * self.seconds)).astype("m8[us]")
        return pd.DatetimeIndex(np.datetime64(self.origin) + elapsed).round(self.resolution)

    def write(self, dates: pd.DatetimeIndex) -> np.ndarray:
        """Invert `read`."""
        elapsed = dates.to_numpy().astype("M8[us]") - np.datetime64(self.origin)
        return elapsed.astype(np.int64) / (1e6 * self.seconds)


# From 1927 to 2049. A fraction of a day is rarely written to better than a second.
SPREADSHEET = Count("spreadsheet day numbers", "1899-12-30", 86_400, (10_000, 54_788), "s")
FORMATS: tuple[Digits | Count, ...] = (
    Digits("YYYYMM", "%Y%m"),
    Digits("YYYYDDD", "%Y%j"),
    Digits("YYYYMMDD", "%Y%m%d"),
    Digits("YYYYMMDDhh", "%Y%m%d%H"),
    Digits("YYYYMMDDhhmm", "%Y%m%d%H%M"),
    Digits("YYYYMMDDhhmmss", "%Y%m%d%H%M%S"),
    *(
        Count(f"{prefix}seconds since 1970", "1970-01-01", unit, (2.3e8 / unit, 4.1e9 / unit))
        for prefix, unit in {"": 1, "milli": 1e-3, "micro": 1e-6, "nano": 1e-9}.items()
    ),
    SPREADSHEET,
)


def words(name: Hashable) -> list[str]:
    """The words of a name such as "system:time_start" or "AcqDate", in lower case."""
    return [word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", str(name))]


def find_format(numbers: np.ndarray, name: Hashable) -> Digits | Count | None:
    """The way in which finite numbers spell dates, if they do.

    Day numbers are as small as many a counter, so they count only under the name of a date.
    """
    for candidate in FORMATS if _DATE_WORDS & set(words(name)) else FORMATS[:-1]:
        if candidate.read(numbers) is not None:
            return candidate
    return None


def write_numbers(dates: pd.DatetimeIndex, numbers: np.ndarray) -> pd.Index:
    """Dates in the format of these numbers, which were read as dates."""
    written = next(x for x in FORMATS if x.read(numbers) is not None).write(dates)
    is_whole = np.abs(written - written.round()).max() < 1e-6
    return pd.Index(written.round().astype(np.int64) if is_whole else written)
