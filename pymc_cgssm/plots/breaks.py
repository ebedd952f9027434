"""When things changed."""

from typing import Any

import numpy as np

from pymc_cgssm.plots import drawing
from pymc_cgssm.results.breaks import find_events
from pymc_cgssm.results.fitted import Fitted

MOST_LABELS = 8


def plot_breaks(
    idata: Any, threshold: float = 0.5, *, ax: Any = None, name: str | None = None
) -> Any:
    """Draw the probability of a lasting break at each date, and return the figure.

    The events of `find_breaks` are shaded over their uncertain dates. A dot marks each one's
    probability, which is gathered over those dates.

    Parameters
    ----------
    threshold : the least probability of an event to mark.
    ax : the axes to draw on.
    name : which `DynamicFactor`, if the model has several.
    """
    if not 0 <= threshold <= 1:
        raise ValueError(f"`threshold` is a probability, from 0 to 1, not {threshold}")
    fit = Fitted(idata, name)
    ax = drawing.new_figure(9, 3.2).add_subplot() if ax is None else ax
    time, events = fit.calendar.plot_values, find_events(fit, threshold)
    handles = drawing.break_bars(ax, fit)
    labelled = sorted(events, key=lambda event: -event.probability)[:MOST_LABELS]
    for index, event in enumerate(events):
        colour, point = drawing.KIND_COLOURS[event.kind], (time[event.date], event.probability)
        ax.axvspan(*time[event.dates[[0, -1]]], color=colour, alpha=0.15, linewidth=0)
        ax.plot(*point, "o", color=colour, markeredgecolor="white", zorder=4)
        if any(event is other for other in labelled):
            ax.annotate(
                fit.calendar.describe(event.date),
                point,
                xytext=(0, 6 + 11 * (index % 2)),
                textcoords="offset points",
                ha="center",
                fontsize="small",
            )
    ax.set(ylim=(0, 1.2), yticks=np.linspace(0, 1, 5), ylabel="probability of a break")
    if handles:
        ax.legend(handles=handles, ncols=3, loc="lower right", bbox_to_anchor=(1, 1), frameon=False)
    count = {0: "No lasting change", 1: "1 lasting change"}
    ax.set_title(count.get(len(events), f"{len(events)} lasting changes"), loc="left")
    return drawing.figure_of(ax)
