"""The events of a whole fit: those of the factors, and the dates on which single series changed."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymc_cgssm._backend.jit import Floats
from pymc_cgssm.data.axes import Axes
from pymc_cgssm.data.one_band import OneBand
from pymc_cgssm.events.by_series import batches
from pymc_cgssm.events.factors import Event, event_sizes, find_events, sign_of_mean
from pymc_cgssm.events.groups import (
    OF_GROUP,
    ByDate,
    group_rows,
    joined_groups,
    typical_interval,
)
from pymc_cgssm.events.intervals import LIKELY, NEAR
from pymc_cgssm.events.rows import KINDS, Rows, Z, as_kind, is_kind, is_near, lies_within, new_rows
from pymc_cgssm.events.shared_change import event_row, load_events
from pymc_cgssm.events.table import change_table, covers
from pymc_cgssm.saved.fitted import Fitted
from pymc_cgssm.search.priors import REACH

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
        return typical_interval(self.anchor, self.members)

    @property
    def duration(self) -> float:
        return float(self.anchor["duration"].item())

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
        members = as_kind(self.members, self.kind)
        _, series = np.unique(members["series"], return_inverse=True)
        size, variance = (
            np.bincount(series, members["size"]),
            np.bincount(series, members["sd"] ** 2),
        )
        sd = np.sqrt(np.average(variance, weights=size**2 + 1e-300))
        total = np.copysign(np.sqrt(size @ size), (size**3).sum())
        return (total + np.array([0, -Z, Z]) * sd) / np.sqrt(fit.series_count)

    def magnitudes(self, fit: Fitted) -> tuple[float, float]:
        """The signed root mean square over all series of `magnitude`, and of `relative`."""
        size = self.sizes(fit)[0]
        if self.event is None:
            whole, relative = (np.linalg.norm(self.members[x]) for x in ("magnitude", "relative"))
            unit = np.sign(size) / np.sqrt(fit.series_count)
            return unit * whole, unit * relative
        whole = size * (self.duration if self.kind == "slope" else sign_of_mean(fit, self.event))
        return whole, whole / fit.series.spread_under(self.event.jump.mean(axis=0))


def _is_whole(event: Entry, group: Entry) -> bool:
    """Whether an event of the factors covers a group's dates."""
    (first, last), (start, end) = event.interval, group.interval
    is_sudden = event.kind == "level" and group.duration <= NEAR
    return is_sudden and bool(
        group.anchor["earliest"] == group.anchor["latest"] or max(first - start, end - last) <= NEAR
    )


def anchors_of(entries: Sequence[Entry]) -> Rows:
    """One row for each."""
    return np.concatenate([new_rows(0), *(entry.anchor for entry in entries)])


class Timeline:
    """Relates the series' own changes, if a fit has any, to events."""

    def __init__(self, fit: Fitted) -> None:
        self.fit, self.table, self.place = fit, change_table(fit), fit.observed_place

    def listed(self, threshold: float, kinds: Sequence[str]) -> list[Entry]:
        """The events of `find_breaks`, by date."""
        return sorted(
            filter(self.is_notable, self._entries(threshold, kinds)), key=lambda x: x.date
        )

    def _entries(self, threshold: float, kinds: Sequence[str]) -> list[Entry]:
        """The factors' events, and the groups of changes that belong to none of them."""
        shared = [Entry.of(event) for event in find_events(self.fit, threshold, kinds=kinds)]
        if self.table is None:
            return shared
        rows = self.table.of_kinds(kinds, threshold)
        if not (self._joins and shared):
            return shared + self._groups(rows, shared)
        for group in self._groups(rows, []):
            pieces = self._pieces(group, shared)
            shared = [x for x in shared if not any(x is piece for piece in pieces)]
        groups, anchors = self._groups(rows, shared), anchors_of(shared)
        for group in groups:
            shared = [self._stretched(x, group, rows) for x in shared]
        dates = ["earliest", "latest"]
        is_same = np.array_equal(anchors[dates], anchors_of(shared)[dates])
        return shared + (groups if is_same else self._groups(rows, shared))

    @property
    def _joins(self) -> bool:
        """Formats 1 and 2 keep the events that they had, and so does a model of the user's own."""
        return self.fit.record["version"] > 2 and self.fit.search is not None

    def _groups(self, rows: Rows, shared: list[Entry]) -> list[Entry]:
        found = group_rows(rows, anchors_of(shared), self.place)
        if self._joins:
            found = joined_groups(found, self.place, self.fit.series_count, self._axes.bands)
        return [Entry(anchor, None, members) for anchor, members in found]

    def _pieces(self, group: Entry, shared: list[Entry]) -> list[Entry]:
        """The factors' events into which a change that takes many dates was cut.

        They lie within it, and its series hold most of their sum of squares.
        """
        span, fit = group.anchor.copy(), self.fit
        if group.kind != "level" or not self.is_notable(group):
            return []
        span["earliest"], span["latest"] = group.interval
        anchors = anchors_of(shared)
        is_within = lies_within(anchors, span, fit.calendar.position) & is_kind(
            anchors, "level", "slope"
        )
        found = [
            x for x, is_in in zip(shared, is_within, strict=True) if is_in and x.event is not None
        ]
        if not found or (len(found) == 1 and _is_whole(found[0], group)):
            return []
        jumps = np.array([x.event.jump.mean(axis=0)[:, 0] for x in found if x.event is not None])
        # Steps that cancel outside the group may each seem to lie outside it.
        together = jumps[[x.kind == "level" for x in found]].sum(axis=0)
        *each, every = self._holds(group, np.vstack([jumps, together]))
        return [
            x
            for x, is_held in zip(found, each, strict=True)
            if is_held or (every and x.kind == "level")
        ]

    def _holds(self, group: Entry, jumps: Floats) -> np.ndarray:
        """Whether a group's series hold most of the sum of squares of each jump (..., k)."""
        squares = (jumps @ self.fit.loadings.mean(axis=0).T) ** 2
        is_member = np.isin(self.fit.layout.kept, group.members["series"])
        return 2 * squares @ is_member > squares.sum(axis=-1)

    def _stretched(self, entry: Entry, group: Entry, rows: Rows) -> Entry:
        """An event of the factors, over the dates of a group that is the same change.

        The search and the sampler can date a faint step, or a change of variance, some dates apart.
        """
        is_alike = entry.kind == group.kind and group.duration <= NEAR
        is_apart = NEAR < abs(self.place[entry.date] - self.place[group.date]) <= REACH
        if entry.event is None or not (is_alike and is_apart and self.is_notable(group)):
            return entry
        if entry.kind == "level":
            # The group's series must hold most of the step, and have no other change near it.
            own = rows["series"][is_near(rows, entry.anchor, self.place)]
            is_held = self._holds(group, entry.event.jump.mean(axis=0)[:, 0])
            is_same = bool(is_held and np.isin(group.members["series"], own).mean() <= 0.5)
        else:  # many series share one path of the noise
            is_same = entry.kind == "variance" and self.fit.has_more_series
        if not is_same:
            return entry
        anchor = entry.anchor.copy()
        anchor["earliest"] = min(entry.interval[0], group.date)
        anchor["latest"] = max(entry.interval[1], group.date)
        return entry._replace(anchor=anchor)

    def is_notable(self, entry: Entry) -> bool:
        """Among the many pixels of an image, a few always seem to change."""
        axes = self._axes
        if entry.event is not None or not axes.map or math.prod(axes.pixel_shape) <= SMALL_IMAGE:
            return True
        return self._pixel_count(entry.members[entry.members["probability"] >= SURE]) >= HANDFUL

    @cached_property
    def _axes(self) -> Axes:
        return self.fit.series.grid.axes

    def _pixel_count(self, rows: Rows, band: OneBand | None = None) -> int:
        series = rows["series"] if band is None else rows["series"][band.holds(rows["series"])]
        return len(np.unique(self._axes.split(series)[0]))

    @cached_property
    def probable(self) -> list[Entry]:
        """All probable events and groups of the kinds that the series have for themselves."""
        if self.table is None:
            return []
        return self._entries(LIKELY, self.table.dated_kinds)

    def is_piece(self, entry: Entry) -> bool:
        """Whether an event of the factors has given way to a probable group."""
        kept = [(x.date, x.kind) for x in self.probable if x.event is not None]
        is_judged = self._joins and entry.probability >= LIKELY and entry.kind in ("level", "slope")
        return is_judged and (entry.date, entry.kind) not in kept

    @cached_property
    def rows(self) -> ByDate:
        """All of the table's."""
        table = self.table
        return ByDate(new_rows(0) if table is None else table.of_kinds(table.kinds), self.place)

    def rivals(self, anchor: Rows) -> Rows:
        """The anchors that may take rows away from this one. None do if they would take all."""
        rivals = anchors_of(self.probable)
        is_empty = anchor["series"].item() == OF_GROUP and not len(
            self.rows.members(anchor, rivals)
        )
        return rivals[:0] if is_empty else rivals

    def members(self, anchor: Rows) -> Rows:
        """The table's rows that belong to an anchor, in order of series."""
        return self.rows.members(anchor, self.rivals(anchor))

    def needs_loadings(self, entry: Entry) -> bool:
        """Whether the series' own changes leave out their share of this event."""
        is_covered = covers(self.fit, self.table, entry.kind) and entry.kind != "variance"
        return entry.event is not None and not is_covered

    def series_moved(self, entry: Entry, band: OneBand | None = None) -> int:
        """How many pixels an event more probably moved than not, in one band or in any."""
        if entry.event is None:
            return self._pixel_count(entry.members, band)
        rows = self.members(entry.anchor)
        moved = [rows[rows["probability"] >= LIKELY]]
        if self.needs_loadings(entry):
            for change in load_events(self.fit, [entry.event]):
                moved += [change.rows(equation) for equation in batches(self.fit)]
        return self._pixel_count(np.concatenate(moved), band)
