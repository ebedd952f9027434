"""Single series with their fit."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from pymc_cgssm.data.layout import Selection
from pymc_cgssm.data.tables import Data
from pymc_cgssm.plots import drawing
from pymc_cgssm.results.events import find_events
from pymc_cgssm.results.fitted import Fitted
from pymc_cgssm.results.forecast import forecast
from pymc_cgssm.results.predict import predict
from pymc_cgssm.results.series import load, moments, read_series, tails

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
    regressors: Data | None = None,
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
        Their values at those dates, if the fit has regressors.
    interval : float, default 0.95
        The probability inside the bands: of an observation, and of the trend.
    axes : array_like of Axes, optional
        One for each series.
    name : str, optional
        Which `DynamicFactor`, if the model has several.

    Returns
    -------
    matplotlib.figure.Figure
    """
    fit = Fitted(idata, name)
    layout, time = fit.layout, fit.calendar.plot_values
    draws, block = read_series(fit)
    trend = fit.path("trend")[draws].transpose(1, 0, 2)
    if series is None and len(layout.kept) > MOST_SERIES:
        movement = moments(block.loadings.mean(axis=0)[None], trend.mean(axis=1)[None])[1][0]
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
    block = block.of_series(chosen)
    trends = np.array([load(block.loadings, date) for date in trend]) + block.offset.T
    trends = np.array([trends.mean(axis=2), *np.quantile(trends, tails(interval), axis=2)])
    data, events = fit.group("observed_data").get(fit.name), find_events(fit, 0.5)
    for j, ax in enumerate(axes):
        if data is not None:
            ax.plot(time, data[:, chosen[j]], ".", color="#222222", ms=3, label="data", zorder=3)
        label = f"fit, {100 * interval:g}% band"
        drawing.band(ax, time, [fitted[key][:, j] for key in BAND], drawing.BLUE, label)
        if "trend" in fit.record["state_components"]:
            drawing.band(ax, time, trends[..., j], drawing.ORANGE, "trend", on_top=True)
        if steps:
            drawing.band(ax, future, [ahead[key][:, j] for key in BAND], drawing.PURPLE, "forecast")
        for event in events:
            mark = "event" if event is events[0] else None
            ax.axvline(time[event.date], color=drawing.GREY, ls="--", lw=1, label=mark)
        ax.set_title(drawing.series_title(fit, chosen[j]), loc="left")
        ax.set_ylabel(drawing.value_label(fit))
        drawing.time_axis(ax, time)
    axes[0].legend(ncols=5, **drawing.LEGEND_ABOVE)
    return drawing.finish(axes)
