"""Single series with their fit."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from scipy import special

from pymc_cgssm.data.layout import Selection
from pymc_cgssm.events.factors import find_events
from pymc_cgssm.plots import drawing, statespace
from pymc_cgssm.results.breaks import find_breaks
from pymc_cgssm.results.forecast import forecast
from pymc_cgssm.results.predict import predict
from pymc_cgssm.results.series_fit import FIELDS, SeriesFit
from pymc_cgssm.results.statespace.future import Regressors
from pymc_cgssm.saved.fitted import Fitted
from pymc_cgssm.saved.moments import load, moments, tails
from pymc_cgssm.saved.own_draws import OwnDraws
from pymc_cgssm.saved.record import is_state_space

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_SERIES = 6
"""Without a choice, at most this many are drawn."""
BAND = ("mean", "lower", "upper")


def plot_series(
    idata: xr.DataTree,
    series: Selection = None,
    *,
    steps: int = 0,
    regressors: Regressors = None,
    interval: float = 0.95,
    axes: drawing.AxesGrid | None = None,
    name: str | None = None,
) -> Figure:
    """Draw series with their data, fit, trend and the fit's events.

    Parameters
    ----------
    idata : DataTree or InferenceData
        The result of `fit` or `pm.sample`.
    series : label, position, place or list of those, optional
        As in `predict`. By default all if there are at most six, and else the three whose trends
        move the most, the least and a middling amount.
    steps : int, default 0
        Add a `forecast` of this many dates.
    regressors : DataFrame or array_like, optional
        Their values at those dates, as in `forecast`.
    interval : float, default 0.95
        The probability inside the bands: of an observation, and of the trend.
    axes : array_like of Axes, optional
        One for each series.
    name : str, optional
        Which `DynamicFactor` or `StateSpace`, if the model has several.

    Returns
    -------
    matplotlib.figure.Figure
    """
    if is_state_space(idata, name):
        return statespace.plot_series(
            idata,
            series,
            steps=steps,
            regressors=regressors,
            interval=interval,
            axes=axes,
            name=name,
        )
    fit = Fitted(idata, name)
    layout, time = fit.layout, fit.calendar.plot_values
    if series is None and len(layout.kept) > MOST_SERIES:
        movement = _movement(fit)
        if (spread := drawing.unlike_spreads(fit)) is not None:
            movement /= spread**2
        chosen = np.argsort(movement)[[-1, len(movement) // 2, 0]]
    else:
        chosen = layout.select(series)
    if series is None:  # Integers are labels where the series have such, and else positions.
        series = (layout.labels if layout.labels.dtype.kind in "iu" else layout.kept)[chosen]
    if axes is None:
        axes = drawing.new_figure(10, 0.6 + 2.3 * len(chosen)).subplots(len(chosen), sharex=True)
    axes = drawing.given_axes(axes, (len(chosen),), "one per series")

    fitted = predict(idata, series, interval=interval, name=name)
    if steps:
        ahead = forecast(idata, steps, series, regressors, interval=interval, name=name)
        future = fit.calendar.future(steps).plot_values
    trends, data = _trends(fit, chosen, interval), fit.group("observed_data").get(fit.name)
    events = _event_dates(idata, fit, chosen)
    for j, ax in enumerate(axes):
        if data is not None:
            ax.plot(time, data[:, chosen[j]], ".", color="#222222", ms=3, label="data", zorder=3)
        label = f"fit, {100 * interval:g}% band"
        drawing.band(ax, time, [fitted[key][:, j] for key in BAND], drawing.BLUE, label)
        if not fit.has_draws or "trend" in fit.record["state_components"]:
            drawing.band(ax, time, trends[..., j], drawing.ORANGE, "trend", on_top=True)
        if steps:
            drawing.band(ax, future, [ahead[key][:, j] for key in BAND], drawing.PURPLE, "forecast")
        for date in events[j]:
            ax.axvline(time[date], color=drawing.GREY, ls="--", lw=1)
        ax.set_title(drawing.series_title(fit, chosen[j]), loc="left")
        ax.set_ylabel(drawing.value_label(fit))
        drawing.time_axis(ax, time)
    if any(events):
        axes[0].plot([], [], color=drawing.GREY, ls="--", lw=1, label="event")
    axes[0].legend(ncols=5, **drawing.LEGEND_ABOVE)
    return drawing.finish(axes)


def _movement(fit: Fitted) -> np.ndarray:
    """How much each series' trend moves, as a variance."""
    if (searched := SeriesFit.of(fit)) is not None:
        rows, movement = searched.search.changes.read(), np.zeros(len(fit.layout.kept))
        square = rows["probability"][:, :2].sum(axis=1) * rows["magnitude"] ** 2  # level and slope
        np.add.at(movement, np.searchsorted(fit.layout.kept, rows["series"]), square)
        return movement
    trend, loadings = fit.path("trend").mean(axis=0), fit.loadings.mean(axis=0)
    return moments(loadings[None], trend[None])[1][0]


def _trends(fit: Fitted, chosen: np.ndarray, interval: float) -> np.ndarray:
    """The mean, lower and upper bound (3, dates, series) of the chosen series' trends."""
    if (searched := SeriesFit.of(fit)) is not None:
        equation = fit.series.read(FIELDS).of_series(chosen)
        reach = special.ndtri(tails(interval)[1]) * equation.fields["search_step_sd"] / np.sqrt(2)
        return searched.trend(equation).T + np.multiply.outer([0, -1, 1], reach)[:, None]
    draws, equation = fit.series.draws, fit.series.read().of_series(chosen)
    factors = fit.path("trend")[draws].transpose(1, 0, 2)
    trends = np.array([load(equation.loadings, date) for date in factors]) + equation.offset.T
    if "own" in fit.record:
        trends += OwnDraws(fit).path(chosen, "trend")[draws].transpose(1, 2, 0)
    return np.array([trends.mean(axis=2), *np.quantile(trends, tails(interval), axis=2)])


def _event_dates(idata: xr.DataTree, fit: Fitted, chosen: np.ndarray) -> list[list[int]]:
    """The dates of each chosen series' own changes if it can have any, or else the fit's."""
    if fit.search is None and "own" not in fit.record:
        return [[event.date for event in find_events(fit, 0.5)]] * len(chosen)
    table = find_breaks(idata, by="series", name=fit.name)
    times = (table["time"][table["series"] == label] for label in fit.layout.labels[chosen])
    return [fit.calendar.labels.get_indexer(some).tolist() for some in times]
