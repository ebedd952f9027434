"""The argument `bands`: which variables, columns or entries are the measures of one pixel."""

from collections.abc import Hashable, Iterable, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from pymc_cgssm.data.layout import MAP_ATTRS

Bands: TypeAlias = Hashable | Sequence[Hashable]
"""What a user may give as `bands`."""
BAND = "band"


def names_bands(bands: Bands) -> bool:
    """Whether the argument asks for bands, and is neither None nor False."""
    if isinstance(bands, bool | np.bool_):
        if bands:
            raise ValueError(
                "`bands=True` does not say which. Give a list of variables, columns or labels, or "
                "the name of a dimension."
            )
        return False
    return bands is not None


def is_list(bands: Bands) -> bool:
    return isinstance(bands, Iterable) and not isinstance(bands, str)


def listed(bands: Bands, known: Iterable[Hashable], what: str) -> list[Hashable]:
    """The bands as a list, each of which is one of those known."""
    chosen: list[Hashable] = list(bands) if is_list(bands) else [bands]  # type: ignore[arg-type]
    chosen, known = [x.item() if isinstance(x, np.generic) else x for x in chosen], list(known)
    if not chosen:
        raise ValueError("`bands` is empty. Name at least one band, or leave it out.")
    for band in chosen:
        if band not in known:
            raise ValueError(f"`bands` names {band!r}, which is not among {what} {known[:20]}.")
        if chosen.count(band) > 1 or known.count(band) > 1:
            where = "`bands`" if chosen.count(band) > 1 else what
            raise ValueError(f"{band!r} is more than once in {where}. Give each band its own name.")
    return chosen


def along_dimension(
    array: xr.DataArray, bands: Bands, time: Hashable
) -> tuple[xr.DataArray, str | None]:
    """The chosen bands of an array, and their dimension."""
    others = [dim for dim in array.dims if dim != time]
    if not names_bands(bands):
        is_default = bands is None and BAND in others and array.sizes[BAND] > 1
        return array, BAND if is_default else None
    if not is_list(bands) and bands in array.dims:
        if bands == time:
            raise ValueError(f"bands={bands!r} is the time dimension. The others are {others}.")
        return array, str(bands)
    if BAND not in others:
        raise ValueError(
            f"bands={bands!r} is not one of the dimensions {others} beside time, and there is no "
            "dimension 'band' to choose from. Name the dimension that holds the bands."
        )
    known = array[BAND].to_numpy().tolist()
    chosen = listed(bands, known, "the labels of the dimension 'band'")
    array = array if BAND in array.coords else array.assign_coords({BAND: known})
    return array.isel({BAND: [known.index(band) for band in chosen]}), BAND


def stacked(variables: dict[Hashable, xr.DataArray], axis: int) -> xr.DataArray:
    """Decoded variables along a new dimension, with their units and the first's georeferencing."""
    (name, first), *others = variables.items()
    for other, array in others:
        if set(array.dims) != set(first.dims):
            raise ValueError(
                f"The band {name!r} has the dimensions {list(first.dims)}, but {other!r} has "
                f"{list(array.dims)}. Bring the bands to one grid and the same dates."
            )
    if BAND in first.dims:
        raise ValueError(
            "The variables in `bands` have a dimension 'band' of their own. Rename it, as with "
            "`data.rename(band=...)`."
        )
    dims = [*first.dims[:axis], BAND, *first.dims[axis:]]
    parts = [x.variable.set_dims(dims) for x in variables.values()]
    known = first.encoding | first.attrs
    attrs = {key: known[key] for key in (*MAP_ATTRS, "spec") if key in known}
    attrs["units"] = tuple(str(x.attrs.get("units", "")) for x in variables.values())
    coords = {key: x for key, x in first.coords.items() if key != BAND} | {BAND: list(variables)}
    return xr.DataArray(xr.Variable.concat(parts, BAND).data, coords, dims, attrs=attrs)


def column_bands(columns: pd.Index, bands: Bands) -> tuple[int, list[Hashable]]:
    """The level of a table's columns that names the bands, and those chosen."""
    levels = [columns.unique(level).tolist() for level in range(columns.nlevels)]
    if not is_list(bands) and bands in columns.names:
        return (level := columns.names.index(bands)), levels[level]
    if len(levels) == 1:
        return 0, listed(bands, columns, "the columns")
    if isinstance(bands, int | np.integer) and -len(levels) <= bands < len(levels):
        return int(bands) % len(levels), levels[bands]
    wanted = set(bands) if is_list(bands) else {bands}  # type: ignore[arg-type]
    found = [level for level, labels in enumerate(levels) if wanted <= set(labels)]
    if wanted and len(found) != 1:
        raise ValueError(
            f"bands={bands!r} is neither one of the columns' levels {list(columns.names)}, nor "
            "labels that just one of them has. Give the name or the number of a level."
        )
    return found[0], listed(bands, levels[found[0]], "the labels")
