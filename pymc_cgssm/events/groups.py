"""Gather the changes of single series around dates.

An anchor is a row that stands for an event: one of the factors' with its interval of dates, or the
one date on which a group of series changed.
"""

import numpy as np

from pymc_cgssm._backend.jit import Floats, Ints
from pymc_cgssm.events.intervals import NEAR
from pymc_cgssm.events.rows import KINDS, MEASURE, Rows, as_kind, is_kind, is_near, joined, new_rows

OTHER_KIND, GROUP = 2.0, 1.0
"""A row prefers an anchor of its own kind, then an event of the factors, and then the nearest."""
OF_GROUP = -1
"""The `series` of an anchor that is a group's."""
LULL = 0.25
"""A date is a lull if it has under this share of the changes of the dates on both sides."""
Group = tuple[Rows, Rows]
"""An anchor and its members."""


def group_anchor(date: int, kind: int, probability: float = 0.0) -> Rows:
    """The anchor of the changes of a kind around a date."""
    dates = dict.fromkeys(("date", "earliest", "latest"), date)
    return new_rows(1, series=OF_GROUP, kind=kind, probability=probability, **dates)


def _are_comparable(rows: Rows, others: Rows) -> np.ndarray:
    """Whether their sizes measure the same, or both changes are gradual."""
    are_gradual = np.minimum(rows["duration"], others["duration"]) > NEAR
    return (MEASURE[rows["kind"]] == MEASURE[others["kind"]]) | are_gradual


def typical_interval(anchor: Rows, members: Rows) -> tuple[int, int]:
    """The anchor's dates, and those of a typical member."""
    first, last = (int(np.median(members[end])) for end in ("earliest", "latest"))
    return min(first, anchor["earliest"].item()), max(last, anchor["latest"].item())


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
        may = is_near(rows, anchor, self.place) & _are_comparable(rows, anchor)
        index = start + np.flatnonzero(may)
        cost = np.abs(self._at[index] - date) / len(self.place)
        cost += OTHER_KIND * (rows["kind"][may] != anchor["kind"])
        return index, cost + GROUP * (anchor["series"] == OF_GROUP)

    def assign(self, anchors: Rows) -> tuple[Ints, Floats]:
        """Each row's best anchor and its cost; -1 and inf if it is near none."""
        owner, best = np.full(len(self.rows), -1), np.full(len(self.rows), np.inf)
        for number in np.flatnonzero(self._reaches(anchors)).tolist():
            index, cost = self.near(anchors[[number]])
            is_better = cost < best[index]
            owner[index[is_better]], best[index[is_better]] = number, cost[is_better]
        return owner, best

    def _reaches(self, anchors: Rows) -> np.ndarray:
        """Whether each anchor has any row within reach."""
        first, last = (self.place[anchors[end]] for end in ("earliest", "latest"))
        start, stop = np.searchsorted(self._at, [first - self._reach, last + self._reach + 1])
        return start < stop

    def members(self, anchor: Rows, rivals: Rows) -> Rows:
        """The rows near an anchor that suit no rival better, in order of series."""
        index, cost = self.near(anchor)
        nearby = ByDate(self.rows[index], self.place)
        found = joined([nearby.rows[cost <= nearby.assign(rivals)[1]]])
        return as_kind(found, KINDS[anchor["kind"].item()])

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


def group_rows(rows: Rows, events: Rows, place: Ints) -> list[Group]:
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
            anchors["duration"][number] = np.median(members["duration"])
            groups.append((anchors[[number]], members))
    return groups


def joined_groups(groups: list[Group], place: Ints, count: int, bands: int = 1) -> list[Group]:
    """Make one of the groups that are one event, in a fit of `count` series in so many bands.

    They are in different series. Either their dates may be the same, as under cloud; or each is
    widespread and there is no lull between them, as when a flood crosses a scene.
    """
    chains: list[list[Group]] = []
    many = bands * np.sqrt(count / bands)  # the rows of the root of the number of pixels
    for group in sorted(groups, key=lambda x: x[0]["date"].item()):
        chain = next((x for x in chains[::-1][:4] if _goes_on(x[-1], group, place, many)), None)
        if chain is None:
            chains.append(chain := [])
        chain.append(group)
    return [chain[0] if len(chain) == 1 else _as_one(chain) for chain in chains]


def _goes_on(one: Group, other: Group, place: Ints, many: float) -> bool:
    (a, first), (b, second) = one, other
    if not _are_comparable(a, b).item() or is_kind(a, "shock") != is_kind(b, "shock"):
        return False
    fewer = min(len(first), len(second))
    if len(np.intersect1d(first["series"], second["series"])) > fewer / 2:
        return False
    if (
        typical_interval(*other)[0] <= a["date"].item()
        or b["date"].item() <= typical_interval(*one)[1]
    ):
        return True
    dates = place[np.append(first["date"], second["date"])]
    between = np.bincount(dates, minlength=len(place))[
        place[a["date"].item()] : place[b["date"].item()] + 1
    ]
    return fewer >= many and bool(between.min() > LULL * between[[0, -1]].min())


def _as_one(chain: list[Group]) -> Group:
    """It has the kind of its largest part, and the first date on which many series changed."""
    anchor = max(chain, key=lambda x: len(x[1]))[0].copy()
    members = np.concatenate([rows for _, rows in chain])
    counts = np.bincount(members["date"])
    anchor["earliest"], anchor["latest"] = np.flatnonzero(counts > LULL * counts.max())[[0, -1]]
    anchor["date"], anchor["probability"] = (
        (counts >= counts.max() / 2).argmax(),
        members["probability"].max(),
    )
    return anchor, members
