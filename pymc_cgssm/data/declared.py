"""What an array's attributes and encoding say of its numbers, whether or not it is still true."""

import re
from collections.abc import Hashable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from pymc_cgssm.data.packing import PerBand, reinterpret

FILL_KEYS = ("_FillValue", "missing_value", "nodata", "nodatavals")
SCALE_KEYS = ("scale_factor", "add_offset", "scales", "offsets")
RANGE_KEYS = ("valid_range", "valid_min", "valid_max")


class Declared:
    """The attributes of CF and rioxarray. `argument` is the array's name in messages."""

    def __init__(self, array: xr.DataArray, argument: str) -> None:
        self.array, self.attrs, self.argument = array, array.attrs, argument
        self.encoding = file_encoding(array)

    @cached_property
    def file_dtype(self) -> np.dtype | None:
        """The type in the file. xarray drops it in arithmetic, `where` and reductions."""
        given = self.encoding.get("dtype", self.encoding.get("rasterio_dtype"))
        return None if given is None else np.dtype(given)

    @property
    def is_as_read(self) -> bool:
        """Whether the numbers are still those that a file reader gave."""
        return self.file_dtype is not None

    @cached_property
    def integers(self) -> np.dtype | None:
        """The type that `_Unsigned` gives the integers, if the file stores them as another."""
        said = str(self.attrs.get("_Unsigned", self.encoding.get("_Unsigned"))).lower()
        stored = self.array.dtype if self.file_dtype is None else self.file_dtype
        kind = {("true", "i"): "u", ("false", "u"): "i"}.get((said, stored.kind))
        return None if kind is None or stored.itemsize > 4 else np.dtype(f"{kind}{stored.itemsize}")

    def present(self, keys: tuple[str, ...]) -> list[str]:
        """Those of some attributes that the array has."""
        return [key for key in keys if self.attrs.get(key) is not None]

    def removal(self, keys: tuple[str, ...]) -> str:
        """The statement that deletes those attributes."""
        items = (f"{self.argument}.attrs[{key!r}]" for key in self.present(keys))
        return f"`del {', '.join(items)}`"

    @cached_property
    def fills(self) -> list[float]:
        numbers = [x for key in FILL_KEYS for x in self._stored(key) if not np.isnan(x)]
        return sorted(set(map(float, numbers)))

    @cached_property
    def valid_range(self) -> tuple[float, float]:
        both = self._stored("valid_range")
        if len(both) not in (0, 2):
            raise ValueError(
                f"The valid_range of `{self.argument}` is {self.attrs['valid_range']!r}, and not "
                f"two numbers. Correct it, or remove it with {self.removal(('valid_range',))}."
            )
        low = [*both[:1], *self._stored("valid_min"), -np.inf][0]
        high = [*both[1:], *self._stored("valid_max"), np.inf][0]
        return float(low), float(high)

    @property
    def range_is_integer(self) -> bool:
        given = (np.asarray(self.attrs[key]) for key in self.present(RANGE_KEYS))
        return all(x.dtype.kind in "iu" for x in given)

    @property
    def is_scaled(self) -> bool:
        """Whether the attributes give a scale or an offset."""
        neutral = zip(SCALE_KEYS, (1, 0, 1, 0), strict=True)
        return any((self._numbers(self.attrs, key) != x).any() for key, x in neutral)

    def scaling(self, given: Mapping[Hashable, Any]) -> tuple[PerBand, PerBand] | None:
        """The scale and offset in the attributes or the encoding; None if they fit no bands."""
        scale = self._per_band(given, "scales", "scale_factor", 1.0)
        offset = self._per_band(given, "offsets", "add_offset", 0.0)
        return None if scale is None or offset is None else (scale, offset)

    @cached_property
    def band_numbers(self) -> np.ndarray | None:
        """rioxarray's coordinate `band`, which goes along when bands are chosen or reordered."""
        band = self.array.coords.get("band")
        is_numbered = band is not None and band.dtype.kind in "iu" and band.ndim < 2
        return band.to_numpy() if band is not None and is_numbered else None

    def _per_band(
        self, given: Mapping[Hashable, Any], several: str, one: str, default: float
    ) -> PerBand | None:
        numbers = self._numbers(given, several if several in given else one)
        if len(set(numbers)) < 2:
            return float(numbers[0]) if len(numbers) else default
        array, bands = self.array, self.band_numbers
        if bands is None:
            dims = [dim for dim, size in array.sizes.items() if size == len(numbers)]
            dims = ["band"] if "band" in dims else dims[:1]
        elif len(np.unique(bands)) == bands.size and ((bands > 0) & (bands <= len(numbers))).all():
            numbers, dims = numbers[bands - 1], list(array["band"].dims)
            if not dims:
                return float(numbers)
        else:
            return None
        return numbers.reshape([-1 if x in dims else 1 for x in array.dims]) if dims else None

    def _stored(self, key: str) -> np.ndarray:
        numbers = self._numbers(self.attrs, key)
        return numbers if self.integers is None else reinterpret(numbers, self.integers)

    def _numbers(self, given: Mapping[Hashable, Any], key: str) -> np.ndarray:
        """An attribute as floats. GDAL gives some as text, such as "0, 100"."""
        value: Any = given.get(key)
        parts = (
            re.findall(r"[^\s,;{}()\[\]]+", value) if isinstance(value, str) else np.ravel(value)
        )
        try:
            return np.array([float(x) for x in parts if x is not None])
        except (TypeError, ValueError):
            raise ValueError(
                f"The attribute {key} of `{self.argument}` is {value!r}, which is no number. "
                f"Correct it, or remove it with {self.removal((key,))}."
            ) from None


def file_encoding(array: xr.DataArray) -> dict[Hashable, Any]:
    """The encoding, without the `scale_factor` of Earth Engine's xee, which is a pixel size."""
    encoding, attrs = dict(array.encoding), array.attrs
    if {"crs_transform", "data_type"} & set(attrs) or attrs.get("id", 0) == encoding.get("source"):
        encoding.pop("scale_factor", None)
    return encoding
