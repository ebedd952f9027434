"""Reduce a scene in three passes, to what `reduce_panel` would make of it in memory."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from dask.delayed import Delayed

from pymc_cgssm._backend.jit import Floats
from pymc_cgssm.data import cleaning, suspicions
from pymc_cgssm.data.lazy.run import add_up, compute, task
from pymc_cgssm.data.lazy.source import Piece, Source
from pymc_cgssm.data.panel import MIN_DATES
from pymc_cgssm.kernels.factor.evidence import Evidence
from pymc_cgssm.observation import passes
from pymc_cgssm.observation.estimates import Estimates
from pymc_cgssm.observation.patterns import temporal_patterns
from pymc_cgssm.observation.reduction import FEW_SERIES, Eofs, FirstFit, Reduction, check_factors


@dataclass(frozen=True)
class LoadingSums:
    """Stands in a `Reduction` for loadings (p, k) that are not here: stored ones times `mixing`."""

    series: int
    total: Floats
    products: Floats
    cubes: Floats
    mixing: Floats

    @property
    def shape(self) -> tuple[int, int]:
        return self.series, self.mixing.shape[1]

    def __matmul__(self, M: Floats) -> "LoadingSums":
        cubes = np.tensordot(M.T, M.T @ self.cubes @ M, axes=1)
        return LoadingSums(
            self.series, self.total @ M, M.T @ self.products @ M, cubes, self.mixing @ M
        )

    def sum(self, axis: int) -> Floats:
        """The sum over the series; no other is known."""
        if axis != 0:
            raise ValueError("the loadings of a lazy scene can only be summed over the series")
        return self.total


class Reduced(NamedTuple):
    """A scene's reduction, in which nothing has length p."""

    reduction: Reduction
    constant: float
    is_observed: np.ndarray
    notes: list[str]


@dataclass(frozen=True)
class _Scan:
    """Runs passes over the pieces of a source."""

    source: Source
    packing: cleaning.Packing
    pieces: list[Piece]
    show: bool

    def tasks(self, function: Callable[..., Any], **arguments: Any) -> list[Any]:
        known = self.packing, self.source.calendar.rows, self.source.layout.shape
        return [
            task(function, passes.Reader(*known, place), **arguments)(values, weights)
            for place, values, weights in self.pieces
        ]

    def run(self, label: str, steps: list[Delayed], *results: Delayed) -> list[Any]:
        try:
            return compute(label, steps, results or [add_up(steps)], self.show)
        except cleaning.CellError as error:
            raise passes.located(error, self.source.layout, self.source.calendar) from None


def reduce_scene(source: Source, factors: Any, estimates: Estimates | None, show: bool) -> Reduced:
    """Run the passes. The last one hands each pixel's estimates to `estimates`, if given."""
    n, size, chunks = len(source.calendar), source.layout.size, source.chunks()
    check_factors(factors, n, size)
    packing = cleaning.Packing.from_array(source.cube.array)
    with source.pieces(chunks, show) as pieces:
        scan = _Scan(source, packing, pieces, show)
        fills = suspicions.fill_candidates(source.cube.array)
        steps = scan.tasks(passes.survey, fills=fills, products=size >= n)
        (found,) = scan.run("Pass 1 of 3: patterns", steps)
        _check(found, source, factors)
        eofs = _choose_eofs(scan, found, factors)

        (projection,) = scan.run("Pass 2 of 3: scores  ", scan.tasks(passes.project, eofs=eofs))
        first, is_observed = FirstFit.solve(*projection), found.seen > 0

        dates = int(is_observed.sum())
        steps = scan.tasks(passes.reduce, eofs=eofs, first=first, observed_dates=dates)
        k, outputs = first.centre.shape[1], []
        if estimates is not None:
            outputs = estimates.tasks([step[1] for step in steps], chunks, k, packing.dtype)
        total = add_up([step[0] for step in steps])
        total, *blocks = scan.run("Pass 3 of 3: noise   ", steps, total, *outputs)

    if estimates is not None:
        estimates.finish(blocks)
    loadings: Any = LoadingSums(
        found.series, total.loadings, total.products, total.cubes, np.eye(k)
    )
    none, evidence = np.empty(0), Evidence(total.A, total.b, first.centre)
    return Reduced(
        Reduction(none, loadings, none, evidence, "EOFs", np.vstack(total.sample)),
        float(total.constant),
        is_observed,
        [*source.cube.notes, *packing.notes(), *_notes(found, source)],
    )


def _choose_eofs(scan: _Scan, found: passes.Survey, factors: Any) -> Eofs:
    n, p = len(found.seen), found.series
    count = Eofs.candidates(factors, n, p)
    if p >= n:
        patterns, spectrum = temporal_patterns(found.gram[0], found.gram[1], count)
    else:  # the products between series are then the better ones, and one task can hold the data
        steps = scan.tasks(passes.usable)
        result = task(passes.few_patterns, count=count)(*steps)
        ((patterns, spectrum),) = scan.run("Gathering few series ", steps, result)
    return Eofs.choose(patterns, spectrum, p, factors)


def _check(found: passes.Survey, source: Source, factors: Any) -> None:
    for text in passes.fill_warnings(found.fills, source.layout):
        warnings.warn(text, suspicions.DataWarning, stacklevel=7)
    if not found.series:
        raise ValueError(
            "The data are constant: no series varies. There is no change to find."
            if found.constant
            else "Nothing is observed: no series has two values that are not missing, masked or "
            "of zero weight. Check the selection, the fill value and the weights."
        )
    if (dates := np.count_nonzero(found.seen)) < MIN_DATES:
        raise ValueError(
            f"Too few dates: only {dates} of {len(found.seen)} have a value, and at least "
            f"{MIN_DATES} are needed. Check the fill value and the weights."
        )
    check_factors(factors, int(dates), found.series)
    if factors == found.series or (factors == "auto" and found.series <= FEW_SERIES):
        raise ValueError(
            f"Only {found.series} series vary, so each would be a factor of its own. That model "
            "is fitted in memory: select those series, and call `.load()` on them."
        )


def _notes(found: passes.Survey, source: Source) -> Iterator[str]:
    rows = source.calendar.rows
    if (np.diff(rows) < 0).any():
        yield "Sorted the dates."
    if repeated := int((np.bincount(rows) > 1).sum()):
        yield f"Merged the rows of {repeated} repeated date(s) into their mean."
    if empty := source.layout.size - found.series - found.constant:
        yield f"Left out {empty} series with no data (fewer than two values)."
    if found.constant:
        yield f"Left out {found.constant} constant series."
    if empty := int((found.seen == 0).sum()):
        yield f"{empty} of {len(found.seen)} dates have no data."
