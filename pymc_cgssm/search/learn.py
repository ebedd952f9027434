"""Learn the weather and the priors from a sample of series, by turns with their changes."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from pymc_cgssm._backend.jit import Floats
from pymc_cgssm.data.axes import Axes
from pymc_cgssm.kernels.series.summary import Found
from pymc_cgssm.patterns.hidden_step import clear_step, cosines, wave_scores
from pymc_cgssm.patterns.rank import FEW_SERIES
from pymc_cgssm.patterns.spikes import Spikes
from pymc_cgssm.patterns.weather import (
    Projection,
    Weather,
    find_weather,
    row_coefficients,
    swing_precision,
)
from pymc_cgssm.search.changes import LIKELY, NEAR, ROOM, in_fit, search_series
from pymc_cgssm.search.channels import Channels
from pymc_cgssm.search.group import Searched, SearchModel, search_group
from pymc_cgssm.search.neighbours import Neighbours
from pymc_cgssm.search.part_steps import PartPrior
from pymc_cgssm.search.parts import Part
from pymc_cgssm.search.pixels import Group
from pymc_cgssm.search.priors import ALIKE, SearchPriors
from pymc_cgssm.search.shapes import SHAPES, STEP, Dates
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
    bands: int = 1

    @property
    def priors(self) -> SearchPriors:
        return SearchPriors.default(self.dates, self.fixed.shape[1], self.given, self.bands)

    def search(self, values: Floats, weights: Floats, room: tuple[int, ...] = ROOM[:1]) -> Found:
        """That of each row of values (p, n)."""
        model, design = self.priors.model(self.fixed), self.fixed[None]
        return search_series(values, weights, lambda _: design, model, self.threads, room=room)


def learn(
    group: Group, alone: Alone, waves: Floats, parts: list[Part], axes: Axes
) -> tuple[SearchModel, Group, Searched]:
    """Learn from some pixels, whose noise may follow the waves. Also returns their channels,
    and the last search of those.

    Each series is first searched alone. What its own changes can explain is then no part of the
    weather, which therefore cannot explain them away.
    """
    p, (n, q), (dates, fixed, _, threads, bands) = len(group.pixels), alone.fixed.shape, alone
    channels = Channels.learn(group, fixed) if bands > 1 else None
    group = channels.of(group, threads) if channels else group
    none = Weather.none(len(group.values), n), group.pixels, alone.priors, alone.priors
    learned = SearchModel(fixed, waves, parts, *none, channels)
    if p == 1:
        freedom = alone.priors.updated(alone.search(group.values, group.weights)).freedom
        learned = replace(learned, series=replace(alone.priors, freedom=freedom))
        return learned, group, search_group(group, learned)
    line = row_coefficients(group.weights, np.nan_to_num(group.values), fixed, 1e-6) @ fixed.T
    calm = swing_precision(group.values - line, group.weights, 3 * dates.passing)
    series = windows = replace(alone.priors, date_weight=calm.clip(max=1))
    apart = group._replace(neighbours=Neighbours.of(group.pixels, ()))
    found = search_group(apart, replace(learned, series=series), threads, ROOM[:1])
    hazard, taught = _hint(terms(found.series), group, axes), _taught(series, found)
    taught = replace(taught, date_weight=np.minimum(taught.date_weight, calm))
    first = taught.with_weather(q, 0, hazard)
    found = search_group(group, replace(learned, series=first, windows=first), threads, ROOM[:1])
    kept, count = terms(found.series)[:0], len(group.values)
    steady = group._replace(values=group.values - found.regimes.likely.path(fixed, count))
    clear = _without_spikes(steady, dates.path(terms(found.series), count))
    for turn in range(ROUNDS):
        kept = np.sort(np.append(kept, _clear(found.series)), order="series")
        weather = _weather(clear, kept, found.series.score, series, fixed)
        k = weather.patterns.shape[1]
        series, windows = (x.with_weather(q, k, hazard) for x in (series, windows))
        learned = replace(learned, weather=weather, series=series, windows=windows)
        found = search_group(group, learned, threads, ROOM if turn == ROUNDS - 1 else ROOM[:2])
        if turn < ROUNDS - 1:
            series = _taught(learned.series, found)
            windows = windows if found.windows is None else learned.windows.updated(found.windows)
    return learned, group, found


def _taught(priors: SearchPriors, found: Searched) -> SearchPriors:
    parts = {i: priors.parts.get(i, PartPrior()).updated(x) for i, x in enumerate(found.parts)}
    priors = replace(priors, parts=parts)
    return priors.updated(found.series, found.precision(priors.dates.position))


def _hint(changes: np.ndarray, group: Group, axes: Axes) -> Floats:
    """The hazard (date, shape) of a step of the scene, unless its pixels show it well enough."""
    R, n, shape = group.width, group.values.shape[1], axes.pixel_shape
    waves = cosines(
        group.pixels, Axes(shape, None, (len(shape) - 2, len(shape) - 1)[: len(axes.map)])
    )
    hazard = np.zeros((n, SHAPES))
    for c in range(R):
        values, weights = group.values[c::R], group.weights[c::R]
        if not (live := weights.any(axis=1)).any():
            continue
        step = clear_step(wave_scores(values[live].T, weights[live].T, waves[live]), np.ones(n))
        if step and (abs(changes["fit_date"] - step[0]) <= NEAR).sum() < np.sqrt(len(waves)) * R:
            hazard[step[0]] = HINTED * ALIKE[STEP]
    return hazard


def _without_spikes(group: Group, changes: Floats) -> Group:
    """The same with no weight on unmasked clouds, which would pass for local weather."""
    weights, is_live = group.weights.copy(), group.weights.any(axis=1)
    data = (group.values - changes)[is_live].T, weights[is_live].T
    if len(group.pixels) <= FEW_SERIES or not (spikes := Spikes.find(*data)):
        return group
    weights[is_live] = spikes.weights(*data).T
    return group._replace(weights=weights * (weights > group.weights / 2))


def _weather(
    group: Group, changes: np.ndarray, scores: Floats, priors: SearchPriors, fixed: Floats
) -> Weather:
    """The patterns in what the series' regressions and these changes leave."""
    p, n, weights = len(group.pixels), len(fixed), group.precision * priors.date_weight
    robust = weights / (priors.freedom + np.nan_to_num(scores) ** 2)
    own = Projection(fixed, priors.dates.signatures(changes), changes["series"], robust)
    most = min(MOST_PATTERNS, p // 2, max(1, n // DATES_PER_PATTERN) * group.width)
    return find_weather(group.values, weights, own, most, BACKFITS)


def _clear(found: Found) -> np.ndarray:
    """The likely changes that are no shadows.

    Through the weather, a change in some series shows faintly in all the others.
    """
    changes, clearest = found.changes, np.zeros(found.score.shape[1])
    changes = changes[in_fit(changes) & (changes["probability"][:, 0] >= LIKELY)]
    z, date = (
        (np.abs(changes["size"]) / (changes["sd"] + 1e-100)).max(axis=1),
        changes["date"][:, 0],
    )
    np.maximum.at(clearest, date, z)
    return changes[z >= SHADOW * ndimage.maximum_filter1d(clearest, 2 * NEAR + 1)[date]].ravel()
