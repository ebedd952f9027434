"""What a pixel can learn from the eight around it.

A neighbour's sure change is a hint. So is a change in the mean of a 3 x 3 window, once the sure
ones are taken out. That mean is searched as a series of its own, with its own noise, so neighbours
whose noise is alike do not count as independent witnesses. Windows are centred on every second row
and column.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_cgssm._backend.jit import Floats, Ints
from pymc_cgssm.kernels.series.odds import Hints
from pymc_cgssm.search.changes import NEAR, SURE, SeriesHints

SPREAD = 0.35
"""The sd of a pixel's change around that of its patch, as a share of it."""
ODDS_IN_WINDOW = 3.0
"""That a pixel has changed if the mean of its window has."""
ODDS_BESIDE = 0.05
"""That a pixel or window has changed, times the square of the number beside it that surely have."""
FAINTEST = 0.25
"""A smaller change, in a series' noise, is no hint: its values could never speak against it."""
HALO = 4
"""How many pixels away a value can have any effect."""


class Neighbours(NamedTuple):
    """Who lies beside whom among p pixels."""

    touching: sparse.csr_array
    """(p, p): 1 where two pixels touch or are the same."""
    centres: Ints
    """The pixels in the middle of the windows."""

    @classmethod
    def of(cls, index: Ints, shape: tuple[int, ...]) -> "Neighbours":
        """For pixels at these increasing flat indices of images. An empty shape is no map."""
        if len(shape) < 2:
            return cls(sparse.eye_array(len(index), format="csr"), index[:0])
        *_, row, column = np.unravel_index(index, shape)
        touching = _touching(index, row, column, shape)
        is_centre = (row % 2 == 0) & (column % 2 == 0) & (touching.sum(axis=1) > 2)
        return cls(touching, np.flatnonzero(is_centre))

    @property
    def windows(self) -> sparse.csr_array:
        """(centre, p): 1 for the pixels in each window."""
        return self.touching[self.centres]


def _touching(index: Ints, row: Ints, column: Ints, shape: tuple[int, ...]) -> sparse.csr_array:
    pairs = []
    for down, right in np.ndindex(3, 3):
        y, x = row + down - 1, column + right - 1
        wanted = index + (down - 1) * shape[-1] + right - 1
        at = np.searchsorted(index, wanted).clip(max=len(index) - 1)
        is_there = (index[at] == wanted) & (y >= 0) & (y < shape[-2]) & (x >= 0) & (x < shape[-1])
        pairs.append([np.flatnonzero(is_there), at[is_there]])
    first, second = np.hstack(pairs)
    return sparse.csr_array((np.ones(len(first)), (first, second)), shape=(len(index),) * 2)


def window_means(
    windows: sparse.csr_array, values: Floats, weights: Floats, usual: Floats
) -> tuple[Floats, Floats]:
    """The precision-weighted mean of each window's values (p, n), and its weight.

    `usual` is each series' precision at a weight of 1.
    """
    precision = np.where(np.isnan(values), 0.0, weights) * usual[:, None]
    total = windows @ precision
    with np.errstate(invalid="ignore"):
        means = windows @ (precision * np.nan_to_num(values)) / total
    # Between independent noise, whose weights add up, and shared noise, whose weights do not.
    return means, np.sqrt(total / (windows @ usual)[:, None])


def as_hints(changes: np.ndarray, pixel: Ints, odds: Floats, scale: Floats) -> SeriesHints:
    """Each change (e, R) as a hint to one pixel. `scale` is that of all pixels' series."""
    size, sd = (changes[key] / scale.reshape(-1, changes.shape[1])[pixel] for key in ("size", "sd"))
    whole, first = np.linalg.norm(size, axis=1, keepdims=True), changes[:, 0]
    dates = np.column_stack([first[key] for key in ("date", "earliest", "latest")])
    sd = np.hypot(sd, SPREAD * np.maximum(np.abs(size), whole / 2))
    hints, is_seen = (
        (dates, first["shape"], size, sd, odds, first["probability"]),
        whole[:, 0] > FAINTEST,
    )
    return SeriesHints(pixel[is_seen], Hints._make(x[is_seen] for x in hints))


def _reached(changes: np.ndarray, links: sparse.csr_array) -> tuple[Ints, Ints, Ints]:
    """Each pair of a change and a pixel that is linked to its own: the row, its own, the other."""
    own = changes["series"][:, 0] // changes.shape[1]
    row, other = (x.astype(np.int64) for x in links[own].nonzero())
    return row, own[row], other


def from_windows(changes: np.ndarray, windows: sparse.csr_array, scale: Floats) -> SeriesHints:
    """Each window's changes, as hints to its pixels."""
    row, _, pixel = _reached(changes, windows)
    return as_hints(changes[row], pixel, ODDS_IN_WINDOW / windows.sum(axis=0)[pixel], scale)


def from_beside(changes: np.ndarray, touching: sparse.csr_array, scale: Floats) -> SeriesHints:
    """The sure changes, as hints to the pixels that touch theirs."""
    sure = changes[changes["probability"][:, 0] >= SURE]
    row, own, pixel = _reached(sure, touching)
    sure, pixel = sure[row[pixel != own]], pixel[pixel != own]
    # One changed neighbour is most often the edge of a patch, and many are its inside.
    keys = pixel * (sure["date"].max(initial=0) + 2 * NEAR + 2) + sure["date"][:, 0]
    ordered = np.sort(keys)
    alike = np.searchsorted(ordered, keys + NEAR, "right") - np.searchsorted(ordered, keys - NEAR)
    return as_hints(sure, pixel, ODDS_BESIDE * alike, scale)
