"""Gather the changes of single series around dates.

An anchor is a row that stands for an event: one of the factors' with its interval of dates, or the
one date on which a group of series changed.
"""

import numpy as np

from pymc_cgssm._backend.jit import Floats, Ints
from pymc_cgssm.results.intervals import NEAR
from pymc_cgssm.results.rows import MEASURE, Rows, is_near, new_rows

OTHER_KIND, GROUP = 2.0, 1.0
"""A row prefers an anchor of its own kind, then an event of the factors, and then the nearest."""
OF_GROUP = -1
"""The `series` of an anchor that is a group's."""


def group_anchor(date: int, kind: int, probability: float = 0.0) -> Rows:
    """The anchor of the changes of a kind around a date."""
    dates = dict.fromkeys(("date", "earliest", "latest"), date)
    return new_rows(1, series=OF_GROUP, kind=kind, probability=probability, **dates)


class ByDate:
    """Rows in order of date, so that those near an anchor are found without a pass over all."""

    def __init__(self, rows: Rows, place: Ints) -> None:
        self.rows, self.place = rows[np.argsort(rows["date"], kind="stable")], place
        self._at = place[self.rows["date"]]
        ends = (np.abs(place[self.rows[end]] - self._at) for end in ("earliest", "latest"))
        self._reach = max(int(distance.max(initial=NEAR)) for distance in ends)

    def near(self, anchor: Rows) -> tuple[Ints, Floats]:
        """The rows that may belong to an anchor, and for each a cost: the lower, the likelier."""
        first, last, date = (
            self.place[anchor[key].item()] for key in ("earliest", "latest", "date")
        )
        start, stop = np.searchsorted(self._at, [first - self._reach, last + self._reach + 1])
        rows = self.rows[start:stop]
        may = is_near(rows, anchor, self.place) & (MEASURE[rows["kind"]] == MEASURE[anchor["kind"]])
        index = start + np.flatnonzero(may)
        cost = np.abs(self._at[index] - date) / len(self.place)
        cost += OTHER_KIND * (rows["kind"][may] != anchor["kind"])
        return index, cost + GROUP * (anchor["series"] == OF_GROUP)

    def assign(self, anchors: Rows) -> tuple[Ints, Floats]:
        """Each row's best anchor and its cost; -1 and inf if it is near none."""
        owner, best = np.full(len(self.rows), -1), np.full(len(self.rows), np.inf)
        for number in range(len(anchors)):
            index, cost = self.near(anchors[[number]])
            is_better = cost < best[index]
            owner[index[is_better]], best[index[is_better]] = number, cost[is_better]
        return owner, best

    def peaks(self) -> Rows:
        """Anchors for all rows, the date with the most probability first. They are of one kind."""
        rows, anchors, n = self.rows, [new_rows(0)], len(self.place)
        is_free, left = np.ones(len(rows), bool), np.bincount(rows["date"], minlength=n)
        weight = np.bincount(rows["date"], rows["probability"], n)
        while left.any():
            anchors.append(group_anchor(int(np.where(left, weight, -1).argmax()), rows["kind"][0]))
            index, cost = self.near(anchors[-1])
            index = index[np.argsort(cost, kind="stable")]
            index = index[is_free[index]]
            # A series that changes twice in a few dates leaves its second change to another group.
            index = index[np.unique(rows["series"][index], return_index=True)[1]]
            is_free[index] = False
            left -= np.bincount(rows["date"][index], minlength=n)
            weight -= np.bincount(rows["date"][index], rows["probability"][index], n)
        return np.concatenate(anchors)


def group_rows(rows: Rows, events: Rows, place: Ints) -> list[tuple[Rows, Rows]]:
    """The rows that belong to none of these events, by date and kind: each anchor and its rows."""
    index, groups = ByDate(rows, place), []
    rest = index.rows[index.assign(events)[0] < 0]
    for kind in np.unique(rest["kind"]):
        index = ByDate(rest[rest["kind"] == kind], place)
        owner, _ = index.assign(anchors := index.peaks())
        order = np.argsort(owner, kind="stable")
        numbers, starts = np.unique(owner[order], return_index=True)
        for number, members in zip(numbers, np.split(index.rows[order], starts[1:]), strict=True):
            anchors["probability"][number] = members["probability"].max()
            groups.append((anchors[[number]], members))
    return groups
