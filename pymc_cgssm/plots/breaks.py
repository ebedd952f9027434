"""When things changed."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from pymc_cgssm.events.factors import CHANGES
from pymc_cgssm.events.timeline import Entry, Timeline
from pymc_cgssm.plots import drawing
from pymc_cgssm.results.breaks import check_threshold
from pymc_cgssm.saved.fitted import Fitted

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

LANES, LANE = 3, 0.09
"""Dates are written in so many rows above the plot, each so high."""
LETTER = 0.075
"""The width of a small letter, in inches."""


def plot_breaks(
    idata: xr.DataTree, threshold: float = 0.5, *, ax: Axes | None = None, name: str | None = None
) -> Figure:
    """Draw the probability of a lasting break at each date.

    The events of `find_breaks` are shaded over their uncertain dates. A dot marks each one's
    probability, which is gathered over those dates. The bars are the factors' breaks, so an event
    that only some series show for themselves has a diamond in place of the dot, and no bar.

    Parameters
    ----------
    idata : DataTree or InferenceData
        The result of `fit` or `pm.sample`.
    threshold : float, default 0.5
        The least probability of an event to mark.
    ax : Axes, optional
        The axes to draw on.
    name : str, optional
        Which `DynamicFactor`, if the model has several.

    Returns
    -------
    matplotlib.figure.Figure
    """
    check_threshold(threshold)
    fit = Fitted(idata, name)
    ax = drawing.new_figure(9, 3.2).add_subplot() if ax is None else ax
    time, events = fit.calendar.plot_values, Timeline(fit).listed(threshold, CHANGES)
    handles = drawing.break_bars(ax, fit)
    for event in events:
        colour = drawing.KIND_COLOURS[event.kind]
        ax.axvspan(*time[list(event.interval)], color=colour, alpha=0.15, linewidth=0)
        marker = "D" if event.event is None else "o"
        ax.plot(time[event.date], event.probability, marker, color=colour, mec="white", zorder=4)
    if any(event.event is not None for event in events):
        handles += ax.plot([], [], "o", color=drawing.GREY, label="event, over its shaded dates")
    if any(event.event is None for event in events):
        handles += ax.plot([], [], "D", color=drawing.GREY, ms=5, label="series' own")
    top = 1.06 + LANE * max(_write_dates(ax, fit, events), 1)
    ax.set(ylim=(0, top), yticks=np.linspace(0, 1, 5), ylabel="probability of a break")
    if handles:
        ax.legend(handles=handles, ncols=5, **drawing.LEGEND_ABOVE)
    count = {0: "No lasting change", 1: "1 lasting change"}
    ax.set_title(count.get(len(events), f"{len(events)} lasting changes"), loc="left")
    return drawing.finish([ax])


def _write_dates(ax: Axes, fit: Fitted, events: list[Entry]) -> int:
    """Name the events, the most probable first, as far as there is room. Returns the rows used."""
    time = fit.calendar.plot_values
    inches = ax.get_window_extent().width / ax.figure.dpi
    taken: list[list[float]] = [[] for _ in range(LANES)]
    texts = [fit.calendar.describe(event.date) for event in events]
    width = LETTER * (max(map(len, texts), default=0) + 1) / inches
    for event, text in sorted(zip(events, texts, strict=True), key=lambda x: -x[0].probability):
        place = float(
            np.clip((time[event.date] - time[0]) / (time[-1] - time[0]), width / 2, 1 - width / 2)
        )
        for lane, others in enumerate(taken):
            if all(abs(place - other) > width for other in others):
                others.append(place)
                ax.annotate(
                    text,
                    (time[event.date], event.probability),
                    (0.01 + 0.98 * place, 1.08 + LANE * lane),
                    textcoords=ax.get_yaxis_transform(),
                    ha="center",
                    fontsize="small",
                    arrowprops={"arrowstyle": "-", "color": drawing.GREY, "lw": 0.6, "ls": ":"},
                )
                break
    return sum(map(bool, taken))
