"""When and by how much each series changed."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from pymc_cgssm.data.labels import Label
from pymc_cgssm.events.rows import KINDS, Z
from pymc_cgssm.plots import drawing
from pymc_cgssm.plots.layers import Layer, layers
from pymc_cgssm.results.break_map import break_map
from pymc_cgssm.saved.fitted import Fitted

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

OTHER_UNITS = {"variance": "variance change"}
"""The kinds whose sizes do not share a scale with the others'."""
MOST_PIXELS = 1500
"""Along a side. Of a larger image every second, third, ... pixel is drawn."""
MOST_NAMES = 60
"""Up to so many series are named on the axis."""


def plot_break_map(
    idata: xr.DataTree,
    select: str = "largest",
    *,
    threshold: float = 0.5,
    start: Label | None = None,
    end: Label | None = None,
    direction: str | None = None,
    min_size: float = 0.0,
    min_relative: float = 0.0,
    kinds: str | Sequence[str] | None = None,
    band: Hashable = None,
    axes: drawing.AxesGrid | None = None,
    name: str | None = None,
) -> Figure:
    """Draw `break_map`: the date of each series' change, and its size.

    An image gets two maps, in which white is no change and grey is no data. A table gets a row for
    each series that changed, with its date and with its size and 95% interval.

    Parameters
    ----------
    idata : DataTree or InferenceData
        The result of `fit` or `pm.sample`.
    select, threshold, start, end, direction, min_size, min_relative, kinds
        Which change to draw, as in `break_map`.
    band : label, optional
        For a fit with bands: draw only this one.
    axes : array_like of Axes, optional
        Two, for the date and the size, in a row for each band of a stack with bands.
    name : str, optional
        Which `DynamicFactor`, if the model has several.

    Returns
    -------
    matplotlib.figure.Figure
    """
    found = break_map(
        idata,
        select,
        threshold=threshold,
        start=start,
        end=end,
        direction=direction,
        min_size=min_size,
        min_relative=min_relative,
        kinds=kinds,
        name=name,
    )
    fit = Fitted(idata, name)
    bands = layers(fit.series.grid, band)
    sides = [found["size"].dims[axis] for axis in bands[0].map]
    found = found.thin({dim: -(-found.sizes[dim] // MOST_PIXELS) for dim in sides}).compute()
    parts, is_image = [layer.of(found) for layer in bands], bool(sides)
    if axes is None:
        rows, columns = parts[0]["size"].shape if is_image else (0, 1)
        count = min(max(int((part["changes"] > 0).sum()) for part in parts), MOST_NAMES)
        height = 1.3 + np.clip(3.9 * rows / columns, 1.5, 6) if is_image else 1.8 + 0.17 * count
        axes = drawing.new_figure(11, height * len(bands)).subplots(len(bands), 2, sharey="row")
    axes = drawing.given_axes(axes, (len(bands), 2), "bands x ['date', 'size']")

    for (when, how_much), layer, part in zip(axes, bands, parts, strict=True):
        if is_image:
            _draw_maps(when, how_much, layer.scale(fit)[0], part, _date_limits(parts))
        else:
            _draw_rows(when, how_much, fit, layer, part)
        changed, usable = int((part["changes"] > 0).sum()), int(part["changes"].count())
        share = (
            f"{changed / max(usable, 1):.1%} of pixels" if is_image else f"{changed} of {usable}"
        )
        title = f"Date of the {select} {direction or 'change'} ({share})"
        when.set_title(layer.caption + title, loc="left")
        how_much.set_title("Size", loc="left")
    return drawing.finish(axes.flat)


def _date_limits(maps: list[xr.Dataset]) -> tuple[float, float]:
    """The ends of one colour scale for all."""
    dates = np.array([found["year" if "year" in found else "date"] for found in maps])
    dates = dates[~np.isnan(dates)]
    first, last = (float(dates.min()), float(dates.max())) if dates.size else (0.0, 1.0)
    return (first, last) if first < last else (first - 0.5, last + 0.5)


def _draw_maps(
    when: Axes, how_much: Axes, label: str, found: xr.Dataset, limits: tuple[float, float]
) -> None:
    from matplotlib.patches import Patch
    from matplotlib.ticker import MaxNLocator

    date, is_calm = found["year" if "year" in found else "date"], found["changes"] == 0
    bar = drawing.image(when, date, "", limits)
    bar.ax.set_title("year" if "year" in found else "time", size="medium")
    bar.locator = MaxNLocator(6, steps=[1, 2, 5, 10])
    bar.formatter.set_useOffset(False)  # type: ignore[attr-defined]
    bar.ax.set_visible(bool(date.count()))

    flat = {
        "no change": (is_calm, "white"),
        "no data": (found["changes"].isnull(), drawing.NO_DATA),
    }
    drawing.paint(when, *flat["no change"])
    size = found["magnitude"].where(~is_calm)
    for kind, words in OTHER_UNITS.items():
        is_kind = found["kind"] == KINDS.index(kind)
        if (is_kind & size.notnull()).sum() == size.count() > 0:
            label += ", sd of the noise"
        elif is_kind.any():
            size, flat[words] = size.where(~is_kind), (is_kind, drawing.KIND_COLOURS[kind])
    drawing.image(how_much, size, label, None).ax.set_visible(bool(size.count()))
    how_much.set_ylabel("")
    for mask, colour in flat.values():
        drawing.paint(how_much, mask, colour)
    handles = [
        Patch(facecolor=colour, edgecolor=drawing.GREY, linewidth=0.5, label=words)
        for words, (mask, colour) in flat.items()
        if mask.any()
    ]
    if handles:
        how_much.legend(handles=handles, ncols=len(handles), **drawing.LEGEND_ABOVE)


def _draw_rows(when: Axes, how_much: Axes, fit: Fitted, layer: Layer, found: xr.Dataset) -> None:
    """The series that changed, from the earliest down."""
    date = xr.decode_cf(found[["date"]])["date"].values.ravel()
    size, sd, code = (found[key].values.ravel() for key in ("size", "sd", "kind"))
    changed = np.flatnonzero(code > 0)
    changed, place = changed[np.argsort(date[changed], kind="stable")], np.arange(len(changed))
    label, unit = layer.scale(fit)
    unit = unit * np.ones(len(size))
    # A slope is drawn as what it has built up by its end, which is in the data's units.
    time, slopes = fit.calendar.plot_values, changed[code[changed] == KINDS.index("slope")]
    unit[slopes] /= found["duration"].values.ravel()[slopes]
    is_named = len(changed) <= MOST_NAMES
    when.plot(time[[0, -1]], [0, 0], linestyle="none")  # the whole record
    for kind in (KINDS[int(x)] for x in np.unique(code[changed])):
        rows = place[code[changed] == KINDS.index(kind)]
        series, colour, points = changed[rows], drawing.KIND_COLOURS[kind], 5 if is_named else 2
        words = kind + " (its sum by the end)" * (kind == "slope")
        when.plot(date[series], rows, "o", color=colour, ms=points)
        mean, reach = size[series] / unit[series], Z * sd[series] / unit[series]
        how_much.errorbar(mean, rows, None, reach, "o", color=colour, ms=points, lw=1, label=words)
    for ax in (when, how_much):
        ax.set_ylim(max(len(changed), 1) - 0.4, -0.6)
        if is_named:
            names = drawing.series_names(found["size"], changed)
            ax.set_yticks(place, names, size="small", **drawing.LITERAL)
            ax.grid(axis="y", color="0.92")
    when.set_ylabel("" if is_named else "series that changed, by date")
    drawing.time_axis(when, time)
    how_much.axvline(0, color=drawing.GREY, linewidth=0.8)
    how_much.set_xlabel(label)
    how_much.spines[["top", "right"]].set_visible(False)
    if len(changed):
        how_much.legend(ncols=3, **drawing.LEGEND_ABOVE)
