"""Run the kernel on many series, and hold what it finds."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple, Self

import numpy as np

from pymc_cgssm._backend.jit import Floats, Ints
from pymc_cgssm.kernels.series.fit import Model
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
"""From the numbers of b series to their regressors, (b or 1, n, q)."""


class SeriesHints(NamedTuple):
    """Hints, and the series that each is for."""

    series: Ints
    hints: Hints

    @classmethod
    def join(cls, *parts: Self) -> Self:
        """All hints of the parts, in order of series."""
        none = Hints(np.empty((0, 3), np.int64), np.empty(0, np.int64), *np.empty((4, 0)))
        series = np.concatenate([none.shape, *(part.series for part in parts)])
        columns = map(np.concatenate, zip(none, *(part.hints for part in parts), strict=True))
        order = np.argsort(series, kind="stable")
        return cls(series[order], Hints(*(column[order] for column in columns)))

    def of(self, chosen: Ints) -> tuple[Hints, Ints]:
        """The hints of the increasing `chosen`, and where those of each begin and end."""
        first, stop = np.searchsorted(self.series, [chosen[0], chosen[-1] + 1])
        rows = first + np.flatnonzero(np.isin(self.series[first:stop], chosen))
        ends = np.append(np.searchsorted(self.series[rows], chosen), len(rows))
        return Hints._make(column[rows] for column in self.hints), ends


def search_series(
    values: Floats,
    weights: Floats,
    design: DesignOf,
    model: Model,
    threads: int = 1,
    hints: SeriesHints | None = None,
    again: tuple[Found, Ints] | None = None,
    room: tuple[int, ...] = ROOM,
) -> Found:
    """Search values (p, n) with these weights; or search some of them `again`."""
    (p, n), q, hints = values.shape, len(model.variance), hints or SeriesHints.join()
    shapes = (q,), (q,), (), model.noise.log_prior.shape, (n,), (n,)
    per_series = [x.copy() for x in again[0][:6]] if again else [np.zeros((p, *x)) for x in shapes]
    row_shapes = (2 * model.reach + 1, len(KINDS)), model.prior.sizes.shape, (2, *shapes[3])

    def run(chosen: Ints, room: tuple[int, ...] = room) -> list[tuple[np.ndarray, ...]]:
        most = min(room[0], max(n // 4, 1))
        tables = [np.empty((len(chosen) * most, *shape)) for shape in row_shapes]
        changes = np.zeros(len(chosen) * most, CHANGE)
        out = Found._make([*(x[chosen] for x in per_series), changes, *tables])
        data = (np.ascontiguousarray(x) for x in (values[chosen], weights[chosen], design(chosen)))
        changes = changes[: search(*data, *hints.of(chosen), model._replace(most=most), out)]
        for whole, part in zip(per_series, out, strict=False):
            whole[chosen] = part
        is_full = np.bincount(changes["series"], minlength=len(chosen)) == room[0]
        is_full &= len(room) > 1
        is_kept = (changes["probability"] >= LEAST) | (changes["fit_size"] != 0)
        kept = np.flatnonzero(is_kept & ~is_full[changes["series"]])
        changes["series"] = chosen[changes["series"]]
        more = [part for j in chosen[is_full] for part in run(np.array([j]), room[1:])]
        return [(changes[kept], *(x[kept].astype(np.float32) for x in tables)), *more]

    chosen = again[1] if again else np.arange(p)
    width = max(1, min(BATCH_VALUES // n, len(chosen) // (4 * threads)))
    batches = [chosen[first : first + width] for first in range(0, len(chosen), width)]
    parts = run(batches.pop()) if batches else []  # it may compile, which Ctrl-C can end only here
    pool = ThreadPoolExecutor(threads)
    try:
        parts += [x for some in (pool.map if threads > 1 else map)(run, batches) for x in some]
    finally:  # after Ctrl-C, wait only for the batches that have begun
        pool.shutdown(cancel_futures=True)
    if again:
        parts.append(tuple(x[~np.isin(again[0].changes["series"], chosen)] for x in again[0][6:]))
    rows = [np.concatenate(column) for column in zip(*parts, strict=True)]
    order = np.lexsort([rows[0]["date"], rows[0]["series"]])
    return Found._make([*per_series, *(x[order] for x in rows)])


def by_date(found: Found, weight: Floats) -> tuple[Ints, Ints, Floats]:
    """The changes' probabilities spread over their dates, and weighted: row, date and value."""
    cells = found.cells.sum(axis=2) * weight[:, None]
    row, place = np.nonzero(cells)
    return row, found.changes["date"][row] + place - cells.shape[1] // 2, cells[row, place]
