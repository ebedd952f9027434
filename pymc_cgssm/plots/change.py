"""Where things changed."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from pymc_cgssm._format import LASTING
from pymc_cgssm.data.labels import Label
from pymc_cgssm.plots import drawing
from pymc_cgssm.plots.layers import layers
from pymc_cgssm.results.change import change_map
from pymc_cgssm.results.lookup import When
from pymc_cgssm.saved.fitted import Fitted

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def plot_change_map(
    idata: xr.DataTree,
    time: When,
    *,
    recovered_by: Label | None = None,
    band: Hashable = None,
    axes: drawing.AxesGrid | None = None,
    name: str | None = None,
) -> Figure:
    """Draw `change_map`. Grey means no data.

    A grid gets maps of the size and of its sd. Other data get one panel of sizes with 95%
    intervals; columns in different units are each drawn against their own sd. With
    `recovered_by`, another panel shows the share recovered, white where no change is clear.

    Parameters
    ----------
    idata : DataTree or InferenceData
        The result of `fit` or `pm.sample`.
    time : label or row of `find_breaks`
        The event, as in `change_map`.
    recovered_by : label, optional
        A later date, by which to measure the recovery.
    band : label, optional
        For a fit with bands: draw only this one.
    axes : array_like of Axes, optional
        One for each panel, in a row for each band of a stack with bands.
    name : str, optional
        Which `DynamicFactor`, if the model has several.

    Returns
    -------
    matplotlib.figure.Figure
    """
    fit = Fitted(idata, name)
    bands = layers(fit.series.grid, band)
    whole = change_map(idata, time, recovered_by=recovered_by, name=name).compute()
    is_image = bool(bands[0].map)
    panels = ["size"] + ["sd"] * is_image + ["recovered"] * (recovered_by is not None)
    shape = len(bands), len(panels)
    if axes is None:
        count = bands[0].of(whole["size"]).size
        height = 4.0 if is_image or count > 10 else 1.8 + 0.25 * count
        axes = drawing.new_figure(5.2 * len(panels), height * len(bands)).subplots(*shape)
    axes = drawing.given_axes(axes, shape, f"bands x {panels}")

    kind = whole.attrs["kind"]
    title = f"{kind.capitalize()}{' break' * (kind in LASTING)} at {whole.attrs['time']}"
    title += f" (P = {whole.attrs['event_probability']:.2f})"
    for row, layer in zip(axes, bands, strict=True):
        ax, change = dict(zip(panels, row, strict=True)), layer.of(whole)
        size, sd, (label, unit) = change["size"], change["sd"], layer.scale(fit)
        notes = None if is_image else _sizes_in_words(size.values, sd.values)
        label += " per step" * (kind == "slope")
        drawing.pattern(ax["size"], size / unit, label, sd=sd / unit, notes=notes)
        ax["size"].set_title(layer.caption + title, loc="left")
        if is_image:
            limits = 0.0, drawing.colour_limit(sd.values)
            drawing.pattern(ax["sd"], sd, "sd of the change", limits=limits)
            ax["sd"].set_title("Uncertainty", loc="left")
        if recovered_by is not None:
            _draw_recovery(ax["recovered"], change["recovered"], size.notnull().values)
            ax["recovered"].set_title(f"Recovered by {whole.attrs['recovered_by']}", loc="left")
    return drawing.finish(axes.flat)


def _sizes_in_words(size: np.ndarray, sd: np.ndarray) -> list[str]:
    pairs = zip(size[: drawing.MOST_BARS], sd, strict=False)
    return ["no data" if np.isnan(x) else f"{_short(x)} ± {_short(1.96 * s)}" for x, s in pairs]


def _short(x: float) -> str:
    return f"{x:,.0f}" if 100 <= abs(x) < 1e7 else f"{x:.2g}" if abs(x) < 10 else f"{x:.3g}"


def _draw_recovery(ax: Axes, share: xr.DataArray, has_data: np.ndarray) -> None:
    """The scale runs from 0 to 1, and further if many series went on falling or overshot."""
    is_clear = share.notnull().values
    low, high = np.quantile(share.values[is_clear], [0.1, 0.9]) if is_clear.any() else (0, 1)
    limits = float(np.clip(low, -1, 0)), float(np.clip(high, 1, 2))
    blank = has_data & ~is_clear
    notes = ["no clear change" * bool(x) for x in blank.ravel()[: drawing.MOST_BARS]]
    drawing.pattern(ax, share, "share recovered", limits=limits, notes=notes, blank=blank)
