"""Where the usable series sit in the user's array or table, and the way back to it."""

import json
import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from pymc_cgssm.data.axes import Axes, map_dims
from pymc_cgssm.data.grid import keeps_resolution, to_centres

Choice = Hashable | Mapping[str, object]
Selection = Choice | Iterable[Choice] | ArrayLike
"""What a user may give as `series`."""
Fill = float | Literal["value"]
"""What constant series get in a result: a number, or their own value."""
CRS_ATTRS = {"crs_wkt", "spatial_ref", "grid_mapping_name"}
"""A coordinate with one of these is a grid mapping."""
MAP_ATTRS = ("grid_mapping", "crs", "transform", "AREA_OR_POINT")


@dataclass(frozen=True, eq=False)
class Layout:
    """The input's dimensions other than time. Series are numbered in their C order.

    Attributes
    ----------
    dims, shape, coords
        The input's own, without time. A single series has one dimension, "series".
    name
        The name of the variable, if it had one.
    attrs
        The input's units and georeferencing.
    kept
        Flat indices of the p usable series, increasing.
    constant, constant_values
        Flat indices of the series that never vary, and their values.
    band
        The dimension whose entries are the bands of one pixel, if there is one.
    map
        The dimensions of the rows and of the columns, or none if the series have no neighbours.
    band_units
        The units of each band, if they differ; "" where they are unknown.
    """

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    coords: dict[str, xr.Variable]
    name: str | None
    attrs: dict[str, Any]
    kept: np.ndarray = field(default_factory=lambda: np.empty(0, dtype=np.intp))
    constant: np.ndarray = field(default_factory=lambda: np.empty(0, dtype=np.intp))
    constant_values: np.ndarray = field(default_factory=lambda: np.empty(0))
    band: str | None = None
    map: tuple[str, ...] = ()
    band_units: tuple[str, ...] = ()

    @classmethod
    def from_cube(cls, cube: xr.DataArray, band: str | None = None) -> "Layout":
        """The layout of a time-first array, with no series kept yet. Reads no values."""
        coords = {
            str(name): xr.Variable(coord.dims, _storable(coord.values), _plain(coord.attrs))
            for name, coord in cube.coords.items()
            if cube.dims[0] not in coord.dims
        }
        for axis, shift in to_centres(cube).items():
            if {"x", "y"} <= set(cube.dims[1:]):
                coords[axis] = coords[axis].copy(data=coords[axis].values + shift)
        known = {**cube.encoding, **cube.attrs}
        if not keeps_resolution(cube):
            del known["transform"]
        band_units: tuple[str, ...] = ()
        if isinstance(units := known.get("units"), tuple | list):  # one for each band
            del known["units"]
            if len(set(units)) == 1:
                known |= {"units": units[0]} if units[0] else {}
            elif band is not None:
                band_units = _units_of_bands(units, cube[band].to_numpy())
        attrs = _plain({key: known[key] for key in ("units", *MAP_ATTRS) if key in known})
        if attrs.get("grid_mapping") not in coords:
            attrs.pop("grid_mapping", None)
            mappings = [name for name, coord in coords.items() if CRS_ATTRS & set(coord.attrs)]
            attrs.update({"grid_mapping": mappings[0]} if mappings else {})
        name = None if cube.name is None else str(cube.name)
        layout = cls(tuple(map(str, cube.dims[1:])), cube.shape[1:], coords, name, attrs)
        sides = map_dims([dim for dim in layout.dims if dim != band], coords)
        return replace(layout, band=band, map=sides, band_units=band_units)

    @classmethod
    def from_map(cls, array: xr.DataArray) -> "Layout":
        """That of all dimensions of an array, such as a result."""
        return cls.from_cube(array.expand_dims("cgssm_time"))

    @property
    def size(self) -> int:
        """The number of series in the input, usable or not."""
        return math.prod(self.shape)

    @property
    def axes(self) -> Axes:
        band = None if self.band is None else self.dims.index(self.band)
        return Axes(self.shape, band, tuple(map(self.dims.index, self.map)))

    @property
    def band_labels(self) -> list[Hashable]:
        """Those of the bands, or their positions if they have none."""
        if self.band in self.coords:
            return list(self.coords[self.band].values.tolist())
        return list(range(self.axes.bands))

    def without_bands(self) -> "Layout":
        """That of the pixels, with none kept. A single pixel has one dimension, "series"."""
        sizes = {d: x for d, x in zip(self.dims, self.shape, strict=True) if d != self.band}
        coords = {key: x for key, x in self.coords.items() if self.band not in x.dims}
        if not sizes:  # a selection of one series leaves its label
            sizes, label = {"series": 1}, coords.pop("series", None)
            coords |= {} if label is None else {"series": label.set_dims("series")}
        return Layout(
            tuple(sizes), tuple(sizes.values()), coords, self.name, self.attrs, map=self.map
        )

    def bands_of(self, pixels: np.ndarray) -> np.ndarray:
        """The flat indices (pixel, band) of the series in some pixels of `without_bands`."""
        bands, stride = self.axes.bands, self._band_stride
        first = pixels // stride * stride * bands + pixels % stride
        return first[:, None] + stride * np.arange(bands)

    def pixels_of(self, flat: np.ndarray) -> np.ndarray:
        """The flat indices in `without_bands` of some series."""
        stride = self._band_stride
        return flat // (stride * self.axes.bands) * stride + flat % stride

    @property
    def _band_stride(self) -> int:
        return 1 if self.band is None else math.prod(self.shape[self.dims.index(self.band) + 1 :])

    def as_choice(self, flat: np.ndarray) -> np.ndarray:
        """What `find` takes for these flat indices: integers are labels where there are such."""
        labels = replace(self, kept=flat).labels
        return labels if labels.dtype.kind in "iu" else flat

    @property
    def place(self) -> tuple[slice, ...]:
        """All series, as a slice for each dimension."""
        return tuple(slice(0, size) for size in self.shape)

    @property
    def units(self) -> str | None:
        """The units of the values, if the input named them."""
        return self.attrs.get("units")

    @property
    def labels(self) -> np.ndarray:
        """One label per kept series: its column name, or else its flat position."""
        names = self._names()
        return self.kept if names is None else np.asarray(self.coords[self.dims[0]])[self.kept]

    def _names(self) -> pd.Index | None:
        if len(self.dims) == 1 and self.dims[0] in self.coords:
            return pd.Index(self.coords[self.dims[0]].values)
        return None

    def describe(self, flat: int) -> str:
        """The series at a flat index of the input, as text for a message."""
        if (names := self._names()) is not None:
            return f"series {names[flat : flat + 1].tolist()[0]!r}"
        if len(self.dims) == 1:
            return f"series {flat}"
        place = zip(self.dims, np.unravel_index(flat, self.shape), strict=True)
        parts = [f"{d}={self.coords[d].values[i] if d in self.coords else i}" for d, i in place]
        return f"pixel ({', '.join(parts)})"

    def renamed(self, names: Mapping[str, str]) -> "Layout":
        """The same with other names for some dimensions and coordinates."""

        def new(name: Hashable) -> str:
            return names.get(str(name), str(name))

        coords: dict[str, xr.Variable] = {
            new(key): xr.Variable(tuple(map(new, x.dims)), x.data, x.attrs)
            for key, x in self.coords.items()
        }
        attrs = {key: new(x) if key == "grid_mapping" else x for key, x in self.attrs.items()}
        dims, sides = tuple(map(new, self.dims)), tuple(map(new, self.map))
        band = None if self.band is None else new(self.band)
        return replace(self, dims=dims, coords=coords, attrs=attrs, band=band, map=sides)

    def beside(self, *taken: str) -> "Layout":
        """The same, with "_" after each name that a result needs for itself."""
        used, names = {*self.dims, *self.coords, *taken}, {}
        for name in sorted({*self.dims, *self.coords} & set(taken)):
            names[name] = name
            while names[name] in used:
                names[name] += "_"
            used.add(names[name])
        return self.renamed(names)

    def label(
        self, arrays: Mapping[str, ArrayLike], leading: Mapping[str, object] | None = None
    ) -> xr.Dataset:
        """Give arrays `(*leading, *shape)` the input's coordinates, units and georeferencing.

        `leading` maps each leading dimension to its labels, or to None.
        """
        leading = leading or {}
        layout = self.beside(*arrays, *leading)
        attrs, dims = dict(layout.attrs), (*leading, *layout.dims)
        encoding = {key: attrs.pop(key) for key in {"grid_mapping"} & set(attrs)}
        variables = {key: xr.Variable(dims, x, attrs, encoding) for key, x in arrays.items()}
        labels = {dim: x for dim, x in leading.items() if x is not None}
        return xr.Dataset(variables, layout.coords | labels)

    def spread(self, values: np.ndarray, constant: Fill) -> np.ndarray:
        """Values `(..., p)` as `(..., *shape)`, with NaN for the series without data."""
        leading = values.shape[:-1]
        full = np.full((*leading, self.size), np.nan, np.result_type(values.dtype, np.float32))
        full[..., self.kept] = values
        full[..., self.constant] = self.constant_values if constant == "value" else constant
        return full.reshape(*leading, *self.shape)

    def unflatten(
        self,
        values: np.ndarray,
        dims: Sequence[str] = (),
        coords: Mapping[str, object] | None = None,
        *,
        constant: Fill = np.nan,
        name: str | None = None,
    ) -> xr.DataArray:
        """Put one value per kept series back in the input's shape and coordinates.

        Parameters
        ----------
        values : ndarray
            (..., p).
        dims, coords
            Names and coordinates of the leading axes.
        constant : float or "value"
            What constant series get: a number, or "value" for their own value. Series without
            data get NaN.
        name : str, optional
            The name of the result; by default the input's.
        """
        values = np.asarray(values)
        dims = (dims,) if isinstance(dims, str) else tuple(dims)
        if values.ndim != len(dims) + 1 or values.shape[-1] != len(self.kept):
            raise ValueError(
                f"Expected values with dimensions {(*dims, 'series')} and {len(self.kept)} series, "
                f"but their shape is {values.shape}."
            )
        result = self.label({"": self.spread(values, constant)}, dict.fromkeys(dims))[""]
        result.name = name or self.name
        return result.assign_coords(coords or {})

    def select(self, series: Selection = None) -> np.ndarray:
        """Indices among the kept series of a user's choice; None chooses them all.

        A choice is a column name, a flat position in the input, a mapping such as
        ``{"x": 512.0, "y": 80.0}`` (the nearest pixel), or a list of those. Where columns are
        labelled by integers, an integer is a label. A place or a name without its band stands for
        all bands.
        """
        if series is None:
            return np.arange(len(self.kept))
        flat = self.find(series)
        index = np.searchsorted(self.kept, flat).clip(max=len(self.kept) - 1)
        for left_out in flat[self.kept[index] != flat]:
            raise self.not_fitted(left_out, left_out in self.constant)
        return index

    def not_fitted(self, flat: int, is_constant: bool) -> ValueError:
        """The error for a choice of a series that was left out."""
        why = "is constant" if is_constant else "has no data"
        return ValueError(f"The {self.describe(flat)} {why}, so it was not fitted. Choose another.")

    def find(self, series: Selection) -> np.ndarray:
        """Flat indices in the input of a user's choice, whether those series were kept or not."""
        series = self._joined(series)
        single = isinstance(series, str | Mapping) or not np.iterable(series)
        choices = [series] if single else list(series)  # type: ignore[arg-type]
        if not choices:
            raise ValueError("No series were chosen. Name at least one.")
        return np.concatenate([self._find_one(self._joined(choice)) for choice in choices])

    def _joined(self, choice: Selection) -> Selection:
        """The label of the column that a tuple names, if it names one; else the choice itself."""
        names = self._names()
        if isinstance(choice, tuple) and names is not None:
            label = "/".join(map(str, choice))
            return label if label in names else choice
        return choice

    def _find_one(self, choice: Any) -> np.ndarray:
        is_pixel = (
            self.band not in choice if isinstance(choice, Mapping) else isinstance(choice, str)
        )
        if is_pixel and self.band is not None and len(self.dims) > 1:
            return self.bands_of(self.without_bands().find(choice)).ravel()
        if isinstance(choice, Mapping):
            return self._find_place(choice)
        names = self._names()
        is_position = not isinstance(choice, bool) and (
            names is None or names.dtype.kind not in "iu"
        )
        if is_position and isinstance(choice, int | np.integer):
            if not -self.size <= choice < self.size:
                raise ValueError(f"There is no series {choice}: the data hold {self.size}.")
            return np.array([choice % self.size])
        if names is None:
            raise ValueError(
                f"The series have no names, so {choice!r} chooses none. Give a position, or a "
                f"mapping with the keys {list(self.dims)}."
            )
        if not (matches := np.flatnonzero(names == choice)).size:
            more = " and more" if len(names) > 10 else ""
            raise ValueError(f"There is no series {choice!r}. Known: {names[:10].tolist()}{more}.")
        return matches

    def _find_place(self, place: Mapping[str, object]) -> np.ndarray:
        if set(place) != set(self.dims):
            raise ValueError(f"A place needs the keys {list(self.dims)}, but has {list(place)}.")
        axes = [
            _nearest(
                self.coords[dim].values if dim in self.coords else np.arange(size), place[dim], dim
            )
            for dim, size in zip(self.dims, self.shape, strict=True)
        ]
        return np.atleast_1d(np.ravel_multi_index(axes, self.shape))

    def to_record(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """A small JSON description, and the long parts as non-empty 1-D float64 or int32 arrays."""
        arrays = {
            "kept": _to_runs(self.kept),
            "constant": _to_runs(self.constant),
            "constant_values": self.constant_values.astype(float),
        }
        coords = {}
        for number, (name, coord) in enumerate(self.coords.items()):
            arrays[f"coord_{number}"] = _pack(coord.values)
            coords[name] = {
                "array": f"coord_{number}",
                "dims": list(coord.dims),
                "dtype": coord.dtype.str,
                "attrs": coord.attrs,
            }
        record = {
            "dims": list(self.dims),
            "shape": list(self.shape),
            "name": self.name,
            "attrs": self.attrs,
            "coords": coords,
            "band": self.band,
            "map": list(self.map),
            "band_units": list(self.band_units),
        }
        return record, {name: array for name, array in arrays.items() if array.size}

    @classmethod
    def from_record(cls, record: Mapping[str, Any], arrays: Mapping[str, ArrayLike]) -> "Layout":
        """Invert `to_record`. Before format 4, any input with several dimensions was an image."""
        sizes = dict(zip(record["dims"], record["shape"], strict=True))
        coords = {}
        for name, coord in record["coords"].items():
            values = _unpack(np.asarray(arrays[coord["array"]]), np.dtype(coord["dtype"]))
            shape = [sizes[dim] for dim in coord["dims"]]
            coords[name] = xr.Variable(coord["dims"], values.reshape(shape), coord["attrs"])
        sides = (map_dims(record["dims"], coords) or record["dims"][-2:]) * (len(sizes) > 1)
        return cls(
            tuple(sizes),
            tuple(sizes.values()),
            coords,
            record["name"],
            dict(record["attrs"]),
            kept=_from_runs(arrays.get("kept", ())),
            constant=_from_runs(arrays.get("constant", ())),
            constant_values=np.asarray(arrays.get("constant_values", ()), dtype=float),
            band=record.get("band"),
            map=tuple(record.get("map", sides)),
            band_units=tuple(record.get("band_units", ())),
        )


def _units_of_bands(units: Sequence[object], labels: np.ndarray) -> tuple[str, ...]:
    """rioxarray's units stay as they were when bands are chosen. The bands' numbers go along."""
    if labels.dtype.kind in "iu" and np.isin(labels, range(1, len(units) + 1)).all():
        units = [units[number - 1] for number in labels]
    return tuple(str(x or "") for x in units) if len(units) == len(labels) else ()


def _nearest(axis: np.ndarray, value: Any, dim: str) -> int:
    if axis.dtype.kind in "iuf" and not isinstance(value, str):
        axis = axis.astype(float)
        distance = np.abs(axis - float(value))
        half_cell = np.diff(np.sort(axis)).max(initial=0) / 2
        if distance.min() <= half_cell + 1e-9 * abs(float(value)):
            # A pixel's first corner lies midway to the pixel before, and belongs to the later one.
            is_nearest = distance <= distance.min() * (1 + 1e-6)
            return int(np.flatnonzero(is_nearest)[-1 if distance.min() else 0])
    elif (matches := np.flatnonzero(pd.Index(axis) == value)).size:
        return int(matches[0])
    raise ValueError(f"{dim}={value!r} is not in the data, which run from {axis[0]} to {axis[-1]}.")


def _storable(values: np.ndarray) -> np.ndarray:
    """Coordinates that NetCDF can hold: arbitrary objects become text."""
    if values.dtype.kind in "biufmMU":
        return values
    return np.array([str(value) for value in values.ravel()]).reshape(values.shape)


def _plain(attrs: Mapping[Hashable, object]) -> dict[str, object]:
    """Attributes as JSON values, without those that have no such form."""
    arrays = {str(key): np.asarray(value) for key, value in attrs.items()}
    arrays |= {"crs": np.asarray(str(attrs["crs"]))} if "crs" in attrs else {}
    return {
        key: array.tolist()
        for key, array in arrays.items()
        if array.dtype.kind in "biuU" or (array.dtype.kind == "f" and np.isfinite(array).all())
    }


def _is_exact_as_float(dtype: np.dtype) -> bool:
    return dtype.kind == "f" or (dtype.kind in "biu" and dtype.itemsize < 8)


def _pack(values: np.ndarray) -> np.ndarray:
    """Any coordinate as float64, or else as the bytes of its JSON text."""
    if _is_exact_as_float(values.dtype):
        return values.astype(float).ravel()
    plain = values.astype(np.int64) if values.dtype.kind in "mM" else values
    return np.frombuffer(json.dumps(plain.ravel().tolist()).encode(), np.uint8).astype(np.int32)


def _unpack(array: np.ndarray, dtype: np.dtype) -> np.ndarray:
    if _is_exact_as_float(dtype):
        return array.astype(dtype)
    return np.array(json.loads(array.astype(np.uint8).tobytes()), dtype=dtype)


def _to_runs(indices: np.ndarray) -> np.ndarray:
    """Increasing indices as (start, length) pairs: masks come in long runs."""
    starts = np.flatnonzero(np.append(len(indices) > 0, np.diff(indices) != 1))
    lengths = np.diff(starts, append=len(indices))
    return np.column_stack([indices[starts], lengths]).ravel().astype(float)


def _from_runs(runs: ArrayLike) -> np.ndarray:
    starts, lengths = np.asarray(runs).astype(np.intp).reshape(-1, 2).T
    indices = np.repeat(starts - (np.cumsum(lengths) - lengths), lengths)
    indices += np.arange(len(indices))
    return indices
