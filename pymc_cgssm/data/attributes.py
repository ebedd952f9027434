"""Choose which of an array's attributes to apply.

xarray keeps attributes through arithmetic, comparisons and reductions, so they may describe numbers
that are gone. Each is applied where it can still be true of a sample of the numbers, and there is a
warning where that is in doubt.
"""

from dataclasses import replace

import numpy as np
import xarray as xr

from pymc_cgssm.data.declared import FILL_KEYS, RANGE_KEYS, SCALE_KEYS, Declared
from pymc_cgssm.data.packing import Packing, PerBand
from pymc_cgssm.data.sample import Sample, are_whole
from pymc_cgssm.data.valid_range import Scaling, with_valid_range

ORDINARY = 1.0
"""A fill value up to this size is also a likely result of arithmetic."""
_KEPT = "xarray keeps attributes through arithmetic, comparisons and averages."


def read_packing(array: xr.DataArray, argument: str = "data") -> Packing:
    """How to decode an array. Values are read only if an attribute cannot be taken on trust."""
    stored = np.dtype(array.dtype)
    if stored.kind not in "biuf":
        raise ValueError(f"The values are of type {stored}. Convert them to real numbers.")
    single = stored.itemsize <= (4 if stored.kind == "f" else 2)
    packing = Packing(np.dtype(np.float32 if single else float))
    if stored.kind == "b":  # the result of a comparison, which no attribute describes
        return packing
    declared, sample = Declared(array, argument), Sample(array.variable)
    packing = _with_integers(packing, declared, sample)
    fills = [x for x in declared.fills if declared.is_as_read or abs(x) > ORDINARY]
    packing = _with_fills(packing, fills)
    ordinary = [x for x in declared.fills if x not in fills]
    is_trusted = declared.is_as_read and stored.kind != "f"
    if ordinary or declared.present(RANGE_KEYS) or (declared.is_scaled and not is_trusted):
        numbers = packing.masked(sample.numbers)
        if not declared.is_as_read and set(np.unique(numbers[~np.isnan(numbers)])) == {0, 1}:
            note = "The values are all 0 or 1, so they were read as they are."
            return replace(packing, notes=(*packing.notes, note))
    packing, applied = _with_scaling(packing, declared, sample, is_trusted)
    for fill in ordinary:
        packing = _with_ordinary_fill(packing, declared, sample, fill)
    if fills and not declared.is_as_read and stored.kind == "f":
        packing = _with_blended_fills(packing, declared, sample, fills)
    if declared.present(RANGE_KEYS):
        packing = with_valid_range(packing, declared, sample, applied)
    if packing.is_scaled and (stored.kind != "f" or np.any(packing.offset != 0)):
        packing = replace(packing, dtype=np.dtype(float))
    return packing


def _doubting(packing: Packing, doubt: str) -> Packing:
    return replace(packing, doubts=(*packing.doubts, doubt))


def _with_integers(packing: Packing, declared: Declared, sample: Sample) -> Packing:
    said = str(declared.attrs.get("_Unsigned")).lower()
    if said != "none" and declared.integers is not None:
        note = f"Read the integers as {declared.integers}, as _Unsigned says."
        return replace(packing, integers=declared.integers, notes=(*packing.notes, note))
    if said == "true" and declared.array.dtype.kind != "u" and not declared.is_as_read:
        numbers = sample.numbers[~np.isin(sample.numbers, declared.fills)]
        if (numbers < 0).any():
            return _doubting(
                packing,
                f"`{declared.argument}` has the attribute _Unsigned and negative values, but no "
                "longer the file's integer type. They were read as they are. If they are the "
                "file's own numbers, open it with `mask_and_scale=True`; else remove the "
                f"attribute with {declared.removal(('_Unsigned',))}.",
            )
    return packing


def _with_fills(packing: Packing, fills: list[float], rounding: float = 0.0) -> Packing:
    # The values or the attribute may be in single precision.
    pairs = [sorted([x, float(np.float32(x)) if abs(x) < 3.4028235e38 else x]) for x in fills]
    spans = [(least - rounding, greatest + rounding) for least, greatest in pairs]
    notes = [f"Read the declared fill value {x:g} as missing." for x in fills]
    return replace(packing, fills=(*packing.fills, *spans), notes=(*packing.notes, *notes))


def _with_scaling(
    packing: Packing, declared: Declared, sample: Sample, is_trusted: bool
) -> tuple[Packing, Scaling | None]:
    """Apply the scale and offset if they are still due. Also gives those applied already."""
    if not declared.is_scaled:
        return packing, declared.scaling(declared.encoding)
    name, removal = declared.argument, declared.removal(SCALE_KEYS)
    scaling = declared.scaling(declared.attrs)
    numbers = np.empty(0) if is_trusted else packing.masked(sample.numbers)
    is_whole = are_whole(numbers)
    if scaling is None:
        problem = (
            f"`{name}` has a scale or an offset for each band of a file, but not that file's "
            "bands, as after `xr.concat`. Open each file with `mask_and_scale=True` first, or if "
            f"the values are scaled already, remove the attributes with {removal}."
        )
        if is_whole:
            raise ValueError(problem)
        return _doubting(packing, f"{problem} The values were read as they are."), None
    scale, offset = scaling
    what = f"scale_factor {_text(scale)} and add_offset {_text(offset)}"
    note = f"Applied {what}."
    scaled = replace(packing, scale=scale, offset=offset, notes=(*packing.notes, note))
    if scaled.by_band and declared.band_numbers is None:
        scaled = _doubting(
            scaled,
            f"`{name}` has a scale or an offset for each band, but no longer the coordinate `band` "
            "with their numbers. They were applied in the file's order. If the bands were "
            "reordered, open the file with `mask_and_scale=True` instead.",
        )
    keeps_whole = are_whole(np.append(scale, offset))
    if is_whole and (declared.is_as_read or not keeps_whole):
        return scaled, None

    packed = (numbers - sample.beside(offset)) / sample.beside(scale)
    packed = packed[np.isfinite(packed)]
    # Files are packed into 16 bits or fewer, so values that would need more are not scaled yet.
    looks_scaled = not is_whole and np.mean(np.abs(packed) < 2**16) > 0.5
    if declared.file_dtype is not None and declared.file_dtype.kind == "f":
        is_due, is_sure = True, not looks_scaled or bool(np.all(np.abs(scale) > 0.01))
    else:
        is_due, is_sure = not looks_scaled, looks_scaled and _is_grid(packed)
    if not is_due:
        note = f"The values look scaled already, so {what} were not applied."
        packing = replace(packing, notes=(*packing.notes, note))
        # A fill value that was scaled with the values is as far from them as ever.
        both = np.broadcast_arrays(scale, offset)
        fills = [x for x in declared.fills if is_sure or abs(x) > ORDINARY]
        for step, shift in np.unique(np.column_stack([*map(np.ravel, both)]), axis=0).tolist():
            moved = [x * step + shift for x in fills]
            packing = _with_fills(packing, [x for x in moved if x], 0.02 * abs(step))
    result = scaled if is_due else packing
    if not is_sure:
        result = _doubting(
            result,
            f"`{name}` has {what}, but its values may no longer be the packed numbers: {_KEPT} "
            f"They were {'applied' if is_due else 'not applied'}. If the values are in their "
            f"final units, remove the attributes with {removal}; else open the file with "
            "`mask_and_scale=True`.",
        )
    return result, None if is_due else scaling


def _is_grid(packed: np.ndarray) -> bool:
    """Whether these are a file's integers, to within the rounding of single precision."""
    return are_whole(packed, 0.02) and np.gcd.reduce(packed.round().astype(np.int64)) == 1


def _text(numbers: PerBand) -> str:
    return f"{numbers:g}" if np.ndim(numbers) == 0 else "by band"


def _with_ordinary_fill(
    packing: Packing, declared: Declared, sample: Sample, fill: float
) -> Packing:
    """A fill value such as 0 is applied if the other values keep clear of it."""
    numbers = packing.masked(sample.numbers)
    away = np.unique(numbers[np.isfinite(numbers) & (numbers != fill)]) - fill
    distance = np.sort(np.abs(away))
    is_one_sided = len(away) > 2 and away[0] * away[-1] > 0
    is_apart = is_one_sided and distance[0] > 5 * np.median(np.diff(distance[:10]))
    # Sums of comparisons are 64-bit integers, and shares are fractions. Files hold neither.
    dtype, is_whole = declared.array.dtype, are_whole(away)
    may_be_stored = is_one_sided and is_whole and not (dtype.kind != "f" and dtype.itemsize == 8)
    is_applied = is_apart or (may_be_stored and (dtype.kind != "f" or distance[-1] > 255))
    is_sure = is_applied and is_whole and (is_apart or distance[-1] > 255)
    if is_applied:
        packing = _with_fills(packing, [fill])
    if is_sure or not (hits := np.mean(numbers == fill)):
        return packing
    name = declared.argument
    return _doubting(
        packing,
        f"`{name}` declares {fill:g} as its fill value, but that may be a true value here: {_KEPT} "
        f"The {100 * hits:.2g}% of values that are {fill:g} were read as "
        f"{'missing' if is_applied else 'data'}. Remove the attribute with "
        f"{declared.removal(FILL_KEYS)}, and if they are missing, pass "
        f"`{name}.where({name} != {fill:g})`.",
    )


def _with_blended_fills(
    packing: Packing, declared: Declared, sample: Sample, fills: list[float]
) -> Packing:
    """Warn of values far out toward a fill value, as an average over pixels or dates leaves."""
    numbers = packing.masked(sample.numbers)
    numbers = numbers[np.isfinite(numbers)]
    for fill in (x for x in fills if np.isfinite(x) and len(numbers)):
        # The values furthest from the fill value are the ones that it has not touched.
        far, centre = np.quantile(
            numbers, [0.05, 0.3] if fill > np.median(numbers) else [0.95, 0.7]
        )
        toward = np.sign(fill - centre) * (numbers - centre)
        is_blended = toward > max(0.1 * abs(fill - centre), 20 * abs(far - centre))
        # Skewed values reach far up too, but by way of all that lies between.
        is_between = ~is_blended & (toward > 20 * abs(far - centre))
        is_skewed = fill > centre and (fill <= 255 or is_between.any())
        if far != centre and is_blended.any() and not is_skewed:
            name = declared.argument
            return _doubting(
                packing,
                f"`{name}` has values such as {numbers[is_blended][0]:g}, far from the others and "
                f"toward its fill value {fill:g}. They were read as data. If the fill value went "
                "into an average or other arithmetic, open the file with `mask_and_scale=True`, "
                f"which masks it first; else remove it with {declared.removal(FILL_KEYS)}.",
            )
    return packing
