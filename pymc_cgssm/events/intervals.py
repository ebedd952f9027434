"""Gather breaks whose dates differ from draw to draw into events.

An event is an interval of dates, and its probability is the share of draws with a break inside. A
wide enough interval always holds some break, so each observed date in it has a price: an interval
grows only while the next dates add more probability than that. The best interval is taken, its
breaks are set aside, and the search goes on.

One change often shows sharply in one factor and faintly in another, whose date is then vague. So a
likely event also takes in each factor's own interval that reaches it.

No event crosses a boundary between distinct changes. Two peaks of probability are one change if the
draws choose between them, or if they move the series the same way with no lull between them.

A break on an empty date first shows at the next observed one, so they count as one place.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

LEAST_PRICE = 0.01
"""Per observed date. It is raised to twice the typical calm date's probability, if that is more."""
NEAR = 2
NOTABLE = 0.2
"""Breaks at least this probable, within NEAR observed dates of an event, are a part of it."""
LIKELY = 0.5
"""Fainter breaks as near to an event this probable are its echo, and count toward no other."""
ALIGNED = 0.25
"""Two jumps move the series the same way if the cosine between them is above this."""


class Gathered(NamedTuple):
    """Where an event's breaks lie."""

    dates: np.ndarray
    cells: np.ndarray
    """(n, k): those dates, and the wider intervals of factors that are less sure of the date."""


class Jumps(NamedTuple):
    """What the lasting breaks of each date do, on average over the draws."""

    direction: np.ndarray
    """(n, m), in coordinates whose inner product is that of the changes in the series."""
    is_level: np.ndarray
    """(n,): whether most of them are breaks in level."""


def gather(
    has_break: np.ndarray, is_observed: np.ndarray, least: float, jumps: Jumps | None = None
) -> Iterator[Gathered]:
    """Yield each event at least as probable as `least`, given has_break (S, n, k).

    A break belongs to one event at most. Without `jumps` the events are passing ones, which
    neither unfold over several dates nor echo.
    """
    place = np.cumsum(is_observed) - is_observed
    end = len(is_observed) - int(np.argmax(is_observed[::-1]))
    draw, date, factor = np.nonzero(has_break[:, :end])
    breaks = np.zeros((has_break.shape[2], is_observed.sum(), len(has_break)), dtype=bool)
    breaks[factor, place[date], draw] = True
    breaks[:, 0] = False  # nothing was seen before it
    if jumps is not None:
        starts = np.searchsorted(place, np.arange(breaks.shape[1]))
        direction, levels = (np.add.reduceat(1.0 * x[:end], starts) for x in jumps)
        jumps = Jumps(direction, levels > 0)
    bounds, lasting = _boundaries(breaks, jumps), jumps is not None
    own = [
        (i, places)
        for i in range(len(breaks) if len(breaks) > 1 and lasting else 0)
        for places, _, _ in _search(breaks[i : i + 1].copy(), bounds, [], lasting)
    ]
    for places, cells, probability in _search(breaks, bounds, own, lasting):
        if probability >= least:
            by_date = np.zeros(has_break.shape[1:], dtype=bool)
            by_date[:end] = cells.T[place[:end]]
            yield Gathered(np.flatnonzero(np.isin(place, places)), by_date)


def _boundaries(breaks: np.ndarray, jumps: Jumps | None) -> np.ndarray:
    """The places at which a distinct change may begin, from 0 to the number of places."""
    anywhere = breaks.any(axis=0)
    marginal, peaks = anywhere.mean(axis=1), _peaks(anywhere)
    bounds = [0]
    for a, b in pairwise(peaks):
        between = marginal[a + 1 : b]
        has_lull = bool((between < min(marginal[a], marginal[b]) / 2).any())
        if jumps is not None and _continues(jumps, a, b, has_lull):
            continue
        cut = b
        if len(between):  # at the calmest place, which goes with the peak that it stands in for
            calmest = a + 1 + np.flatnonzero(between == between.min())
            cut = calmest[np.abs(calmest - (a + b) / 2).argmin()]
            cut += (anywhere[cut] & anywhere[a]).sum() <= (anywhere[cut] & anywhere[b]).sum()
        first, stop = a - (a - 1 not in peaks), b + 1 + (b + 1 not in peaks)
        if _both_happen(breaks[:, first:cut].any(axis=1), breaks[:, cut:stop].any(axis=1)):
            bounds.append(cut)
    return np.array([*bounds, len(marginal)])


def _peaks(anywhere: np.ndarray) -> np.ndarray:
    """The places that likely hold a break, alone or with a fainter neighbour."""
    padded = np.pad(anywhere, ((1, 1), (0, 0)))
    marginal, pair = padded.mean(axis=1), (padded[1:] | padded[:-1]).mean(axis=1)
    is_highest = (marginal[1:-1] > marginal[:-2]) & (marginal[1:-1] >= marginal[2:])
    is_likely = np.maximum(pair[1:], pair[:-1]) >= LIKELY
    return np.flatnonzero((marginal[1:-1] >= LIKELY) | (is_highest & is_likely))


def _continues(jumps: Jumps, a: int, b: int, has_lull: bool) -> bool:
    """Whether the breaks at place b carry on the change at place a."""
    u, v = jumps.direction[[a, b]]
    least = ALIGNED * np.linalg.norm(u) * np.linalg.norm(v)
    if jumps.is_level[a] != jumps.is_level[b]:
        # A factor has one break per date, so a step that also bends the trend takes two dates.
        return bool(abs(u @ v) > least)
    # A lull parts two steps, but not two bends of one curve.
    return bool(u @ v > least) and not (has_lull and jumps.is_level[a])


def _both_happen(left: np.ndarray, right: np.ndarray) -> bool:
    """Whether the draws have a break on each side of a cut, given those of each factor (k, S)."""
    rarer = np.minimum(left.mean(axis=1), right.mean(axis=1))
    is_torn = (rarer >= NOTABLE) & ((left & right).mean(axis=1) < rarer / 2)
    left, right = left[~is_torn].any(axis=0), right[~is_torn].any(axis=0)
    least = min(left.mean(), right.mean())
    return bool(least >= LIKELY and (left & right).mean() >= least / 2)


def _search(
    breaks: np.ndarray, bounds: np.ndarray, own: list[tuple[int, np.ndarray]], lasting: bool
) -> Iterator[tuple[np.ndarray, np.ndarray, float]]:
    """Take the events out of breaks (k, places, S): their places, cells and probability.

    `own` lists the factors and the places of the events that each factor shows alone.
    """
    marginal = breaks.any(axis=0).mean(axis=1)
    price = max(LEAST_PRICE, 2 * float(np.median(marginal[marginal < LIKELY])))
    # However busy the record, a notable date is worth listing.
    prices = min(price, NOTABLE), price if lasting else max(price, NOTABLE)
    for start, stop in pairwise(bounds):
        inside = [(i, places - start) for i, places in own if start <= places[0] < stop]
        found = _search_between(breaks[:, start:stop], inside, prices, NEAR * lasting)
        for places, cells, probability in found:
            yield start + places, np.pad(cells, ((0, 0), (start, bounds[-1] - stop))), probability


def _search_between(
    breaks: np.ndarray, own: list[tuple[int, np.ndarray]], prices: tuple[float, float], near: int
) -> Iterator[tuple[np.ndarray, np.ndarray, float]]:
    """`_search` between two boundaries, at these prices of the first date and of each other."""
    left, is_free = breaks.any(axis=0), np.ones(breaks.shape[:2], dtype=bool)
    reach = int(np.ceil(1 / prices[1]))
    cost = prices[0] + prices[1] * np.arange(reach)
    best = np.array([_best_from(left, first, cost) for first in range(len(left))])
    while best[first := int(np.argmax(best[:, 0])), 0] > 0:
        notable = np.flatnonzero(left.mean(axis=1) >= max(NOTABLE, prices[1]))
        first, last = _widen(first, int(best[first, 1]), notable, near)
        places = first + np.flatnonzero(is_free[:, first : last + 1].any(axis=0))
        probability = float(left[places].any(axis=0).mean())
        cells = np.zeros_like(is_free)
        cells[:, places] = True
        taken = cells.copy()
        if probability >= LIKELY:
            for i, interval in own:
                cells[i, interval] |= np.isin(interval, places).any()
            taken |= cells
            taken[:, max(first - near, 0) : last + near + 1] = True
        yield places, cells & is_free, probability
        breaks[taken], is_free[taken] = False, False
        changed = np.flatnonzero(taken.any(axis=0))
        left[changed] = breaks[:, changed].any(axis=0)
        for again in range(max(changed[0] - reach, 0), changed[-1] + 1):
            best[again] = _best_from(left, again, cost)


def _widen(first: int, last: int, notable: np.ndarray, near: int) -> tuple[int, int]:
    """An interval with the notable places near it."""
    while len(found := notable[(notable >= first - near) & (notable < first)]):
        first = found[0]
    while len(found := notable[(notable > last) & (notable <= last + near)]):
        last = found[-1]
    return first, last


def _best_from(left: np.ndarray, first: int, cost: np.ndarray) -> tuple[float, int]:
    """The score and the last place of the best interval from `first`, given each length's cost."""
    if np.count_nonzero(left[first]) <= cost[0] * left.shape[1]:
        return 0.0, first
    probability = np.logical_or.accumulate(left[first : first + len(cost)]).mean(axis=1)
    scores = probability - cost[: len(probability)]
    return scores.max(), first + int(scores.argmax())
