"""Signs that data are not what they seem. They are never certain, so they only warn."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from pymc_cgssm.data.declared import Declared, file_encoding

_FILL_VALUES = (
    *(-99.0, -99.9, -99.99, -999.0, -999.9, -3000.0, -9999.0, -99999.0, -999999.0, -28672.0),
    *(-32767.0, -32768.0, 9999.0, 99999.0, 32767.0, 65535.0, -2147483647.0, -2147483648.0),
    *(1e20, 1e30, -1e30, 9.969209968386869e36, -3.4028234663852886e38, 3.4028234663852886e38),
)


class DataWarning(UserWarning):
    """The data were accepted, but may not mean what they seem to."""


def warn_of(doubts: Iterable[str], stacklevel: int = 2) -> None:
    """Give each as a `DataWarning`. `stacklevel` is as the caller would give it."""
    for doubt in doubts:
        warnings.warn(doubt, DataWarning, stacklevel=stacklevel + 1)


@dataclass(frozen=True)
class FillEvidence:
    """Series of one block whose extreme is a customary fill value.

    Attributes
    ----------
    value
        The customary fill value.
    touching, isolated
        How many series have it as an extreme, and in how many it lies apart from all else.
    series
        Flat index of one of the latter.
    """

    value: float
    touching: int
    isolated: int
    series: int


def fill_candidates(array: xr.DataArray) -> np.ndarray:
    """Customary fill values, also as they appear after a scale that has been applied."""
    encoding, stored = file_encoding(array), np.array(_FILL_VALUES)
    if np.dtype(encoding.get("dtype", array.dtype)) == np.uint8:
        stored = np.append(stored, 255.0)
    declared = Declared(array, "data")
    scale, offset = declared.scaling(encoding) or (1.0, 0.0)
    unpacked = stored * np.reshape(scale, (-1, 1)) + np.reshape(offset, (-1, 1))
    # The array's own fill value may have been scaled by hand.
    by_hand = np.outer([x for x in declared.fills if 99 < abs(x) < 1e6], [0.1, 0.01, 1e-3, 1e-4])
    return np.unique(np.concatenate([stored, unpacked.ravel(), by_hand.ravel()]))


def fill_evidence(values: np.ndarray, candidates: np.ndarray, start: int = 0) -> list[FillEvidence]:
    """Look for undeclared fill values in a block whose first series has flat index `start`.

    Clipped data also pile up at an extreme, but their other values come close to it.
    """
    lowest, highest = np.fmin.reduce(values), np.fmax.reduce(values)
    fills = candidates[:, None]
    tolerance = 2e-7 * np.abs(fills)
    touches = (np.abs(lowest - fills) <= tolerance) | (np.abs(highest - fills) <= tolerance)
    evidence = []
    for index in np.flatnonzero(touches.any(axis=1)):
        fill, columns = candidates[index], np.flatnonzero(touches[index])
        series = values[:, columns].astype(float)
        hits = np.abs(series - fill) <= tolerance[index]
        others = np.where(hits, np.nan, series)
        gap = np.fmin.reduce(np.abs(others - fill))
        spread = np.fmax.reduce(others) - np.fmin.reduce(others)
        distance = np.abs(values - fill)
        block_gap = distance.min(where=distance > tolerance[index], initial=np.inf)
        # One or two hits may be honest outliers, unless no other series comes near either.
        count = np.maximum((~np.isnan(others)).sum(axis=0), 1)
        share = np.maximum(0.3, 4 / count)
        recurs = (hits.sum(axis=0) >= 3) & (gap > spread * np.minimum(20 / count, share))
        apart = recurs | (gap > spread * np.maximum(1, share)) | (block_gap > spread * share)
        isolated = np.isnan(gap) | (apart & (gap > 0.05 * abs(fill)))
        example = start + int(columns[isolated.argmax()])
        evidence.append(FillEvidence(float(fill), len(columns), int(isolated.sum()), example))
    return evidence


def suspected_fills(evidence: Iterable[FillEvidence]) -> list[FillEvidence]:
    """Add up the blocks' evidence, and keep the values that are isolated more often than not."""
    totals: dict[float, FillEvidence] = {}
    for item in evidence:
        old = totals.get(item.value, FillEvidence(item.value, 0, 0, item.series))
        totals[item.value] = FillEvidence(
            item.value,
            old.touching + item.touching,
            old.isolated + item.isolated,
            old.series if old.isolated else item.series,
        )
    return [total for total in totals.values() if 2 * total.isolated >= total.touching]


def looks_transposed(values: np.ndarray) -> bool:
    """Whether an unlabelled array has both the shape and the smoothness of one with time last."""
    first, last = values.shape[0], values.shape[-1]
    if values.ndim == 2:
        odd_shape = first > last or (first < 20 and last >= 5 * first)
    else:
        odd_shape = last >= 2 * max(values.shape[:-1])
    if not odd_shape or last < 20:
        return False
    middle = tuple(size // 2 for size in values.shape[1:-1])
    sample = values[(slice(500), *middle, slice(500))].astype(float)
    along_last = _neighbour_correlation(sample.T)
    # Neighbouring pixels are alike too, so a long last axis need only be the smoother one.
    margin = 0.0 if last >= 100 else 0.3
    return along_last > 0.5 and along_last > _neighbour_correlation(sample) + margin


def _neighbour_correlation(block: np.ndarray) -> float:
    """The median over columns of the rank correlation between successive rows."""
    block = pd.DataFrame(block).rank().to_numpy()
    observed = np.isfinite(block)
    mean = np.where(observed, block, 0).sum(axis=0) / observed.sum(axis=0).clip(min=1)
    centred = np.where(observed, block - mean, 0)
    pairs = observed[1:] & observed[:-1]
    power = (pairs * (centred[1:] ** 2 + centred[:-1] ** 2)).sum(axis=0) / 2
    product = (centred[1:] * centred[:-1]).sum(axis=0)
    return float(np.median(product[power > 0] / power[power > 0])) if power.any() else 0.0


def logarithm_advice(values: np.ndarray) -> str:
    """How to take the logarithms of a panel's values, so that none becomes infinite or NaN."""
    lowest = np.fmin.reduce(values, axis=None)
    if lowest > 0:
        return "Fit logarithms instead: np.log(data)."
    found = "zeros" if lowest == 0 else "negative values"
    return (
        f"The data hold {found}, which have no logarithm. If those stand for no measurement, as "
        "on days when a shop is closed, set them to NaN and then fit logarithms; else do so only "
        "for the series that are positive."
    )
