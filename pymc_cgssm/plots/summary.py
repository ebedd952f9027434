"""One figure that sums up a fit, for the `cgssm` command."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_cgssm.data.one_band import OneBand
from pymc_cgssm.plots import drawing
from pymc_cgssm.plots.break_map import plot_break_map
from pymc_cgssm.plots.layers import layers
from pymc_cgssm.plots.series import plot_series
from pymc_cgssm.results.break_map import break_map
from pymc_cgssm.saved.fitted import Fitted

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def plot_summary(
    idata: xr.DataTree, areas: pd.DataFrame | None, band: Hashable, **conditions: Any
) -> Figure:
    """The map of `break_map`'s choices, the series that changed most, and any areas by year."""
    fit = Fitted(idata)
    grid, count = fit.series.grid, len(layers(fit.series.grid, band))
    figure = drawing.new_figure(12, 3.2 + 4.5 * count)
    rows = figure.add_gridspec(2, height_ratios=[4.5 * count, 2.8])
    top, bottom = rows[0], rows[1]
    maps = top.subgridspec(count, 2).subplots(sharey="row")
    plot_break_map(idata, band=band, axes=maps, **conditions)
    has_areas = areas is not None and len(areas) > 0
    cells = bottom.subgridspec(1, 1 + has_areas, width_ratios=[3, 2][: 1 + has_areas])
    below = [figure.add_subplot(cells[i]) for i in range(1 + has_areas)]
    if areas is not None and has_areas:
        _draw_areas(below[1], areas)

    kept, sizes = fit.layout.kept, break_map(idata, **conditions)["relative"].values.ravel()
    if one := OneBand.of(grid, band):
        kept = kept[one.holds(kept)]
    largest = kept[[np.abs(sizes[kept]).argmax()]]
    plot_series(idata, grid.as_choice(largest), segments=True, axes=below[:1])
    if len(kept) > 1 and sizes[largest].item():
        below[0].set_title("Largest change: " + below[0].get_title("left"), loc="left", pad=22)
    return figure


def _draw_areas(ax: Axes, areas: pd.DataFrame) -> None:
    """Drops point down, and rises up."""
    when, place = areas.iloc[:, 0].astype(str), np.arange(len(areas))
    for key, sign, colour in zip(
        areas.columns[1:], (-1, 1), (drawing.ORANGE, drawing.BLUE), strict=True
    ):
        if areas[key].any():
            ax.bar(place, sign * areas[key], color=colour, label=key.partition("_")[0])
    step = -(-len(place) // 7)
    ax.set_xticks(place[::step], when[::step])
    ax.yaxis.set_major_formatter(lambda value, _: f"{abs(value):g}")
    ax.axhline(0, color=drawing.GREY, linewidth=0.8)
    ax.set_ylabel(areas.columns[1].partition("_")[2])
    ax.set_title("Mapped area", loc="left")
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(ncols=2, **drawing.LEGEND_ABOVE)
