"""Learn the weather and the priors from a sample of series, by turns with their changes."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from pymc_cgssm._backend.jit import Floats
from pymc_cgssm.kernels.series.summary import Found
from pymc_cgssm.patterns.rank import FEW_SERIES
from pymc_cgssm.patterns.spikes import Spikes
from pymc_cgssm.patterns.weather import (
    Projection,
    Weather,
    find_weather,
    regress_rows,
    swing_precision,
)
from pymc_cgssm.search.changes import NEAR, ROOM, search_series
from pymc_cgssm.search.group import Group, Searched, SearchModel, search_group
from pymc_cgssm.search.neighbours import Neighbours
from pymc_cgssm.search.priors import ALIKE, SearchPriors
from pymc_cgssm.search.shapes import STEP, Dates
from pymc_cgssm.search.trend import terms

ROUNDS = 2
"""How often the weather is estimated, and the series are searched with it."""
MOST_PATTERNS, DATES_PER_PATTERN = 8, 25
HINTED = 0.25
"""The share of the series that are expected to have a change which their sum shows."""
BACKFITS = 12
SHADOW = 1 / 3
"""A change may be the shadow of another on its date if it is less clear by this factor."""


class Alone(NamedTuple):
    """The search of series without any weather, under the default priors."""

    dates: Dates
    fixed: Floats
    """(n, q): the `Design`."""
    given: Mapping[str, Floats] = {}
    threads: int = 1

    @property
    def priors(self) -> SearchPriors:
        return SearchPriors.default(self.dates, self.fixed.shape[1], self.given)

    def search(self, values: Floats, weights: Floats, room: tuple[int, ...] = ROOM[:1]) -> Found:
        """That of each row of values (p, n)."""
        model, design = self.priors.model(self.fixed), self.fixed[None]
        return search_series(values, weights, lambda _: design, model, self.threads, room=room)


def learn(
    group: Group, alone: Alone, waves: Floats, step: int | None = None
) -> tuple[SearchModel, Searched]:
    """Learn from a group, whose noise may follow the waves. Also returns its last search.

    Each series is first searched alone. What its own changes can explain is then no part of the
    weather, which therefore cannot explain them away. `step` is the date of one that the scene
    shows as a whole.
    """
    (p, n), (dates, fixed, _, threads) = group.values.shape, alone
    learned = SearchModel(
        fixed, waves, Weather.none(p, n), group.places, alone.priors, alone.priors
    )
    if p == 1:
        freedom = alone.priors.updated(alone.search(group.values, group.weights)).freedom
        learned = replace(learned, series=replace(alone.priors, freedom=freedom))
        return learned, search_group(group, learned)
    line = regress_rows(group.weights, np.nan_to_num(group.values), fixed, 1e-6)[0] @ fixed.T
    calm = swing_precision(group.values - line, group.weights, 3 * dates.passing)
    series = windows = replace(alone.priors, date_weight=calm.clip(max=1))
    apart = group._replace(neighbours=Neighbours.of(group.places, (p,)))
    found = search_group(apart, replace(learned, series=series), threads, ROOM[:1])
    hazard, taught = _hint(step, terms(found.series), p, n), _taught(series, found)
    taught = replace(taught, date_weight=np.minimum(taught.date_weight, calm))
    first = taught.with_weather(fixed.shape[1], 0, hazard)
    found = search_group(group, replace(learned, series=first, windows=first), threads, ROOM[:1])
    kept = found.series.changes[:0]
    clear = _without_spikes(group, dates.path(terms(found.series), p))
    for turn in range(ROUNDS):
        kept = np.sort(np.append(kept, _clear(found.series)), order="series")
        weather = _weather(clear, kept, found.series.score, series, fixed)
        k = weather.patterns.shape[1]
        priors = (x.with_weather(fixed.shape[1], k, hazard) for x in (series, windows))
        learned = SearchModel(fixed, waves, weather, group.places, *priors)
        found = search_group(group, learned, threads, ROOM if turn == ROUNDS - 1 else ROOM[:2])
        if turn < ROUNDS - 1:
            series = _taught(learned.series, found)
            windows = windows if found.windows is None else learned.windows.updated(found.windows)
    return learned, found


def _taught(priors: SearchPriors, found: Searched) -> SearchPriors:
    return priors.updated(found.series, found.precision(priors.dates.position))


def _hint(step: int | None, changes: np.ndarray, p: int, n: int) -> Floats:
    """The hazard (date, shape) of a step of the scene, unless its series show it well enough."""
    if step is None or (np.abs(changes["fit_date"] - step) <= NEAR).sum() >= np.sqrt(p):
        return np.zeros(1)
    return HINTED * np.outer(np.arange(n) == step, ALIKE[STEP])


def _without_spikes(group: Group, changes: Floats) -> Group:
    """The same with no weight on unmasked clouds, which would pass for local weather."""
    values, weights = (group.values - changes).T, group.weights.T
    if len(changes) <= FEW_SERIES or not (spikes := Spikes.find(values, weights)):
        return group
    weights = spikes.weights(values, weights).T
    return group._replace(weights=weights * (weights > group.weights / 2))


def _weather(
    group: Group, changes: np.ndarray, scores: Floats, priors: SearchPriors, fixed: Floats
) -> Weather:
    """The patterns in what the series' regressions and these changes leave."""
    (p, n), weights = group.values.shape, group.weights * priors.date_weight
    robust = weights / (priors.freedom + np.nan_to_num(scores) ** 2)
    own = Projection(fixed, priors.dates.signatures(changes), changes["series"], robust)
    most = min(MOST_PATTERNS, p // 2, max(1, n // DATES_PER_PATTERN))
    return find_weather(group.values, weights, own, most, BACKFITS)


def _clear(found: Found) -> np.ndarray:
    """The likely changes that are no shadows.

    Through the weather, a change in some series shows faintly in all the others.
    """
    changes, clearest = terms(found), np.zeros(found.score.shape[1])
    z = np.abs(changes["size"]) / (changes["sd"] + 1e-300)
    np.maximum.at(clearest, changes["date"], z)
    is_own = z >= SHADOW * ndimage.maximum_filter1d(clearest, 2 * NEAR + 1)[changes["date"]]
    return changes[is_own]
