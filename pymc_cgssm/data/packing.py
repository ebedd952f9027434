"""How stored numbers become values. `attributes.py` says which packing an array has."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

PerBand = float | np.ndarray
"""One number, or an array that is broadcast against the stored numbers."""
_PER_BAND = ("scale", "offset", "low", "high")


@dataclass(frozen=True, eq=False)
class Packing:
    """A value is `stored * scale + offset`, unless it is a fill or outside [low, high].

    Attributes
    ----------
    dtype
        That of the values.
    integers
        The integer type that the stored bits stand for, if it is not their own (`_Unsigned`).
    fills
        Each fill value as the least and the greatest number that it may have been rounded to.
    notes, doubts
        What decoding does, and what to warn of.
    """

    dtype: np.dtype
    integers: np.dtype | None = None
    fills: tuple[tuple[float, float], ...] = ()
    scale: PerBand = 1.0
    offset: PerBand = 0.0
    low: PerBand = -np.inf
    high: PerBand = np.inf
    notes: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()

    @property
    def is_scaled(self) -> bool:
        return bool(np.any(self.scale != 1) or np.any(self.offset != 0))

    @property
    def has_range(self) -> bool:
        return bool(np.isfinite(self.low).any() or np.isfinite(self.high).any())

    @property
    def by_band(self) -> dict[str, np.ndarray]:
        """The fields that differ between bands."""
        return {key: x for key in _PER_BAND if np.ndim(x := getattr(self, key))}

    def of_series(self, scene: tuple[int, ...], series: np.ndarray) -> "Packing":
        """The packing of a (row, series) block, given the series' flat indices in the scene."""
        index: Any = (slice(None), *np.unravel_index(series, scene))
        parts = {k: np.broadcast_to(x, (len(x), *scene))[index] for k, x in self.by_band.items()}
        return replace(self, **parts)  # type: ignore[arg-type]

    def masked(self, stored: np.ndarray) -> np.ndarray:
        """The stored numbers as new floats in Fortran order, with NaN for those that are none."""
        values = np.array(stored, dtype=self.dtype, order="F")
        if self.integers is not None:
            values = reinterpret(values, self.integers)
        with np.errstate(over="ignore"):
            for least, greatest in self.fills:
                is_fill = (values >= least) & (values <= greatest)
                values[is_fill] = np.nan
            if self.has_range:
                values[(values < self.low) | (values > self.high)] = np.nan
        return values

    def rescale(self, values: np.ndarray) -> np.ndarray:
        """Apply the scale and offset to the result of `masked`, in place."""
        if self.is_scaled:
            values *= self.scale
            values += self.offset
        return values

    def decode(self, variable: xr.Variable, missing: float = np.nan) -> xr.Variable:
        """A whole variable's values, with `missing` for the fills. A lazy one stays lazy."""
        if not (self.fills or self.is_scaled or self.has_range or self.integers is not None):
            return variable
        by_band = {key: xr.Variable(variable.dims, x).squeeze() for key, x in self.by_band.items()}

        def of(stored: np.ndarray, *parts: np.ndarray) -> np.ndarray:
            packing = replace(self, **dict(zip(by_band, parts, strict=True)))  # type: ignore[arg-type]
            values = packing.rescale(packing.masked(stored))
            values[np.isnan(values) & ~np.isnan(stored)] = missing
            return values

        return xr.apply_ufunc(
            of, variable, *by_band.values(), dask="parallelized", output_dtypes=[self.dtype]
        )


def reinterpret(numbers: np.ndarray, integers: np.dtype) -> np.ndarray:
    """What floats that hold integers of the other signedness are as this type (CF 2.2)."""
    count, known = 2.0 ** (8 * integers.itemsize), np.iinfo(integers)
    is_below, is_above = numbers < float(known.min), numbers > float(known.max)
    return np.where(is_below, numbers + count, np.where(is_above, numbers - count, numbers))
