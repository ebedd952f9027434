"""Check that new data have the series of a fit, and find where each of those lies in them."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from pymc_cgssm.data.layout import Layout

REGRID = "Bring them to the fit's grid, as with `reindex_like` or `rio.reproject_match`."


def check_bands(wanted: list[Hashable], given: list[Hashable]) -> None:
    if lacking := [band for band in wanted if band not in given]:
        raise ValueError(
            f"The new data lack the band(s) {lacking}. The monitor needs all of {wanted}. If one "
            "was not observed, add it with NaN."
        )


def line_up(new: Layout, layout: Layout) -> tuple[dict[str, np.ndarray], dict[str, str]]:
    """Where the fit's labels lie along the dimensions in which they are out of order.

    Also returns the fit's name for a dimension that the new data name otherwise.
    """
    if new.size == layout.size == 1:
        return {}, dict(zip(new.dims, layout.dims, strict=False))
    unknown, lacking = set(new.dims) - set(layout.dims), set(layout.dims) - set(new.dims)
    is_renamed = len(unknown) == len(lacking) == 1 and not layout.map
    new = new.renamed(names := {unknown.pop(): lacking.pop()} if is_renamed else {})
    if set(new.dims) != set(layout.dims):
        raise ValueError(
            f"The new data have the dimensions {list(new.dims)} beside time, but the fit has "
            f"{list(layout.dims)}. {REGRID}"
        )
    for what, ours, theirs in ("CRS", _crs(layout), _crs(new)), ("units", layout.units, new.units):
        if ours and theirs and ours != theirs:
            raise ValueError(
                f"The new data have the {what} {theirs!r}, but the fit has {ours!r}. Convert them."
            )
    places = {dim: _along(dim, new, layout) for dim in layout.dims}
    return {dim: x for dim, x in places.items() if x is not None}, names


def _along(dim: str, new: Layout, layout: Layout) -> np.ndarray | None:
    """None if the new data are in order."""
    size, wanted = (x.shape[x.dims.index(dim)] for x in (new, layout))
    if dim not in layout.coords or dim not in new.coords:
        if size != wanted:
            raise ValueError(
                f"The new data have {size} entries along {dim!r}, but the fit {wanted}. {REGRID}"
            )
        return None
    ours, theirs = layout.coords[dim].values, new.coords[dim].values
    if dim == layout.band:
        check_bands(ours.tolist(), theirs.tolist())
    place = _places(ours, theirs)
    if (place < 0).any() or (dim != layout.band and size != wanted):
        raise ValueError(_mismatch(dim, ours, theirs, place, REGRID if dim in layout.map else None))
    return None if np.array_equal(place, np.arange(size)) else place


def _crs(layout: Layout) -> str | None:
    """Its name, without the details in which two spellings of one CRS differ."""
    if (mapping := layout.attrs.get("grid_mapping")) and "crs_wkt" in layout.coords[mapping].attrs:
        return str(layout.coords[mapping].attrs["crs_wkt"]).partition('"')[2].partition('"')[0]
    return None


def _places(ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
    if np.array_equal(ours, theirs):
        return np.arange(len(ours))
    if not (index := pd.Index(theirs)).is_unique:
        return np.full(len(ours), -1)
    if ours.dtype.kind not in "iuf" or theirs.dtype.kind not in "iuf":
        return index.get_indexer(ours)
    order, tolerance = np.argsort(theirs), 0.01 * np.diff(np.sort(ours)).min(initial=np.ptp(ours))
    found = (
        index[order].astype(float).get_indexer(ours.astype(float), "nearest", tolerance=tolerance)
    )
    return np.where(found < 0, -1, order[found])


def _mismatch(
    dim: str, ours: np.ndarray, theirs: np.ndarray, place: np.ndarray, cure: str | None
) -> str:
    if cure:
        return (
            f"The new data lie on another grid: {dim!r} has {len(theirs)} values from {theirs[0]} "
            f"to {theirs[-1]}, and the fit's {len(ours)} from {ours[0]} to {ours[-1]}. {cure}"
        )
    lacking, unknown = ours[place < 0].tolist(), np.delete(theirs, place[place >= 0]).tolist()
    return (
        f"Along {dim!r} the new data lack {lacking[:5]} and add {unknown[:5]}. Give the fit's "
        "series and no others, with NaN for those without a value, as `reindex` does."
    )
