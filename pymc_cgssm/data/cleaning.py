"""Clean one block of series. Each function is pure, and blocks are (date, series)."""

import numpy as np


class CellError(ValueError):
    """A bad value in a block. The caller knows the labels, and puts them in `{place}`."""

    def __init__(self, message: str, row: int, column: int) -> None:
        super().__init__(message, row, column)
        self.message, self.row, self.column = message, row, column


def refuse(bad: np.ndarray, message: str) -> None:
    """Raise `CellError` for the first bad cell."""
    if bad.any():
        row, column = np.argwhere(bad)[0]
        raise CellError(message, int(row), int(column))


def apply_weights(values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Make a zero weight and a missing value imply each other. Returns new blocks."""
    observed = ~np.isnan(values)
    refuse(weights < 0, "The weight of {place} is negative. Weights are precisions; 0 is missing.")
    refuse(
        observed & ~np.isfinite(weights),
        "The weight of {place} is NaN or infinite, but its value is observed. Give it a finite "
        "weight, or 0 to leave it out.",
    )
    weights = np.where(observed, weights, 0).astype(values.dtype, order="F")
    return np.where(weights > 0, values, np.nan), weights


def check_finite(values: np.ndarray) -> None:
    """Refuse infinite values."""
    refuse(
        np.isinf(values),
        "The value of {place} is infinite. Correct it, or set it to NaN: in pandas or xarray, "
        "with `data.where(np.isfinite(data))`.",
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
