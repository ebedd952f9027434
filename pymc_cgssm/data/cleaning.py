"""Clean one block of series. Each function is pure, and blocks are (date, series)."""

from dataclasses import dataclass

import numpy as np
import xarray as xr


class CellError(ValueError):
    """A bad value in a block. The caller knows the labels, and puts them in `{place}`."""

    def __init__(self, message: str, row: int, column: int) -> None:
        super().__init__(message, row, column)
        self.message, self.row, self.column = message, row, column


def _refuse(bad: np.ndarray, message: str) -> None:
    if bad.any():
        row, column = np.argwhere(bad)[0]
        raise CellError(message, int(row), int(column))


@dataclass(frozen=True)
class Packing:
    """How stored numbers become values: `stored * scale + offset`, except for `fills`."""

    dtype: np.dtype
    fills: tuple[float, ...] = ()
    scale: float = 1.0
    offset: float = 0.0

    @classmethod
    def from_array(cls, array: xr.DataArray) -> "Packing":
        """Read the attributes that a file reader left undecoded. Reads no values."""
        stored, attrs = np.dtype(array.dtype), array.attrs
        if stored.kind not in "biuf":
            raise ValueError(f"The values are of type {stored}. Convert them to real numbers.")
        fills = [
            float(fill)
            for key in ("_FillValue", "missing_value", "nodata", "nodatavals")
            for fill in np.ravel(attrs.get(key, ()))
            if fill is not None and not np.isnan(float(fill))
        ]
        scale = float(np.ravel(attrs.get("scale_factor", 1.0))[0])
        offset = float(np.ravel(attrs.get("add_offset", 0.0))[0])
        if stored.kind == "f":
            single = stored.itemsize <= 4 and offset == 0
        else:
            single = stored.itemsize <= 2 and (scale, offset) == (1, 0)
        return cls(np.dtype(np.float32 if single else float), tuple(set(fills)), scale, offset)

    def notes(self) -> list[str]:
        """What decoding does, in sentences."""
        notes = [f"Read the declared fill value {fill:g} as missing." for fill in self.fills]
        if (self.scale, self.offset) != (1, 0):
            notes.append(f"Applied scale_factor {self.scale:g} and add_offset {self.offset:g}.")
        return notes


def decode(stored: np.ndarray, packing: Packing, mask: np.ndarray | None = None) -> np.ndarray:
    """A new float block in Fortran order, with NaN where a value is masked or a fill value."""
    values = np.array(stored, dtype=packing.dtype, order="F")
    for fill in packing.fills:
        with np.errstate(over="ignore"):
            values[stored == fill] = np.nan
    if mask is not None:
        values[mask] = np.nan
    if (packing.scale, packing.offset) != (1, 0):
        values *= packing.scale
        values += packing.offset
    return values


def apply_weights(values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Make a zero weight and a missing value imply each other. Returns new blocks."""
    observed = ~np.isnan(values)
    _refuse(weights < 0, "The weight of {place} is negative. Weights are precisions; 0 is missing.")
    _refuse(
        observed & ~np.isfinite(weights),
        "The weight of {place} is NaN or infinite, but its value is observed. Give it a finite "
        "weight, or 0 to leave it out.",
    )
    weights = np.where(observed, weights, 0).astype(values.dtype, order="F")
    return np.where(weights > 0, values, np.nan), weights


def check_finite(values: np.ndarray) -> None:
    """Refuse infinite values."""
    _refuse(
        np.isinf(values),
        "The value of {place} is infinite. Correct it, or mark it as missing with "
        "`data.where(np.isfinite(data))`.",
    )


def sort_and_merge(
    values: np.ndarray, weights: np.ndarray | None, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray | None]:
    """Put rows in date order, where `rows` holds the index of each row's date.

    Rows of the same date become their weighted mean. It keeps the largest of their weights, not
    the sum, as repeats are often copies and then add no information.
    """
    if np.array_equal(rows, np.arange(len(rows))):
        return values, weights
    order = np.argsort(rows, kind="stable")
    values, weights = values[order], None if weights is None else weights[order]
    starts = np.flatnonzero(np.diff(rows[order], prepend=-1))
    if len(starts) == len(rows):
        return values, weights
    lowest = np.fmin.reduceat(values, starts)
    excess = np.nan_to_num(values - lowest[rows[order]])
    share = ~np.isnan(values) if weights is None else weights
    total = np.add.reduceat(share, starts, dtype=float)
    mean = lowest + np.add.reduceat(share * excess, starts) / np.where(total > 0, total, 1)
    merged_weights = None if weights is None else np.maximum.reduceat(weights, starts)
    return mean.astype(values.dtype), merged_weights


def classify(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Which series vary, which are constant, and each one's lowest value.

    A series with fewer than two values is neither: it says nothing about change.
    """
    lowest, highest = np.fmin.reduce(values), np.fmax.reduce(values)
    constant = lowest == highest
    constant[constant] = (~np.isnan(values[:, constant])).sum(axis=0) > 1
    return lowest < highest, constant, lowest
