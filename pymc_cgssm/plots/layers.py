"""Cut a result in the input's shape into the parts that each get a panel."""

import math
from collections.abc import Hashable
from typing import NamedTuple, TypeVar

import numpy as np
import xarray as xr

from pymc_cgssm.data.layout import Layout
from pymc_cgssm.data.one_band import OneBand
from pymc_cgssm.plots.drawing import MOST_BARS, place_title, unlike_spreads, value_label
from pymc_cgssm.saved.fitted import Fitted

Result = TypeVar("Result", xr.DataArray, xr.Dataset)


class Layer(NamedTuple):
    """One map, or the series of one band of a table."""

    caption: str
    place: dict[int, int]
    """Its index along some axes."""
    map: tuple[int, ...]
    """The axes of its rows and columns, if it is drawn as a map."""
    band: int | None

    def of(self, result: Result) -> Result:
        """Its part of a result: (rows, columns) if it is a map, and else along one dimension."""
        dims = (result if isinstance(result, xr.DataArray) else result["size"]).dims
        part = result.isel({dims[axis]: index for axis, index in self.place.items()})
        if self.map:
            return part.transpose(*(dims[axis] for axis in self.map))
        rest = [dim for axis, dim in enumerate(dims) if axis not in self.place]
        if not rest:
            return part.expand_dims(dims[0])
        return part if len(rest) == 1 else part.stack({"_".join(map(str, rest)) + "_": rest})

    def scale(self, fit: Fitted) -> tuple[str, np.ndarray]:
        """The label for sizes, and what to divide them by so that they can share an axis."""
        if self.map or (spread := unlike_spreads(fit, self.band)) is None:
            return f"change in {value_label(fit, self.band)}", np.ones(())
        return "change, in sd of each series", self.of(
            fit.layout.unflatten(spread, constant=1)
        ).values


def layers(layout: Layout, band: Hashable = None) -> list[Layer]:
    """Each map of a stack, or each band of a table. If those are too many, one layer has all."""
    axes, one = layout.axes, OneBand.of(layout, band)
    sides = axes.map if all(layout.shape[axis] > 1 for axis in axes.map) else ()
    chosen = {} if one is None else {one.axis: one.place}
    if sides:
        cut = [axis for axis in range(len(layout.dims)) if axis not in (*sides, *chosen)]
    else:
        cut = [axes.band] if axes.band is not None and len(layout.dims) > 1 and not chosen else []
    if math.prod(layout.shape[axis] for axis in cut) > MOST_BARS:
        cut, sides = [], ()
    indices = np.ndindex(*(layout.shape[axis] for axis in cut))
    places = [chosen | dict(zip(cut, index, strict=True)) for index in indices]
    return [
        Layer(_caption(layout, x), x, sides, None if axes.band is None else x.get(axes.band))
        for x in places
    ]


def _caption(layout: Layout, place: dict[int, int]) -> str:
    at = {layout.dims[axis]: index for axis, index in place.items()}
    labels = {d: layout.coords[d].values[i] if d in layout.coords else i for d, i in at.items()}
    return place_title(labels) + "\n" * bool(place)
