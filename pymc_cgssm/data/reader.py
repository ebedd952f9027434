"""From stored values to clean blocks, and the checks of what they turn out to hold."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pymc_cgssm.data import cleaning
from pymc_cgssm.data.attributes import read_packing
from pymc_cgssm.data.blocks import Batch, Block, Place, in_scene
from pymc_cgssm.data.calendar import Calendar
from pymc_cgssm.data.cube import Cube
from pymc_cgssm.data.families import as_rates
from pymc_cgssm.data.layout import Layout
from pymc_cgssm.data.limits import check_series
from pymc_cgssm.data.packing import Packing
from pymc_cgssm.data.plausibility import (
    FillEvidence,
    fill_candidates,
    fill_evidence,
    suspected_fills,
)

MIN_DATES = 5
BATCH_VALUES = 2**18
"""About the most values in a batch."""


def check_size(cube: Cube, in_memory: bool) -> None:
    """Refuse data whose shape cannot show a change, or that have too many series."""
    series = math.prod(cube.array.shape[1:])
    check_series(series, in_memory)
    if not series:
        raise ValueError("The data hold no series. Check the selection that produced them.")
    if len(cube.calendar) < MIN_DATES:
        hint = f" If the {series} series are really dates, the data are transposed: put time first."
        raise ValueError(
            f"Too few dates: found {len(cube.calendar)}, and at least {MIN_DATES} are needed."
            + (hint if series >= MIN_DATES else "")
        )


@dataclass(frozen=True, eq=False)
class Reader:
    """How to clean any part of a cube. It is small, and travels with each task."""

    packing: Packing
    rows: np.ndarray
    """The index of each row's date."""
    scene: tuple[int, ...]
    fills: np.ndarray
    """The stored numbers that may be undeclared fill values."""
    family: str | None = None
    """That of counts, which are read as rates. Their exposure then comes as the weights."""

    @classmethod
    def of(cls, cube: Cube, family: str | None = None) -> "Reader":
        array, packing = cube.array, read_packing(cube.array)
        fills = np.union1d(fill_candidates(array), cube.fills)
        if family is not None and (is_repeated := np.bincount(cube.calendar.rows) > 1).any():
            raise ValueError(
                f"The date {cube.calendar.describe(int(is_repeated.argmax()))} has several rows of "
                "counts. Add them up first, and their exposure too."
            )
        return cls(packing, cube.calendar.rows, array.shape[1:], fills, family)

    def block(
        self,
        place: Place,
        stored: np.ndarray,
        weights: np.ndarray | None,
        mask: np.ndarray | None = None,
    ) -> Block:
        """The block of the values (row, *shape) stored at `place`. Weights are broadcast."""
        weights = None if weights is None else np.broadcast_to(weights, stored.shape)
        batches = partial(self._batches, place, stored, weights, mask)
        return Block(self.scene, place, batches, self.packing.dtype)

    def _batches(
        self, place: Place, stored: np.ndarray, *others: np.ndarray | None
    ) -> Iterator[Batch]:
        n, inner = len(stored), math.prod(stored.shape[2:])
        width = max(256, BATCH_VALUES // n)
        count = max(1, width // inner)
        for row in range(0, stored.shape[1], count):  # to flatten may be to copy, so a few rows
            rows = slice(row, row + count)
            flat = [x if x is None else x[:, rows].reshape(n, -1) for x in (stored, *others)]
            for first in range(0, stored[0, rows].size, width):
                parts = (x if x is None else x[:, first : first + width] for x in flat)
                yield self._clean(place, row * inner + first, *parts)  # type: ignore[arg-type]

    def _clean(
        self,
        place: Place,
        first: int,
        stored: np.ndarray,
        weights: np.ndarray | None,
        mask: np.ndarray | None,
    ) -> Batch:
        def locate(column: int) -> int:
            return int(in_scene(self.scene, place, first + column))

        packing = self.packing
        if packing.by_band:
            series = in_scene(self.scene, place, first + np.arange(stored.shape[1]))
            packing = packing.of_series(self.scene, series)
        values = packing.masked(stored)
        if mask is not None:
            values[mask] = np.nan
        try:
            if self.family is not None:
                values, weights = as_rates(packing.rescale(values), weights, self.family)
            if weights is not None:
                values, weights = cleaning.apply_weights(values, weights)
            cleaning.check_finite(values)
        except cleaning.CellError as error:
            raise cleaning.CellError(error.message, error.row, locate(error.column)) from None
        fills = [replace(x, series=locate(x.series)) for x in fill_evidence(values, self.fills)]
        values = packing.rescale(values) if self.family is None else values
        values, weights = cleaning.sort_and_merge(values, weights, self.rows)
        varies, is_constant, lowest = cleaning.classify(values)
        if not varies.all():
            values, weights = values.T[varies].T, None if weights is None else weights.T[varies].T
        kept, constant = first + np.flatnonzero(varies), first + np.flatnonzero(is_constant)
        index = in_scene(self.scene, place, kept)
        return Batch(values, weights, kept, index, constant, lowest[is_constant], fills)


def located(error: cleaning.CellError, layout: Layout, calendar: Calendar) -> ValueError:
    """The error of a `Reader`, in the user's own labels."""
    place = f"{layout.describe(error.column)} at time {calendar.describe(calendar.rows[error.row])}"
    return ValueError(error.message.format(place=place))


class Counts(NamedTuple):
    """What some batches hold. They add up."""

    series: int
    constant: int
    seen: np.ndarray
    """(n,): how many series have a value on each date."""
    fills: list[FillEvidence]

    @classmethod
    def of(cls, batch: Batch) -> "Counts":
        seen = len(batch.kept) - np.isnan(batch.values).sum(axis=1)
        return cls(len(batch.kept), len(batch.constant), seen, batch.fills)

    @property
    def dates(self) -> int:
        """The number of dates with data."""
        return int(np.count_nonzero(self.seen))

    def warnings(self, layout: Layout) -> Iterator[str]:
        """What to say about the values that look like undeclared fill values."""
        for fill in suspected_fills(self.fills):
            yield (
                f"{fill.value:g} looks like an undeclared fill value: it lies far from the others "
                f"in {fill.isolated} series, such as {layout.describe(fill.series)}. It was read "
                f"as data. If it means missing, set those values to NaN: in pandas or xarray, "
                f"with `data.where(~np.isclose(data, {fill.value:.9g}))`."
            )

    def check(self, layout: Layout) -> None:
        """Refuse data that cannot show a change."""
        if not self.series and self.constant:
            pairs = zip(layout.constant[:1], layout.constant_values, strict=False)
            known = [f"{layout.describe(j)} is always {x:g}, and no other" for j, x in pairs]
            raise ValueError(
                f"The data are constant: {next(iter(known), 'no series')} varies. There is no "
                "change to find."
            )
        if not self.series:
            raise ValueError(
                "Nothing is observed: no series has two values that are not missing, masked or of "
                "zero weight. Check the selection, the fill value and the weights."
            )
        if self.dates < MIN_DATES:
            raise ValueError(
                f"Too few dates: only {self.dates} of {len(self.seen)} have a value, and at least "
                f"{MIN_DATES} are needed. Check the fill value and the weights."
            )

    def notes(self, cube: Cube, reader: Reader) -> Iterator[str]:
        """What was done to the data, in short sentences."""
        yield from (*cube.notes, *reader.packing.notes)
        if (np.diff(reader.rows) < 0).any():
            yield "Sorted the dates."
        if repeated := int((np.bincount(reader.rows) > 1).sum()):
            yield f"Merged the rows of {repeated} repeated date(s) into their mean."
        if empty := math.prod(reader.scene) - self.series - self.constant:
            yield f"Left out {empty} series with no data (fewer than two values)."
        if self.constant:
            yield f"Left out {self.constant} constant series."
        if empty := len(self.seen) - self.dates:
            yield f"{empty} of {len(self.seen)} dates have no data."
