"""Search a group of series with what was learned: each alone, and then with its neighbours."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from pymc_cgssm._backend.jit import Floats, Ints
from pymc_cgssm.kernels.series.fit import Model
from pymc_cgssm.kernels.series.summary import Found
from pymc_cgssm.patterns.spikes import without_wild_values
from pymc_cgssm.patterns.weather import Weather, regress_rows, running_mean
from pymc_cgssm.search import neighbours, variance
from pymc_cgssm.search.changes import LIKELY, NEAR, ROOM, SURE, SeriesHints, search_series
from pymc_cgssm.search.neighbours import Neighbours
from pymc_cgssm.search.priors import SearchPriors
from pymc_cgssm.search.trend import shifts_once


class Group(NamedTuple):
    """p series on the dates that have data."""

    values: Floats  # (p, n): less their mean, and NaN where missing
    weights: Floats  # (p, n): over their mean, and 0 where missing
    places: Ints  # (p,): flat indices in the scene
    neighbours: Neighbours
    mean: Floats
    mean_weight: Floats

    @classmethod
    def of(
        cls, values: np.ndarray, weights: np.ndarray | None, index: Ints, scene: tuple[int, ...]
    ) -> "Group":
        """That of values (n, p) at these increasing flat indices in a scene."""
        values = without_wild_values(np.array(values.T, float, order="C"))
        mean, is_seen = np.nanmean(values, axis=1), ~np.isnan(values)
        weights = is_seen * (1.0 if weights is None else weights.T.astype(float))
        weight = weights.sum(axis=1) / is_seen.sum(axis=1)
        near = Neighbours.of(index, scene)
        return cls(values - mean[:, None], weights / weight[:, None], index, near, mean, weight)

    @property
    def sd(self) -> Floats:
        """(p,)."""
        return np.sqrt(np.nanmean(self.values**2, axis=1)).clip(min=1e-30)


@dataclass(frozen=True, eq=False)
class SearchModel:
    """All that the search of any series needs. It does not grow with the scene."""

    fixed: Floats
    """(n, q): the `Design`."""
    waves: Floats
    """(n, .): those of its columns that the noise may follow."""
    weather: Weather
    places: Ints
    """Those of the series that the weather was estimated from."""
    series: SearchPriors
    windows: SearchPriors

    @cached_property
    def design(self) -> Floats:
        return np.hstack([self.fixed, self.weather.patterns])

    @cached_property
    def models(self) -> tuple[Model, Model]:
        """Those of series and of windows."""
        return self.series.model(self.design), self.windows.model(self.design)

    @cached_property
    def without_wander(self) -> Model:
        given = {**self.series.given, "wander": np.zeros(())}
        return replace(self.series, given=given).model(self.design)

    def design_of(self, places: Ints, chosen: Ints) -> Floats:
        """(b or 1, n, q + k): the regressors of the chosen series among those at these places."""
        at = np.searchsorted(self.places, places[chosen]).clip(max=len(self.places) - 1)
        at[self.places[at] != places[chosen]] = -1
        if at.max() < 0 or not self.weather.patterns.size:
            return self.design[None]
        fixed = np.broadcast_to(self.fixed, (len(at), *self.fixed.shape))
        return np.dstack([fixed, self.weather.without(at)])


class Searched(NamedTuple):
    """The search of a group."""

    series: Found
    windows: Found | None
    weights: Floats
    noise: Floats
    """How each series' noise changes beyond that of all: see `variance.precision`."""

    def precision(self, position: Floats) -> Floats:
        """(p, n): what each series' change of noise gives its values, over its geometric mean."""
        logs = np.log(variance.precision(self.noise[:, :2], position, np.empty((len(position), 0))))
        return np.exp(logs - logs.mean(axis=1, keepdims=True))


def search_group(
    group: Group, learned: SearchModel, threads: int = 1, room: tuple[int, ...] = ROOM
) -> Searched:
    """Search each series; then again if it has a new hint, or if its noise was misjudged."""
    model, design = learned.models[0], partial(learned.design_of, group.places)
    steady, position = group.weights * learned.series.date_weight, learned.series.dates.position
    noise = np.zeros((len(steady), 2 + learned.waves.shape[1]))
    if learned.waves.size:
        rough = regress_rows(steady, np.nan_to_num(group.values), learned.design, 1e-3)[0]
        errors = group.values - rough @ learned.design.T
        errors -= np.nan_to_num(running_mean(errors, steady))
        noise[:, 2:] = variance.seasonal_noise(errors * np.sqrt(steady), learned.waves)
    weights = steady * variance.precision(noise, position, learned.waves)
    found = search_series(group.values, weights, design, model, threads, room=room)
    change = variance.noise_changes(found.score, variance_odds(learned.series))
    changed = np.flatnonzero(change["probability"] >= LIKELY)
    noise[changed, 0] = position[change["date"][changed]]
    noise[changed, 1] = change["log_ratio"][changed]
    weights[changed] = steady[changed] * variance.precision(noise[changed], position, learned.waves)
    windows, hints = None, SeriesHints.join()
    if len(group.neighbours.centres):
        windows, pooled = _search_windows(group, found, learned, threads)
        hints = SeriesHints.join(
            neighbours.from_windows(pooled.changes, group.neighbours.windows, found.scale),
            neighbours.from_beside(found.changes, group.neighbours.touching, found.scale),
        )
    shifted = shifts_once(found, weights, learned.series)
    again = found, np.setdiff1d(np.union1d(changed, _unsettled(found, hints)), shifted)
    found = search_series(group.values, weights, design, model, threads, hints, again, room)
    if len(shifted):
        again, model = (found, shifted), learned.without_wander
        found = search_series(group.values, weights, design, model, threads, hints, again, room)
    return Searched(found, windows, weights, noise)


def variance_odds(priors: SearchPriors) -> float:
    """That a series' noise changes somewhere in the record."""
    rate = priors.given.get("variance")
    return variance.ODDS if rate is None else float(np.mean(rate)) * priors.dates.span


def _unsettled(found: Found, hints: SeriesHints) -> Ints:
    """The series that get a hint of something that they are unsure of."""
    changes, is_settled = found.changes, np.zeros(found.score.shape, bool)
    sure = changes[(changes["probability"] >= SURE) & (changes["date"] == changes["latest"])]
    for shift in range(-NEAR, NEAR + 1):
        is_settled[sure["series"], (sure["date"] + shift).clip(0, len(is_settled.T) - 1)] = True
    return np.unique(hints.series[~is_settled[hints.series, hints.hints.dates[:, 0]]])


def _search_windows(
    group: Group, found: Found, learned: SearchModel, threads: int
) -> tuple[Found, Found]:
    """The search of each window's mean without the pixels' sure changes: alone, and with hints.

    The regression is averaged apart, so that a pixel that is missing does not shift the mean.
    """
    windows, sure = group.neighbours.windows, found.changes["probability"] >= SURE
    left = found.residual + learned.series.dates.path(found.changes[~sure], len(found.scale))
    means, weights = neighbours.window_means(windows, left, group.weights, found.scale)
    share = windows * found.scale**-2
    means += (share @ found.coefficients / share.sum(axis=1)[:, None]) @ learned.design.T
    problem = means, weights * learned.windows.date_weight, lambda _: learned.design[None]
    first = search_series(*problem, learned.models[1], threads, room=ROOM[:1])
    hints = SeriesHints.join(
        neighbours.from_beside(first.changes, windows @ windows.T, first.scale)
    )
    again = first, _unsettled(first, hints)
    return first, search_series(*problem, learned.models[1], threads, hints, again, ROOM[:1])
