"""Find the rule that spaces a sorted clock, and continue it.

Months, dekads, business days and satellite composites differ in length, but each is one step.
Dates that follow none of these rules keep their true elapsed time.
"""

import datetime
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from pymc_cgssm.data.labels import holds_dates

DAYS_PER_YEAR = 365.25
_MODEL_YEARS = {"noleap": 365.0, "all_leap": 366.0, "360_day": 360.0}
_MONTH_END = 31
# Composites of 4, 8 or 16 days restart every 1 January, so all lie on one grid of 4-day slots.
_SLOT_DAYS, _SLOTS_PER_YEAR = 4, 92
_USUAL_PER_YEAR = (2, 3, 4, 6, 12, 23, 24, 26, 36, 46, 52, 73, 365)
# Times come in clusters if one gap is so many times the next shorter one. Longer runs of close
# times, and fewer, are a fast record with pauses.
_SEPARATION, _LEAST_CLUSTERS, _LARGEST_CLUSTER = 6, 5, 25
_INSTANT = 1e-3
"""A cluster this brief beside the usual gap is one time, however many it holds."""
_FAR_GAPS, _FAR_SHARE, _MOST_FAR = 20, 0.25, 3
"""Up to three times at either end are far from the others, beyond a gap of twenty ordinary
ones, a quarter of the others' span, and twice their longest gap."""


@dataclass(frozen=True)
class Spacing:
    """How one date follows another.

    Attributes
    ----------
    rule
        What is counted: "numbers", "days", "month_slots", "composite_slots" or "business_days".
    step
        How many of those make one step.
    per_year
        Steps in a year, or None if the labels do not say.
    year_days
        Days in a year of this calendar.
    anchors
        For "month_slots", the day of the month of each slot; 31 is the month's end.
    """

    rule: str
    step: float
    per_year: float | None
    year_days: float = DAYS_PER_YEAR
    anchors: tuple[int, ...] = ()


def find_spacing(clock: pd.Index) -> tuple[Spacing, np.ndarray]:
    """Return the spacing of a sorted clock without repeats, and each time's position in steps."""
    if not holds_dates(clock):
        return _space_numbers(clock.to_numpy(dtype=float))
    days = elapsed_days(clock, clock[0])
    calendar = clock[0].calendar if isinstance(clock, xr.CFTimeIndex) else ""
    year_days = _MODEL_YEARS.get(calendar, DAYS_PER_YEAR)
    if len(clock) > 1 and np.diff(days).min() >= 1:
        if found := _month_slots(clock, days):
            slots, anchors = found
            step, position = _in_steps(slots)
            per_year = 12 * len(anchors) / step
            return Spacing("month_slots", step, per_year, year_days, anchors), position
        if (_days_into_year(clock) % _SLOT_DAYS == 0).all():
            step, position = _in_steps(_composite_slots(clock))
            if step in (1, 2, 4):
                return Spacing("composite_slots", step, _SLOTS_PER_YEAR / step, year_days), position
        if isinstance(clock, pd.DatetimeIndex) and days[-1] >= 7 and clock.day_of_week.max() < 5:
            dates = clock.to_numpy().astype("datetime64[D]")
            step, position = _in_steps(np.busday_count(dates[0], dates))
            if step == 1:
                return Spacing("business_days", 1.0, year_days * 5 / 7), position
    step, position = _in_steps(days)
    if len(clock) > 1:
        step = round(step * 86_400, 6) / 86_400 or step
    return Spacing("days", step, year_days / step, year_days), position


def elapsed_days(clock: pd.Index, origin: object) -> np.ndarray:
    """Days from `origin` to each date of a clock."""
    if isinstance(clock, xr.CFTimeIndex):
        return np.array([(date - origin) / datetime.timedelta(days=1) for date in clock])
    return np.asarray((clock - origin) / pd.Timedelta(days=1))


def find_visits(clock: pd.Index) -> np.ndarray:
    """Which times of a sorted clock begin a visit; the others repeat it moments later."""
    if holds_dates(clock):
        return _cluster_starts(elapsed_days(clock, clock[0]), share=1 / 24, longest=0.5)
    return _cluster_starts(clock.to_numpy(dtype=float), share=_INSTANT)


def far_times(position: np.ndarray) -> np.ndarray:
    """The indices of the few times, if any, that lie far before or after all the others."""
    gaps, most = np.diff(position), min(_MOST_FAR, len(position) // 5)
    for first, last in sorted(np.ndindex(most + 1, most + 1), key=sum)[:0:-1]:
        inner = gaps[first : len(gaps) - last]
        outer = [gaps[first - 1]] * (first > 0) + [gaps[-last]] * (last > 0)
        if min(outer) > max(
            _FAR_GAPS * np.quantile(inner, 0.9), _FAR_SHARE * inner.sum(), 2 * inner.max()
        ):
            return np.r_[:first, len(position) - last : len(position)]
    return np.empty(0, dtype=int)


def _cluster_starts(times: np.ndarray, share: float, longest: float = np.inf) -> np.ndarray:
    """Which of increasing times begin a cluster. Without clusters, all do.

    Gaps within clusters are far shorter than all others. No cluster lasts longer than `longest`,
    or than this share of the usual gap between clusters.
    """
    gaps = np.diff(times)
    sizes = np.unique(gaps)
    for short in sizes[:-1][sizes[1:] >= _SEPARATION * sizes[:-1]][::-1]:
        starts = np.append(True, gaps > short)
        lasts = (times[np.append(starts[1:], True)] - times[starts]).max()
        usual = np.median(np.diff(times[starts]))
        is_small = len(times) <= _LARGEST_CLUSTER * starts.sum() or lasts <= _INSTANT * usual
        if is_small and starts.sum() >= _LEAST_CLUSTERS and lasts <= min(longest, share * usual):
            return starts
    return np.ones(len(times), dtype=bool)


def _in_steps(counts: np.ndarray) -> tuple[float, np.ndarray]:
    """The typical step of increasing numbers, and the numbers in that unit from the first.

    The short gaps within clusters never set it, even if they are the most.
    """
    step, position = _by_gaps(counts)
    starts = _cluster_starts(counts, share=0.1)
    if starts.all() or step > 2 * np.diff(counts)[~starts[1:]].max():
        return step, position
    step, _ = _by_gaps(counts[starts])
    return step, (counts - counts[0]) / step


def _by_gaps(counts: np.ndarray) -> tuple[float, np.ndarray]:
    """The shortest gap when that is common and divides all others, otherwise the median gap."""
    elapsed = np.asarray(counts - counts[0], dtype=float)
    gaps = np.diff(elapsed)
    if not len(gaps):
        return 1.0, elapsed
    multiples = np.round(gaps / gaps.min())
    step = elapsed[-1] / multiples.sum()
    if np.abs(gaps / step - multiples).max() < 1e-4 and np.mean(multiples == 1) >= 0.2:
        return float(step), np.concatenate([[0.0], np.cumsum(multiples)])
    step = np.quantile(gaps, 0.5, method="lower")
    return float(step), elapsed / step


def _month_slots(clock: pd.Index, days: np.ndarray) -> tuple[np.ndarray, tuple[int, ...]] | None:
    """Count months, half months or dekads, if the dates keep to fixed days of the month."""
    month = 12 * np.asarray(clock.year, dtype=np.int64) + np.asarray(clock.month)
    day = np.asarray(clock.day)
    days_left = np.asarray(clock.days_in_month) - day
    for marks in (np.where(days_left == 0, _MONTH_END, day), day):
        anchors = np.unique(marks)
        even = np.abs(np.diff(anchors) - 30 / len(anchors)) <= 1
        if len(anchors) <= 3 and even.all():
            slots = month * len(anchors) + np.searchsorted(anchors, marks)
            return slots, tuple(anchors.tolist())
    # Mid-month stamps, and the first or last working day, wander by a few days.
    if (np.diff(month) > 0).all() and np.ptp(np.diff(days)) > 0:
        if days_left.max() <= 3:
            return month, (_MONTH_END,)
        if np.ptp(day) <= 3:
            return month, (int(np.bincount(day).argmax()),)
    return None


def _days_into_year(clock: pd.Index) -> np.ndarray:
    return (
        np.asarray(clock.dayofyear if isinstance(clock, xr.CFTimeIndex) else clock.day_of_year) - 1
    )


def _composite_slots(clock: pd.Index) -> np.ndarray:
    year = np.asarray(clock.year, dtype=np.int64)
    return year * _SLOTS_PER_YEAR + _days_into_year(clock) // _SLOT_DAYS


def _space_numbers(numbers: np.ndarray) -> tuple[Spacing, np.ndarray]:
    step, position = _in_steps(numbers)
    if numbers[0] < 1000 or numbers[-1] > 3000:
        return Spacing("numbers", step, None), position
    if step < 1:
        candidates = sorted(_USUAL_PER_YEAR, key=lambda count: abs(np.log(count * step)))
        exact = [round(1 / step)] if abs(1 / step - round(1 / step)) < 1e-6 else []
        exact = exact if (position % 1 == 0).all() and np.mean(np.diff(position) == 1) > 0.9 else []
        for per_year in (*exact, *candidates[:4]):
            if (slots := _year_slots(numbers, per_year)) is not None:
                return Spacing("numbers", 1 / per_year, float(per_year)), slots - slots[0]
    return Spacing("numbers", step, 1 / step), position


def _year_slots(years: np.ndarray, per_year: int) -> np.ndarray | None:
    """Count decimal years in `per_year` slots, if each slot falls on the same day every year."""
    rounding = next((10.0**-d for d in (2, 3) if np.abs(years - years.round(d)).max() < 1e-9), 2e-4)
    scaled = years * per_year
    phase = np.angle(np.exp(2j * np.pi * scaled).mean()) / (2 * np.pi)
    slots = np.round(scaled - phase)
    error, gaps = scaled - slots, np.diff(slots)
    by_slot = pd.Series(error).groupby(slots % per_year)
    repeats = (by_slot.max() - by_slot.min()).max() <= per_year * (rounding + 1.1 / 365)
    close = np.ptp(error) <= min(max(0.4, per_year * rounding), 0.6)
    return slots if close and repeats and gaps.min() == 1 and np.mean(gaps == 1) >= 0.2 else None


def next_times(spacing: Spacing, clock: pd.Index, count: int) -> pd.Index:
    """The `count` times that follow a clock, one step apart."""
    last = clock[-1]
    ahead = spacing.step * np.arange(1, count + 1)
    if spacing.rule == "numbers":
        return pd.Index(last + ahead)
    if spacing.rule == "business_days":
        return pd.DatetimeIndex([last + pd.offsets.BDay(int(days)) for days in ahead])
    if spacing.rule == "days":
        times = [last + datetime.timedelta(days=days) for days in ahead]
    elif spacing.rule == "composite_slots":
        years, slots = divmod(_composite_slots(clock[-1:]) + ahead.astype(int), _SLOTS_PER_YEAR)
        times = [
            last.replace(year=year, month=1, day=1) + datetime.timedelta(days=_SLOT_DAYS * slot)
            for year, slot in zip(years.tolist(), slots.tolist(), strict=True)
        ]
    else:
        anchors = np.array(spacing.anchors)
        now = (12 * last.year + last.month - 1) * len(anchors) + np.abs(anchors - last.day).argmin()
        months, slots = divmod(now + ahead.astype(int), len(anchors))
        times = []
        for month, day in zip(months.tolist(), anchors[slots].tolist(), strict=True):
            first = last.replace(year=month // 12, month=month % 12 + 1, day=1)
            length = first.days_in_month if isinstance(first, pd.Timestamp) else first.daysinmonth
            times.append(first.replace(day=min(day, length)))
    return xr.CFTimeIndex(times) if isinstance(clock, xr.CFTimeIndex) else pd.DatetimeIndex(times)
