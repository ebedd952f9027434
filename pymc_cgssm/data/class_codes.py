"""Tell the raw codes of a quality band from weights, which are precisions."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from pymc_cgssm.data.date_numbers import words
from pymc_cgssm.data.sample import Sample, are_whole

_CODE_WORDS = {
    *("scl", "qa", "qc", "qf", "fmask", "cfmask", "mask", "flag", "flags", "quality"),
    *("reliability", "class", "classes", "classification", "code", "codes"),
}
_WEIGHT_WORDS = {"weight", "weights", "precision", "count", "counts", "n", "nobs", "trials"}
MOST_CLASSES, MOST_BIT_PATTERNS = 12, 64
FEWEST_EACH = 8
"""Values are judged by their frequencies only if each comes so often on average."""


def class_code_doubts(weights: xr.Variable, given: object) -> Iterator[str]:
    """What to warn of, if weights look like class codes. `given` has their name and attributes."""
    if weights.dtype.kind == "b":
        return
    numbers = Sample(weights).numbers
    codes, counts = np.unique(numbers[np.isfinite(numbers)], return_counts=True)
    if len(codes) < 2 or codes[-1] <= 1 or not are_whole(codes):
        return
    attrs, names = getattr(given, "attrs", {}), _names(given)
    is_named = bool(
        {"flag_values", "flag_masks", "flag_meanings"} & set(attrs) or names & _CODE_WORDS
    )
    is_named = is_named and len(codes) <= 4 * MOST_BIT_PATTERNS
    stored = given.dtype if isinstance(given, xr.DataArray) else weights.dtype
    is_narrow = stored.kind in "iu" and stored.itemsize <= 2
    if not names & _WEIGHT_WORDS and (is_named or _look_like_codes(codes, counts, is_narrow)):
        listed = ", ".join(f"{x:.0f}" for x in codes[:MOST_CLASSES])
        listed += ", ..." * (len(codes) > MOST_CLASSES)
        yield (
            f"`weights` holds only the whole numbers {listed}, like the class codes of a quality "
            "band. They were read as precisions: 0 is missing, and a higher number counts for "
            "more. Say which codes are good, as in `weights=np.isin(codes, [4, 5])` or "
            "`weights=(codes == 0)`. If they are precisions, divide them by their maximum to "
            "silence this."
        )


def _names(given: object) -> set[str]:
    """The words of its name, its `long_name`, and the band that it was chosen as."""
    if not isinstance(given, xr.DataArray):
        return set(words(getattr(given, "name", None)))
    band = given.coords.get("band")
    chosen = band.item() if band is not None and band.size == 1 else None
    return set(words(f"{given.name} {given.attrs.get('long_name')} {chosen}"))


def _look_like_codes(codes: np.ndarray, counts: np.ndarray, is_narrow: bool) -> bool:
    """Counts of observations rise to one mode and fall again. Class codes come in no such order."""
    most = MOST_BIT_PATTERNS if np.ptp(codes) > 8 * len(codes) else MOST_CLASSES
    if len(codes) > most or counts.sum() < FEWEST_EACH * len(codes):
        return False
    if is_narrow or codes[counts.argmax()] == 0:
        return True
    if len(codes[codes > 0]) <= 2 and 1 in codes:  # such as 1 for one sensor and 4 for another
        return False
    filled = np.insert(counts, np.flatnonzero(np.diff(codes) > 1) + 1, 0)
    peaks = np.minimum(np.maximum.accumulate(filled), np.maximum.accumulate(filled[::-1])[::-1])
    return bool((peaks > 4 * filled + FEWEST_EACH / 2).any())
