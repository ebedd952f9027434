"""`valid_range`, `valid_min` and `valid_max`: values outside them are missing (CF 2.5.1).

xarray applies none of them, and leaves them in packed units when it unpacks the values.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_cgssm.data.declared import RANGE_KEYS, Declared
from pymc_cgssm.data.packing import Packing, PerBand
from pymc_cgssm.data.sample import Sample, are_whole

Scaling = tuple[PerBand, PerBand]
"""A scale and an offset."""
MOST_CODES = 12
"""A product marks water, snow and the like by up to so many whole numbers outside its range."""
MOST_INVALID = 0.1
"""If a greater share of other values lies outside a range, it is not the range of these values."""


class Reading(NamedTuple):
    """The range in the array's own units, and how the sample lies in it."""

    low: PerBand
    high: PerBand
    outside: float
    """The share of the values."""
    fits: bool
    """Whether those are a few codes at most, and not a tail of the values themselves."""


def with_valid_range(
    packing: Packing, declared: Declared, sample: Sample, applied: Scaling | None
) -> Packing:
    """Add the range to a packing. `applied` is the scaling that the array has been through."""
    (low, high), name = declared.valid_range, declared.argument
    numbers, (scale, offset) = packing.masked(sample.numbers), applied or (1.0, 0.0)
    is_unpacked = bool(np.any(scale != 1) or np.any(offset != 0))
    packed = (numbers - sample.beside(offset)) / sample.beside(scale)
    readings = [_read(numbers, packed, sample, (low, high), scale, offset, is_unpacked)]
    # Against CF, many files give the range in unpacked units, and in the type of those.
    if is_unpacked and not declared.range_is_integer:
        readings.append(_read(numbers, packed, sample, (low, high), 1.0, 0.0, False))
    elif packing.is_scaled and not declared.range_is_integer:
        inverse = 1 / packing.scale, -packing.offset / packing.scale
        readings.append(_read(numbers, packed, sample, (low, high), *inverse, True))
    reading = next((x for x in readings if x.fits), min(readings, key=lambda x: x.outside))
    is_packed = packing.is_scaled or not is_unpacked or are_whole(packed, 0.02)
    is_trusted = declared.is_as_read and reading.outside < 0.5
    is_applied = reading.fits or is_trusted or (is_packed and reading.outside <= MOST_INVALID)
    span, doubts = f"the valid range from {low:g} to {high:g}", []
    if not reading.fits and not (is_trusted and reading.outside <= MOST_INVALID):
        doubts.append(
            f"{100 * reading.outside:.2g}% of the values of `{name}` lie outside {span} that its "
            "attributes give. That may be the range of other values, as xarray keeps attributes "
            f"through arithmetic. They were read as {'missing' if is_applied else 'data'}. Remove "
            f"the range with {declared.removal(RANGE_KEYS)}, and set invalid values to NaN."
        )
    elif not (declared.is_as_read or is_unpacked or packing.is_scaled or reading.outside):
        doubts += _lost_scale(numbers, declared, span)
    packing = replace(packing, doubts=(*packing.doubts, *doubts))
    if not is_applied:
        return packing
    notes = (*packing.notes, f"Read values outside {span} as missing.")
    return replace(packing, low=reading.low, high=reading.high, notes=notes)


def _read(
    numbers: np.ndarray,
    packed: np.ndarray,
    sample: Sample,
    limits: tuple[float, float],
    scale: PerBand,
    offset: PerBand,
    is_rounded: bool,
) -> Reading:
    """The range as `limits * scale + offset`, a little wider if that is subject to rounding."""
    first, last = (x * scale + offset for x in limits)
    slack = 3e-7 if is_rounded or not are_whole(np.array(limits)) else 0.0
    low = _widened(np.minimum(first, last), offset, -slack)
    high = _widened(np.maximum(first, last), offset, slack)
    is_seen = ~np.isnan(numbers)
    with np.errstate(over="ignore"):
        least, most = (sample.beside(x).astype(numbers.dtype) for x in (low, high))
    is_outside = (numbers < least) | (numbers > most)
    share = is_outside.sum() / max(is_seen.sum(), 1)
    return Reading(low, high, share, _are_codes(packed[is_outside], packed[is_seen & ~is_outside]))


def _widened(limit: PerBand, offset: PerBand, slack: float) -> PerBand:
    wide = limit + slack * (np.abs(limit) + np.abs(offset)) if slack else limit
    return wide if np.ndim(wide) else float(wide)


def _are_codes(outside: np.ndarray, inside: np.ndarray) -> bool:
    count = len(np.unique(outside.round()))
    return are_whole(outside, 0.02) and count <= min(MOST_CODES, len(np.unique(inside)))


def _lost_scale(numbers: np.ndarray, declared: Declared, span: str) -> list[str]:
    """Warn of codes in unpacked values, whose scale `where` has dropped from the encoding."""
    low, high = declared.valid_range
    numbers = numbers[np.isfinite(numbers)].astype(float)
    scale = next((x for x in (1, 0.1, 0.01, 1e-3, 1e-4) if are_whole(numbers / x, 0.02)), 1)
    packed = (numbers / scale).round()
    is_outside = (packed < low) | (packed > high)
    if (
        scale == 1
        or not is_outside.any()
        or not _are_codes(packed[is_outside], packed[~is_outside])
    ):
        return []
    name = declared.argument
    return [
        f"`{name}` has {span}, which seems to be in packed units whose scale is no longer known. "
        f"With a scale of {scale:g}, values such as {numbers[is_outside][0]:g} would be codes "
        f"outside it. They were read as data. If they are codes, pass `{name}.where(({name} >= "
        f"{(low - 0.5) * scale:g}) & ({name} <= {(high + 0.5) * scale:g}))`; else remove the "
        f"range with {declared.removal(RANGE_KEYS)}."
    ]
