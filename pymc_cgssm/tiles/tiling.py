"""Cut a scene into tiles, and hand them to the workers."""

import itertools
import signal
import threading
from collections.abc import Generator, Iterator, Mapping
from contextlib import closing, contextmanager
from typing import TYPE_CHECKING

import dask
import numpy as np

from pymc_cgssm.data.blocks import Place
from pymc_cgssm.data.layout import Layout
from pymc_cgssm.data.lazy.run import current_client, progress_bar, task
from pymc_cgssm.data.lazy.source import Piece, Source
from pymc_cgssm.tiles.tile import Job, Outcome, fit_tile

if TYPE_CHECKING:
    from distributed import Client

Outcomes = Generator[Outcome, None, None]


def tile_shape(tile: int | Mapping[str, int], layout: Layout) -> tuple[int, ...]:
    """The user's choice as a size for each dimension. One that a mapping lacks is not cut."""
    dims = [dim for dim in layout.dims if dim != layout.band]
    sizes = dict(tile) if isinstance(tile, Mapping) else dict.fromkeys(dims, tile)
    if layout.band in sizes:
        raise ValueError(
            f"`tile` names {layout.band!r}, but a tile holds all bands of its pixels. Leave it "
            "out, or pass `bands=False`"
        )
    if unknown := set(sizes) - set(layout.dims):
        raise ValueError(f"`tile` names {sorted(unknown)}, but the scene has {list(layout.dims)}")
    if not all(isinstance(size, int | np.integer) and size >= 1 for size in sizes.values()):
        raise ValueError(
            f"`tile` must be a number of pixels from 1, or a mapping from dimension to such a "
            f"number; not {tile!r}"
        )
    whole = zip(layout.dims, layout.shape, strict=True)
    return tuple(int(min(sizes.get(dim, size), size)) for dim, size in whole)


def fit_all(source: Source, job: Job, shape: tuple[int, ...], show: bool) -> list[Outcome]:
    """The outcome of every tile, in C order."""
    client, outcomes, job = current_client(), [], job.for_workers()
    with source.pieces(source.chunks(shape), show) as pieces:
        total = sum(len(_tiles(piece, shape)) for piece in pieces)
        stream = _here(job, pieces, shape) if client is None else _on(client, job, pieces, shape)
        with progress_bar("Tiles", total, show) as advance, closing(stream):
            for outcome in stream:
                outcomes.append(outcome)
                advance()
    return sorted(outcomes, key=lambda outcome: [part.start for part in outcome.place])


def _tiles(piece: Piece, shape: tuple[int, ...]) -> list[tuple[Place, Place]]:
    """Where each of a piece's tiles lies in the scene, and in the piece."""
    axes = [
        [slice(first, min(first + size, part.stop)) for first in range(part.start, part.stop, size)]
        for part, size in zip(piece.place, shape, strict=True)
    ]

    def inside(place: Place) -> Place:
        pairs = zip(place, piece.place, strict=True)
        return tuple(slice(own.start - part.start, own.stop - part.start) for own, part in pairs)

    return [(place, inside(place)) for place in itertools.product(*axes)]


def _here(job: Job, pieces: list[Piece], shape: tuple[int, ...]) -> Outcomes:
    """Fit in this thread: sampling holds the GIL, so the local scheduler's would gain nothing."""
    for piece in pieces:
        try:
            values, weights = dask.compute(piece.values, piece.weights)
        except Exception as error:
            yield from (Outcome.failure(place, error) for place, _ in _tiles(piece, shape))
            continue
        for place, inside in _tiles(piece, shape):
            with _interruptible():
                outcome = fit_tile(job, place, inside, values, weights)
            yield outcome


def _on(client: "Client", job: Job, pieces: list[Piece], shape: tuple[int, ...]) -> Outcomes:
    from distributed import as_completed

    tiles = [(piece, *where) for piece in pieces for where in _tiles(piece, shape)]
    tasks = [task(fit_tile, job, *where)(piece.values, piece.weights) for piece, *where in tiles]
    places = dict(zip(client.compute(tasks), (place for _, place, _ in tiles), strict=True))
    try:
        for future in as_completed(places):
            place = places.pop(future)
            if future.status == "error":  # its data could not be read, or it killed its workers
                yield Outcome.failure(place, future.exception())
            else:
                yield future.result()
    finally:
        client.cancel(list(places))


class _Stop(BaseException):
    """An interruption in a form that PyMC does not catch."""


@contextmanager
def _interruptible() -> Iterator[None]:
    """Let Ctrl-C end the run. PyMC would take it to end one chain, and go on with the next."""

    def stop(*_: object) -> None:
        raise _Stop

    is_main = threading.current_thread() is threading.main_thread()
    is_ours = is_main and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    try:
        if is_ours:
            signal.signal(signal.SIGINT, stop)
        yield
    except _Stop:
        raise KeyboardInterrupt from None
    finally:
        if is_ours:
            signal.signal(signal.SIGINT, signal.default_int_handler)
