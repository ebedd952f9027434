"""What each pass does to one block of pixels: `presets.reduction.reduce_panel`, cut at its sums.

The functions are pure, so a lost block can be worked out again. Nothing is kept between passes.
Their results add up over blocks, field by field.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from pymc_cgssm._backend.jit import Floats
from pymc_cgssm.data import cleaning, suspicions
from pymc_cgssm.data.calendar import Calendar
from pymc_cgssm.data.layout import Layout
from pymc_cgssm.kernels.factor.projection import Series, count_observed
from pymc_cgssm.observation.patterns import gram, leading_patterns
from pymc_cgssm.observation.reduction import (
    Eofs,
    FirstFit,
    as_series,
    equal_scales,
    estimate_noise,
    first_projection,
    is_sampled,
)

SLAB_VALUES = 2**19
"""A block is worked through in slabs of about this size, whatever its own."""
PER_PIXEL = ("offset", "noise", "coverage")
"""The first rows of a block's estimates. The loadings follow."""


class Slab(NamedTuple):
    """The usable series of part of a block, as a `Panel` would hold them.

    `kept` and `constant` are flat indices in the block; those of `fills` are in the scene.
    """

    values: np.ndarray
    weights: np.ndarray | None
    kept: np.ndarray
    constant: np.ndarray
    constant_values: np.ndarray
    fills: list[suspicions.FillEvidence]

    def series(self, eofs: Eofs) -> tuple[Series, Floats]:
        """The observation equation, and each series' scale."""
        design = eofs.regress(self.values, self.weights)
        scale = equal_scales(self.values, self.weights)[1]
        return as_series(self.values, self.weights, *design), scale


@dataclass(frozen=True, eq=False)
class Reader:
    """How to clean the block at `place` in a scene of `shape`. `rows` is the calendar's."""

    packing: cleaning.Packing
    rows: np.ndarray
    shape: tuple[int, ...]
    place: tuple[slice, ...]

    @property
    def dates(self) -> int:
        return int(self.rows.max()) + 1

    def in_scene(self, series: Any) -> Any:
        """The flat indices in the scene of those in the block."""
        inside = np.unravel_index(series, [part.stop - part.start for part in self.place])
        index = [part.start + i for part, i in zip(self.place, inside, strict=True)]
        return np.ravel_multi_index(index, self.shape)

    def slabs(
        self, block: np.ndarray, weights: np.ndarray | None, fills: np.ndarray | None = None
    ) -> Iterator[Slab]:
        """With `fills`, look out for those values."""
        stored = block.reshape(len(block), -1)
        if weights is not None:
            weights = np.broadcast_to(weights, block.shape).reshape(stored.shape)
        width = max(256, SLAB_VALUES // len(block))
        for first in range(0, stored.shape[1], width):
            columns = slice(first, first + width)
            values, own = cleaning.decode(stored[:, columns], self.packing), None
            try:
                if weights is not None:
                    values, own = cleaning.apply_weights(values, weights[:, columns])
                cleaning.check_finite(values)
            except cleaning.CellError as error:
                series = self.in_scene(first + error.column)
                raise cleaning.CellError(error.message, error.row, series) from None
            found = [] if fills is None else suspicions.fill_evidence(values, fills, first)
            found = [replace(fill, series=self.in_scene(fill.series)) for fill in found]
            values, own = cleaning.sort_and_merge(values, own, self.rows)
            varies, is_constant, lowest = cleaning.classify(values)
            if not varies.all():
                values, own = values.T[varies].T, None if own is None else own.T[varies].T
            kept, constant = first + np.flatnonzero(varies), first + np.flatnonzero(is_constant)
            yield Slab(values, own, kept, constant, lowest[is_constant], found)


def located(error: cleaning.CellError, layout: Layout, calendar: Calendar) -> ValueError:
    """The error of a `Reader`, in the user's own labels."""
    place = f"{layout.describe(error.column)} at time {calendar.describe(calendar.rows[error.row])}"
    return ValueError(error.message.format(place=place))


def fill_warnings(fills: list[suspicions.FillEvidence], layout: Layout) -> Iterator[str]:
    """What to say about the values that look like undeclared fill values."""
    for fill in suspicions.suspected_fills(fills):
        yield (
            f"{fill.value:g} looks like an undeclared fill value: it lies far from the others in "
            f"{fill.isolated} series, such as {layout.describe(fill.series)}. It was read as data. "
            "If it means missing, mask it with `data.where(...)`."
        )


class Survey(NamedTuple):
    """What the first pass finds."""

    series: int
    constant: int
    seen: np.ndarray  # (n,): the series that have a value on each date
    gram: Floats  # (2, n, n): the sums and the counts; or empty
    fills: list[suspicions.FillEvidence]


def survey(
    reader: Reader, block: np.ndarray, weights: np.ndarray | None, *, fills: Floats, products: bool
) -> Survey:
    """Count the usable series and, if `products`, sum their products between dates."""
    n, series, constant, found = reader.dates, 0, 0, []
    seen, total = np.zeros(n, np.int64), np.zeros((2, n, n) if products else 0)
    for slab in reader.slabs(block, weights, fills):
        series, constant = series + len(slab.kept), constant + len(slab.constant)
        seen += len(slab.kept) - np.isnan(slab.values).sum(axis=1)
        found += slab.fills
        if products and len(slab.kept):
            total += gram(slab.values, *equal_scales(slab.values, slab.weights), slab.weights)
    return Survey(series, constant, seen, total, found)


def usable(reader: Reader, block: np.ndarray, weights: np.ndarray | None) -> list[Slab]:
    """The series themselves, for a scene that has fewer of them than dates."""
    return [slab for slab in reader.slabs(block, weights) if len(slab.kept)]


def few_patterns(*blocks: list[Slab], count: int) -> tuple[Floats, Floats]:
    """The leading patterns and the spectrum of all that `usable` gave."""
    slabs = [slab for block in blocks for slab in block]
    values = np.hstack([slab.values for slab in slabs])
    given = [slab.weights for slab in slabs if slab.weights is not None]
    weights = np.hstack(given) if given else None
    return leading_patterns(values, *equal_scales(values, weights), count, weights)


class Projection(NamedTuple):
    """The normal equations of each date's scores."""

    A: Floats
    b: Floats


def project(
    reader: Reader, block: np.ndarray, weights: np.ndarray | None, *, eofs: Eofs
) -> Projection:
    """Regress each series on the patterns, and each date on those loadings."""
    n, k = reader.dates, eofs.mixtures.shape[1]
    total = Projection(np.zeros((n, k, k)), np.zeros((n, k)))
    for slab in reader.slabs(block, weights):
        if len(slab.kept):
            for field, part in zip(total, first_projection(*slab.series(eofs)), strict=True):
                field += part
    return total


class Statistics(NamedTuple):
    """The reduced data about a centre, the log-likelihood there, and sums of the loadings."""

    A: Floats
    b: Floats
    constant: Floats  # ()
    loadings: Floats  # (k,)
    products: Floats  # (k, k)
    cubes: Floats  # (k, k, k)
    sample: list[Floats]  # the parts of `Reduction.sample`


def reduce(
    reader: Reader,
    block: np.ndarray,
    weights: np.ndarray | None,
    *,
    eofs: Eofs,
    first: FirstFit,
    observed_dates: int,
) -> tuple[Statistics, np.ndarray]:
    """Estimate the noise and project with it. Also gives the estimates (3 + k, *block's pixels).

    Pixels without data are NaN there. Constant ones have their value as offset, and all else 0.
    """
    n, k = first.centre.shape
    shapes = (n, k, k), (n, k), (), (k,), (k, k), (k, k, k)
    total: Any = Statistics._make([*map(np.zeros, shapes), []])
    estimates = np.full((len(PER_PIXEL) + k, block[0].size), np.nan, reader.packing.dtype)
    for slab in reader.slabs(block, weights):
        estimates[:, slab.constant] = 0
        estimates[0, slab.constant] = slab.constant_values
        if not len(slab.kept):
            continue
        series, scale = slab.series(eofs)
        noise, A, b, squares = estimate_noise(series, first, scale)
        counts, log_weights = count_observed(series.y, series.weights)
        misfit = squares @ noise**-2 + counts @ np.log(2 * np.pi * noise**2)
        loadings = series.loadings
        chosen = is_sampled(reader.in_scene(slab.kept), int(np.prod(reader.shape)))
        cubes = [(loadings.T * column) @ loadings for column in loadings.T]
        sums = loadings.sum(axis=0), loadings.T @ loadings, cubes
        sample = [loadings[chosen] / noise[chosen, None]]
        parts = A, b, 0.5 * (log_weights - misfit), *sums, sample
        for field, part in zip(total, parts, strict=True):
            field += part
        weight = counts if slab.weights is None else slab.weights.sum(axis=0, dtype=float)
        estimates[:, slab.kept] = [series.offset, noise, weight / observed_dates, *loadings.T]
    return total, estimates.reshape(-1, *block.shape[1:])
