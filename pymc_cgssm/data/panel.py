"""From whatever the user has to one checked (date, series) panel.

>>> panel = as_panel(np.random.default_rng(0).normal(size=(50, 4, 3)))
>>> panel.values.shape, panel.layout.shape
((50, 12), (4, 3))
"""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from pymc_cgssm.data.bands import Bands
from pymc_cgssm.data.blocks import Batch, Block, Fields, T
from pymc_cgssm.data.calendar import Calendar
from pymc_cgssm.data.cleaning import CellError
from pymc_cgssm.data.cube import Cube, as_cube, shape_doubts
from pymc_cgssm.data.families import check_family
from pymc_cgssm.data.fields import scene_group
from pymc_cgssm.data.layout import Layout
from pymc_cgssm.data.plausibility import warn_of
from pymc_cgssm.data.reader import Counts, Reader, check_size, located
from pymc_cgssm.data.tables import table_values
from pymc_cgssm.data.weights import align_exposure, align_weights

TimeDim = Hashable | None


@dataclass(frozen=True, eq=False)
class Panel:
    """The usable series of a data set, sorted by time. They are `Blocks` of one block.

    Attributes
    ----------
    values : ndarray
        (n, p), float32 or float64, in Fortran order. NaN is missing.
    weights : ndarray or None
        Relative precisions like `values`, 0 exactly where a value is missing; or None.
    calendar : Calendar
        The n dates.
    layout : Layout
        Where the p series sit in the input.
    is_table : bool
        True for series that lie on no map, and may each have their own units.
    notes : tuple of str
        Short sentences on what was done to the data.
    family : str or None
        That of counts. `values` are then their rates, and `weights` their exposure.
    """

    values: np.ndarray
    weights: np.ndarray | None
    calendar: Calendar
    layout: Layout
    is_table: bool
    notes: tuple[str, ...]
    family: str | None = None

    @classmethod
    def of(
        cls, batch: Batch, calendar: Calendar, layout: Layout, notes: tuple[str, ...] = ()
    ) -> "Panel":
        """The panel of a batch that holds all series of a layout."""
        found = replace(
            layout, kept=batch.kept, constant=batch.constant, constant_values=batch.constant_values
        )
        return cls(batch.values, batch.weights, calendar, found, not layout.map, notes)

    @cached_property
    def batch(self) -> Batch:
        """All series as one batch."""
        at = self.layout
        return Batch(self.values, self.weights, at.kept, at.kept, at.constant, at.constant_values)

    def sum(self, label: str, function: Callable[[Block], T]) -> T:
        layout = self.layout
        return function(Block(layout.shape, layout.place, lambda: [self.batch], np.dtype(float)))

    def map(
        self,
        label: str,
        function: Callable[[Block], tuple[T, Fields]],
        leading: Mapping[str, tuple[int, ...]],
        halo: int = 0,
    ) -> tuple[T, xr.Dataset]:
        total, fields = self.sum(label, function)
        fields = {key: x.reshape(*leading[key], *self.layout.shape) for key, x in fields.items()}
        return total, scene_group(self.layout, fields)

    def notes_on(self, counts: Counts) -> tuple[str, ...]:
        return self.notes


Data: TypeAlias = xr.DataArray | xr.Dataset | pd.DataFrame | pd.Series | Panel | ArrayLike


def as_panel(
    data: Data,
    *,
    time_dim: TimeDim = None,
    weights: Data | None = None,
    bands: Bands = None,
    family: str | None = None,
) -> Panel:
    """Check, decode and sort a user's data, which are left untouched.

    Parameters
    ----------
    data : DataArray, Dataset, DataFrame, Series or array_like
        A Dataset has one variable, unless `bands` names several. An array has time first, and may
        be masked.
    time_dim : hashable, optional
        The dimension, column or axis that is time, if that is not plain from the labels.
    weights : like `data`, optional
        Relative precision of each value; 0 means missing. Labelled weights are aligned by label
        and may leave out dimensions. An array has the data's shape, or one weight per date.
    bands : list, hashable or False, optional
        As in `build_model`.
    family : str, optional
        That of counts, whose exposure is then given as `weights`.

    Returns
    -------
    Panel

    Warns
    -----
    DataWarning
        If the data seem to hold an undeclared fill value or to be transposed, if their attributes
        may be those of other values, or if the weights look like class codes.
    """
    check_family(family)
    if isinstance(data, Panel) and family not in (None, data.family):
        raise ValueError("A Panel has been read already. Give `family` to `as_panel` instead.")
    if isinstance(data, Panel) and weights is None:
        if bands is not None:
            raise ValueError("A Panel has its bands already. Give `bands` to `as_panel` instead.")
        return data
    cube = as_cube(data, time_dim, bands)
    check_size(cube, in_memory=True)
    layout = Layout.from_cube(cube.array, cube.band)
    if cube.array.dtype.kind in "OUST":
        cube = _read_objects(cube)
    reader = Reader.of(cube, family)
    aligned = None
    if weights is not None and family is not None:
        aligned = align_exposure(weights, cube, time_dim).to_numpy()
    elif weights is not None:
        aligned = align_weights(weights, cube, time_dim, sample_lazy=True).to_numpy()
    try:
        batch = reader.block(layout.place, cube.array.to_numpy(), aligned, cube.mask).read()
    except CellError as error:
        raise located(error, layout, cube.calendar) from None
    counts = Counts.of(batch)
    panel = Panel.of(batch, cube.calendar, layout, tuple(counts.notes(cube, reader)))
    warn_of([*reader.packing.doubts, *counts.warnings(layout)])
    counts.check(panel.layout)
    warn_of(shape_doubts(data, cube, time_dim))
    return replace(panel, family=family) if family else panel


def _read_objects(cube: Cube) -> Cube:
    """Convert an array of Python objects or text as a table would be."""
    array, calendar = cube.array, cube.calendar
    flat = array.to_numpy().reshape(len(array), -1)
    if cube.mask is not None:
        flat = np.where(cube.mask.reshape(flat.shape), np.nan, flat.astype(object))
    table = pd.DataFrame(flat, index=calendar.labels[calendar.rows], dtype=object)
    return replace(cube, array=array.copy(data=table_values(table, "data").reshape(array.shape)))
