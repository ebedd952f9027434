"""Run the search on many series, and hold what it finds."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, fields, replace
from typing import NamedTuple, Self

import numpy as np

from pymc_cgssm._backend.jit import Floats, Ints
from pymc_cgssm.kernels.series.fit import Model
from pymc_cgssm.kernels.series.odds import Hints
from pymc_cgssm.kernels.series.scan import Shapes, add_changes
from pymc_cgssm.kernels.series.search import LEAST, Found, search

BATCH_VALUES = 2**15
NEAR = 2
"""Changes so many dates apart may be one."""
TAIL = 0.025
"""The share of a change's probability that lies before its earliest date, and after its latest."""


@dataclass(frozen=True)
class Changes:
    """A table of changes. Dates are indices, and each array's first axis runs over the rows."""

    series: Ints
    date: Ints
    shape: Ints
    probability: Floats
    size: Floats
    sd: Floats
    cells: np.ndarray
    """(row, 2 reach + 1, shape): the probability of each shape on the dates around `date`."""

    def __len__(self) -> int:
        return len(self.series)

    def __getitem__(self, rows: np.ndarray) -> Self:
        return type(self)(*(getattr(self, field.name)[rows] for field in fields(self)))

    @classmethod
    def join(cls, parts: list[Self]) -> Self:
        """The rows of all parts."""
        return cls(*(np.concatenate([getattr(x, f.name) for x in parts]) for f in fields(cls)))

    def dates(self) -> Ints:
        """(row, 3): the likeliest date, the earliest and the latest."""
        below = self.cells.sum(axis=2).cumsum(axis=1)
        ends = [(below < share * below[:, -1:]).sum(axis=1) for share in (TAIL, 1 - TAIL)]
        first, last = (self.date + end - self.cells.shape[1] // 2 for end in ends)
        return np.column_stack([self.date, first.clip(max=self.date), last.clip(min=self.date)])

    def path(self, shapes: Shapes, p: int) -> Floats:
        """(p, n): what the changes add to the series."""
        total = np.zeros((p, len(shapes.gap)))
        add_changes(total, shapes, self.series, self.date, self.shape, self.size)
        return total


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

    def among(self, chosen: Ints) -> Self:
        """The hints of some series, numbered by their place in the increasing `chosen`."""
        rows = np.isin(self.series, chosen)
        hints = Hints._make(column[rows] for column in self.hints)
        return type(self)(np.searchsorted(chosen, self.series[rows]), hints)


@dataclass(frozen=True)
class Search:
    """What the search found in p series."""

    changes: Changes
    counts: Floats
    """(change, shape, size): the probability of each class, as far as no hint explains it."""
    coefficients: Floats  # (p, q)
    coefficient_variance: Floats  # (p, q)
    scale: Floats  # (p,)
    noise: Floats  # (p, model)
    residual: Floats  # (p, n)
    score: Floats  # (p, n)

    def amended(self, chosen: Ints, new: Self) -> Self:
        """The same, with a new search of some series in place of the old."""
        stays = ~np.isin(self.changes.series, chosen)
        changes = [self.changes[stays], replace(new.changes, series=chosen[new.changes.series])]
        arrays = [getattr(self, field.name).copy() for field in fields(self)[2:]]
        for array, field in zip(arrays, fields(self)[2:], strict=True):
            array[chosen] = getattr(new, field.name)
        counts = np.concatenate([self.counts[stays], new.counts])
        return type(self)(Changes.join(changes), counts, *arrays)


def search_series(
    values: Floats, weights: Floats, X: Floats, model: Model, hints: SeriesHints, threads: int = 1
) -> Search:
    """Search values (p, n) with these weights, given regressors (p or 1, n, q)."""
    (p, n), q, (S, K) = values.shape, X.shape[2], model.prior.rate.shape
    values, weights, X = (np.ascontiguousarray(x, float) for x in (values, weights, X))
    ends = np.searchsorted(hints.series, np.arange(p + 1))
    width = max(1, min(BATCH_VALUES // n, p // (8 * threads)))
    shapes = (q,), (q,), (), model.noise.log_prior.shape, (n,), (n,)
    per_series = [np.zeros((p, *shape)) for shape in shapes]

    def batch(first: int) -> tuple[Changes, Floats]:
        part, rows = slice(first, first + width), min(width, p - first) * model.most
        tables = (np.empty((rows, *shape)) for shape in ((6,), (2 * model.reach + 1, K), (K, S)))
        out = Found._make([*(x[part] for x in per_series), *tables])
        own = X[part] if len(X) > 1 else X
        count = search(values[part], weights[part], own, hints.hints, ends[first:], model, out)
        kept = np.flatnonzero(out.changes[:count, 3] >= LEAST)
        series, date, shape = out.changes[kept, :3].T.astype(np.int64, order="C")
        chance, size, sd = out.changes[kept, 3:].T.copy()
        cells = out.cells[kept].astype(np.float32)
        return Changes(first + series, date, shape, chance, size, sd, cells), out.counts[kept]

    with ThreadPoolExecutor(threads) as pool:
        run = pool.map if threads > 1 else map
        changes, counts = zip(*run(batch, range(0, max(p, 1), width)), strict=True)
    return Search(Changes.join(list(changes)), np.concatenate(counts), *per_series)
