"""Fitted and gap-filled values."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from pymc_cgssm.data.labels import Label, Labels
from pymc_cgssm.data.layout import Fill, Selection
from pymc_cgssm.data.one_band import NO_BANDS, OneBand
from pymc_cgssm.data.saving import savable
from pymc_cgssm.results.drawn_series import DrawnSeries, spread_rows
from pymc_cgssm.results.own_paths import drawn_paths, drawn_summary
from pymc_cgssm.results.series_fit import FIELDS, NO_SEARCH, SeriesFit
from pymc_cgssm.results.series_paths import SeriesPaths
from pymc_cgssm.results.statespace import smoothed
from pymc_cgssm.saved.equation import Equation, Summary
from pymc_cgssm.saved.estimates import INDEX, Summarise
from pymc_cgssm.saved.fitted import Fitted
from pymc_cgssm.saved.moments import (
    OF_CONSTANT,
    condense,
    even_normals,
    mixture_summary,
    normal_summary,
    tails,
)
from pymc_cgssm.saved.record import InferenceData, is_state_space
from pymc_cgssm.saved.volatility import noise_follower

SIMULATED = 2000
"""The least number of values behind an interval that is not normal."""
ANY_DAY = "`time` or `weather=False`"
MOST_SKEW, MOST_KURTOSIS = 0.5, 1.0
"""Beyond these the factors of a date do not count as normal."""
DROWNED = 0.01
"""Factors with a smaller share of a value's variance leave it normal, whatever their own law."""


@savable
def predict(
    idata: InferenceData,
    series: Selection = None,
    *,
    time: Label | Labels | None = None,
    weather: bool = True,
    interval: float = 0.95,
    noise: bool = True,
    draws: int | None = None,
    random_seed: int | np.random.Generator | None = 0,
    band: Hashable = None,
    name: str | None = None,
) -> xr.Dataset:
    """What the model expects at every date, whether it was observed or not.

    Parameters
    ----------
    idata : DataTree or InferenceData
        A fit.
    series : label, int, mapping or list, optional
        A column name, a position, a place such as {"y": 80.0, "x": 512.0}, or a list of those. By
        default all series, in the input's own shape.
    time : date or list of dates, optional
        Any dates from the first of the record on, in place of the fit's own. A change counts from
        the first observation that shows it, and regressors are interpolated.
    weather : bool
        False leaves out the short-lived anomalies, such as clouds, haze and wet spells. What
        remains is the trend, the season, the regressors' effects and the changes: a clean image.
    interval : float
        The probability between `lower` and `upper`.
    noise : bool
        Whether `sd` and the interval are those of a new observation of weight 1, or else of the
        signal under it. A count is observed at its own exposure.
    draws : int, optional
        Also give so many whole paths, so that sums and differences over dates have intervals.
    random_seed : int, Generator or None
        That of the paths, and of the intervals of counts.
    band : label, optional
        For a fit with bands: only this one. `series` then chooses pixels. Without it, a place or a
        name that leaves out the band stands for all bands of its pixel.
    name : str, optional
        Which `DynamicFactor` or `StateSpace`, if the model has several.

    Returns
    -------
    Dataset
        `mean`, `sd`, `lower` and `upper`, in the data's units. Constant series keep their value,
        and series without data are NaN. The result for all pixels of a lazy scene is lazy too. With
        `draws` there is also `paths`, which has the dimension `draw` in front.
    """
    check_draws(draws, weather)
    rng = np.random.default_rng(random_seed)
    if is_state_space(idata, name):
        if band is not None:
            raise ValueError(NO_BANDS)
        if time is not None or not weather:
            raise ValueError(NO_SEARCH.format(ANY_DAY))
        return smoothed.predict(
            idata, series, interval=interval, noise=noise, draws=draws, rng=rng, name=name
        )
    fit = Fitted(idata, name)
    tails(interval)
    if time is not None or not weather:
        dates = fit.calendar if time is None else fit.calendar.at(time)
        if (
            fit.search
            and fit.user_regressors.size
            and dates.position[-1] > fit.calendar.position[-1]
        ):
            raise ValueError(
                f"this fit has regressors, which end at {fit.calendar.describe(-1)}. For later "
                "dates, give their values to `forecast`"
            )
        searched: SeriesFit | None = SeriesFit.required(fit, ANY_DAY, dates.position)
    else:
        dates, searched = fit.calendar, SeriesFit.of(fit)
    seed, fields = int(rng.integers(2**32)), [INDEX] if searched is None else list(FIELDS)

    def drawn(count: int) -> DrawnSeries:
        some = fit.series.draws[rows := spread_rows(len(fit.series.draws), count, rng)]
        return DrawnSeries(fit, rows, fit.path()[some], drawn_paths(fit, some), noise, seed)

    if searched is None and fit.is_linked:
        count = len(fit.series.draws) * -(-SIMULATED // len(fit.series.draws))
        summarise: Summarise = partial(drawn(count).summary, interval=interval)
    elif searched is None:
        summarise = _of_draws(fit, noise, interval)
    else:
        shared = None
        if searched.is_old and time is None and weather:
            shared = _summariser(fit.path()[fit.series.draws], fit.series.is_fixed, False, interval)
        summarise = summarise_search(searched, shared, noise, interval, weather)
    result = by_date(fit, summarise, dates.time, series, band, fields)
    if draws is not None:
        maker = drawn(draws) if searched is None else SeriesPaths(searched, draws, noise, seed)
        result["paths"] = whole_paths(fit, maker.paths, draws, dates.time, series, band, fields)
    return result.assign_attrs(interval=interval)


def check_draws(draws: int | None, weather: bool) -> None:
    """Raise for paths that cannot be drawn."""
    if draws is None:
        return
    if isinstance(draws, bool) or not isinstance(draws, int | np.integer) or draws < 1:
        raise ValueError(f"`draws` must be a whole number of at least 1, not {draws!r}")
    if not weather:
        raise ValueError("whole paths hold the weather too; leave out `draws` or `weather=False`")


def whole_paths(
    fit: Fitted,
    paths: Callable[[Equation], np.ndarray],
    draws: int,
    time: pd.Index,
    series: Selection,
    band: Hashable,
    fields: Sequence[str],
) -> xr.Variable:
    """The paths (draws, dates, b) of a user's choice of series, shaped as their summaries are."""

    def end_to_end(equation: Equation) -> Summary:
        return {"paths": paths(equation).reshape(draws * len(time), -1)}

    cells = pd.RangeIndex(draws * len(time))
    flat = by_date(fit, end_to_end, cells, series, band, fields, {"paths": "value"})["paths"]
    values = flat.data.reshape(draws, len(time), *flat.shape[1:])
    return xr.Variable(("draw", *flat.dims), values, flat.attrs)


def by_date(
    fit: Fitted,
    summarise: Summarise,
    time: pd.Index,
    series: Selection,
    band: Hashable,
    fields: Sequence[str],
    constant: Mapping[str, Fill] = OF_CONSTANT,
) -> xr.Dataset:
    """The summaries of a user's choice of series and band."""
    of = partial(fit.series.map, summarise, constant, time=time, fields=fields)
    if (one := OneBand.of(fit.series.grid, band)) is None:
        return of(series=series)
    if series is None:
        return one.cut(of())
    flat = one.find(series)
    return one.relabel(of(series=fit.series.grid.as_choice(flat)), flat)


def summarise_search(
    searched: SeriesFit,
    shared: Summarise | None,
    noise: bool,
    interval: float,
    weather: bool = True,
) -> Summarise:
    """That of the dates asked. The factors, if there are any, only add their uncertainty."""
    return lambda x: searched.summary(x, shared(x) if shared else None, noise, interval, weather)


def _of_draws(fit: Fitted, noise: bool, interval: float) -> Summarise:
    path = fit.path()[fit.series.draws]
    if (paths := drawn_paths(fit, fit.series.draws)) is None:
        shared, follow = (
            _summariser(path, fit.series.is_fixed, noise, interval),
            noise_follower(fit),
        )
        return (lambda equation: follow(equation, shared(equation))) if noise else shared
    normals = even_normals(np.random.default_rng(0), len(path), SIMULATED if noise else 1)

    def summarise(equation: Equation) -> Summary:
        equation = equation if noise else equation.without_noise()
        return drawn_summary(fit, equation, paths, path.transpose(1, 0, 2), normals, interval)

    return summarise


def _summariser(path: np.ndarray, is_fixed: bool, noise: bool, interval: float) -> Summarise:
    """The summary of some series, given the factors (S, dates, k)."""
    factors = np.ascontiguousarray(path.transpose(1, 0, 2))
    normals = even_normals(np.random.default_rng(0), len(path), SIMULATED if noise else 1)
    odd = np.flatnonzero(~looks_normal(factors) | (not is_fixed))
    points, draws = condense(factors), factors[odd]

    def summarise(equation: Equation) -> Summary:
        equation = equation if noise else equation.without_noise()
        if not is_fixed:
            return mixture_summary(equation, draws, normals, interval)
        summary = normal_summary(equation, points, interval)
        shows = summary["sd"][odd] ** 2 * (1 - DROWNED) > equation.noise_variance
        if (some := shows.any(axis=1)).any():
            for key, values in mixture_summary(equation, draws[some], normals, interval).items():
                summary[key][odd[some]] = np.where(shows[some], values, summary[key][odd[some]])
        return summary

    return summarise


def looks_normal(factors: np.ndarray) -> np.ndarray:
    """At which dates the draws (dates, S, k) are near normal along all their principal axes.

    They are not in a gap that may hide a break or an outlier.
    """
    deviation = factors - factors.mean(axis=1, keepdims=True)
    z = deviation @ np.linalg.eigh(deviation.transpose(0, 2, 1) @ deviation)[1]
    z /= np.maximum(z.std(axis=1, keepdims=True), 1e-300)
    squares = z * z
    skew, kurtosis = (squares * z).mean(axis=1), (squares * squares).mean(axis=1) - 3
    return ((np.abs(skew) < MOST_SKEW) & (np.abs(kurtosis) < MOST_KURTOSIS)).all(axis=1)
