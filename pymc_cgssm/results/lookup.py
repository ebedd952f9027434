"""Find the event that a user means by a date, or by a row of `find_breaks`."""

from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from pymc_cgssm._format import LASTING, PASSING
from pymc_cgssm.data.labels import Label
from pymc_cgssm.events.factors import event_between, find_events
from pymc_cgssm.events.groups import ByDate, group_anchor
from pymc_cgssm.events.rows import KINDS, new_rows
from pymc_cgssm.events.timeline import Entry, Timeline, anchors_of

When: TypeAlias = Label | pd.Series | pd.DataFrame | tuple
"""A date, or a row of `find_breaks`."""
NEAR = 5
"""A date chooses an event that is at most this many observed dates away."""
PROBABLE, DOUBTFUL = 0.5, 0.1
"""A probable event is preferred to a doubtful one. Below that there is nothing to map."""
ROUNDING = 0.01
"""By how much a row's probability may differ from its event's, as after saving it as text."""


def choose_event(timeline: Timeline, time: When) -> tuple[Entry, int | None]:
    """The event that a date or a row of `find_breaks` stands for, and the row's factor."""
    if isinstance(time, pd.DataFrame):
        if len(time) != 1:
            raise ValueError(f"`time` must be one row of find_breaks, not {len(time)} rows")
        time = time.iloc[0]
    if not (hasattr(time, "earliest") and hasattr(time, "latest") and hasattr(time, "kind")):
        return _by_date(timeline, timeline.fit.calendar.locate(time)), None
    return _by_columns(timeline, time)


def _by_columns(timeline: Timeline, time: Any) -> tuple[Entry, int | None]:
    """The same for anything with the columns of `find_breaks` as attributes."""
    fit, kind = timeline.fit, time.kind
    first, last = fit.calendar.locate(time.earliest), fit.calendar.locate(time.latest)
    factor = list(fit.factor_labels).index(time.factor) if hasattr(time, "factor") else None
    is_of_series = hasattr(time, "series")
    if kind == "variance":
        for event in find_events(fit, 0.0, factor, [kind]):
            if (event.dates[0], event.dates[-1]) == (first, last):
                return Entry.of(event), factor
    if factor is None and kind in KINDS and (is_of_series or timeline.table is not None):
        date = fit.calendar.locate(getattr(time, "time", time.earliest))
        row = new_rows(1, date=date, earliest=first, latest=last, kind=KINDS.index(kind))
        row["probability"] = getattr(time, "probability", DOUBTFUL)
        if entry := _by_row(timeline, Entry(row), is_of_series):
            return entry, None
    if not fit.has_draws or not fit.happened(kind)[:, first : last + 1].any():
        raise ValueError("this fit has no such event; pass a row of its own find_breaks")
    return Entry.of(event_between(fit, first, last, factor, kind)), factor


def _by_row(timeline: Timeline, row: Entry, is_of_series: bool) -> Entry | None:
    """The event that a row is, or that the row of one series belongs to; else its group."""
    least = max(row.probability - ROUNDING, 0)
    events = [Entry.of(event) for event in find_events(timeline.fit, least, kinds=[row.kind])]
    if is_of_series:
        events += timeline.probable
        (owner,), _ = ByDate(row.anchor, timeline.place).assign(anchors_of(events))
        if owner >= 0:
            return events[owner]
    elif same := [entry for entry in events if entry.interval == row.interval]:
        return same[0]
    for entry in timeline.probable:
        if entry.event is None and (entry.kind, entry.interval) == (row.kind, row.interval):
            return entry
    anchor = group_anchor(row.date, KINDS.index(row.kind), row.probability)
    return Entry(anchor) if len(timeline.members(anchor)) else None


def _by_date(timeline: Timeline, date: int) -> Entry:
    fit, place = timeline.fit, np.cumsum(timeline.fit.is_observed)

    def distance(entry: Entry) -> int:
        first, last = place[list(entry.interval)]
        return int(max(first - place[date], place[date] - last, 0))

    def rank(entry: Entry) -> tuple[int, bool, bool]:
        # A shock on the very date wins over a lasting change whose interval merely spans it.
        return distance(entry), place[entry.date] != place[date], entry.kind in PASSING

    entries = [Entry.of(event) for event in find_events(fit, DOUBTFUL, kinds=LASTING + PASSING)]
    entries = [entry for entry in entries if not timeline.is_piece(entry)]
    entries += [entry for entry in timeline.probable if entry.event is None]
    notable = list(filter(timeline.is_notable, entries))
    probable = [entry for entry in notable if entry.probability >= PROBABLE]
    for candidates in (probable, notable, entries):
        if found := [entry for entry in candidates if distance(entry) <= _reach(entry)]:
            return min(found, key=rank)
    dates = sorted({entry.date for entry in probable if entry.kind in LASTING})
    known = ", ".join(map(fit.calendar.describe, dates))
    raise ValueError(
        f"there is no lasting change within {NEAR} observed dates of "
        f"{fit.calendar.describe(date)}, so there is nothing to map. "
        + (f"There are events at {known}" if known else "This fit has no events")
    )


def _reach(entry: Entry) -> int:
    """Outliers and doubtful shocks are many, so it takes their own date to choose them."""
    is_clear_shock = entry.kind == "shock" and entry.probability >= PROBABLE
    return NEAR if entry.kind in LASTING or is_clear_shock else 0
