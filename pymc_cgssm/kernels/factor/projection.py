"""The one pass over the data: from p series to the evidence about k factors (the paper's Lemma 4).

    y[j, t] = offset[j] + loadings[j]'f_t + N(0, noise[j]² / weights[j, t])

With the precision w_jt = weights[j, t] / noise[j]², 0 where y is missing, and the residual e_jt
about a centre, the pass adds up

    A_t = Σ_j w_jt θ_j θ_j',    b_t = Σ_j w_jt θ_j e_jt,    squares_j = Σ_t weights[j, t] e_jt².

It takes a tile of series at a time, so that the data are read once and the residuals stay in the
first-level cache. For each tile it works out the residuals, may redraw the noise from them, and
adds to b and A. A series without gaps adds the same to every A_t, and so is added only once.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_cgssm._backend.jit import Floats, in_place, kernel
from pymc_cgssm._backend.lanes import WIDE, lane_sum, load, store
from pymc_cgssm.kernels.factor.blocks import (
    TILE,
    add_product,
    copy_if_last,
    padded_rows,
    round_up,
    scale_loadings,
    subtract_fit,
    weigh,
)
from pymc_cgssm.kernels.factor.evidence import Evidence, least_squares


class Series(NamedTuple):
    """The observation equation, apart from its noise."""

    y: np.ndarray  # (p, n), float32 or float64, NaN where missing
    weights: np.ndarray  # (p, n), or without rows when all are 1
    offset: Floats  # (p,)
    loadings: Floats  # (p, k)


class _Scratch(NamedTuple):
    """Room for a tile. Dates are padded to whole lanes, and factors and pairs to fours."""

    E: Floats  # (TILE, dates): weighted residuals
    W: Floats  # (TILE, dates): weights
    loadings: Floats  # (TILE, factors)
    theta: Floats  # (k, TILE): the same, transposed
    precision: Floats  # (TILE,): 0 in unused rows
    scaled: Floats  # (factors, TILE)
    products: Floats  # (pairs, TILE)
    y: np.ndarray  # (TILE + WIDE, n): for `copy_if_last`
    weights: np.ndarray  # likewise


class _Sums(NamedTuple):
    """What the pass adds up. A's lower triangle is in two parts."""

    scores: Floats  # (factors, dates)
    complete: Floats  # (pairs, TILE): from complete series, the same on all dates
    incomplete: Floats  # (pairs, dates)
    squares: Floats  # (p,)


@in_place
def _residuals(
    E: Floats, W: Floats, squares: Floats, tile: Series, path: Floats, has_gaps: bool
) -> float:
    """Fill E with a tile's weighted residuals, and W with its weights if it `has_gaps`.

    Returns the sum of the series' weighted squares. The tile's loadings have a column for each row
    of path, and its values may be read beyond their end.
    """
    y, weights, offset, theta = tile
    last, masks, total = len(path) - 4, has_gaps and not len(weights), 0.0
    for row in range(len(y)):
        e, w = E[row], W[row]
        squares[row] = subtract_fit(e, w, y[row], offset[row], theta[row], path, masks and not last)
    for i in range(4, len(path), 4):
        for row in range(len(y)):
            e, w = E[row], W[row]
            squares[row] = subtract_fit(e, w, e, 0.0, theta[row, i:], path[i:], masks and i == last)
    for row in range(len(weights)):
        squares[row] = weigh(E[row], W[row], weights[row])
    for row in range(len(y)):
        total += squares[row]
    return total


@in_place
def _reduce_tiles(
    sums: _Sums,
    scratch: _Scratch,
    series: Series,
    path: Floats,
    noise: Floats,
    prior: Floats,
    gammas: Floats,
    reduce: bool,
) -> None:
    """Series are taken to be complete until one is not; then all the rest may have gaps."""
    Y, weights, offset, loadings = series
    (p, k), has_gaps = loadings.shape, len(weights) > 0
    for first in range(0, p, TILE):
        stop = min(first + TILE, p)
        for row in range(stop - first):
            for i in range(k):
                scratch.loadings[row, i] = scratch.theta[i, row] = loadings[first + row, i]
        y, w = Y[first:stop], weights[first:stop]
        y = scratch.y[: len(y)] if copy_if_last(Y, first, stop, scratch.y) else y
        w = scratch.weights[: len(w)] if copy_if_last(weights, first, stop, scratch.weights) else w
        tile, squares = Series(y, w, offset[first:], scratch.loadings), sums.squares[first:]
        total = _residuals(scratch.E, scratch.W, squares, tile, path, has_gaps)
        if math.isnan(total) and not has_gaps:
            has_gaps = math.isnan(total)
            _residuals(scratch.E, scratch.W, squares, tile, path, has_gaps)
        store(scratch.precision, 0, 0.0)
        for j in range(first, stop):
            if len(gammas):
                noise[j] = math.sqrt((prior[j] + sums.squares[j]) / (2.0 * gammas[j]))
            scratch.precision[j - first] = 1.0 / (noise[j] * noise[j])
        if reduce:
            scale_loadings(scratch.scaled, scratch.products, scratch.theta, scratch.precision)
            add_product(sums.scores, scratch.scaled, scratch.E)
            if has_gaps:
                add_product(sums.incomplete, scratch.products, scratch.W)
            else:
                for pair in range(len(sums.complete)):
                    row = sums.complete[pair]
                    store(row, 0, load(row, 0) + load(scratch.products[pair], 0))


@kernel
def data_pass(
    series: Series, centre: Floats, noise: Floats, prior: Floats, gammas: Floats, reduce: bool
) -> tuple[Floats, Floats, Floats]:
    """A (n, k, k) and b (n, k) about the centre (n, k), and each series' weighted squares (p,).

    If gammas (p,) is not empty, noise is first overwritten by its conjugate draw,
    sqrt((prior + squares) / (2 gammas)). Without `reduce`, only the squares are worked out.
    """
    (p, n), k, size = series.y.shape, series.loadings.shape[1], np.int64(TILE)
    padded, pairs = round_up(k, 4), round_up(k * (k + 1) // 2, 4)
    path = padded_rows(padded, n)
    for i in range(padded):
        for t in range(path.shape[1]):
            path[i, t] = np.nan if t >= n else centre[t, i] if i < k else 0.0
    scratch = _Scratch(
        padded_rows(size, n),
        padded_rows(size, n),
        np.zeros((TILE, padded)),
        padded_rows(k, size),
        np.zeros(TILE),
        padded_rows(padded, size),
        padded_rows(pairs, size),
        np.zeros((TILE + WIDE, n), series.y.dtype),
        np.zeros((TILE + WIDE, n), series.weights.dtype),
    )
    sums = _Sums(
        padded_rows(padded, n), padded_rows(pairs, size), padded_rows(pairs, n), np.empty(p)
    )
    _reduce_tiles(sums, scratch, series, path, noise, prior, gammas, reduce)
    scores, complete, incomplete, squares = sums
    A, b, pair = np.empty((n, k, k)), np.empty((n, k)), 0
    for i in range(k):
        for t in range(n):
            b[t, i] = scores[i, t]
        for other in range(i + 1):
            common = lane_sum(load(complete[pair], 0))
            for t in range(n):
                A[t, i, other] = A[t, other, i] = common + incomplete[pair, t]
            pair += 1
    return A, b, squares


@kernel
def count_observed(Y: np.ndarray, weights: np.ndarray) -> tuple[Floats, float]:
    """How many values each series has, and the sum of the logarithms of all their weights."""
    counts, log_weights = np.zeros(len(Y)), 0.0
    for j in range(len(Y)):
        count = 0
        if len(weights):
            for t in range(Y.shape[1]):
                if Y[j, t] == Y[j, t] and weights[j, t] > 0.0:
                    count += 1
                    log_weights += math.log(np.float64(weights[j, t]))
        else:
            for t in range(Y.shape[1]):
                count += Y[j, t] == Y[j, t]
        counts[j] = count
    return counts, log_weights


@kernel
def project(series: Series, noise: Floats) -> tuple[Evidence, float]:
    """The evidence about each date's least squares fit, and the log-likelihood of that fit."""
    none, reduce = np.empty(0), np.bool_(True)
    origin = np.zeros((series.y.shape[1], series.loadings.shape[1]))
    A, b, _ = data_pass(series, origin, noise, none, none, reduce)
    centre = least_squares(A, b)
    A, b, squares = data_pass(series, centre, noise, none, none, reduce)
    counts, total = count_observed(series.y, series.weights)
    for j in range(len(noise)):
        total -= squares[j] / noise[j] ** 2 + counts[j] * math.log(2.0 * math.pi * noise[j] ** 2)
        if not noise[j] > 0.0:
            total = np.nan
    return Evidence(A, b, centre), -np.inf if math.isnan(total) else 0.5 * total
