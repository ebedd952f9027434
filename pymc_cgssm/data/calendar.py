"""The time axis: the user's own labels, and where each lies in steps.

>>> calendar = Calendar.from_labels(["2001-01-01", "2001-02-01", "2001-03-01", "2001-05-01"])
>>> calendar.position, calendar.natural_periods
(array([0., 1., 2., 4.]), (12.0,))
"""

import datetime
import numbers
import re
import warnings
from collections.abc import Sized
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_cgssm.data.labels import (
    Label,
    Labels,
    as_index,
    cftime_dates,
    holds_dates,
    index_from_record,
    index_to_record,
    read_clock,
    write_like,
)
from pymc_cgssm.data.limits import check_dates, check_steps
from pymc_cgssm.data.ordinal import is_ordinal, ordinal_clock
from pymc_cgssm.data.plausibility import DataWarning
from pymc_cgssm.data.spacing import (
    DAYS_PER_YEAR,
    Spacing,
    elapsed_days,
    find_spacing,
    find_visits,
    next_times,
)

Span = str | datetime.timedelta | np.timedelta64

_YEARS_OR_MONTHS = re.compile(r"\s*(\d+\.?\d*)?\s*(Y|YS|YE|years?|M|MS|ME|months?)\s*")
_REAL_CALENDARS = ("standard", "proleptic_gregorian", "noleap")


@dataclass(frozen=True, eq=False)
class Calendar:
    """The n distinct dates of a data set, in order.

    Attributes
    ----------
    labels : Index
        The user's own labels.
    position : ndarray
        Time since the first date in typical steps, (n,). Whole numbers on a regular calendar.
    clock : Index
        The labels as naive dates, cftime dates or floats.
    spacing : Spacing
        The rule by which one date follows another.
    rows : ndarray
        For each row of the user's data as it came, the index of its date.
    unmerged : Calendar or None
        If close times were merged into visits, the calendar that has them all. It is not saved.
    """

    labels: pd.Index
    position: np.ndarray
    clock: pd.Index
    spacing: Spacing
    rows: np.ndarray
    unmerged: "Calendar | None" = None

    @classmethod
    def from_labels(cls, labels: Labels) -> "Calendar":
        """Build a calendar from time labels in any order, repeats allowed."""
        check_dates(len(labels) if isinstance(labels, Sized) else 0)
        given, labels = labels, as_index(labels)
        if not len(labels):
            raise ValueError("There are no dates. Check the selection that produced the data.")
        clock = ordinal_clock(labels, given) if is_ordinal(labels) else read_clock(labels)
        _, first, rows = np.unique(np.asarray(clock), return_index=True, return_inverse=True)
        spacing, position = find_spacing(clock[first])
        if isinstance(labels, pd.TimedeltaIndex):
            spacing = Spacing("numbers", spacing.step, DAYS_PER_YEAR / spacing.step)
        return cls(labels[first], position, clock[first], spacing, rows)

    @classmethod
    def from_length(cls, length: int) -> "Calendar":
        """The calendar of an unlabelled array: positions 0, 1, 2, ..."""
        return cls.from_labels(pd.RangeIndex(length))

    def by_visit(self) -> "Calendar":
        """Make one date of times that are moments apart, such as overlapping scenes of one pass."""
        starts = find_visits(self.clock)
        if starts.all():
            return self
        visits = Calendar.from_labels(self.labels[starts])
        return replace(visits, rows=(np.cumsum(starts) - 1)[self.rows], unmerged=self)

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def row_labels(self) -> pd.Index:
        """The label of each row of the user's data."""
        return self.labels[self.rows] if self.unmerged is None else self.unmerged.row_labels

    @cached_property
    def is_ordinal(self) -> bool:
        """Whether the labels are text, such as commits, of which only the order counts."""
        is_counted = not holds_dates(self.clock) and self.clock.equals(pd.RangeIndex(len(self)))
        return is_counted and is_ordinal(self.labels)

    @property
    def time(self) -> pd.Index:
        """The user's own labels, as the coordinate `time` of a result."""
        return self.labels.rename("time")

    @property
    def is_regular(self) -> bool:
        """Whether every gap is a whole number of steps."""
        return bool((self.position % 1 == 0).all())

    @property
    def coordinate(self) -> np.ndarray:
        """Naive datetime64 values or numbers, safe to store in NetCDF and Zarr.

        Zoned labels give local time if all have the same time of day, otherwise UTC. Dates that
        datetime64[ns] cannot hold give decimal years.
        """
        clock = self.clock
        if not holds_dates(clock):
            return clock.to_numpy(dtype=np.int64 if self.labels.dtype.kind in "iu" else float)
        if clock[0].year > 1677 and clock[-1].year < 2262:
            if isinstance(clock, pd.DatetimeIndex):
                return clock.to_numpy().astype("datetime64[ns]")
            if clock[0].calendar in _REAL_CALENDARS:
                return np.array([date.isoformat() for date in clock], dtype="datetime64[ns]")
        return np.array([_decimal_year(date) for date in clock])

    @property
    def plot_values(self) -> np.ndarray:
        """Values that matplotlib can put on an axis."""
        return self.coordinate

    @property
    def natural_periods(self) -> tuple[float, ...]:
        """The year, week and day in steps, as far as each is longer than two steps."""
        per_year = self.spacing.per_year
        if per_year is None:
            return ()
        periods = [per_year]
        if holds_dates(self.clock) or isinstance(self.labels, pd.TimedeltaIndex):
            periods += [days * per_year / self.spacing.year_days for days in (7, 1)]
        periods = [round(period, 9) for period in periods]
        return tuple(period for period in periods if period > 2)

    def steps(self, period: float | Span) -> float:
        """Convert a number of observations, or a span such as "365.25D" or "1Y", to steps."""
        if isinstance(period, numbers.Real) and not isinstance(period, bool | np.timedelta64):
            steps = float(period)
        elif self.spacing.per_year is None:
            raise ValueError(
                f"period={period!r} is a time span, but the data have no dates. Give the period as "
                "a number of observations, or label the data with dates."
            )
        else:
            steps = round(self._years(period) * self.spacing.per_year, 9)
        if not 0 < steps < np.inf:
            raise ValueError(f"period must be positive and finite, not {period!r}.")
        if steps > (length := self.position[-1] - self.position[0] + 1):
            hint = ' A bare number counts steps; give a time span as text, such as "365.25D".'
            warnings.warn(
                f"period={period!r} is {steps:g} steps, longer than the record, which has "
                f"{length:g} steps {self.describe()}. Such a season cannot be told from a trend "
                "or a break. Give a shorter period, or none."
                + hint
                * (isinstance(period, numbers.Real) and holds_dates(self.clock)),
                DataWarning,
                stacklevel=1,
            )
        return steps

    def _years(self, span: float | Span) -> float:
        if isinstance(span, str) and (match := _YEARS_OR_MONTHS.fullmatch(span)):
            return float(match[1] or 1) / (1 if match[2][0] in "Yy" else 12)
        try:
            if not isinstance(span, datetime.timedelta | np.timedelta64) and not (
                isinstance(span, str) and re.search("[A-Za-z:]", span)
            ):
                raise ValueError("no unit")
            days = pd.Timedelta(span) / pd.Timedelta(days=1)
        except ValueError as error:
            raise ValueError(
                f"period={span!r} is neither a number of observations nor a time span such as "
                '"7D", "365.25D" or "1Y".'
            ) from error
        whole = round(days / DAYS_PER_YEAR) if np.isfinite(days) else 0
        counts_days = self.spacing.rule in ("days", "business_days")
        if whole and not counts_days and abs(days - whole * DAYS_PER_YEAR) <= 0.75 * whole:
            return whole
        return days / self.spacing.year_days

    def locate(self, label: Label) -> int:
        """Index of the date nearest to a label or a date given as text.

        A time more than half a step outside the record is an error.
        """
        if isinstance(label, xr.DataArray | np.ndarray):
            label = np.asarray(label)[()]
        if isinstance(label, str | numbers.Real) and (exact := _find(self.labels, label)) >= 0:
            return exact
        try:
            distance = self._distance(label)
        except (ValueError, TypeError, AttributeError) as error:
            raise ValueError(
                f"Cannot find the time {label!r} among labels that run {self.describe()}. Give one "
                "of those labels or, for dated data, ISO text such as '2001-12-31'."
            ) from error
        nearest = int(np.abs(distance).argmin())
        reach = np.median(np.diff(distance)) / 2 if len(self) > 1 else 0
        if not (distance[0] <= reach and distance[-1] >= -reach):
            raise ValueError(
                f"The time {label!r} is outside the record, which runs {self.describe()}."
            )
        return nearest

    def _distance(self, label: Label) -> np.ndarray:
        """Signed time from `label` to each date."""
        labels, clock = self.labels, self.clock
        if self.is_ordinal and not isinstance(label, numbers.Real):
            raise ValueError("the labels are no dates")
        if isinstance(labels, pd.TimedeltaIndex) and not isinstance(label, numbers.Real):
            label = pd.Timedelta(label) / pd.Timedelta(days=1)
        if isinstance(label, np.timedelta64):
            label = label / np.timedelta64(1, "D")
        if isinstance(label, numbers.Real):
            return self.coordinate.astype(float, casting="same_kind") - float(label)
        if isinstance(labels, pd.PeriodIndex) and not isinstance(label, pd.Period):
            label = pd.Period(pd.Timestamp(label), freq=labels.freq)
        if isinstance(clock, xr.CFTimeIndex):
            if not hasattr(label, "calendar"):
                fields = [int(field) for field in re.findall(r"\d+", str(label))[:6]]
                label = cftime_dates([fields + [1] * (3 - len(fields))], clock[0].calendar)[0]
            return elapsed_days(clock, label)
        if getattr(labels, "tz", None) is not None and not isinstance(label, np.datetime64):
            moment = pd.Timestamp(label)
            return elapsed_days(labels, moment if moment.tz else moment.tz_localize(labels.tz))
        time = read_clock(as_index([label]))[0]
        if holds_dates(clock):
            return elapsed_days(clock, time if isinstance(time, pd.Timestamp) else _year(time))
        if isinstance(time, pd.Timestamp):
            if self.spacing.per_year is None:
                raise ValueError("the data have no dates")
            time = time.year if (clock % 1 == 0).all() else _decimal_year(time)
        return clock.to_numpy() - time

    def match(self, labels: Labels) -> np.ndarray:
        """For each of another object's time labels, the index of the same date here, or -1."""
        labels = as_index(labels)
        if getattr(labels, "tz", None) and getattr(self.labels, "tz", None):
            return self.labels.get_indexer(labels.tz_convert(self.labels.tz))
        if isinstance(self.labels, pd.PeriodIndex) and isinstance(labels, pd.DatetimeIndex):
            return self.labels.get_indexer(labels.tz_localize(None).to_period(self.labels.freq))
        if isinstance(labels, pd.PeriodIndex) and isinstance(self.clock, pd.DatetimeIndex):
            own = self.clock.to_period(labels.freq)
            if own.is_unique:
                return own.get_indexer(labels)
        if labels.inferred_type == self.labels.inferred_type == "string":
            same_text = self.labels.get_indexer(labels)
            if (same_text >= 0).all() or is_ordinal(self.labels):
                return same_text
        if labels.dtype.kind in "iuf" and self.labels.dtype.kind in "iuf":
            # Whether numbers spell dates may hang on their name, so these are read as ours were.
            clock = (
                read_clock(labels.rename(self.labels.name))
                if holds_dates(self.clock)
                else labels.astype(float)
            )
        else:
            clock = read_clock(labels)
        if not holds_dates(clock) and not holds_dates(self.clock):
            tolerance = 1e-3 * np.diff(self.clock).min(initial=self.spacing.step)
            return self.clock.get_indexer(clock, method="nearest", tolerance=tolerance)
        if type(clock) is not type(self.clock):
            return np.full(len(labels), -1)
        return self.clock.get_indexer(clock)

    def future(self, steps: int) -> "Calendar":
        """The next `steps` dates, with positions that continue this calendar's."""
        if not isinstance(steps, int | np.integer) or steps < 1:
            raise ValueError(f"steps must be a whole number of at least 1, not {steps!r}.")
        check_steps(int(steps))
        try:
            clock = next_times(self.spacing, self.clock, steps)
            if self.is_ordinal:
                labels = pd.Index([f"{self.labels[-1]}+{i + 1}" for i in range(steps)])
            else:
                labels = write_like(clock, self.labels, self.clock)
        except (OverflowError, ValueError) as error:
            raise ValueError(
                f"{steps:,} steps after {self.describe(-1)} lie beyond the last date that such "
                "labels can hold. Ask for fewer."
            ) from error
        labels.name = self.labels.name
        position = self.position[-1] + np.arange(1.0, steps + 1)
        return Calendar(labels, position, clock, self.spacing, np.arange(steps))

    def at(self, time: Label | Labels) -> "Calendar":
        """One time or several from the first date on, in order, placed among this one's dates."""
        if isinstance(time, xr.DataArray | np.ndarray) and not time.ndim:
            time = np.asarray(time)[()]
        given = [time] if isinstance(time, str) or not np.iterable(time) else time
        if not len(labels := as_index(given)):
            raise ValueError("`time` is empty. Give at least one date.")
        position = np.array([self._position(label) for label in labels])
        position, first, rows = np.unique(position, return_index=True, return_inverse=True)
        clock = pd.Index(position) if self.is_ordinal else read_clock(labels[first])
        is_parsed = labels.inferred_type == "string" != self.labels.inferred_type
        return Calendar(clock if is_parsed else labels[first], position, clock, self.spacing, rows)

    def _position(self, label: Label) -> float:
        if self.is_ordinal or len(self) < 2:
            return self.position[self.locate(label)]
        try:
            distance, position = self._distance(label), self.position
        except (ValueError, TypeError, AttributeError) as error:
            raise ValueError(
                f"Cannot place the time {label!r} among labels that run {self.describe()}. For "
                "dated data, give ISO text such as '2001-12-31'."
            ) from error
        if not distance[0] <= 0:
            raise ValueError(f"The time {label} is before the first date, {self.describe(0)}.")
        if distance[-1] < 0 and self.spacing.rule in ("numbers", "days"):
            return float(position[-1] - distance[-1] * position[-1] / np.ptp(distance))
        if distance[-1] < 0:  # steps differ in length, so count them
            steps = -distance[-1] * position[-1] / np.ptp(distance)
            later = self.future(int(1.2 * steps) + 2)
            distance = np.append(distance, later._distance(label))
            position = np.append(position, later.position)
        return float(np.interp(0, distance, position))

    def describe(self, index: int | None = None) -> str:
        """One date, or the whole span, as text for a message."""
        if index is None:
            return f"from {self.describe(0)} to {self.describe(-1)}"
        return str(self.labels[index]).removesuffix(" 00:00:00")

    def to_record(self) -> dict[str, Any]:
        """Describe the calendar in pure JSON."""
        in_order = np.array_equal(self.rows, np.arange(len(self)))
        return {
            "labels": index_to_record(self.labels),
            "clock": index_to_record(self.clock),
            "position": self.position.tolist(),
            "spacing": asdict(self.spacing) | {"anchors": list(self.spacing.anchors)},
            "rows": None if in_order else self.rows.tolist(),
        }

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "Calendar":
        """Invert `to_record`."""
        position = np.array(record["position"], dtype=float)
        return cls(
            labels=index_from_record(record["labels"]),
            position=position,
            clock=index_from_record(record["clock"]),
            spacing=Spacing(**record["spacing"] | {"anchors": tuple(record["spacing"]["anchors"])}),
            rows=np.arange(len(position)) if record["rows"] is None else np.array(record["rows"]),
        )


def _find(labels: pd.Index, label: Label) -> int:
    """Index of a text or number among labels of the same type, or -1."""
    comparable = (
        labels.inferred_type == "string" if isinstance(label, str) else labels.dtype.kind in "iuf"
    )
    return int(labels.get_indexer([label])[0]) if comparable else -1


def _year(number: float) -> pd.Timestamp:
    if number % 1:
        raise ValueError("not a year")
    return pd.Timestamp(year=int(number), month=1, day=1)


def _decimal_year(date: pd.Timestamp) -> float:
    start = date.replace(month=1, day=1, hour=0, minute=0, second=0, microsecond=0)
    return date.year + (date - start) / (start.replace(year=date.year + 1) - start)
