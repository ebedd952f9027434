"""From whatever the user has to one checked (date, series) panel.

>>> panel = as_panel(np.random.default_rng(0).normal(size=(50, 4, 3)))
>>> panel.values.shape, panel.layout.shape
((50, 12), (4, 3))
"""

import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_cgssm.data import cleaning, suspicions
from pymc_cgssm.data.calendar import Calendar
from pymc_cgssm.data.cube import Cube, as_cube, shape_doubts
from pymc_cgssm.data.layout import Layout
from pymc_cgssm.data.tables import table_values
from pymc_cgssm.data.weights import align_weights

MIN_DATES = 5
_BLOCK_VALUES = 2**17


@dataclass(frozen=True, eq=False)
class Panel:
    """The usable series of a data set, sorted by time.

    Attributes
    ----------
    values
        (n, p), float32 or float64, in Fortran order. NaN is missing.
    weights
        Relative precisions like `values`, 0 exactly where a value is missing; or None.
    calendar
        The n dates.
    layout
        Where the p series sit in the input.
    is_table
        True for columns that may be in different units, False for an image stack.
    notes
        Short sentences on what was done to the data.
    """

    values: np.ndarray
    weights: np.ndarray | None
    calendar: Calendar
    layout: Layout
    is_table: bool
    notes: tuple[str, ...]


def as_panel(data: Any, *, time_dim: Any = None, weights: Any = None) -> Panel:
    """Check, decode and sort a user's data, which are left untouched.

    Parameters
    ----------
    data
        A DataArray, one-variable Dataset, DataFrame, Series, or (masked) array with time first.
    time_dim
        The dimension, column or axis that is time, if that is not plain from the labels.
    weights
        Relative precision of each value; 0 means missing. Labelled weights are aligned by label
        and may leave out dimensions. An array has the data's shape, or one weight per date.

    Warns
    -----
    DataWarning
        If the data seem to hold an undeclared fill value, or to be transposed.
    """
    if isinstance(data, Panel) and weights is None:
        return data
    cube = as_cube(data, time_dim)
    layout = Layout.from_cube(cube.array)
    _check_size(cube)
    if cube.array.dtype.kind in "OUST":
        cube = _read_objects(cube)
    packing = cleaning.Packing.from_array(cube.array)
    aligned = None if weights is None else align_weights(weights, cube, time_dim).to_numpy()
    values, kept_weights, layout, fills = _gather(cube, aligned, packing, layout)

    for fill in suspicions.suspected_fills(fills):
        _warn(
            f"{fill.value:g} looks like an undeclared fill value: it lies far from the others "
            f"in {fill.isolated} series, such as {layout.describe(fill.series)}. It was read as "
            f"data. If it means missing, pass `data.where(~np.isclose(data, {fill.value:.9g}))`, "
            "or set those values to NaN."
        )
    empty_dates = _check_content(values, layout)
    for doubt in shape_doubts(data, cube, time_dim):
        _warn(doubt)
    notes = (*cube.notes, *packing.notes(), *_notes(cube.calendar, layout, empty_dates))
    return Panel(values, kept_weights, cube.calendar, layout, len(layout.dims) < 2, notes)


def _warn(message: str) -> None:
    warnings.warn(message, suspicions.DataWarning, stacklevel=3)


def _check_size(cube: Cube) -> None:
    series = math.prod(cube.array.shape[1:])
    if not series:
        raise ValueError("The data hold no series. Check the selection that produced them.")
    if len(cube.calendar) < MIN_DATES:
        hint = f" If the {series} series are really dates, the data are transposed: put time first."
        raise ValueError(
            f"Too few dates: found {len(cube.calendar)}, and at least {MIN_DATES} are needed."
            + (hint if series >= MIN_DATES else "")
        )


def _read_objects(cube: Cube) -> Cube:
    """Convert an array of Python objects or text as a table would be."""
    array, calendar = cube.array, cube.calendar
    flat = array.to_numpy().reshape(len(array), -1)
    if cube.mask is not None:
        flat = np.where(cube.mask.reshape(flat.shape), np.nan, flat.astype(object))
    table = pd.DataFrame(flat, index=calendar.labels[calendar.rows], dtype=object)
    return replace(cube, array=array.copy(data=table_values(table, "data").reshape(array.shape)))


def _slabs(shape: tuple[int, ...]) -> Iterator[tuple[int, slice]]:
    """Cut the second axis into cache-sized slabs; yields each one's first flat series and slice."""
    width = math.prod(shape[2:])
    count = max(1, _BLOCK_VALUES // (shape[0] * width))
    for first in range(0, shape[1], count):
        yield first * width, slice(first, first + count)


def _gather(
    cube: Cube, weights: np.ndarray | None, packing: cleaning.Packing, layout: Layout
) -> tuple[np.ndarray, np.ndarray | None, Layout, list[suspicions.FillEvidence]]:
    """Clean the data slab by slab, and copy the usable series into one array."""
    stored, calendar = cube.array.to_numpy(), cube.calendar
    candidates = suspicions.fill_candidates(cube.array)
    outputs = [
        np.empty((layout.size, len(calendar)), packing.dtype)
        for _ in range(1 if weights is None else 2)
    ]
    kept, constant, constant_values, fills, count = [], [], [], [], 0
    for start, slab in _slabs(stored.shape):
        mask = None if cube.mask is None else _flat(cube.mask, slab)
        block, block_weights = cleaning.decode(_flat(stored, slab), packing, mask), None
        try:
            if weights is not None:
                block, block_weights = cleaning.apply_weights(block, _flat(weights, slab))
            cleaning.check_finite(block)
        except cleaning.CellError as error:
            series = layout.describe(start + error.column)
            place = f"{series} at time {calendar.describe(calendar.rows[error.row])}"
            raise ValueError(error.message.format(place=place)) from None
        fills += suspicions.fill_evidence(block, candidates, start)
        block, block_weights = cleaning.sort_and_merge(block, block_weights, calendar.rows)
        varies, is_constant, lowest = cleaning.classify(block)
        kept.append(start + np.flatnonzero(varies))
        constant.append(start + np.flatnonzero(is_constant))
        constant_values.append(lowest[is_constant])
        rows = slice(count, count := count + len(kept[-1]))
        outputs[0][rows] = block.T[varies]
        if block_weights is not None:
            outputs[1][rows] = block_weights.T[varies]
    for output in outputs:
        output.resize((count, len(calendar)), refcheck=False)
    layout = replace(
        layout,
        kept=np.concatenate(kept),
        constant=np.concatenate(constant),
        constant_values=np.concatenate(constant_values).astype(float),
    )
    return outputs[0].T, None if weights is None else outputs[1].T, layout, fills


def _flat(array: np.ndarray, slab: slice) -> np.ndarray:
    return array[:, slab].reshape(len(array), -1)


def _check_content(values: np.ndarray, layout: Layout) -> int:
    """Refuse data that cannot show a change. Returns the number of empty dates."""
    if not len(layout.kept):
        if len(layout.constant):
            raise ValueError(
                f"The data are constant: {layout.describe(layout.constant[0])} is always "
                f"{layout.constant_values[0]:g}, and no other varies. There is no change to find."
            )
        raise ValueError(
            "Nothing is observed: no series has two values that are not missing, masked or of "
            "zero weight. Check the selection, the fill value and the weights."
        )
    observed = int((~np.isnan(np.fmax.reduce(values, axis=1))).sum())
    if observed < MIN_DATES:
        raise ValueError(
            f"Too few dates: only {observed} of {len(values)} have a value, and at least "
            f"{MIN_DATES} are needed. Check the fill value and the weights."
        )
    return len(values) - observed


def _notes(calendar: Calendar, layout: Layout, empty_dates: int) -> Iterator[str]:
    if (np.diff(calendar.rows) < 0).any():
        yield "Sorted the dates."
    if repeated := int((np.bincount(calendar.rows) > 1).sum()):
        yield f"Merged the rows of {repeated} repeated date(s) into their mean."
    if empty := layout.size - len(layout.kept) - len(layout.constant):
        yield f"Left out {empty} series with no data (fewer than two values)."
    if len(layout.constant):
        yield f"Left out {len(layout.constant)} constant series."
    if empty_dates:
        yield f"{empty_dates} of {len(calendar)} dates have no data."
