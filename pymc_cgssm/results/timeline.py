"""The events of a whole fit: those of the factors, and the dates on which single series changed."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymc_cgssm._backend.jit import Floats
from pymc_cgssm.results.by_series import batches
from pymc_cgssm.results.events import Event, event_sizes, find_events
from pymc_cgssm.results.fitted import Fitted
from pymc_cgssm.results.groups import OF_GROUP, ByDate, group_rows
from pymc_cgssm.results.intervals import LIKELY
from pymc_cgssm.results.own_table import observed_place, own_table, series_count
from pymc_cgssm.results.rows import KINDS, Rows, Z, joined, new_rows
from pymc_cgssm.results.shared_change import event_row, load_events

HANDFUL, SURE = 4, 0.99
"""In an image, a group is an event if so many of its pixels are this probable."""
SMALL_IMAGE = 16
"""An image of no more pixels than this is treated as a table."""
QUANTILES = (0.5, 0.025, 0.975)


class Entry(NamedTuple):
    """An event of the factors, or else a group of series' own changes."""

    anchor: Rows
    event: Event | None = None
    members: Rows = new_rows(0)
    """Those of a group."""

    @classmethod
    def of(cls, event: Event) -> "Entry":
        return cls(event_row(event), event)

    @property
    def date(self) -> int:
        return int(self.anchor["date"].item())

    @property
    def kind(self) -> str:
        return KINDS[self.anchor["kind"].item()]

    @property
    def probability(self) -> float:
        """For a group, that of its surest member."""
        return float(self.anchor["probability"].item())

    @property
    def interval(self) -> tuple[int, int]:
        """The earliest and the latest date. A group has those of its typical member."""
        if self.event is not None or not len(self.members):
            return self.anchor["earliest"].item(), self.anchor["latest"].item()
        first, last = (int(np.median(self.members[end])) for end in ("earliest", "latest"))
        return min(first, self.date), max(last, self.date)

    @property
    def half_life(self) -> float:
        """That of a shock."""
        if self.event is not None:
            return self.event.half_life
        return float(np.median(self.members["half_life"])) if self.kind == "shock" else np.nan

    def sizes(self, fit: Fitted) -> Floats:
        """The signed root mean square change over all series, with its 95% interval."""
        if self.event is not None:
            return np.quantile(event_sizes(fit, self.event), QUANTILES)
        _, series = np.unique(self.members["series"], return_inverse=True)
        size = np.bincount(series, self.members["size"])
        variance = np.bincount(series, self.members["sd"] ** 2)
        sd = np.sqrt(np.average(variance, weights=size**2 + 1e-300))
        total = np.copysign(np.sqrt(size @ size), (size**3).sum())
        return (total + np.array([0, -Z, Z]) * sd) / np.sqrt(series_count(fit))


def anchors_of(entries: Sequence[Entry]) -> Rows:
    """One row for each."""
    return np.concatenate([new_rows(0), *(entry.anchor for entry in entries)])


class Timeline:
    """Relates the series' own changes, if a fit has any, to events."""

    def __init__(self, fit: Fitted) -> None:
        self.fit, self.table, self.place = fit, own_table(fit), observed_place(fit)

    def listed(self, threshold: float, kinds: Sequence[str]) -> list[Entry]:
        """The events of `find_breaks`, by date."""
        shared = [Entry.of(event) for event in find_events(self.fit, threshold, kinds=kinds)]
        groups = filter(self.is_notable, self.groups(shared, threshold, kinds))
        return sorted([*shared, *groups], key=lambda entry: entry.date)

    def groups(self, shared: list[Entry], threshold: float, kinds: Sequence[str]) -> list[Entry]:
        """The own changes that belong to none of these events of the factors."""
        if self.table is None:
            return []
        found = group_rows(self.table.of_kinds(kinds, threshold), anchors_of(shared), self.place)
        return [Entry(anchor, None, members) for anchor, members in found]

    def is_notable(self, entry: Entry) -> bool:
        """Among the many pixels of an image, a few always seem to change."""
        grid = self.fit.series.grid
        if entry.event is not None or len(grid.dims) == 1 or grid.size <= SMALL_IMAGE:
            return True
        return bool((entry.members["probability"] >= SURE).sum() >= HANDFUL)

    @cached_property
    def probable(self) -> list[Entry]:
        """All probable events and groups of the kinds that the series have for themselves."""
        if self.table is None:
            return []
        shared = [Entry.of(x) for x in find_events(self.fit, LIKELY, kinds=self.table.kinds)]
        return shared + self.groups(shared, LIKELY, self.table.kinds)

    @cached_property
    def rows(self) -> ByDate:
        """All own changes."""
        table = self.table
        rows = new_rows(0) if table is None else table.of_kinds([*table.kinds, "variance"])
        return ByDate(rows, self.place)

    @cached_property
    def _best_costs(self) -> Floats:
        return self.rows.assign(anchors_of(self.probable))[1]

    def members(self, anchor: Rows) -> Rows:
        """The own changes near an anchor that suit no probable event better, in order of series."""
        index, cost = self.rows.near(anchor)
        is_best = cost <= self._best_costs[index]
        is_empty_group = anchor["series"].item() == OF_GROUP and not is_best.any()
        return joined([self.rows.rows[index[is_best | is_empty_group]]])

    def needs_loadings(self, entry: Entry) -> bool:
        """Whether the series' own changes leave out their share of this event."""
        table = self.table
        is_covered = table is not None and table.holds == "all" and entry.kind in table.kinds
        return entry.event is not None and not is_covered

    def series_moved(self, entry: Entry) -> int:
        """How many series an event more probably moved than not."""
        if entry.event is None:
            return len(np.unique(entry.members["series"]))
        rows = self.members(entry.anchor)
        moved = [rows[rows["probability"] >= LIKELY]]
        if self.needs_loadings(entry):
            for change in load_events(self.fit, [entry.event]):
                moved += [change.rows(equation) for equation in batches(self.fit)]
        return len(np.unique(np.concatenate(moved)["series"]))
