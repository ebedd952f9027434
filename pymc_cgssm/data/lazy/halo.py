"""Boxes of an image that reach across its blocks, such as a block with the edges around it."""

import itertools
from collections.abc import Sequence

import numpy as np
from dask.delayed import Delayed

from pymc_cgssm.data.blocks import Place, within
from pymc_cgssm.data.lazy.chunks import Chunks
from pymc_cgssm.data.lazy.run import task
from pymc_cgssm.data.lazy.source import Piece


def with_halos(pieces: list[Piece], chunks: Chunks, halo: int, axes: Sequence[int]) -> list[Piece]:
    """The pieces, in C order, with `halo` more pixels along the axes of the map."""
    if not halo or not axes:
        return pieces
    halos = [halo * (axis in axes) for axis in range(len(chunks))]
    ends, wide = list(map(np.cumsum, chunks)), []
    for piece in pieces:
        place: Place = tuple(
            slice(max(part.start - more, 0), min(part.stop + more, int(end[-1])))
            for part, more, end in zip(piece.place, halos, ends, strict=True)
        )
        around = [pieces[index] for index in blocks_under(place, ends)]
        values, weights = ([x[column] for x in around] for column in (1, 2))
        joined = None if piece.weights is None else _joined(place, around, weights)
        wide.append(Piece(place, _joined(place, around, values), joined))
    return wide


def blocks_under(place: Place, ends: Sequence[np.ndarray]) -> list[int]:
    """The blocks that a box touches, numbered in C order, given where they end along each axis."""
    spans = []
    for part, end in zip(place, ends, strict=True):
        first, last = np.searchsorted(end, [part.start, part.stop - 1], "right")
        spans.append(range(first, last + 1))
    shape = [len(end) for end in ends]
    return [int(np.ravel_multi_index(at, shape)) for at in itertools.product(*spans)]


def _joined(place: Place, around: list[Piece], arrays: list) -> Delayed:
    """The box at `place`. Edges are cut by tasks of their own, so that only they travel."""
    parts = [overlap(place, piece.place) for piece in around]
    cuts = zip(around, parts, arrays, strict=True)
    return task(_paste, place, parts)(*(task(_cut, x.place, at)(array) for x, at, array in cuts))


def overlap(one: Place, other: Place) -> Place:
    """The box that two boxes have in common."""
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
