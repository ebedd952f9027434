"""The dense products of the data pass, written for SIMD lanes along the dates.

Rows are padded to whole lanes, and factors are taken four at a time so that each value that is
loaded serves four multiplications. Each docstring gives the plain formula.
"""

import numpy as np

from pymc_cgssm._backend.jit import Floats, in_place, inlined, internal
from pymc_cgssm._backend.lanes import WIDE, if_number, if_positive, lane_sum, load, prefetch, store

TILE = WIDE
"""Series that are added into A and b together."""
AHEAD = 512
"""How many values ahead the data are fetched into the cache."""


@inlined
def round_up(count: int, unit: int) -> int:
    return -(-count // unit) * unit


@internal
def padded_rows(count: int, n: int) -> Floats:
    """Zeros (count, n rounded up to whole lanes), each row starting on a cache line."""
    width = round_up(n, WIDE)
    scratch = np.zeros(count * width + WIDE)
    start = -np.int64(scratch.ctypes.data // 8) % WIDE
    return scratch[start : start + count * width].reshape(count, width)


@inlined
def subtract_fit(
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
def weigh(e: Floats, w: Floats, weights: np.ndarray) -> float:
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
def add_product(out: Floats, C: Floats, tile: Floats) -> None:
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
def copy_if_last(Y: np.ndarray, first: int, stop: int, spare: np.ndarray) -> bool:
    """Copy these rows into `spare` if reading them in whole lanes could run off the end of Y."""
    is_last = (len(Y) - stop) * Y.shape[1] < WIDE
    for row in range(len(Y[first:stop]) if is_last else 0):
        for t in range(Y.shape[1]):
            spare[row, t] = Y[first + row, t]
    return is_last


@inlined
def scale_loadings(scaled: Floats, products: Floats, theta: Floats, precision: Floats) -> None:
    """From a tile's loadings (k, TILE): those times the precision, and their pairs' products."""
    pair = 0
    for i in range(len(theta)):
        store(scaled[i], 0, load(precision, 0) * load(theta[i], 0))
        for other in range(i + 1):
            store(products[pair], 0, load(scaled[i], 0) * load(theta[other], 0))
            pair += 1
