"""Series in the order of the search: pixel by pixel, with the bands of each in a row."""

from typing import NamedTuple

import numpy as np

from pymc_cgssm._backend.batches import by_rows
from pymc_cgssm._backend.jit import Floats, Ints
from pymc_cgssm.data.axes import Axes
from pymc_cgssm.patterns.spikes import without_wild_values
from pymc_cgssm.search.neighbours import Neighbours


class Group(NamedTuple):
    """p pixels on the dates that have data. Each has as many series: its bands, or its channels."""

    values: Floats  # (series, n): less their mean, and NaN where missing
    weights: Floats  # (series, n): over their mean, and 0 where missing
    pixels: Ints
    """(p,): their increasing numbers in the scene."""
    neighbours: Neighbours
    places: Ints
    """Each band's flat index in the scene; -1 if it is constant or has no data."""
    mean: Floats
    mean_weight: Floats
    clear: Floats | float = 1.0
    """Like `weights`: low where the other channels show a cloud."""
    mixing: Floats | None = None
    """(p, channel, band), if the series are mixtures of bands."""

    @classmethod
    def of(cls, values: np.ndarray, weights: np.ndarray | None, index: Ints, axes: Axes) -> "Group":
        """That of values (n, series) at these flat indices in a scene."""
        pixel, band = axes.split(index)
        pixels, pixel = np.unique(pixel, return_inverse=True)
        rows, shape = pixel * axes.bands + band, (len(pixels) * axes.bands, len(values))
        places, own, given = np.full(shape[0], -1), np.full(shape, np.nan), np.zeros(shape)
        places[rows], own[rows] = index, values.T
        own = by_rows(without_wild_values, own, threads=1)
        given[rows] = ~np.isnan(own[rows]) * (1.0 if weights is None else weights.T)
        mean, weight = row_means(own), row_means(np.where(given > 0, given, np.nan), 1.0)
        near = Neighbours.of(pixels, axes.pixel_shape if axes.map else ())
        return cls(own - mean[:, None], given / weight[:, None], pixels, near, places, mean, weight)

    @property
    def width(self) -> int:
        """The series of one pixel."""
        return len(self.values) // len(self.pixels)

    @property
    def precision(self) -> Floats:
        return self.weights * self.clear

    @property
    def sd(self) -> Floats:
        """(series,)."""
        return np.sqrt(row_means(self.values**2)).clip(min=1e-30)


def series_of(pixels: Ints, width: int) -> Ints:
    """The rows of some pixels, if each has so many."""
    return (pixels[:, None] * width + np.arange(width)).ravel()


def row_means(x: Floats, empty: float = 0.0) -> Floats:
    """Those along the last axis, without NaN."""
    count = (is_seen := ~np.isnan(x)).sum(axis=-1)
    return np.where(count > 0, x.sum(axis=-1, where=is_seen) / count.clip(min=1), empty)
