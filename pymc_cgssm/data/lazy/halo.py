"""Widen each block of an image by the edges of the blocks around it."""

import itertools

import numpy as np
from dask.delayed import Delayed

from pymc_cgssm.data.blocks import Place, within
from pymc_cgssm.data.lazy.chunks import Chunks
from pymc_cgssm.data.lazy.run import task
from pymc_cgssm.data.lazy.source import Piece


def with_halos(pieces: list[Piece], chunks: Chunks, halo: int) -> list[Piece]:
    """The pieces, in C order, with `halo` more pixels along an image's last two axes."""
    if not halo or len(chunks) < 2:
        return pieces
    grid = np.arange(len(pieces)).reshape([len(sizes) for sizes in chunks])
    halos, ends, wide = [0] * (len(chunks) - 2) + [halo, halo], list(map(np.cumsum, chunks)), []
    for piece in pieces:
        place: Place = ()
        spans: list[range] = []
        for part, more, end in zip(piece.place, halos, ends, strict=True):
            start, stop = max(part.start - more, 0), min(part.stop + more, int(end[-1]))
            first, last = np.searchsorted(end, [start, stop - 1], "right")
            place, spans = (*place, slice(start, stop)), [*spans, range(first, last + 1)]
        around = [pieces[grid[at]] for at in itertools.product(*spans)]
        values, weights = ([x[column] for x in around] for column in (1, 2))
        joined = None if piece.weights is None else _joined(place, around, weights)
        wide.append(Piece(place, _joined(place, around, values), joined))
    return wide


def _joined(place: Place, around: list[Piece], arrays: list) -> Delayed:
    """The box at `place`. Edges are cut by tasks of their own, so that only they travel."""
    parts = [_overlap(place, piece.place) for piece in around]
    cuts = zip(around, parts, arrays, strict=True)
    return task(_paste, place, parts)(*(task(_cut, x.place, at)(array) for x, at, array in cuts))


def _overlap(one: Place, other: Place) -> Place:
    pairs = zip(one, other, strict=True)
    return tuple(slice(max(a.start, b.start), min(a.stop, b.stop)) for a, b in pairs)


def _cut(place: Place, part: Place, array: np.ndarray) -> np.ndarray:
    whole = np.broadcast_to(array, (len(array), *(x.stop - x.start for x in place)))
    return array if part == place else whole[(slice(None), *within(place, part))].copy()


def _paste(place: Place, parts: list[Place], *arrays: np.ndarray) -> np.ndarray:
    box = np.empty((len(arrays[0]), *(x.stop - x.start for x in place)), arrays[0].dtype)
    for part, array in zip(parts, arrays, strict=True):
        box[(slice(None), *within(place, part))] = array
    return box
