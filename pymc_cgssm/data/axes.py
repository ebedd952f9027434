"""What the dimensions of a scene stand for: bands, a map, or neither."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from pymc_cgssm._backend.jit import Ints

_ROWS = (
    "y lat latitude northing row rows rlat lats nlat south_north yc ny nj line lines j height",
    "Y latitude grid_latitude projection_y_coordinate degrees_north",
)
_COLUMNS = (
    "x lon longitude easting col column cols columns long lng rlon lons nlon west_east xc nx ni "
    "sample samples pixel i width",
    "X longitude grid_longitude projection_x_coordinate degrees_east",
)
"""The usual names, and the values of the CF attributes `axis`, `standard_name` and `units`."""
_PARTS = 5
"""So many of the first names also count as part of a name, as in "y_20m" or "lat_rho"."""


class Axes(NamedTuple):
    """A scene without time. A pixel is all the series that differ only in their band."""

    shape: tuple[int, ...]
    band: int | None = None
    map: tuple[int, ...] = ()
    """The axes of the rows and of the columns, or none if the series have no neighbours."""

    @property
    def bands(self) -> int:
        return 1 if self.band is None else self.shape[self.band]

    @property
    def others(self) -> tuple[int, ...]:
        """The axes that are neither bands nor the map."""
        return tuple(i for i in range(len(self.shape)) if i not in (self.band, *self.map))

    @property
    def pixel_shape(self) -> tuple[int, ...]:
        """That in which pixels are numbered: the other axes, and then the map."""
        return tuple(self.shape[i] for i in (*self.others, *self.map)) or (1,)

    def split(self, series: Ints) -> tuple[Ints, Ints]:
        """The pixel and the band of the series at these flat indices."""
        at, none = np.unravel_index(series, self.shape), np.zeros(np.shape(series), np.int64)
        place = [at[i] for i in (*self.others, *self.map)] or [none]
        pixel = np.asarray(np.ravel_multi_index(place, self.pixel_shape), np.int64)
        return pixel, none if self.band is None else at[self.band]


def map_dims(dims: Sequence[str], coords: Mapping[str, xr.Variable]) -> tuple[str, ...]:
    """Those of some dimensions that are the rows and the columns of a map, or none."""
    rows, columns = (_side(dims, coords, *map(str.split, signs)) for signs in (_ROWS, _COLUMNS))
    if rows and columns and rows != columns:
        return rows, columns
    for name, coord in coords.items():  # a curvilinear grid
        if name.lower() in _ROWS[0].split() and coord.ndim == 2 and set(coord.dims) <= set(dims):
            return tuple(map(str, coord.dims))
    unnamed = [dim for dim in dims if re.fullmatch(r"(phony_)?dim_\d+", dim)]
    return tuple(unnamed[-2:]) if len(unnamed) > 1 else ()


def _side(
    dims: Sequence[str], coords: Mapping[str, xr.Variable], names: list[str], marks: list[str]
) -> str | None:
    """The dimension that CF attributes mark, or else that with the likeliest name."""
    for dim in (dim for dim in dims if dim in coords):
        said = (coords[dim].attrs.get(key) for key in ("axis", "standard_name", "units"))
        if any(str(x) in marks for x in said):
            return dim
    words = {dim: re.split(r"[\W_\d]+", dim.lower()) for dim in dims}
    whole = (dim for name in names for dim in dims if dim.lower() == name)
    in_part = (dim for name in names[:_PARTS] for dim in dims if name in words[dim])
    return next(whole, None) or next(in_part, None)
