"""What the dimensions of a scene stand for: bands, a map, or neither."""

from typing import NamedTuple

import numpy as np

from pymc_cgssm._backend.jit import Ints


class Axes(NamedTuple):
    """A scene without time. A pixel is all the series that differ only in their band."""

    shape: tuple[int, ...]
    band: int | None = None
    map: tuple[int, ...] = ()
    """The axes of the rows and of the columns, or none if the series have no neighbours."""

    @property
    def bands(self) -> int:
        return 1 if self.band is None else self.shape[self.band]

    @property
    def others(self) -> tuple[int, ...]:
        """The axes that are neither bands nor the map."""
        return tuple(i for i in range(len(self.shape)) if i not in (self.band, *self.map))

    @property
    def pixel_shape(self) -> tuple[int, ...]:
        """That in which pixels are numbered: the other axes, and then the map."""
        return tuple(self.shape[i] for i in (*self.others, *self.map)) or (1,)

    def split(self, series: Ints) -> tuple[Ints, Ints]:
        """The pixel and the band of the series at these flat indices."""
        at, none = np.unravel_index(series, self.shape), np.zeros(np.shape(series), np.int64)
        place = [at[i] for i in (*self.others, *self.map)] or [none]
        pixel = np.asarray(np.ravel_multi_index(place, self.pixel_shape), np.int64)
        return pixel, none if self.band is None else at[self.band]
