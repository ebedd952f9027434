"""Data as blocks of series, over which pure functions are run. Data in memory are one block.

A block holds all dates of a box of series. It is cleaned a batch at a time, so that the copies
stay small whatever its size.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, TypeVar

import numpy as np
import xarray as xr

from pymc_cgssm.data.calendar import Calendar
from pymc_cgssm.data.layout import Layout
from pymc_cgssm.data.plausibility import FillEvidence

if TYPE_CHECKING:
    from pymc_cgssm.data.reader import Counts

T = TypeVar("T")
Place = tuple[slice, ...]
Fields = dict[str, np.ndarray]
"""Per-series results of a block, named as in `_format.FIELDS`: (..., the block's series)."""


@dataclass(frozen=True, eq=False)
class Batch:
    """Some series of a block, clean. `kept` and `constant` are flat indices in the block."""

    values: np.ndarray  # (n, kept), NaN where missing
    weights: np.ndarray | None
    kept: np.ndarray
    index: np.ndarray
    """The kept series' flat indices in the scene."""
    constant: np.ndarray
    constant_values: np.ndarray
    fills: list[FillEvidence] = field(default_factory=list)
    _results: dict[object, object] = field(default_factory=dict)

    def once(self, function: Callable[["Batch"], T]) -> T:
        """`function(self)`, remembered. A batch in memory lives from one pass to the next."""
        if function not in self._results:
            self._results[function] = function(self)
        return self._results[function]  # type: ignore[return-value]


class Block(NamedTuple):
    """The series at `place` in a scene of shape `scene`."""

    scene: tuple[int, ...]
    place: Place
    batches: Callable[[], Iterable[Batch]]
    dtype: np.dtype
    """That of its fields."""
    inner: Place | None = None
    """Where the block lies without its halo, if it has one."""

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(part.stop - part.start for part in self.place)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def sum(self, function: Callable[[Batch], T]) -> T:
        """`add_up` the results of the batches that have usable series."""
        return add_up(function(batch) for batch in self.batches() if len(batch.kept))

    def read(self) -> Batch:
        """All batches as one, in Fortran order. It takes room for one copy of the values."""
        outputs: list[np.ndarray] = []
        indices, fills, count, batches = [], [], 0, self.batches()
        if isinstance(batches, list) and len(batches) == 1:
            return batches[0]
        for batch in batches:
            parts = [x.T for x in (batch.values, batch.weights) if x is not None]
            outputs = outputs or [np.empty((self.size, x.shape[1]), x.dtype) for x in parts]
            rows = slice(count, count := count + len(batch.kept))
            for output, part in zip(outputs, parts, strict=True):
                output[rows] = part
            indices.append((batch.kept, batch.constant, batch.constant_values.astype(float)))
            fills += batch.fills
        for output in outputs:
            output.resize((count, output.shape[1]), refcheck=False)
        kept, constant, levels = map(np.concatenate, zip(*indices, strict=True))
        weights = outputs[1].T if outputs[1:] else None
        index = in_scene(self.scene, self.place, kept)
        return Batch(outputs[0].T, weights, kept, index, constant, levels, fills)


class Blocks(Protocol):
    """A user's data. `Panel` holds them in memory, and `DaskBlocks` reads them for each pass."""

    @property
    def calendar(self) -> Calendar: ...

    @property
    def layout(self) -> Layout: ...

    def sum(self, label: str, function: Callable[[Block], T]) -> T:
        """`add_up` a pure function's results over the blocks. `label` names the progress bar."""

    def map(
        self,
        label: str,
        function: Callable[[Block], tuple[T, Fields]],
        leading: Mapping[str, tuple[int, ...]],
        halo: int = 0,
    ) -> tuple[T, xr.Dataset]:
        """The same for a function that also gives fields, which become a `scene_group`.

        `leading` has each field's shape without its last axis. With a `halo`, a block of an image
        also holds so many pixels of its neighbours, and the fields are those of its `inner` part.
        """

    def notes_on(self, counts: "Counts") -> tuple[str, ...]:
        """What was done to the data, given what a pass counted in them."""


def add_up(parts: Iterable[T]) -> T:
    """Add numbers and arrays, join lists, and do so within tuples. None counts for nothing."""
    total: Any = None
    for part in parts:
        if total is None or part is None:
            total = part if total is None else total
        elif isinstance(part, tuple):
            total = getattr(part, "_make", tuple)(map(add_up, zip(total, part, strict=True)))
        else:
            total = total + part
    return total


def in_scene(scene: tuple[int, ...], place: Place, series: np.ndarray | int) -> np.ndarray:
    """The flat indices in a scene of those in the block at `place`."""
    inside = np.unravel_index(series, [part.stop - part.start for part in place])
    index = [part.start + i for part, i in zip(place, inside, strict=True)]
    return np.asarray(np.ravel_multi_index(index, scene))


def within(place: Place, part: Place) -> Place:
    """Where a part of the scene lies in the block at `place`."""
    pairs = zip(place, part, strict=True)
    return tuple(slice(inner.start - at.start, inner.stop - at.start) for at, inner in pairs)
