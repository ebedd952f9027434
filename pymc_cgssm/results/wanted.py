"""Which of the series' changes a map, a patch or a segment counts."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymc_cgssm._backend.jit import Floats
from pymc_cgssm.data.calendar import Calendar
from pymc_cgssm.data.labels import Label
from pymc_cgssm.events.by_series import SeriesChanges
from pymc_cgssm.events.rows import Rows, is_kind
from pymc_cgssm.patterns.weather import RECURRENT
from pymc_cgssm.results.breaks import check_kinds, check_least, check_threshold
from pymc_cgssm.saved.fitted import Fitted

DISTURBANCES, SLOW = ("level", "slope", "shock"), 0.05
"""The kinds mapped by default; and in formats 1 and 2, the share of the record that the half-life
of a shock must reach for that."""
SINCE_FORMAT_4 = ("seasonal", "coefficient")
"""The further kinds that are mapped by default."""
SLOW_SHOCK = 12.0
"""Where shocks recur, a series' rare ones are mapped if their half-life is so many steps."""
SIGNS = {None: 0, "drop": -1, "rise": 1}


@dataclass(frozen=True, eq=False)
class Wanted:
    """A user's conditions, as `break_map` takes them."""

    changes: SeriesChanges
    sign: int
    min_size: float
    min_relative: float
    is_inside: np.ndarray
    briefest: Floats
    is_old: bool
    """A fit of format 1 or 2 keeps the map that it had."""

    @classmethod
    def of(
        cls,
        fit: Fitted,
        threshold: float,
        kinds: str | Sequence[str] | None,
        start: Label | None = None,
        end: Label | None = None,
        direction: str | None = None,
        min_size: float = 0.0,
        min_relative: float = 0.0,
    ) -> "Wanted":
        if direction not in SIGNS:
            raise ValueError(f'`direction` must be "drop", "rise" or None, not {direction!r}')
        if not min_size >= 0:
            raise ValueError(
                f'`min_size` must be 0 or more, not {min_size}; for drops add direction="drop"'
            )
        check_threshold(threshold)
        check_least(min_relative=min_relative)
        version, window = fit.record["version"], _window(fit.calendar, start, end)
        briefest = _briefest_shocks(fit) if kinds is None else np.zeros((2, len(window)))
        default = DISTURBANCES + SINCE_FORMAT_4 * (version > 3)
        changes = SeriesChanges.find(
            fit, threshold, default if kinds is None else check_kinds(kinds)
        )
        return cls(changes, SIGNS[direction], min_size, min_relative, window, briefest, version < 3)

    @property
    def measure(self) -> str:
        return "size" if self.is_old else "magnitude"

    def among(self, rows: Rows) -> Rows:
        """Those that meet the conditions, given all the `changes` of some series."""
        is_rise = 1 * (rows["size"] > 0)
        briefest = self.briefest[is_rise, rows["date"]]
        way = np.unique(2 * rows["series"] + is_rise, return_inverse=True)[1]
        recurs = np.bincount(way, is_kind(rows, "shock"))[way] >= RECURRENT
        is_ordinary = (rows["half_life"] < briefest) | (recurs & (briefest > 1) & (not self.is_old))
        rows = rows[~(is_kind(rows, "shock") & is_ordinary)]
        rows = rows[self.is_inside[rows["date"]] & (self.sign * rows["magnitude"] >= 0)]
        rows = rows[np.abs(rows[self.measure]) >= self.min_size]
        return rows[~(np.abs(rows["relative"]) < self.min_relative)]


def _window(calendar: Calendar, start: Label | None, end: Label | None) -> np.ndarray:
    """Which dates lie from start to end. Text such as "2020" stands for its whole period."""
    is_inside, clock = np.zeros(len(calendar), bool), calendar.clock
    labels = calendar.labels if calendar.labels.is_monotonic_increasing else None
    is_text = calendar.labels.inferred_type == "string"
    if calendar.is_ordinal:  # the clock counts the labels
        start, end = (None if x is None else calendar.locate(x) for x in (start, end))
    try:
        is_inside[(clock if is_text or labels is None else labels).slice_indexer(start, end)] = True
    except (TypeError, ValueError, KeyError):
        first, last = (None if x is None else calendar.locate(x) for x in (start, end))
        is_inside[first : None if last is None else last + 1] = True
    if not is_inside.any():
        raise ValueError(
            f"no date lies between start={start!r} and end={end!r}; the record runs "
            f"{calendar.describe()}"
        )
    return is_inside


def _briefest_shocks(fit: Fitted) -> Floats:
    """The least half-life of a shock on the default map, for a drop and a rise on each date."""
    briefest = np.full((2, len(fit.calendar)), SLOW_SHOCK)
    if fit.record["version"] < 3:
        briefest[:] = SLOW * (fit.calendar.position[-1] + 1)
    elif fit.search is None:
        briefest[:] = 1.0
    else:
        for sign, first, last in fit.search.record["disturbances"]:
            briefest[int(sign > 0), first : last + 1] = 1.0
    return briefest
