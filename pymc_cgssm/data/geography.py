"""Where a map lies on the Earth: its CRS, its pixels' corners and their areas."""

import importlib
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from pymc_cgssm._backend.jit import Floats, Ints
from pymc_cgssm.data.layout import Layout

DISTORTION = 0.01
"""A projection that changes areas by less, as UTM does, is taken at its word."""


def gis_module(name: str, use: str) -> ModuleType:
    """A library of the extra `gis`."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(f'{use} needs {name}: pip install "pymc-cgssm[gis]"') from error


class Geography(NamedTuple):
    """A map's grid."""

    y: Floats
    x: Floats
    """The edges of the rows and of the columns. They count pixels if there are no coordinates."""
    crs: Any
    """pyproj's, or None."""

    @classmethod
    def of(cls, layout: Layout) -> "Geography":
        mapping = layout.coords.get(layout.attrs.get("grid_mapping", ""))
        attrs = {} if mapping is None else mapping.attrs
        axes = [layout.coords.get(dim) for dim in layout.map]
        sizes = [layout.shape[layout.dims.index(dim)] for dim in layout.map]
        if any(x is None or x.dtype.kind not in "iuf" for x in axes):
            y, x = (np.linspace(-0.5, n - 0.5, n + 1) for n in sizes)
            return cls(y, x, None)
        y, x = (np.asarray(axis, float) for axis in axes)
        transform = np.array(str(attrs.get("GeoTransform", "nan " * 6)).split(), float)
        y, x = _edges(y, transform[5]), _edges(x, transform[1])
        given = attrs.get("crs_wkt") or attrs.get("spatial_ref") or layout.attrs.get("crs")
        rows = layout.coords[layout.map[0]]
        if rows.attrs.get("units") == "degrees_north" or layout.map[0].lower().startswith("lat"):
            given = given or "EPSG:4326" * bool(np.abs(rows).max() <= 90)
        if not given and "grid_mapping_name" not in attrs:
            return cls(y, x, None)
        CRS = gis_module("pyproj", "A map with a CRS").CRS
        crs = CRS.from_user_input(given) if given else CRS.from_cf(attrs)
        if rows.attrs.get("units") == "km" and crs.axis_info[0].unit_name == "metre":
            y, x = 1000 * y, 1000 * x
        return cls(y, x, crs)

    def areas(self, row: Ints, column: Ints) -> Floats:
        """Those of some pixels on the ground in m², or without a CRS in the coordinates' units."""
        y, x = self.y[[row, row + 1]], self.x[[column, column + 1]]
        nominal = np.abs((y[1] - y[0]) * (x[1] - x[0]))
        if self.crs is None or not len(row):
            return nominal
        nominal *= self.crs.axis_info[0].unit_conversion_factor ** 2
        if (ellipsoid := self.crs.get_geod()) is None:  # a local grid
            return nominal
        pyproj, crs = gis_module("pyproj", "A map with a CRS"), self.crs
        degrees = pyproj.crs.GeographicCRS(datum=crs.datum)
        to_degrees = pyproj.Transformer.from_crs(crs, degrees, always_xy=True).transform
        centre = to_degrees(x.mean(axis=0), y.mean(axis=0))
        sides = []  # east and north, across the pixel along each axis
        for ends in ([(end, y.mean(axis=0)) for end in x], [(x.mean(axis=0), end) for end in y]):
            azimuth, _, length = np.swapaxes(
                [ellipsoid.inv(*centre, *to_degrees(*end)) for end in ends], 0, 1
            )
            sides.append(np.diff(length * np.exp(1j * np.radians(azimuth)), axis=0)[0])
        ground = np.abs((sides[0] * sides[1].conj()).imag)
        return np.where(np.abs(ground - nominal) < DISTORTION * nominal, nominal, ground)


def _edges(centres: Floats, step: float) -> Floats:
    """The step serves where there is only one pixel."""
    if len(centres) == 1:
        return centres + step * np.array([-0.5, 0.5])
    padded = np.pad(centres, 1, "reflect", reflect_type="odd")
    return (padded[1:] + padded[:-1]) / 2
