"""Gather breaks whose dates differ from draw to draw into events.

An event is an interval of dates, and its probability is the share of draws with a break inside. A
wide enough interval always holds some break, so each observed date in it has a price: an interval
grows only while the next dates add more probability than that. The best interval is taken, its
breaks are set aside, and the search goes on.
"""

from collections.abc import Iterator

import numpy as np

LEAST_PRICE = 0.01
"""Per observed date. It is raised to twice the typical date's probability, if that is more."""
NEAR = 2
NOTABLE = 0.2
"""Breaks at least this probable, within NEAR observed dates of an event, are a part of it."""
LIKELY = 0.5
"""Fainter breaks as near to an event this probable are its echo, and count toward no other."""


def gather(has_break: np.ndarray, is_observed: np.ndarray, least: float) -> Iterator[np.ndarray]:
    """Yield the dates of each event at least as probable as `least`, given has_break (S, n).

    A date belongs to one event at most.
    """
    # A break on an empty date first shows at the next observed one, so they count as one place.
    place = np.cumsum(is_observed) - is_observed
    starts = np.flatnonzero(np.diff(place, prepend=-1))[: is_observed.sum()]
    end = len(is_observed) - int(np.argmax(is_observed[::-1]))
    left = np.logical_or.reduceat(has_break[:, :end], starts, axis=1).T.copy()
    left[0] = False  # nothing was seen before it
    marginal, is_free = left.mean(axis=1), np.ones(len(left), dtype=bool)
    price = max(LEAST_PRICE, 2 * float(np.median(marginal)))
    reach = int(np.ceil(1 / price))
    best = np.array([_best_from(left, first, reach, price) for first in range(len(left))])
    while best[first := int(np.argmax(best[:, 0])), 0] > 0:
        last = int(best[first, 1])
        notable = np.flatnonzero(is_free & (marginal >= NOTABLE))
        while len(near := notable[(notable >= first - NEAR) & (notable < first)]):
            first = near[0]
        while len(near := notable[(notable > last) & (notable <= last + NEAR)]):
            last = near[-1]
        places = first + np.flatnonzero(is_free[first : last + 1])
        probability = left[places].any(axis=0).mean()
        if probability >= least:
            yield np.flatnonzero(np.isin(place, places))
        if probability >= LIKELY:
            first, last = max(first - NEAR, 0), min(last + NEAR, len(left) - 1)
        left[first : last + 1], is_free[first : last + 1] = False, False
        for again in range(max(first - reach, 0), last + 1):
            best[again] = _best_from(left, again, reach, price)


def _best_from(left: np.ndarray, first: int, reach: int, price: float) -> tuple[float, int]:
    """The score and the last place of the best interval that starts at `first`."""
    if np.count_nonzero(left[first]) <= price * left.shape[1]:
        return 0.0, first
    probability = np.logical_or.accumulate(left[first : first + reach]).mean(axis=1)
    scores = probability - price * np.arange(1, len(probability) + 1)
    return scores.max(), first + int(scores.argmax())
