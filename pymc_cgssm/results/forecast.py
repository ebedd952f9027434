"""Forecasts: the factors are carried forward, with new events at the fitted rates."""

from collections.abc import Hashable, Iterator
from functools import partial
from typing import cast

import numpy as np
import xarray as xr

from pymc_cgssm.data.calendar import Calendar
from pymc_cgssm.data.labels import Label, Labels
from pymc_cgssm.data.layout import Selection
from pymc_cgssm.data.one_band import NO_BANDS
from pymc_cgssm.data.panel import Data
from pymc_cgssm.data.saving import savable
from pymc_cgssm.kernels.factor.rates import pick_events
from pymc_cgssm.kernels.factor.system import TURNS, Structure, discretise
from pymc_cgssm.results.drawn_series import DrawnSeries, spread_rows
from pymc_cgssm.results.future import future_regressors
from pymc_cgssm.results.own_paths import drawn_summary
from pymc_cgssm.results.predict import ANY_DAY, by_date, check_draws, summarise_search, whole_paths
from pymc_cgssm.results.series_fit import FIELDS, NO_SEARCH, SeriesFit
from pymc_cgssm.results.series_paths import SeriesPaths
from pymc_cgssm.results.statespace.forecast import forecast as forecast_states
from pymc_cgssm.results.statespace.future import Regressors
from pymc_cgssm.saved.equation import Equation, Summary
from pymc_cgssm.saved.estimates import INDEX, Summarise
from pymc_cgssm.saved.fitted import Fitted
from pymc_cgssm.saved.moments import even_normals, mixture_summary, tails
from pymc_cgssm.saved.own_draws import OwnDraws
from pymc_cgssm.saved.record import InferenceData, at, is_state_space
from pymc_cgssm.saved.volatility import noise_follower


@savable
def forecast(
    idata: InferenceData,
    steps: int | None = None,
    series: Selection = None,
    regressors: Regressors = None,
    *,
    time: Label | Labels | None = None,
    weather: bool = True,
    interval: float = 0.95,
    noise: bool = True,
    draws: int | None = None,
    band: Hashable = None,
    paths: int = 2000,
    random_seed: int | np.random.Generator | None = 0,
    name: str | None = None,
) -> xr.Dataset:
    """Forecast the next dates. Breaks, shocks and outliers go on at their fitted rates.

    After `cg.fit` of many series, each is forecast by its own model (docs/own-breaks.md), with
    lasting changes to come. That needs no simulation, so `paths` and `random_seed` are not used.

    Parameters
    ----------
    idata : DataTree or InferenceData
        A fit.
    steps : int, optional
        How many dates.
    time : date or list of dates, optional
        Any dates after the record, in place of `steps`.
    series, weather, interval, noise, draws, band
        As in `predict`. Simulated intervals are quantiles of the paths, not normal ones.
    regressors : DataFrame or array_like, optional
        Their future values, if the model has any: a dated table, or an array with one row per
        step. They are lagged and centred as those of the fit were. For a `StateSpace`, a mapping
        from the name of each `by_time` argument to its future values.
    paths : int
        The least number of futures to simulate. Every posterior draw gets at least two.
    random_seed : int, Generator or None
        That of the simulation.
    name : str, optional
        Which `DynamicFactor` or `StateSpace`, if the model has several.

    Returns
    -------
    Dataset
        `mean`, `sd`, `lower` and `upper` at the future dates, shaped as in `predict`; and with
        `draws` the whole `paths`. Counts have the median exposure of the last twelve dates.
    """
    if (steps is None) == (time is None):
        raise ValueError("give either `steps`, the number of dates, or the dates as `time`")
    check_draws(draws, weather)
    if is_state_space(idata, name):
        if steps is None or not weather:
            raise ValueError(NO_SEARCH.format(ANY_DAY))
        if band is not None:
            raise ValueError(NO_BANDS)
        return forecast_states(
            idata,
            steps,
            series,
            regressors,
            interval=interval,
            noise=noise,
            draws=draws,
            paths=paths,
            random_seed=random_seed,
            name=name,
        )
    fit, rng = Fitted(idata, name), np.random.default_rng(random_seed)
    tails(interval)
    if not isinstance(paths, int | np.integer) or paths < 1:
        raise ValueError(f"`paths` must be a whole number of at least 1, not {paths!r}")
    future = fit.calendar.at(time) if steps is None else fit.calendar.future(steps)
    if future.position[0] <= fit.calendar.position[-1]:
        raise ValueError(f"{future.describe(0)} lies within the record; use `predict` for it")
    designs = future_regressors(fit, future, cast("Data | None", regressors))
    designs, own_designs = designs[: len(fit.record["terms"])], designs[len(fit.record["terms"]) :]
    if "dated_offset" in fit.record:
        raise ValueError(
            "this fit's offset varies by date, and its future is not known. Give it to the model "
            "as a regressor, or pad the data with NaN and use `predict`"
        )
    given = [
        X[0] for X, x in zip(designs, fit.record["terms"], strict=True) if not x["frequencies"]
    ]
    ahead = future.position, np.hstack([np.empty((len(future), 0)), *given])
    is_plain = time is None and weather
    searched = SeriesFit.of(fit, *ahead) if is_plain else SeriesFit.required(fit, ANY_DAY, *ahead)
    is_noisy = noise and searched is None
    simulate = partial(_futures, fit, future, designs, own_designs, rng, is_noisy)

    def shared() -> Summarise:
        return _of_draws(simulate(paths), rng, interval)

    if searched is None:
        summarise, fields = shared(), [INDEX]
    else:
        factors = shared() if searched.is_old and is_plain else None
        summarise = summarise_search(searched, factors, noise, interval, weather)
        fields = list(FIELDS)
    result = by_date(fit, summarise, future.time, series, band, fields)
    if draws is not None:
        seed = int(rng.integers(2**32))
        maker = (
            simulate(draws, True) if searched is None else SeriesPaths(searched, draws, noise, seed)
        )
        result["paths"] = whole_paths(fit, maker.paths, draws, future.time, series, band, fields)
    return result.load().assign_attrs(interval=interval)


def _futures(
    fit: Fitted,
    future: Calendar,
    designs: list[np.ndarray],
    own_designs: list[np.ndarray],
    rng: np.random.Generator,
    noise: bool,
    paths: int,
    is_plain: bool = False,
) -> DrawnSeries:
    """At least so many of the sampled model's, in mirrored pairs; or just so many plain ones."""
    draws, steps = fit.series.draws, len(future)
    rows = np.tile(np.arange(len(draws)), -(-paths // (2 * len(draws))))
    rows = spread_rows(len(draws), paths, rng) if is_plain else rows
    Z = np.broadcast_to(fit.design(designs), (steps, len(fit.structure.states)))
    factors = np.array(list(_simulate(fit, draws[rows], Z, rng)))
    rows, factors = (rows, factors[:, :paths]) if is_plain else (np.tile(rows, 2), factors)
    for term, X in zip(fit.record["terms"], designs, strict=True):
        shift = X @ fit.coefficients(term).transpose(0, 2, 1)
        factors += at(shift, draws[rows]).transpose(1, 0, 2)

    def own_futures(series: np.ndarray) -> np.ndarray:
        pairs = zip(own_designs, fit.record["own"]["terms"], strict=True)
        given = [X for X, term in pairs if not term["frequencies"]]
        return OwnDraws(fit).futures(series, future, draws[rows], rng, given)

    own = own_futures if "own" in fit.record else None
    seed = int(rng.spawn(1)[0].integers(2**32))
    return DrawnSeries(fit, rows, factors.swapaxes(0, 1), own, noise, seed, future.position)


def _of_draws(futures: DrawnSeries, rng: np.random.Generator, interval: float) -> Summarise:
    """The summary of those."""
    fit, rows, noise = futures.fit, futures.rows, futures.noise
    if fit.is_linked:
        return partial(futures.summary, interval=interval)
    normals, factors = even_normals(rng, len(rows), 1), futures.factors.swapaxes(0, 1)
    follow = noise_follower(fit, futures.future)

    def summarise(equation: Equation) -> Summary:
        equation = (equation if noise else equation.without_noise()).of_draws(rows)
        if futures.added is not None:
            return drawn_summary(fit, equation, futures.added, factors, normals, interval)
        summary = mixture_summary(equation, factors, normals, interval)
        return follow(equation, summary) if noise else summary

    return summarise


def _simulate(
    fit: Fitted, draws: np.ndarray, Z: np.ndarray, rng: np.random.Generator
) -> Iterator[np.ndarray]:
    """Yield the states' sums (2 M, k) at each step of Z (steps, d), for M draws.

    The second M paths mirror the first about their mean, which therefore has no simulation error.
    """
    table, (states, events, *_) = fit.table[draws], fit.structure
    M, k, d = len(draws), table.shape[1], len(states)
    for column in states[0, TURNS:]:  # its next date is date 1, and no turn lies in the future
        table[..., column] = np.where(table[..., column] <= len(fit.calendar) - 1, 0.0, 2.0)
    one_step = Structure.on(states, events, np.arange(2.0))
    T, Q = discretise(table.reshape(M * k, -1), one_step)
    rates = at(fit.value(fit.record["rates"]), draws)
    # A rate that varies by date goes on at its average. The first date can hold no event.
    rates = rates[:, 1:].mean(axis=1) if rates.shape[1] > 1 else rates[:, 0]
    rates = np.broadcast_to(rates, (M, k, len(fit.kinds)))
    mean, deviation = fit.state[draws, -1].astype(float).ravel(), np.zeros(M * k * d)
    for z in Z:
        regime = pick_events(np, rates, rng.random((M, k)), rates.shape, fit.record["simultaneous"])
        jump = np.take_along_axis(table, events[regime], axis=2).ravel()
        mean, deviation = (T.own[0] * x + T.cross[0] * x[T.partner] for x in (mean, deviation))
        deviation += np.sqrt(Q[1] + jump**2) * rng.normal(size=len(jump))
        yield np.reshape([mean + deviation, mean - deviation], (2 * M, k, d)) @ z
