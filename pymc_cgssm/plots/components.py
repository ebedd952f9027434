"""Each factor's trend, breaks, season and spatial pattern."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from pymc_cgssm._format import LASTING
from pymc_cgssm.plots import drawing, statespace
from pymc_cgssm.plots.layers import layers
from pymc_cgssm.saved.fitted import Fitted
from pymc_cgssm.saved.moments import tails
from pymc_cgssm.saved.record import is_state_space

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def plot_components(
    idata: xr.DataTree,
    factors: ArrayLike | None = None,
    *,
    interval: float = 0.95,
    axes: drawing.AxesGrid | None = None,
    name: str | None = None,
) -> Figure:
    """Draw one row per factor.

    Each factor is scaled to the data's units, as the root mean square of its effect on the series,
    and its pattern to a root mean square of 1. A factor that belongs to one series is drawn as
    that series. Columns in different units are each counted in their own sd. For a `StateSpace`
    it draws the states, and `factors` chooses among them.

    Parameters
    ----------
    idata : DataTree or InferenceData
        The result of `fit` or `pm.sample`.
    factors : label or list of labels, optional
        The factors to draw; by default all.
    interval : float, default 0.95
        The probability inside the bands.
    axes : array_like of Axes, optional
        (factor, panel). The panels are trend, breaks, season and pattern, without those that the
        model lacks. There is no pattern where each factor belongs to one series, and one for each
        band of a stack with bands.
    name : str, optional
        Which `DynamicFactor`, if the model has several.

    Returns
    -------
    matplotlib.figure.Figure
    """
    if is_state_space(idata, name):
        return statespace.plot_components(idata, factors, interval=interval, axes=axes, name=name)
    fit, levels = Fitted(idata, name), tails(interval)
    fit.require_draws()
    chosen, loadings = _chosen(fit, factors), fit.loadings.mean(axis=0)
    present = {*fit.record["state_components"], *(t["component"] for t in fit.record["terms"])}
    is_shared = np.count_nonzero(loadings, axis=0) > 1
    has = {
        "trend": True,
        "breaks": not set(LASTING).isdisjoint(fit.kinds),
        "season": "seasonal" in present,
        "pattern": bool(is_shared.any()),
    }
    units = drawing.value_label(fit)
    if has["pattern"] and (spread := drawing.unlike_spreads(fit)) is not None:
        loadings, units = loadings / spread[:, None], "sd of the series"
    panels = [panel for panel in has if has[panel]]
    bands = layers(fit.layout)
    panels += ["pattern"] * (len(bands) - 1) * has["pattern"]
    if axes is None:
        count = fit.layout.size // len(bands)
        bars = count * (not bands[0].map and count <= drawing.MOST_BARS)
        axes = _new_axes([max(2.7, 0.9 + 0.15 * bars * is_shared[i]) for i in chosen], panels)
    axes = drawing.given_axes(axes, (len(chosen), len(panels)), f"factors x {panels}")

    time, season = fit.calendar.plot_values, fit.path("seasonal")
    adjusted = fit.path() - season
    trend = fit.path("trend") if "trend" in present else adjusted
    shown = _seasonal_dates(fit)
    for i, row in zip(chosen, axes, strict=True):
        ax = dict(zip(panels, row, strict=True))
        title, scale, offset = _scale(fit, loadings[:, i], i, has["pattern"])
        points = np.where(fit.is_observed, offset + scale * adjusted[..., i].mean(axis=0), np.nan)
        label = "without season" if has["season"] else "fitted"
        ax["trend"].plot(time, points, ".", color=drawing.GREY, ms=2.5, alpha=0.6, label=label)
        line = _summary(offset + scale * trend[..., i], levels)
        drawing.band(ax["trend"], time, line, drawing.BLUE, f"trend, {100 * interval:g}% band")
        ax["trend"].set_title(title, loc="left", fontweight="bold")
        ax["trend"].set_ylabel(units)
        drawing.time_axis(ax["trend"], time)
        handles = ax["trend"].get_legend_handles_labels()[0]
        if has["breaks"]:
            handles += drawing.break_bars(ax["breaks"], fit, [i])
            ax["breaks"].set_ylabel("P(break)")
        if i == chosen[0]:
            ax["trend"].legend(handles=handles, ncols=-(-len(handles) // 2), **drawing.LEGEND_ABOVE)
        if has["season"]:
            line = _summary(scale * season[:, shown, i], levels)
            drawing.band(ax["season"], time[shown], line, drawing.ORANGE)
            ax["season"].set_title("Season", loc="left")
            drawing.time_axis(ax["season"], time, most_ticks=6)
        if has["pattern"]:
            values = fit.layout.unflatten(loadings[:, i] / (scale or 1.0), constant=0.0)
            for panel, layer in zip(row[-len(bands) :], bands, strict=True):
                if is_shared[i]:
                    drawing.pattern(panel, layer.of(values), "relative loading")
                    panel.set_title(f"{layer.caption}Pattern", loc="left")
                else:
                    panel.set_axis_off()
    return drawing.finish(axes.flat)


def _chosen(fit: Fitted, factors: ArrayLike | None) -> list[int]:
    known = fit.factor_labels.tolist()
    wanted = known if factors is None else np.atleast_1d(factors).tolist()
    if not wanted or not set(wanted) <= set(known):
        raise ValueError(f"`factors` must be among {known}, not {factors!r}")
    return [known.index(label) for label in wanted]


def _new_axes(inches: list[float], panels: list[str]) -> list[list[Axes]]:
    """One row of each height, with the breaks in a strip below the trend."""
    beside = [panel for panel in panels if panel in ("season", "pattern")]
    widths = [7.0] + [3.4] * len(beside)
    figure = drawing.new_figure(sum(widths), 0.3 + sum(inches))
    heights = [part for height in inches for part in (height - 0.675, 0.675)]
    grid = figure.add_gridspec(
        len(heights), len(widths), width_ratios=widths, height_ratios=heights
    )
    rows = []
    for top in range(0, len(heights), 2):
        both = slice(top, top + 2)
        row = [figure.add_subplot(grid[top if "breaks" in panels else both, 0])]
        if "breaks" in panels:
            row[0].tick_params(labelbottom=False)
            row.append(figure.add_subplot(grid[top + 1, 0], sharex=row[0]))
        rows.append(row + [figure.add_subplot(grid[both, 1 + j]) for j in range(len(beside))])
    return rows


def _scale(
    fit: Fitted, loadings: np.ndarray, factor: int, any_shared: bool
) -> tuple[str, float, float]:
    """A factor's title, and the scale and offset that bring it to the data's units."""
    if np.count_nonzero(loadings) != 1:
        return f"Factor {fit.factor_labels[factor]}", float(np.sqrt(np.mean(loadings**2))), 0.0
    series = int(np.flatnonzero(loadings)[0])
    if any_shared:
        return (
            f"{drawing.series_title(fit.layout, fit.layout.kept[series])}: its own part",
            loadings[series],
            0.0,
        )
    offset = fit.shaped(fit.record["offset"], len(loadings))[:, series].mean()
    return drawing.series_title(fit.layout, fit.layout.kept[series]), loadings[series], offset


def _summary(draws: np.ndarray, levels: np.ndarray) -> list[np.ndarray]:
    return [draws.mean(axis=0), *np.quantile(draws, levels, axis=0)]


def _seasonal_dates(fit: Fitted) -> np.ndarray:
    """All dates if the season can change; else the one period that has the most dates."""
    position = fit.calendar.position
    frequencies = [x for term in fit.record["terms"] for x in term["frequencies"] or ()]
    if "seasonal" in fit.record["state_components"] or not frequencies:
        return np.arange(len(position))
    stop = np.searchsorted(position, position + 2 * np.pi / min(frequencies) + 1e-6)
    first = int(np.argmax(stop - np.arange(len(position))))
    return np.arange(first, stop[first])
