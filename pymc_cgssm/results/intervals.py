"""Gather breaks whose dates differ from draw to draw into events.

An event is an interval of dates, and its probability is the share of draws with a break inside. A
wide enough interval always holds some break, so each observed date in it has a price: an interval
grows only while the next dates add more probability than that. The best interval is taken, its
breaks are set aside, and the search goes on.

One change often shows sharply in one factor and faintly in another, whose date is then vague. So a
likely event also takes in each factor's own interval that reaches it.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

LEAST_PRICE = 0.01
"""Per observed date. It is raised to twice the typical date's probability, if that is more."""
NEAR = 2
NOTABLE = 0.2
"""Breaks at least this probable, within NEAR observed dates of an event, are a part of it."""
LIKELY = 0.5
"""Fainter breaks as near to an event this probable are its echo, and count toward no other."""


class Gathered(NamedTuple):
    """Where an event's breaks lie."""

    dates: np.ndarray
    cells: np.ndarray
    """(n, k): those dates, and the wider intervals of factors that are less sure of the date."""


def gather(has_break: np.ndarray, is_observed: np.ndarray, least: float) -> Iterator[Gathered]:
    """Yield each event at least as probable as `least`, given has_break (S, n, k).

    A break belongs to one event at most.
    """
    # A break on an empty date first shows at the next observed one, so they count as one place.
    place = np.cumsum(is_observed) - is_observed
    end = len(is_observed) - int(np.argmax(is_observed[::-1]))
    draw, date, factor = np.nonzero(has_break[:, :end])
    breaks = np.zeros((has_break.shape[2], is_observed.sum(), len(has_break)), dtype=bool)
    breaks[factor, place[date], draw] = True
    breaks[:, 0] = False  # nothing was seen before it
    own = [
        (i, places)
        for i in range(len(breaks) if len(breaks) > 1 else 0)
        for places, _, _ in _search(breaks[i : i + 1].copy(), [])
    ]
    for places, cells, probability in _search(breaks, own):
        if probability >= least:
            by_date = np.zeros(has_break.shape[1:], dtype=bool)
            by_date[:end] = cells.T[place[:end]]
            yield Gathered(np.flatnonzero(np.isin(place, places)), by_date)


def _search(
    breaks: np.ndarray, own: list[tuple[int, np.ndarray]]
) -> Iterator[tuple[np.ndarray, np.ndarray, float]]:
    """Take the events out of breaks (k, places, S): their places, cells and probability.

    `own` lists the factors and the places of the events that each factor shows alone.
    """
    left, is_free = breaks.any(axis=0), np.ones(breaks.shape[:2], dtype=bool)
    price = max(LEAST_PRICE, 2 * float(np.median(left.mean(axis=1))))
    reach = int(np.ceil(1 / price))
    best = np.array([_best_from(left, first, reach, price) for first in range(len(left))])
    while best[first := int(np.argmax(best[:, 0])), 0] > 0:
        first, last = _widen(first, int(best[first, 1]), left.mean(axis=1))
        places = first + np.flatnonzero(is_free[:, first : last + 1].any(axis=0))
        probability = float(left[places].any(axis=0).mean())
        cells = np.zeros_like(is_free)
        cells[:, places] = True
        taken = cells.copy()
        if probability >= LIKELY:
            for i, interval in own:
                cells[i, interval] |= np.isin(interval, places).any()
            taken |= cells
            taken[:, max(first - NEAR, 0) : last + NEAR + 1] = True
        yield places, cells & is_free, probability
        breaks[taken], is_free[taken] = False, False
        changed = np.flatnonzero(taken.any(axis=0))
        left[changed] = breaks[:, changed].any(axis=0)
        for again in range(max(changed[0] - reach, 0), changed[-1] + 1):
            best[again] = _best_from(left, again, reach, price)


def _widen(first: int, last: int, marginal: np.ndarray) -> tuple[int, int]:
    """An interval with the notable breaks near it."""
    notable = np.flatnonzero(marginal >= NOTABLE)
    while len(near := notable[(notable >= first - NEAR) & (notable < first)]):
        first = near[0]
    while len(near := notable[(notable > last) & (notable <= last + NEAR)]):
        last = near[-1]
    return first, last


def _best_from(left: np.ndarray, first: int, reach: int, price: float) -> tuple[float, int]:
    """The score and the last place of the best interval that starts at `first`."""
    if np.count_nonzero(left[first]) <= price * left.shape[1]:
        return 0.0, first
    probability = np.logical_or.accumulate(left[first : first + reach]).mean(axis=1)
    scores = probability - price * np.arange(1, len(probability) + 1)
    return scores.max(), first + int(scores.argmax())
