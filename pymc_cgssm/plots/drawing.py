"""What the figures share: colours, time axes, bands, break probabilities and maps."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from pymc_cgssm._format import LASTING
from pymc_cgssm.data.layout import Layout
from pymc_cgssm.saved.fitted import Fitted

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.colorbar import Colorbar
    from matplotlib.figure import Figure

    AxesGrid = Axes | Sequence[Axes] | Sequence[Sequence[Axes]] | np.ndarray

# Okabe and Ito's palette, which stays distinct under every common colour blindness.
BLUE, ORANGE, GREEN, VERMILION, PURPLE = "#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7"
GREY, NO_DATA = "#666666", "#C8C8C8"
KIND_COLOURS = {
    "level": VERMILION,
    "slope": GREEN,
    "seasonal": PURPLE,
    "coefficient": "#56B4E9",
    "variance": BLUE,
    "shock": ORANGE,
    "outlier": GREY,
}
DIVERGING, SEQUENTIAL = "RdBu", "viridis"
MOST_BARS = 30
"""More series than this are drawn as a line, not as labelled bars; so are more bands."""
LEAST_BAR = 0.002
"""A smaller probability would hide in the axis."""
UNLIKE = 10
"""Columns whose spreads differ by more than this factor are taken to be in different units."""
LEGEND_ABOVE: dict[str, Any] = {
    "loc": "lower right",
    "bbox_to_anchor": (1, 1),
    "fontsize": "small",
    "frameon": False,
    "borderaxespad": 0,
    "handlelength": 1.5,
}
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
"""Users' names and units are neither formulas nor TeX."""


def new_figure(width: float, height: float) -> Figure:
    """An empty figure, in inches."""
    import matplotlib.pyplot as plt

    return plt.figure(figsize=(width, height), layout="constrained")


def given_axes(axes: AxesGrid, shape: tuple[int, ...], meaning: str) -> np.ndarray:
    """The user's axes in the wanted shape."""
    grid = np.asarray(axes, dtype=object)
    if grid.size != np.prod(shape):
        wanted = " x ".join(map(str, shape))
        raise ValueError(f"this figure needs {wanted} axes ({meaning}), but got {grid.size}")
    return grid.reshape(shape)


def finish(axes: Iterable[Axes]) -> Figure:
    """Keep the titles and labels of these axes as they are written, and return the whole figure."""
    from matplotlib.text import Text

    for ax in axes:
        for part in (ax, *ax.child_axes):
            for text in (*part.get_children(), part.xaxis.label, part.yaxis.label):
                if isinstance(text, Text):
                    text.set(**LITERAL)
    return ax.figure.figure  # of the subfigure too


def time_axis(ax: Axes, time: np.ndarray, most_ticks: int = 9) -> None:
    """Short labels for dates, and no frame above or to the right."""
    from matplotlib import dates

    if time.dtype.kind == "M":
        locator = dates.AutoDateLocator(minticks=2, maxticks=most_ticks)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, show_offset=False))
    ax.margins(x=0.01)
    ax.spines[["top", "right"]].set_visible(False)


def band(
    ax: Axes,
    time: np.ndarray,
    values: Sequence[ArrayLike] | np.ndarray,
    colour: str,
    label: str | None = None,
    on_top: bool = False,
) -> None:
    """A line within its interval; values are the mean, the lower and the upper bound."""
    mean, lower, upper = values
    ax.fill_between(time, lower, upper, color=colour, alpha=0.25 + 0.1 * on_top, linewidth=0)
    ax.plot(time, mean, color=colour, lw=1.4 + 0.6 * on_top, label=label, zorder=2 + 2 * on_top)


def break_bars(ax: Axes, fit: Fitted, factors: list[int] | slice = slice(None)) -> list[Artist]:
    """The probability of each lasting kind of break in any of these factors. Returns the bars."""
    time = fit.calendar.plot_values
    bars: list[Artist] = []
    ax.plot(time[[0, -1]], [0, 0], linestyle="none")  # the whole record, wherever the bars are
    for kind in (kind for kind in LASTING if kind in fit.kinds):
        height = fit.happened(kind)[..., factors].any(axis=2).mean(axis=0)
        style: dict[str, Any] = {
            "color": KIND_COLOURS[kind],
            "linewidth": 1.6,
            "zorder": 3 - len(bars) / 10,
        }
        shown = height >= LEAST_BAR
        bars.append(ax.vlines(time[shown], 0, height[shown], label=f"{kind} break", **style))
    ax.set(ylim=(0, 1.05), yticks=[0, 1])
    time_axis(ax, time)
    return bars


def value_label(fit: Fitted, band: int | None = None) -> str:
    """The name and units of the data, or of the band at a position."""
    layout = fit.series.grid
    name, units = layout.name or "value", layout.units
    if band is not None:
        label = layout.band_labels[band]
        name = label if isinstance(label, str) else f"{layout.band} {label}"
        units = layout.band_units[band] if layout.band_units else units
    return f"{name} ({units})" if units and units != "1" else name  # 1 is that of a pure number


def unlike_spreads(fit: Fitted, band: int | None = None) -> np.ndarray | None:
    """The sd of each fitted series, if they or those of one band seem to be in different units."""
    data, layout = fit.group("observed_data").get(fit.name), fit.series.grid
    is_one_image = layout.map and (layout.band is None or band is not None)
    if data is None or is_one_image or layout.units:
        return None
    judged = spread = data.std(fit.record["dims"]["time"]).values
    bands = layout.axes.split(fit.layout.kept)[1]
    if band is not None:
        judged = spread[bands == band]
    elif layout.map:  # the pixels of a band are in one unit
        judged = spread = (np.bincount(bands, spread) / np.bincount(bands).clip(min=1))[bands]
    return spread if judged.size and judged.max() > UNLIKE * judged.min() > 0 else None


def is_image(values: xr.DataArray) -> bool:
    """Whether the values of a `Layer` are a map."""
    return values.ndim == 2


def series_names(values: xr.DataArray, chosen: np.ndarray) -> list[str]:
    """Those of some series of a `Layer` that is no map."""
    labels = values[values.dims[0]].values[chosen]
    return ["/".join(map(str, x)) if isinstance(x, tuple) else str(x) for x in labels]


def place_title(labels: Mapping[str, object]) -> str:
    """Such as "y = 3, x = 7"."""
    return ", ".join(
        f"{dim} = {value:.8g}" if isinstance(value, float | np.floating) else f"{dim} = {value}"
        for dim, value in labels.items()
    )


def pattern(
    ax: Axes,
    values: xr.DataArray,
    label: str,
    *,
    limits: tuple[float, float] | None = None,
    sd: xr.DataArray | None = None,
    notes: list[str] | None = None,
    blank: np.ndarray | None = None,
) -> None:
    """One value per series of a `Layer`: an image for a grid, else bars or a line.

    Colours diverge from zero, unless `limits` gives the range of a sequential scale. `notes`
    are written beside bars. `blank` marks pixels that have data but no value, which are white.
    """
    if is_image(values):
        image(ax, values, label, limits)
        if blank is not None:
            paint(ax, values.copy(data=blank), "white")
        return
    flat, place = values.values.ravel(), np.arange(values.size)
    reach = None if sd is None else 1.96 * sd.values.ravel()
    if values.size <= MOST_BARS:
        ax.barh(place, flat, xerr=reach, color=np.where(flat < 0, VERMILION, BLUE), ecolor=GREY)
        ax.set_yticks(place, series_names(values, place), **LITERAL)
        for row, note in enumerate(notes or ()):
            ax.text(1.02, row, note, transform=ax.get_yaxis_transform(), va="center", size="small")
        ax.axvline(0, color=GREY, linewidth=0.8)
        ax.set(xlabel=label, ylim=(values.size - 0.4, -0.6))
        if limits is not None:
            ax.set_xlim(np.nanmin([*flat, limits[0]]), np.nanmax([*flat, limits[1]]))
    else:
        if reach is not None:
            ax.fill_between(place, flat - reach, flat + reach, color=BLUE, alpha=0.25, linewidth=0)
        ax.plot(place, flat, color=BLUE, linewidth=1)
        ax.axhline(0, color=GREY, linewidth=0.8)
        ax.set(xlabel="series", ylabel=label)
    ax.spines[["top", "right"]].set_visible(False)


def paint(ax: Axes, mask: xr.DataArray, colour: str) -> None:
    """Give some pixels of an image one colour."""
    from matplotlib.colors import ListedColormap

    if mask.any():
        ax.pcolormesh(*_grid(mask.where(mask)), cmap=ListedColormap([colour]), rasterized=True)


def _grid(values: xr.DataArray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Increasing x and y, and the values (y, x) on them."""
    y, x = (
        values[dim].values if values[dim].dtype.kind in "iuf" else np.arange(values.sizes[dim])
        for dim in values.dims
    )
    return np.sort(x), np.sort(y), values.values[np.argsort(y)][:, np.argsort(x)]


def colour_limit(values: np.ndarray) -> float:
    """Where a colour scale ends, so that a few wild pixels do not wash out the rest."""
    sizes = np.abs(values[np.isfinite(values)])
    return (float(np.quantile(sizes, 0.995, method="higher")) if sizes.size else 0.0) or 1.0


def image(
    ax: Axes, values: xr.DataArray, label: str, limits: tuple[float, float] | None
) -> Colorbar:
    """A map, grey where it has no value. Colours diverge from zero unless there are `limits`."""
    x, y, data = _grid(values)
    colours = DIVERGING if limits is None else SEQUENTIAL
    if limits is None:
        limits = -colour_limit(data), colour_limit(data)
    mesh = ax.pcolormesh(x, y, data, cmap=colours, rasterized=True)
    mesh.set_clim(*limits)
    ax.set_facecolor(NO_DATA)
    if values.dims[0] not in values.coords and not ax.yaxis_inverted():
        ax.invert_yaxis()  # bare rows count from the top
    ax.set(aspect="equal", ylabel=_axis_label(values, 0), xlabel=_axis_label(values, 1))
    ax.locator_params(nbins=3)
    ax.ticklabel_format(useOffset=False, style="plain")
    ax.tick_params(labelsize="small")
    below, above = (data < limits[0]).any(), (data > limits[1]).any()
    extend = ("neither", "min", "max", "both")[int(below) + 2 * int(above)]
    return ax.figure.colorbar(
        mesh, cax=ax.inset_axes((1.04, 0, 0.05, 1)), label=label, extend=extend
    )


def _axis_label(values: xr.DataArray, axis: int) -> str:
    dim = values.dims[axis]
    units = values[dim].attrs.get("units")
    return f"{dim} ({units})" if units else str(dim)


def series_title(layout: Layout, flat: int) -> str:
    """The name or the place of the series at a flat index."""
    label = replace(layout, kept=np.array([flat])).labels
    if len(layout.dims) == 1 and label.dtype.kind not in "iuf":
        return str(label[0])
    if layout.size == 1:
        return layout.name or "Series"
    if len(layout.dims) == 1:
        return f"Series {label[0]}"
    place = zip(layout.dims, np.unravel_index(flat, layout.shape), strict=True)
    return place_title(
        {d: layout.coords[d].values[i] if d in layout.coords else i for d, i in place}
    )
