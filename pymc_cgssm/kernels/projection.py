"""The one pass over the data: from p series to the evidence about k factors (the paper's Lemma 4).

    y[j, t] = offset[j] + loadings[j]'f_t + N(0, noise[j]² / weights[j, t])

The data are series-major. A tile of series is read once into residuals that stay in the first-level
cache; its noise can be redrawn from them before they are added into A and b.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_cgssm.kernels.evidence import Evidence, least_squares
from pymc_cgssm.kernels.jit import Floats, in_place, inlined, internal, kernel
from pymc_cgssm.kernels.lanes import WIDE, if_number, if_positive, lane_sum, load, prefetch, store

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


class _Tile(NamedTuple):
    """Scratch for TILE series."""

    E: Floats  # (TILE, dates): weighted residuals
    W: Floats  # (TILE, dates): weights, of the gappy rows only
    theta: Floats  # (factors, TILE): loadings
    precision: Floats  # (TILE,): 0 in unused rows
    gappy: Floats  # (TILE,): 1 for a series with gaps or weights
    scaled: Floats  # (factors, TILE): loadings times precision
    products: Floats  # (pairs of factors, TILE)
    spare: np.ndarray  # (dates,)
    spare_weights: np.ndarray  # (dates,)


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
def _subtract(e: Floats, y: np.ndarray, offset: float, theta: Floats, path: Floats) -> float:
    """e = y - offset - theta'path for four factors. Returns e'e, NaN if there are gaps.

    y is read to the length of e. The last row of path is 1 on the dates and 0 beyond them.
    """
    a, b, c, d = theta[0], theta[1], theta[2], theta[3]
    p, q, r, s = path[0], path[1], path[2], path[3]
    total = value = 0.0
    for t in range(0, len(e), WIDE):
        prefetch(y, t + AHEAD)
        total += value * value  # one turn late, so that the last lanes can be cut off first
        value = load(y, t) - offset
        value = value - a * load(p, t) - b * load(q, t) - c * load(r, t) - d * load(s, t)
        store(e, t, value)
    value = if_positive(load(path[len(path) - 1], len(e) - WIDE), value, 0.0)
    store(e, len(e) - WIDE, value)
    return lane_sum(total + value * value)


@inlined
def _mask(e: Floats, w: Floats) -> float:
    """Where e is missing set it and w to 0, and elsewhere w to 1; return e'e."""
    total = 0.0
    for t in range(0, len(e), WIDE):
        value = if_number(load(e, t), load(e, t))
        store(w, t, if_number(load(e, t), 1.0))
        store(e, t, value)
        total += value * value
    return lane_sum(total)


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
def _copy_if_last(Y: np.ndarray, j: int, spare: np.ndarray) -> bool:
    """Copy Y[j] into `spare` if reading it to that length would run off the end of Y."""
    is_last = (len(Y) - j) * Y.shape[1] < len(spare)
    for t in range(Y.shape[1] if is_last else 0):
        spare[t] = Y[j, t]
    return is_last


@in_place
def _read(tile: _Tile, series: Series, j: int, path: Floats) -> float:
    """Put series j in its row of the tile; return its weighted squares."""
    Y, weights, offset, loadings = series
    row = j % TILE
    e, theta = tile.E[row], tile.theta[:, row]
    for i in range(loadings.shape[1]):
        theta[i] = loadings[j, i]
    y = tile.spare if _copy_if_last(Y, j, tile.spare) else Y[j]
    total = _subtract(e, y, offset[j], theta, path)
    for i in range(4, len(theta), 4):
        total = _subtract(e, e, 0.0, theta[i:], path[i:])
    tile.gappy[row] = len(weights) > 0 or math.isnan(total)
    if len(weights):
        w = tile.spare_weights if _copy_if_last(weights, j, tile.spare_weights) else weights[j]
        return _weigh(e, tile.W[row], w)
    return _mask(e, tile.W[row]) if tile.gappy[row] else total


@in_place
def _add(tile: _Tile, k: int, scores: Floats, steady: Floats, varying: Floats) -> None:
    """Add the tile to b, and to A's lower triangle: complete series to `steady`, with no dates."""
    pair, gappy = 0, load(tile.gappy, 0)
    for i in range(k):
        scaled = load(tile.precision, 0) * load(tile.theta[i], 0)
        store(tile.scaled[i], 0, scaled)
        for other in range(i + 1):
            product = scaled * load(tile.theta[other], 0)
            store(tile.products[pair], 0, product * gappy)
            store(steady[pair], 0, load(steady[pair], 0) + product * (1.0 - gappy))
            pair += 1
    _accumulate(scores, tile.scaled, tile.E)
    if gappy != 0.0:
        _accumulate(varying, tile.products, tile.W)


@kernel
def data_pass(
    series: Series, centre: Floats, noise: Floats, prior: Floats, gammas: Floats, reduce: bool
) -> tuple[Floats, Floats, Floats]:
    """A (n, k, k) and b (n, k) about the centre (n, k), and each series' weighted squares (p,).

    If gammas (p,) is not empty, noise is first overwritten by its conjugate draw,
    sqrt((prior + squares) / (2 gammas)). Without `reduce`, only the squares are worked out.
    """
    (p, n), k = series.y.shape, series.loadings.shape[1]
    padded, pairs, width = _round_up(k, 4), _round_up(k * (k + 1) // 2, 4), _round_up(n, WIDE)
    path, scores, varying = _rows(padded + 1, n), _rows(padded, n), _rows(pairs, n)
    for t in range(n):
        path[padded, t] = 1.0
        for i in range(k):
            path[i, t] = centre[t, i]
    size = np.int64(TILE)
    tile = _Tile(
        _rows(size, n),
        _rows(size, n),
        _rows(padded, size),
        np.zeros(TILE),
        np.zeros(TILE),
        _rows(padded, size),
        _rows(pairs, size),
        np.zeros(width, series.y.dtype),
        np.zeros(width, series.weights.dtype),
    )
    steady, squares = _rows(pairs, size), np.empty(p)
    for j in range(p):
        squares[j] = _read(tile, series, j, path)
        if len(gammas):
            noise[j] = math.sqrt((prior[j] + squares[j]) / (2.0 * gammas[j]))
        tile.precision[j % TILE] = 1.0 / (noise[j] * noise[j])
        if reduce and (j % TILE == TILE - 1 or j == p - 1):
            _add(tile, k, scores, steady, varying)
            store(tile.precision, 0, 0.0)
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
