"""The one pass over the data: from p series to the evidence about k factors (the paper's Lemma 4).

    y[j, t] = offset[j] + loadings[j]'f_t + N(0, noise[j]² / weights[j, t])

The data are series-major. A tile of series is read once into residuals that stay in the first-level
cache; its noise can be redrawn from them before they are added into A and b.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_cgssm._backend.jit import Floats, in_place, inlined, internal, kernel
from pymc_cgssm._backend.lanes import WIDE, if_number, if_positive, lane_sum, load, prefetch, store
from pymc_cgssm.kernels.factor.evidence import Evidence, least_squares

TILE = WIDE
"""Series that are added into A and b together."""
AHEAD = 512
"""How many values ahead the data are fetched into the cache."""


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
    y: np.ndarray  # (TILE + WIDE, n): for `_copy_if_last`
    weights: np.ndarray  # likewise


class _Sums(NamedTuple):
    """What the pass adds up. A's lower triangle is in two parts."""

    scores: Floats  # (factors, dates)
    steady: Floats  # (pairs, TILE): from complete series, the same on all dates
    varying: Floats  # (pairs, dates)
    squares: Floats  # (p,)


@inlined
def _round_up(count: int, unit: int) -> int:
    return -(-count // unit) * unit


@internal
def _rows(count: int, n: int) -> Floats:
    """Zeros (count, n rounded up to whole lanes), each row starting on a cache line."""
    width = _round_up(n, WIDE)
    room = np.zeros(count * width + WIDE)
    start = -np.int64(room.ctypes.data // 8) % WIDE
    return room[start : start + count * width].reshape(count, width)


@inlined
def _subtract(
    e: Floats, w: Floats, y: np.ndarray, offset: float, theta: Floats, path: Floats, masks: bool
) -> float:
    """e = y - offset - theta'path for four factors; returns e'e. y is read to the length of e.

    If it `masks`, e and w are 0 where y is missing, and w is 1 elsewhere. If not, gaps give NaN.
    """
    a, b, c, d = theta[0], theta[1], theta[2], theta[3]
    p, q, r, s = path[0], path[1], path[2], path[3]
    total = value = 0.0
    for t in range(0, len(e), WIDE):
        prefetch(y, t + AHEAD)
        total += value * value  # one turn late, so that the last lanes can be cut off first
        value = load(y, t) - offset
        value = value - a * load(p, t) - b * load(q, t) - c * load(r, t) - d * load(s, t)
        if masks:
            store(w, t, if_number(value, 1.0))
            value = if_number(value, value)
        store(e, t, value)
    value = if_number(load(p, len(e) - WIDE), value)  # path is NaN beyond the last date
    store(e, len(e) - WIDE, value)
    return lane_sum(total + value * value)


@inlined
def _weigh(e: Floats, w: Floats, weights: np.ndarray) -> float:
    """Set w to the weights, 0 where e is missing; scale e by w; return the weighted squares."""
    total = 0.0
    for t in range(0, len(e), WIDE):
        weight = if_number(load(e, t), load(weights, t))
        value = if_positive(weight, load(e, t), 0.0)
        store(w, t, weight)
        store(e, t, weight * value)
        total += weight * value * value
    return lane_sum(total)


@in_place
def _read(
    E: Floats, W: Floats, squares: Floats, tile: Series, path: Floats, is_gappy: bool
) -> float:
    """Fill E with a tile's weighted residuals, and W with its weights if it `is_gappy`.

    Returns the sum of the series' weighted squares. The tile's loadings have a column for each row
    of path, and its values may be read beyond their end.
    """
    y, weights, offset, theta = tile
    last, masks, total = len(path) - 4, is_gappy and not len(weights), 0.0
    for row in range(len(y)):
        e, w = E[row], W[row]
        squares[row] = _subtract(e, w, y[row], offset[row], theta[row], path, masks and not last)
    for i in range(4, len(path), 4):
        for row in range(len(y)):
            e, w = E[row], W[row]
            squares[row] = _subtract(e, w, e, 0.0, theta[row, i:], path[i:], masks and i == last)
    for row in range(len(weights)):
        squares[row] = _weigh(E[row], W[row], weights[row])
    for row in range(len(y)):
        total += squares[row]
    return total


@in_place
def _accumulate(out: Floats, C: Floats, tile: Floats) -> None:
    """out += C tile, for a tile of TILE rows. Four rows of out share each load of the tile."""
    for i in range(0, len(out), 4):
        p, q, r, s = out[i], out[i + 1], out[i + 2], out[i + 3]
        for t in range(0, tile.shape[1], WIDE):
            a, b, c, d = load(p, t), load(q, t), load(r, t), load(s, t)
            for row in range(TILE):
                x = load(tile[row], t)
                a, b = a + C[i, row] * x, b + C[i + 1, row] * x
                c, d = c + C[i + 2, row] * x, d + C[i + 3, row] * x
            store(p, t, a), store(q, t, b), store(r, t, c), store(s, t, d)


@inlined
def _copy_if_last(Y: np.ndarray, first: int, stop: int, spare: np.ndarray) -> bool:
    """Copy these rows into `spare` if reading them in whole lanes could run off the end of Y."""
    is_last = (len(Y) - stop) * Y.shape[1] < WIDE
    for row in range(len(Y[first:stop]) if is_last else 0):
        for t in range(Y.shape[1]):
            spare[row, t] = Y[first + row, t]
    return is_last


@inlined
def _multiply(scaled: Floats, products: Floats, theta: Floats, precision: Floats) -> None:
    """From a tile's loadings (k, TILE): those times the precision, and their pairs' products."""
    pair = 0
    for i in range(len(theta)):
        store(scaled[i], 0, load(precision, 0) * load(theta[i], 0))
        for other in range(i + 1):
            store(products[pair], 0, load(scaled[i], 0) * load(theta[other], 0))
            pair += 1


@in_place
def _add_tiles(
    sums: _Sums,
    room: _Scratch,
    series: Series,
    path: Floats,
    noise: Floats,
    prior: Floats,
    gammas: Floats,
    reduce: bool,
) -> None:
    """Series are taken to be complete until one is not; then all the rest may have gaps."""
    Y, weights, offset, loadings = series
    (p, k), is_gappy = loadings.shape, len(weights) > 0
    for first in range(0, p, TILE):
        stop = min(first + TILE, p)
        for row in range(stop - first):
            for i in range(k):
                room.loadings[row, i] = room.theta[i, row] = loadings[first + row, i]
        y, w = Y[first:stop], weights[first:stop]
        y = room.y[: len(y)] if _copy_if_last(Y, first, stop, room.y) else y
        w = room.weights[: len(w)] if _copy_if_last(weights, first, stop, room.weights) else w
        tile, squares = Series(y, w, offset[first:], room.loadings), sums.squares[first:]
        while math.isnan(_read(room.E, room.W, squares, tile, path, is_gappy)) and not is_gappy:
            is_gappy = True
        store(room.precision, 0, 0.0)
        for j in range(first, stop):
            if len(gammas):
                noise[j] = math.sqrt((prior[j] + sums.squares[j]) / (2.0 * gammas[j]))
            room.precision[j - first] = 1.0 / (noise[j] * noise[j])
        if reduce:
            _multiply(room.scaled, room.products, room.theta, room.precision)
            _accumulate(sums.scores, room.scaled, room.E)
            if is_gappy:
                _accumulate(sums.varying, room.products, room.W)
            for pair in range(0 if is_gappy else len(sums.steady)):
                steady = sums.steady[pair]
                store(steady, 0, load(steady, 0) + load(room.products[pair], 0))


@kernel
def data_pass(
    series: Series, centre: Floats, noise: Floats, prior: Floats, gammas: Floats, reduce: bool
) -> tuple[Floats, Floats, Floats]:
    """A (n, k, k) and b (n, k) about the centre (n, k), and each series' weighted squares (p,).

    If gammas (p,) is not empty, noise is first overwritten by its conjugate draw,
    sqrt((prior + squares) / (2 gammas)). Without `reduce`, only the squares are worked out.
    """
    (p, n), k, size = series.y.shape, series.loadings.shape[1], np.int64(TILE)
    padded, pairs = _round_up(k, 4), _round_up(k * (k + 1) // 2, 4)
    path = _rows(padded, n)
    for i in range(padded):
        for t in range(path.shape[1]):
            path[i, t] = np.nan if t >= n else centre[t, i] if i < k else 0.0
    room = _Scratch(
        _rows(size, n),
        _rows(size, n),
        np.zeros((TILE, padded)),
        _rows(k, size),
        np.zeros(TILE),
        _rows(padded, size),
        _rows(pairs, size),
        np.zeros((TILE + WIDE, n), series.y.dtype),
        np.zeros((TILE + WIDE, n), series.weights.dtype),
    )
    sums = _Sums(_rows(padded, n), _rows(pairs, size), _rows(pairs, n), np.empty(p))
    _add_tiles(sums, room, series, path, noise, prior, gammas, reduce)
    scores, steady, varying, squares = sums
    A, b, pair = np.empty((n, k, k)), np.empty((n, k)), 0
    for i in range(k):
        for t in range(n):
            b[t, i] = scores[i, t]
        for other in range(i + 1):
            complete = lane_sum(load(steady[pair], 0))
            for t in range(n):
                A[t, i, other] = A[t, other, i] = complete + varying[pair, t]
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
