"""The figures of a `StateSpace`: its series, its states, and the probabilities of its regimes."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from pymc_cgssm.data.layout import Selection
from pymc_cgssm.plots import drawing
from pymc_cgssm.results.regimes import regime_probability
from pymc_cgssm.results.statespace.fitted import RegimeVariable, StateSpaceFit
from pymc_cgssm.results.statespace.forecast import forecast
from pymc_cgssm.results.statespace.future import Regressors
from pymc_cgssm.results.statespace.smoothed import components, predict
from pymc_cgssm.saved.record import InferenceData

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_PANELS = 6
"""Without a choice, at most this many series or states are drawn."""
BAND = ("mean", "lower", "upper")
COLOURS = (drawing.VERMILION, drawing.GREEN, drawing.PURPLE, drawing.ORANGE, drawing.BLUE)


def plot_series(
    idata: InferenceData,
    series: Selection = None,
    *,
    steps: int = 0,
    regressors: Regressors = None,
    interval: float = 0.95,
    axes: "drawing.AxesGrid | None" = None,
    name: str | None = None,
) -> "Figure":
    """`cg.plot_series` for a `StateSpace`: the data and their fit, above the regimes.

    By default it draws the first six series. Given `axes`, one for each, it leaves the regimes out.
    """
    fit = StateSpaceFit(idata, name)
    series = fit.layout.labels[:MOST_PANELS].tolist() if series is None else series
    chosen, time = fit.layout.select(series), fit.calendar.plot_values
    fitted = predict(idata, series, interval=interval, name=name)
    if steps:
        ahead = forecast(idata, steps, series, regressors, interval=interval, name=name)
    if axes is None:
        panels = _new_axes(len(chosen), len(fit.regimes))
    else:
        panels = drawing.given_axes(axes, (len(chosen),), "one per series")
    for j, (index, ax) in enumerate(zip(chosen, panels, strict=False)):
        ax.plot(time, fit.y[:, index], ".", color="#222222", ms=3, label="data", zorder=3)
        label = f"fit, {100 * interval:g}% band"
        drawing.band(ax, time, [fitted[key][:, j] for key in BAND], drawing.BLUE, label)
        if steps:
            future = fit.calendar.future(steps).plot_values
            drawing.band(ax, future, [ahead[key][:, j] for key in BAND], drawing.PURPLE, "forecast")
        title = fit.layout.labels[index]
        if not isinstance(title, str):
            title = fit.name if fit.layout.size == 1 else f"Series {title}"
        ax.set_title(title, loc="left")
        drawing.time_axis(ax, time)
    panels[0].legend(ncols=3, **drawing.LEGEND_ABOVE)
    for variable, ax in zip(fit.regimes, panels[len(chosen) :], strict=False):
        _draw_regimes(ax, fit, variable)
    return drawing.finish(panels)


def plot_components(
    idata: InferenceData,
    factors: ArrayLike | None = None,
    *,
    interval: float = 0.95,
    axes: "drawing.AxesGrid | None" = None,
    name: str | None = None,
) -> "Figure":
    """`cg.plot_components` for a `StateSpace`: one panel per state, then one per regime variable.

    `factors` are the labels of the states to draw, by default the first six.
    """
    fit = StateSpaceFit(idata, name)
    known, time = [], fit.calendar.plot_values
    if fit.has_state or not fit.regimes:
        states = components(idata, interval=interval, name=name)
        known = states["state"].values.tolist()
    wanted = known[:MOST_PANELS] if factors is None else np.atleast_1d(factors).tolist()
    if not set(wanted) <= set(known):
        raise ValueError(f"`factors` must be among the states {known}, not {factors!r}")
    panels = drawing.given_axes(
        _new_axes(len(wanted), len(fit.regimes)) if axes is None else axes,
        (len(wanted) + len(fit.regimes),),
        "one per state, then one per regime variable",
    )
    for label, ax in zip(wanted, panels, strict=False):
        line = [states[key].sel(state=label) for key in BAND]
        drawing.band(ax, time, line, drawing.BLUE, f"mean, {100 * interval:g}% band")
        title = label if isinstance(label, str) else f"State {label}"
        ax.set_title(title, loc="left")
        drawing.time_axis(ax, time)
    if wanted:
        panels[0].legend(**drawing.LEGEND_ABOVE)
    for variable, ax in zip(fit.regimes, panels[len(wanted) :], strict=True):
        _draw_regimes(ax, fit, variable)
    return drawing.finish(panels)


def _new_axes(tall: int, strips: int) -> np.ndarray:
    heights = [2.3] * tall + [1.1] * strips
    figure = drawing.new_figure(10, 0.6 + sum(heights) + 0.2 * strips)
    return figure.subplots(len(heights), sharex=True, squeeze=False, height_ratios=heights)[:, 0]


def _draw_regimes(ax: "Axes", fit: StateSpaceFit, variable: RegimeVariable) -> None:
    """The probabilities, stacked. The commonest regime is what they leave white."""
    probability = regime_probability(fit.idata, fit.name, on=variable.name).values
    time, bottom = fit.calendar.plot_values, np.zeros(len(probability))
    shown = np.delete(np.arange(variable.size), probability.sum(axis=0).argmax())
    for place, k in enumerate(shown):
        top, colour = bottom + probability[:, k], COLOURS[place % len(COLOURS)]
        alpha, label = 0.8 / (1 + place // len(COLOURS)), f"regime {k}"
        ax.fill_between(time, bottom, top, step="mid", label=label, color=colour, alpha=alpha, lw=0)
        bottom = top
    ax.set(ylim=(0, 1.05), yticks=[0, 1], ylabel="probability")
    ax.set_title(variable.name, loc="left")
    if len(shown):
        ax.legend(ncols=len(shown), **drawing.LEGEND_ABOVE)
    drawing.time_axis(ax, time)
