"""Run the kernels on many pixels, and hold what they find."""

from collections.abc import Callable
from contextlib import closing
from typing import NamedTuple, Self

import numpy as np

from pymc_cgssm._backend.batches import on_threads
from pymc_cgssm._backend.jit import Floats, Ints
from pymc_cgssm._backend.progress import track
from pymc_cgssm.kernels.series.fit import Model
from pymc_cgssm.kernels.series.given import fit_given
from pymc_cgssm.kernels.series.odds import Hints
from pymc_cgssm.kernels.series.search import LEAST, search
from pymc_cgssm.kernels.series.summary import CHANGE, Found
from pymc_cgssm.search.shapes import KINDS

BATCH_VALUES = 2**14
ROOM = 8, 32, 256
"""For how many changes a series is searched at first, and again each time that it has them all."""
NEAR = 2
"""Changes so many dates apart may be one."""
LIKELY = 0.5
SURE = 0.99
"""A change this probable is taken for a fact when other series are searched."""
DesignOf = Callable[[Ints], Floats]
"""From the numbers of b pixels to their regressors, (b or 1, n, q)."""
Again = tuple[Found, Ints]
"""An earlier result, and the increasing pixels for which it is to be replaced."""
Rows = list[tuple[np.ndarray, ...]]
"""The parts of a `Found` that go by change, for some batches."""


class SeriesHints(NamedTuple):
    """Hints, and the pixel that each is for."""

    pixel: Ints
    hints: Hints

    @classmethod
    def join(cls, channels: int, *parts: Self) -> Self:
        """All hints of the parts, in order of pixel."""
        dates, sizes = np.empty((0, 3), np.int64), np.empty((0, channels))
        none = Hints(dates, np.empty(0, np.int64), sizes, sizes, np.empty(0), np.empty(0))
        pixel = np.concatenate([none.shape, *(part.pixel for part in parts)])
        columns = map(np.concatenate, zip(none, *(part.hints for part in parts), strict=True))
        order = np.argsort(pixel, kind="stable")
        return cls(pixel[order], Hints(*(column[order] for column in columns)))

    def of(self, chosen: Ints) -> tuple[Hints, Ints]:
        """The hints of the increasing `chosen`, and where those of each begin and end."""
        rows, ends = _rows_of(self.pixel, chosen)
        return Hints._make(column[rows] for column in self.hints), ends


def _rows_of(pixel: Ints, chosen: Ints) -> tuple[Ints, Ints]:
    first, stop = np.searchsorted(pixel, [chosen[0], chosen[-1] + 1])
    rows = first + np.flatnonzero(np.isin(pixel[first:stop], chosen))
    return rows, np.append(np.searchsorted(pixel[rows], chosen), len(rows))


class _Batches:
    """The fits of pixels of R series each, which a kernel fills in a batch at a time."""

    def __init__(
        self, values: Floats, weights: Floats, R: int, model: Model, again: Again | None
    ) -> None:
        (count, n), q, self.R = values.shape, len(model.variance), R
        shapes = (q,), (q,), (), model.noise.log_prior.shape, (n,), (n,)
        self.data = values.reshape(-1, R, n), weights.reshape(-1, R, n)
        self.pixels = again[1] if again else np.arange(count // R)
        self.fits = (
            [x.copy() for x in again[0][:6]] if again else [np.zeros((count, *x)) for x in shapes]
        )

    def read(self, chosen: Ints, design: DesignOf) -> list[Floats]:
        return [np.ascontiguousarray(x) for x in (*(x[chosen] for x in self.data), design(chosen))]

    def room(self, chosen: Ints, *rows: np.ndarray) -> Found:
        return Found._make(
            [*(np.empty((len(chosen) * self.R, *x.shape[1:])) for x in self.fits), *rows]
        )

    def keep(self, chosen: Ints, out: Found) -> None:
        for whole, part in zip(self.fits, out, strict=False):
            whole.reshape(-1, self.R, *whole.shape[1:])[chosen] = part.reshape(
                -1, self.R, *whole.shape[1:]
            )

    def map(self, run: Callable[[Ints], Rows], threads: int) -> Rows:
        chosen = self.pixels
        width = max(1, min(BATCH_VALUES // self.data[0][0].size, len(chosen) // (16 * threads)))
        batches = [chosen[first : first + width] for first in range(1, len(chosen), width)]
        # The first call may compile, which only in this thread Ctrl-C can end.
        parts = run(chosen[:1]) if len(chosen) else []
        with closing(on_threads(run, batches, threads)) as results:
            for some in track(results, "Learning from a sample", len(batches)):
                parts += some
        return parts


def search_series(
    values: Floats,
    weights: Floats,
    design: DesignOf,
    model: Model,
    threads: int = 1,
    hints: SeriesHints | None = None,
    again: Again | None = None,
    room: tuple[int, ...] = ROOM,
) -> Found:
    """Search values (series, n) with these weights; or search some of them `again`.

    As many series in a row as the model has channels are one pixel.
    """
    R, n, G = model.prior.mean.shape[1], values.shape[1], len(model.noise.log_prior)
    batches, hints = _Batches(values, weights, R, model, again), hints or SeriesHints.join(R)
    row_shapes = (2 * model.reach + 1, len(KINDS)), model.prior.sizes.shape, (R, 2, G)

    def attempt(chosen: Ints, room: tuple[int, ...]) -> tuple[Rows, Ints]:
        most = min(room[0], max(n // 4, 1))
        tables = [np.empty((len(chosen) * most, *shape)) for shape in row_shapes]
        out = batches.room(chosen, np.zeros((len(chosen) * most, R), CHANGE), *tables)
        data = batches.read(chosen, design)
        changes = out.changes[: search(*data, *hints.of(chosen), model._replace(most=most), out)]
        batches.keep(chosen, out)
        pixel = changes["series"][:, 0] // R
        is_full = (np.bincount(pixel, minlength=len(chosen)) == room[0]) & (len(room) > 1)
        is_kept = ((changes["probability"] >= LEAST) | (changes["fit_size"] != 0)).any(axis=1)
        kept = np.flatnonzero(is_kept & ~is_full[pixel])
        changes["series"] = chosen[pixel, None] * R + np.arange(R)
        return [(changes[kept], *(x[kept].astype(np.float32) for x in tables))], chosen[is_full]

    def run(chosen: Ints) -> Rows:
        # A closure that called itself would keep the data until Python collects its garbage.
        parts: Rows = []
        pending = [(chosen, room)]
        while pending:
            some, left = pending.pop()
            rows, full = attempt(some, left)
            parts += rows
            pending += [(pixel, left[1:]) for pixel in full[:, None]]
        return parts

    parts = batches.map(run, threads)
    if again:
        is_old = ~np.isin(again[0].changes["series"][:, 0] // R, again[1])
        parts.append(tuple(x[is_old] for x in again[0][6:]))
    rows = [np.concatenate(column) for column in zip(*parts, strict=True)]
    order = np.lexsort([rows[0]["date"][:, 0], rows[0]["series"][:, 0]])
    return Found._make([*batches.fits, *(x[order] for x in rows)])


def fit_series(
    given: Found,
    design: DesignOf,
    model: Model,
    threads: int,
    values: Floats,
    weights: Floats,
    again: Again | None = None,
) -> Found:
    """Fit other series of the same pixels, with the dates and shapes of the given changes."""
    R = given.changes.shape[1]
    B, pixel = len(values) * R // len(given.scale), given.changes["series"][:, 0] // R
    batches, is_fitted = _Batches(values, weights, B, model, again), in_fit(given.changes)
    changes = again[0].changes.copy() if again else given.changes[:, :1].repeat(B, axis=1)
    changes["series"], order = pixel[:, None] * B + np.arange(B), np.lexsort([~is_fitted, pixel])
    unused = np.empty((0, 0, 0)), np.empty((0, 0, 0)), np.empty((0, 0, 0, 0))

    def run(chosen: Ints) -> Rows:
        rows, ends = _rows_of(pixel, chosen)
        out = batches.room(chosen, changes[rows := order[rows]], *unused)
        out.changes["fit_size"] = is_fitted[rows, None]
        most = int(np.diff(ends).max())
        fit_given(*batches.read(chosen, design), ends, model._replace(most=most), out)
        batches.keep(chosen, out)
        changes[rows] = out.changes
        return []

    batches.map(run, threads)
    return Found._make([*batches.fits, changes, *given[7:]])


def in_fit(changes: np.ndarray) -> np.ndarray:
    """Which changes (e, R) are terms of their pixel's fit."""
    return (changes["fit_size"] != 0).any(axis=1)


def by_date(found: Found, weight: Floats) -> tuple[Ints, Ints, Floats]:
    """The changes' probabilities spread over their dates, and weighted: row, date and value."""
    cells = found.cells.sum(axis=2) * weight[:, None]
    row, place = np.nonzero(cells)
    return row, found.changes["date"][row, 0] + place - cells.shape[1] // 2, cells[row, place]
