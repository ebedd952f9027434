"""Search a group of pixels with what was learned: each alone, and then with its neighbours."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_cgssm._backend.batches import by_rows
from pymc_cgssm._backend.jit import Floats, Ints
from pymc_cgssm.kernels.series.fit import Model
from pymc_cgssm.kernels.series.odds import Hints
from pymc_cgssm.kernels.series.summary import Found
from pymc_cgssm.patterns.weather import Weather, row_coefficients, running_mean
from pymc_cgssm.search import neighbours, variance
from pymc_cgssm.search.changes import (
    LIKELY,
    NEAR,
    ROOM,
    SURE,
    Again,
    SeriesHints,
    fit_series,
    search_series,
)
from pymc_cgssm.search.channels import Channels
from pymc_cgssm.search.parts import Part
from pymc_cgssm.search.pixels import Group, series_of
from pymc_cgssm.search.priors import SearchPriors
from pymc_cgssm.search.regimes import Regimes, find_regimes, fit_regimes
from pymc_cgssm.search.shapes import SHOCK, STEP
from pymc_cgssm.search.trend import shifts_once

TOGETHER = 0.5
"""The odds that a pixel's level changes when its noise does, and those for its season."""


@dataclass(frozen=True, eq=False)
class SearchModel:
    """All that the search of any pixel needs. It does not grow with the scene."""

    fixed: Floats
    """(n, q): the `Design`."""
    waves: Floats
    """(n, .): those of its columns that the noise may follow."""
    parts: list[Part]
    """Those whose coefficients may change."""
    weather: Weather
    pixels: Ints
    """Those that the weather was estimated from."""
    series: SearchPriors
    windows: SearchPriors
    channels: Channels | None = None
    """None for one band, which is its own channel."""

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

    def design_of(self, pixels: Ints, chosen: Ints) -> Floats:
        """(b or 1, n, q + k): the regressors of the chosen among these pixels."""
        at = np.searchsorted(self.pixels, pixels[chosen]).clip(max=len(self.pixels) - 1)
        is_known = self.pixels[at] == pixels[chosen]
        if not is_known.any() or not self.weather.patterns.size:
            return self.design[None]
        series = series_of(at, self.series.channels).reshape(len(at), -1)
        fixed = np.broadcast_to(self.fixed, (len(at), *self.fixed.shape))
        return np.dstack([fixed, self.weather.without(np.where(is_known[:, None], series, -1))])


class Searched(NamedTuple):
    """The search of a group."""

    series: Found
    windows: Found | None
    weights: Floats
    noise: Floats
    """How each series' noise changes beyond that of all: see `variance.precision`."""
    regimes: Regimes
    parts: list[Floats]
    """What the pixels say about the prior of each part."""

    def precision(self, position: Floats) -> Floats:
        """(n,): what the median series' change of noise gives it, over its geometric mean."""
        logs = np.log(variance.precision(self.noise[:, :2], position, np.empty((len(position), 0))))
        return np.exp(np.median(logs - logs.mean(axis=1, keepdims=True), axis=0))


def search_group(
    group: Group, learned: SearchModel, threads: int = 1, room: tuple[int, ...] = ROOM
) -> Searched:
    """Search the channels of each pixel; then again if it has a new hint, or new weights."""
    design, R = partial(learned.design_of, group.pixels), group.width
    search = partial(search_series, design=design, threads=threads, room=room)
    first = partial(search, model=learned.models[0])
    searched, values, turns = _with_regimes(group, learned, first, threads)
    found, weights, windows = searched.series, searched.weights, None
    changed = (hints := _from_noise(turns, R)).pixel
    if len(group.neighbours.centres):
        windows, pooled = _search_windows(group, found, learned, threads)
        hints = SeriesHints.join(
            R,
            hints,
            neighbours.from_windows(pooled.changes, group.neighbours.windows, found.scale),
            neighbours.from_beside(found.changes, group.neighbours.touching, found.scale),
        )
    shifted = np.unique(shifts_once(found, weights, learned.series) // R)
    again = found, np.setdiff1d(np.union1d(changed, _unsettled(found, hints)), shifted)
    found = first(values, weights, hints=hints, again=again)
    if len(shifted):
        found = search(
            values, weights, model=learned.without_wander, hints=hints, again=(found, shifted)
        )
    return searched._replace(series=found, windows=windows)


def fit_bands(bands: Group, searched: Searched, learned: SearchModel, threads: int) -> Searched:
    """The fit of each band, given the changes that the search of the channels found."""
    if learned.channels is None:
        return searched
    design = partial(learned.design_of, bands.pixels)
    fit = partial(fit_series, searched.series, design, learned.models[0], threads)
    result, values, turns = _with_regimes(bands, learned, fit, threads, searched.regimes)
    again = result.series, np.flatnonzero(turns["probability"][:: bands.width] >= LIKELY)
    return result._replace(series=fit(values, result.weights, again=again))


def _with_regimes(
    group: Group,
    learned: SearchModel,
    run: Callable[..., Found],
    threads: int,
    known: Regimes | None = None,
) -> tuple[Searched, Floats, np.ndarray]:
    """Fit a group with `run`, and see how the coefficients and the noise change in what is left.

    Also returns the values less what new coefficients add, and each series' `NOISE_CHANGE`.
    """
    R, priors, X, values = group.width, learned.series, learned.fixed, group.values
    steady, position = group.precision * priors.date_weight, priors.dates.position
    noise = np.zeros((len(steady), 2 + learned.waves.shape[1]))
    turns = np.zeros(len(steady), variance.NOISE_CHANGE)

    seasonal_noise = partial(_seasonal_noise, learned=learned)

    def weights() -> Floats:
        return steady * variance.precision(noise, position, learned.waves)

    def fit(rows: Ints | slice, again: Again | None) -> Found:
        noise[rows] = by_rows(seasonal_noise, values[rows], steady[rows], threads=threads)
        found = run(values, weights(), again=again)
        turns[rows] = change = variance.noise_changes(
            found.score[rows], variance_odds(priors), R, threads
        )
        is_likely = change["probability"] >= LIKELY
        noise[rows, 0] = position[change["date"]] * is_likely
        noise[rows, 1] = change["log_ratio"] * is_likely
        return found

    found, regimes, evidence = fit(slice(None), None), Regimes.none(R, *X.shape), list[Floats]()
    if learned.parts:
        # A change of season may have been fitted as a shock in each cycle.
        is_shock = priors.dates.kinds[found.changes["fit_shape"]] == SHOCK
        residual = found.residual + priors.dates.path(found.changes[is_shock], len(values))
        lasting = variance.precision(noise[:, :2], position, X[:, :0]) * priors.date_weight
        data = residual.reshape(-1, R, len(X)), (group.weights * lasting).reshape(-1, R, len(X)), X
        if known is None:
            odds = [priors.of_part(i, part.kind) for i, part in enumerate(learned.parts)]
            each = [
                (prior, x + (x > 0) * _odds_from_noise(turns[::R], len(X))) for prior, x in odds
            ]
            regimes, evidence = find_regimes(*data, learned.parts, each, threads)
        regimes = fit_regimes(
            regimes if known is None else known, *data, learned.parts, known is None, threads
        )
    if len(pixels := np.unique(regimes.likely.pixel)):
        values = values - regimes.likely.path(X, len(values))
        found = fit(series_of(pixels, R), (found, pixels))
    return Searched(found, None, weights(), noise, regimes, evidence), values, turns


def _from_noise(turns: np.ndarray, R: int) -> SeriesHints:
    """A pixel's likely change of noise, as a hint of a step of any size."""
    pixel = np.flatnonzero(turns["probability"][::R] >= LIKELY)
    first, ratio = turns[::R][pixel], turns["log_ratio"].reshape(-1, R)[pixel]
    dates = np.column_stack([first[key] for key in ("date", "earliest", "latest")])
    sizes, odds = (0 * ratio, 2 * np.exp(ratio.clip(min=0))), np.full(len(pixel), TOGETHER)
    return SeriesHints(
        pixel, Hints(dates, np.full(len(pixel), STEP), *sizes, odds, first["probability"].copy())
    )


def _odds_from_noise(turns: np.ndarray, n: int) -> Floats:
    """(p, n): the same as the prior odds of a change on each date."""
    first, last = turns["earliest"][:, None], turns["latest"][:, None]
    is_inside = (first <= np.arange(n)) & (np.arange(n) <= last)
    return is_inside * TOGETHER * turns["probability"][:, None] / (last - first + 1)


def _seasonal_noise(values: Floats, weights: Floats, learned: SearchModel) -> Floats:
    """`Searched.noise` without any lasting change."""
    noise = np.zeros((len(values), 2 + learned.waves.shape[1]))
    if learned.waves.size:
        rough = row_coefficients(weights, np.nan_to_num(values), learned.design, 1e-3)
        errors = values - rough @ learned.design.T
        errors -= np.nan_to_num(running_mean(errors, weights))
        noise[:, 2:] = variance.seasonal_noise(errors * np.sqrt(weights), learned.waves)
    return noise


def variance_odds(priors: SearchPriors) -> float:
    """That a series' noise changes somewhere in the record."""
    rate = priors.given.get("variance")
    return variance.ODDS if rate is None else float(np.mean(rate)) * priors.dates.span


def _unsettled(found: Found, hints: SeriesHints) -> Ints:
    """The pixels that get a hint of something that they are unsure of."""
    changes, R = found.changes[:, 0], found.changes.shape[1]
    is_settled = np.zeros(found.score[::R].shape, bool)
    sure = changes[(changes["probability"] >= SURE) & (changes["date"] == changes["latest"])]
    for shift in range(-NEAR, NEAR + 1):
        date = (sure["date"] + shift).clip(0, len(is_settled.T) - 1)
        is_settled[sure["series"] // R, date] = True
    return np.unique(hints.pixel[~is_settled[hints.pixel, hints.hints.dates[:, 0]]])


def _search_windows(
    group: Group, found: Found, learned: SearchModel, threads: int
) -> tuple[Found, Found]:
    """The search of each window's mean without the pixels' sure changes: alone, and with hints.

    The regression is averaged apart, so that a pixel that is missing does not shift the mean.
    """
    windows, sure = group.neighbours.windows, found.changes["probability"] >= SURE
    each = sparse.csr_array(sparse.kron(windows, sparse.eye_array(group.width)))
    left = found.residual + learned.series.dates.path(found.changes[~sure], len(found.scale))
    precision = np.where(group.weights.any(axis=1), found.scale**-2, 1e-300)
    means, weights = neighbours.window_means(each, left, group.precision, precision)
    share = each * precision
    means += (share @ found.coefficients / share.sum(axis=1)[:, None]) @ learned.design.T
    problem = means, weights * learned.windows.date_weight, lambda _: learned.design[None]
    first = search_series(*problem, learned.models[1], threads, room=ROOM[:1])
    beside = neighbours.from_beside(first.changes, windows @ windows.T, first.scale)
    hints = SeriesHints.join(group.width, beside)
    again = first, _unsettled(first, hints)
    return first, search_series(*problem, learned.models[1], threads, hints, again, ROOM[:1])
