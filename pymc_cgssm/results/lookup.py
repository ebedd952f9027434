"""Find the event that a user means by a date, or by a row of `find_breaks`."""

from typing import TypeAlias

import numpy as np
import pandas as pd

from pymc_cgssm._format import LASTING, PASSING
from pymc_cgssm.data.labels import Label
from pymc_cgssm.results.events import Event, event_between, find_events
from pymc_cgssm.results.fitted import Fitted

When: TypeAlias = Label | pd.Series | pd.DataFrame | tuple
"""A date, or a row of `find_breaks`."""
NEAR = 5
"""A date chooses an event that is at most this many observed dates away."""
THRESHOLDS = (0.5, 0.1)
"""A probable event is preferred to a doubtful one. Below the last there is nothing to map."""


def choose_event(fit: Fitted, time: When) -> tuple[Event, int | None]:
    """The event that a date or a row of `find_breaks` stands for, and the row's factor."""
    if isinstance(time, pd.DataFrame):
        if len(time) != 1:
            raise ValueError(f"`time` must be one row of find_breaks, not {len(time)} rows")
        time = time.iloc[0]
    if hasattr(time, "earliest") and hasattr(time, "latest") and hasattr(time, "kind"):
        first, last = fit.calendar.locate(time.earliest), fit.calendar.locate(time.latest)
        factor = list(fit.factor_labels).index(time.factor) if hasattr(time, "factor") else None
        if not fit.happened(time.kind)[:, first : last + 1].any():
            raise ValueError("this fit has no such event; pass a row of its own find_breaks")
        return event_between(fit, first, last, factor, time.kind), factor

    date, place = fit.calendar.locate(time), np.cumsum(fit.is_observed)

    def distance(event: Event) -> int:
        return int(np.abs(place[event.dates] - place[date]).min())

    def rank(event: Event) -> tuple[int, bool, bool]:
        # A shock on the very date wins over a lasting change whose interval merely spans it.
        return distance(event), place[event.date] != place[date], event.kind in PASSING

    events = find_events(fit, min(THRESHOLDS), kinds=LASTING + PASSING)
    near = [event for event in events if distance(event) <= _reach(event)]
    for threshold in THRESHOLDS:
        if found := [event for event in near if event.probability >= threshold]:
            return min(found, key=rank), None
    events = [event for event in events if event.kind in LASTING]
    probable = [fit.calendar.describe(e.date) for e in events if e.probability >= max(THRESHOLDS)]
    raise ValueError(
        f"there is no lasting change within {NEAR} observed dates of "
        f"{fit.calendar.describe(date)}, so there is nothing to map. "
        + (f"There are events at {', '.join(probable)}" if probable else "This fit has no events")
    )


def _reach(event: Event) -> int:
    """Outliers and doubtful shocks are many, so it takes their own date to choose them."""
    is_clear_shock = event.kind == "shock" and event.probability >= max(THRESHOLDS)
    return NEAR if event.kind in LASTING or is_clear_shock else 0
