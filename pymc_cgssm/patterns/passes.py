"""What each pass does to one block of series. The functions are pure, and their results add up."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_cgssm._backend.jit import Floats
from pymc_cgssm.data.blocks import Batch, Block, Fields, add_up
from pymc_cgssm.kernels.factor.projection import Series, count_observed
from pymc_cgssm.patterns.noise import (
    FirstFit,
    as_series,
    estimate_noise,
    first_projection,
)

SAMPLE = 20_000
"""About the most series that the shape of a pattern is judged from."""
Design = Callable[[Batch], tuple[Floats, Floats, Floats]]
"""Gives a batch's offsets (b,), loadings (b, k), and a first guess (b,) at its noise."""


def project(block: Block, design: Design) -> tuple[Floats, Floats]:
    """The normal equations A and b of each date's scores."""

    def of(batch: Batch) -> tuple[Floats, Floats]:
        offset, loadings, scale = batch.once(design)
        return first_projection(as_series(batch.values, batch.weights, offset, loadings), scale)

    return block.sum(of)


class LoadingSums(NamedTuple):
    """What is known of the loadings without a look at each series."""

    total: Floats  # (k,)
    products: Floats  # (k, k)
    cubes: Floats | None  # (k, k, k)
    sample: list[Floats]
    """The loadings over the noise, of the series that `is_sampled`."""


Statistics = tuple[Floats, Floats, float, LoadingSums, Floats]
"""A and b about a centre, the log-likelihood there, the loadings' sums, and the residuals'."""


def reduce(
    block: Block, design: Design, first: FirstFit, dates: int, cubes: bool
) -> tuple[Statistics, Fields]:
    """Estimate the noise, and project with it. `dates` is the number of dates with data.

    In the fields, series without data are NaN. Constant ones have their value as offset, else 0.
    """
    fields = np.full((3 + first.centre.shape[1], block.size), np.nan, block.dtype)

    def of(batch: Batch) -> Statistics | None:
        fields[:, batch.constant] = 0
        fields[0, batch.constant] = batch.constant_values
        if not len(batch.kept):
            return None
        offset, loadings, scale = batch.once(design)
        series = as_series(batch.values, batch.weights, offset, loadings)
        noise, A, b, squares = estimate_noise(series, first, scale)
        counts, log_weights = count_observed(series.y, series.weights)
        misfit = squares @ noise**-2 + counts @ np.log(2 * np.pi * noise**2)
        weight = counts if batch.weights is None else batch.weights.sum(axis=0, dtype=float)
        fields[:, batch.kept] = [offset, noise, weight / dates, *loadings.T]
        chosen = is_sampled(batch.index, np.prod(block.scene))
        sums = LoadingSums(
            loadings.sum(axis=0),
            loadings.T @ loadings,
            np.array([(loadings.T * x) @ loadings for x in loadings.T]) if cubes else None,
            [loadings[chosen] / noise[chosen, None]],
        )
        by_date = _residuals_by_date(series, first.centre, noise)
        return A, b, 0.5 * (log_weights - misfit), sums, by_date

    total = add_up(map(of, block.batches()))
    named = {"offset": fields[0], "noise": fields[1], "coverage": fields[2], "loadings": fields[3:]}
    return total, named  # type: ignore[return-value]


def _residuals_by_date(series: Series, centre: Floats, noise: Floats) -> Floats:
    """(2, n): the count of each date's residuals, and their squares in units of the noise."""
    total, width = np.zeros((2, len(centre))), 1 + 2**16 // len(centre)  # to stay in the cache
    for first in range(0, len(noise), width):
        y, weights, offset, loadings, sd = (x[first : first + width] for x in (*series, noise))
        squares = np.square((y - offset[:, None] - loadings @ centre.T) / sd[:, None])
        squares = np.where(weights > 0, weights * squares, np.nan) if len(weights) else squares
        total += [x.sum(axis=0) for x in (squares >= 0, np.fmax(squares, 0))]
    return total


def is_sampled(index: np.ndarray, size: int | np.integer) -> np.ndarray:
    """Which of these flat indices in a scene belong to an evenly spread sample of it."""
    return index * (np.sqrt(5) - 1) / 2 % 1 < SAMPLE / size
