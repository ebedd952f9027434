"""The argument `band` of a result: one band's series, numbered and labelled as pixels."""

from collections.abc import Hashable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from pymc_cgssm._backend.jit import Ints
from pymc_cgssm.data.bands import is_list
from pymc_cgssm.data.layout import Layout, Selection

NO_BANDS = (
    "`band` is for a fit with bands, and this one has none. Leave it out, or fit with `bands`"
)


class OneBand(NamedTuple):
    """The band at a `place` along the `axis` of a layout."""

    whole: Layout
    axis: int
    place: int

    @classmethod
    def of(cls, layout: Layout, band: Hashable) -> "OneBand | None":
        """That with a label, or at a position if the bands have none. None stands for all."""
        if band is None:
            return None
        if (axis := layout.axes.band) is None:
            raise ValueError(NO_BANDS)
        labels = layout.band_labels
        if is_list(band) or isinstance(band, bool) or band not in labels:
            raise ValueError(f"`band` must be one of {labels}, not {band!r}")
        if labels.count(band) > 1:
            raise ValueError(f"several bands have the label {band!r}. Fit them with distinct ones")
        return cls(layout, axis, labels.index(band))

    @property
    def units(self) -> str | None:
        whole = self.whole
        return (whole.band_units[self.place] or None) if whole.band_units else whole.units

    def holds(self, series: Ints) -> np.ndarray:
        """Which of the series at these flat indices are in the band."""
        return self.whole.axes.split(series)[1] == self.place

    def find(self, pixels: Selection) -> Ints:
        """The flat indices of the band's series in a user's choice of pixels."""
        return self.whole.bands_of(self.whole.without_bands().find(pixels))[:, self.place]

    def cut(self, result: xr.Dataset) -> xr.Dataset:
        """The band's part of a result in the input's shape."""
        dims = next(iter(result.values())).dims[-len(self.whole.dims) :]
        return self._with_units(result.isel({dims[self.axis]: self.place}))

    def relabel(self, result: xr.Dataset, series: Ints) -> xr.Dataset:
        """A result along `series`, for some of the band's, with their labels as pixels."""
        pixels = replace(self.whole.without_bands(), kept=self.whole.pixels_of(series))
        # The dimension of a table's labels had to give way to the flat positions.
        result = result.drop_vars(["series_"] * (pixels.dims == ("series",)), errors="ignore")
        return self._with_units(result.assign_coords(series=pixels.labels))

    def _with_units(self, result: xr.Dataset) -> xr.Dataset:
        units = {"units": self.units} if self.units else {}
        return result.assign({key: x.assign_attrs(units) for key, x in result.items()})
