"""A widened block holds just what the same box of the whole array does."""

import dask
import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from pymc_cgssm.data.lazy.halo import with_halos
from pymc_cgssm.data.lazy.source import Piece

HALO = 4


def pieces_of(values, weights, chunks):
    def cut(array, place):
        parts = (
            at if size > 1 else slice(None) for at, size in zip(place, array.shape[1:], strict=True)
        )
        return dask.delayed(array[(slice(None), *parts)])

    places = da.core.slices_from_chunks(chunks)
    return [Piece(x, cut(values, x), None if weights is None else cut(weights, x)) for x in places]


@pytest.mark.parametrize(
    "chunks",
    [((6, 5), (7, 6)), ((1, 2, 1, 3, 4), (10, 1, 2)), ((1,), (3, 6)), ((1, 2), (5, 6), (9, 4))],
    ids=["wide", "narrower than the halo", "one row", "bands"],
)
@pytest.mark.parametrize("varying", [None, 0, 1, 2], ids="weights on {} axes".format)
def test_a_block_gets_the_edges_of_its_neighbours(chunks, varying):
    rng, shape = np.random.default_rng(0), tuple(map(sum, chunks))
    values, weights = rng.integers(1000, size=(3, *shape), dtype=np.int16), None
    if varying is not None:
        weights = rng.random((3, *[1] * (len(shape) - varying), *shape[len(shape) - varying :]))
    pieces = pieces_of(values, weights, chunks)
    wide = with_halos(pieces, chunks, HALO, range(len(shape))[-2:])
    arrays = dask.compute(*[list(x[1:]) for x in wide], scheduler="synchronous")
    for piece, (place, *_), (found, weight) in zip(pieces, wide, arrays, strict=True):
        edges = zip(piece.place[-2:], shape[-2:], strict=True)
        box = [slice(max(x.start - HALO, 0), min(x.stop + HALO, size)) for x, size in edges]
        assert place == (*piece.place[:-2], *box)
        assert_array_equal(found, values[:, *place], strict=True)
        if weights is None:
            assert weight is None
        else:
            expected = np.broadcast_to(weights, values.shape)[:, *place]
            assert_array_equal(np.broadcast_to(weight, found.shape), expected)


@pytest.mark.parametrize(
    ("chunks", "halo", "axes"), [(((4, 4), (3, 3)), HALO, ()), (((4, 4), (3, 3)), 0, (0, 1))]
)
def test_a_table_and_a_pass_without_a_halo_keep_their_blocks(chunks, halo, axes):
    pieces = pieces_of(np.zeros((3, *map(sum, chunks))), None, chunks)
    assert with_halos(pieces, chunks, halo, axes) is pieces
