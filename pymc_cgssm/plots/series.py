"""Single series with their fit."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from pymc_cgssm._format import LASTING
from pymc_cgssm.data.layout import Selection
from pymc_cgssm.data.one_band import NO_BANDS, OneBand
from pymc_cgssm.events.factors import find_events
from pymc_cgssm.plots import drawing, statespace
from pymc_cgssm.results.breaks import find_breaks
from pymc_cgssm.results.forecast import forecast
from pymc_cgssm.results.predict import predict
from pymc_cgssm.results.segments import segments as find_segments
from pymc_cgssm.results.series_fit import FIELDS, SeriesFit
from pymc_cgssm.results.statespace.future import Regressors
from pymc_cgssm.saved.counts import SavedCounts
from pymc_cgssm.saved.estimates import SPREAD
from pymc_cgssm.saved.fitted import Fitted
from pymc_cgssm.saved.moments import load, moments, tails
from pymc_cgssm.saved.own_draws import OwnDraws, dated_offset
from pymc_cgssm.saved.record import is_state_space

if TYPE_CHECKING:
    from matplotlib.axes import Axes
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
    segments: bool = False,
    band: Hashable = None,
    axes: drawing.AxesGrid | None = None,
    name: str | None = None,
) -> Figure:
    """Draw series with their data, fit, trend and the fit's events.

    The bands of a pixel are drawn one above the other, with the dates of its changes in each.

    Parameters
    ----------
    idata : DataTree or InferenceData
        The result of `fit` or `pm.sample`.
    series : label, position, place or list of those, optional
        As in `predict`. By default all if there are at most six, and else the three whose trends
        move the most, the least and a middling amount. With bands, as many of those pixels as fit
        in six panels, and at least one.
    steps : int, default 0
        Add a `forecast` of this many dates.
    regressors : DataFrame or array_like, optional
        Their values at those dates, as in `forecast`.
    interval : float, default 0.95
        The probability inside the bands: of an observation, and of the trend.
    segments : bool, default False
        Draw the straight lines of `cg.segments` in place of the trend.
    band : label, optional
        For a fit with bands: draw only this one.
    axes : array_like of Axes, optional
        One for each band of each pixel; or one for each series, which is then drawn alone.
    name : str, optional
        Which `DynamicFactor` or `StateSpace`, if the model has several.

    Returns
    -------
    matplotlib.figure.Figure
    """
    if is_state_space(idata, name):
        if band is not None:
            raise ValueError(NO_BANDS)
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
    chosen = _of_pixels(fit, series, OneBand.of(layout, band))
    count = None if axes is None or band is not None else np.asarray(axes, object).size
    if chosen is None or count not in (None, len(chosen)):  # one panel for each series chosen
        chosen = _single_series(fit, series)
    flat = layout.kept[chosen]
    series, pixel, bands = (
        layout.as_choice(flat),
        layout.pixels_of(flat),
        layout.axes.split(flat)[1],
    )
    if axes is None:
        height = 2.3 if layout.band is None or band is not None else 1.7
        axes = drawing.new_figure(10, 0.6 + height * len(chosen)).subplots(len(chosen), sharex=True)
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
        if segments:
            _draw_segments(ax, fit, find_segments(idata, series[j : j + 1], name=name))
        elif not fit.has_draws or "trend" in fit.record["state_components"]:
            drawing.band(ax, time, trends[..., j], drawing.ORANGE, "trend", on_top=True)
        if steps:
            drawing.band(ax, future, [ahead[key][:, j] for key in BAND], drawing.PURPLE, "forecast")
        for date in sorted({x for i in np.flatnonzero(pixel == pixel[j]) for x in events[i]}):
            ax.axvline(time[date], color=drawing.GREY, ls="--", lw=1)
        if layout.band is None or j == 0 or pixel[j] != pixel[j - 1]:
            ax.set_title(drawing.series_title(layout.without_bands(), pixel[j]), loc="left")
        ax.set_ylabel(drawing.value_label(fit, None if layout.band is None else bands[j]))
        drawing.time_axis(ax, time)
    if any(events):
        axes[0].plot([], [], color=drawing.GREY, ls="--", lw=1, label="event")
    axes[0].legend(ncols=5, **drawing.LEGEND_ABOVE)
    return drawing.finish(axes)


def _draw_segments(ax: Axes, fit: Fitted, table: pd.DataFrame) -> None:
    dates = [fit.calendar.labels.get_indexer(table[key]) for key in ("start", "end")]
    values = table[["start_value", "end_value"]].to_numpy().T
    lines = ax.plot(fit.calendar.plot_values[dates], values, color=drawing.ORANGE, lw=2.5, zorder=4)
    lines[0].set_label("segments")


def _single_series(fit: Fitted, series: Selection) -> np.ndarray:
    """Indices among the fitted series."""
    if series is not None or len(fit.layout.kept) <= MOST_SERIES:
        return fit.layout.select(series)
    movement = _movement(fit)
    if (spread := drawing.unlike_spreads(fit)) is not None:
        movement /= spread**2
    return np.argsort(movement)[[-1, len(movement) // 2, 0]]


def _of_pixels(fit: Fitted, series: Selection, band: OneBand | None) -> np.ndarray | None:
    """The same for one band or all fitted ones of some pixels. None if there are no bands."""
    layout, kept = fit.layout, fit.layout.kept
    if layout.band is None:
        return None
    if band is not None and series is not None:
        return layout.select(layout.as_choice(band.find(series)))
    pixel = layout.pixels_of(kept)
    is_shown = np.ones(len(kept), bool) if band is None else band.holds(kept)
    if series is not None:
        wanted = layout.pixels_of(layout.find(series))
    elif len(wanted := np.unique(pixel[is_shown])) > 1 and is_shown.sum() > MOST_SERIES:
        movement = np.bincount(pixel, is_shown * _movement(fit) / fit.series.field(SPREAD) ** 2)
        wanted = wanted[np.argsort(movement[wanted])[[-1, len(wanted) // 2, 0]]]
        wanted = wanted[: max(1, MOST_SERIES // (1 if band else layout.axes.bands))]
    found = [np.flatnonzero(is_shown & (pixel == x)) for x in dict.fromkeys(wanted)]
    if not found:
        raise ValueError("this band is empty or constant, so it was not fitted. Choose another")
    # Of a pixel without a fitted band, the layout says why.
    return np.concatenate(found) if all(map(len, found)) else layout.select(series)


def _movement(fit: Fitted) -> np.ndarray:
    """How much each series' lasting changes move it, as a variance."""
    if (searched := SeriesFit.of(fit)) is not None:
        rows, movement = searched.search.changes.read(), np.zeros(len(fit.layout.kept))
        square = (
            rows["probability"] @ np.isin(searched.search.kinds, LASTING) * rows["magnitude"] ** 2
        )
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
    if (counts := SavedCounts.of(fit)) is not None:
        trends = counts.family.rate(trends + dated_offset(fit, chosen).mean(axis=0)[..., None])
    return np.array([trends.mean(axis=2), *np.quantile(trends, tails(interval), axis=2)])


def _event_dates(idata: xr.DataTree, fit: Fitted, chosen: np.ndarray) -> list[list[int]]:
    """The dates of each chosen series' own changes if it can have any, or else the fit's."""
    if fit.search is None and "own" not in fit.record:
        return [[event.date for event in find_events(fit, 0.5)]] * len(chosen)
    table = find_breaks(idata, by="series", name=fit.name)
    times = (table["time"][table["series"] == label] for label in fit.layout.labels[chosen])
    return [fit.calendar.labels.get_indexer(some).tolist() for some in times]
