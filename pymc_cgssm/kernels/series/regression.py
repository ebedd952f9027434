"""Generalised least squares of one series on c columns, under normal priors.

Columns lie in blocks of WIDE, so that a recursion over the dates runs on a block at once. The
series is column c. A fit redoes only the blocks from the first column that has changed.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_cgssm._backend.jit import Floats, Ints, in_place, inlined, internal
from pymc_cgssm._backend.lanes import WIDE, lane_sum, load, store
from pymc_cgssm.kernels.series.noise import Gains, NoiseGrid, kalman_gains, whiten

TOGETHER = 4
"""Products are summed for so many columns or dates at once. Blocks have spare dates for that."""


class LeastSquares(NamedTuple):
    """Room for B blocks, which hold C = B WIDE columns."""

    design: Floats  # (B, n + TOGETHER, WIDE)
    whitened: Floats  # (B, n + TOGETHER, WIDE)
    gains: Gains
    gram: Floats  # (C, C): the upper triangle
    current: Ints  # (1,): for how many columns `whitened` and `gram` hold
    rows: Floats
    """(C, C). The first c combine the columns to orthonormal ones, and the next to the residual."""
    residual: Floats  # (n,)


@internal
def new_regressions(X: Floats, q: int, more: int, R: int) -> LeastSquares:
    """R of them along a first axis, on q columns of X, with room for `more` and for the series."""
    n, blocks = len(X), (q + more) // WIDE + 1
    design, square = np.zeros((R, blocks, n + TOGETHER, WIDE)), (R, blocks * WIDE, blocks * WIDE)
    for c in range(R):
        for block in range(-(-q // WIDE)):
            for t in range(n):
                for j in range(min(WIDE, q - block * WIDE)):
                    design[c, block, t, j] = X[t, np.uint64(block * WIDE + j)]
    gains = Gains(np.empty((R, n)), np.empty((R, n)), np.empty((R, n)))
    products = np.empty(design.shape), gains, np.zeros(square), np.zeros((R, 1), np.int64)
    return LeastSquares(design, *products, np.zeros(square), np.empty((R, n)))


@in_place
def regression_of(r: LeastSquares, c: int) -> LeastSquares:
    """One of those that lie along a first axis."""
    gains = Gains(r.gains.memory[c], r.gains.gain[c], r.gains.root[c])
    return LeastSquares(
        r.design[c], r.whitened[c], gains, r.gram[c], r.current[c], r.rows[c], r.residual[c]
    )


@in_place
def set_column(r: LeastSquares, i: int, values: Floats) -> None:
    r.current[0], block = min(r.current[0], i), r.design[i // WIDE]
    for t in range(len(values)):
        block[t, i % WIDE] = values[t]


@in_place
def set_noise(r: LeastSquares, grid: NoiseGrid, g: int, weight: Floats, extra: Floats) -> None:
    kalman_gains(r.gains, grid, g, weight, extra)
    r.current[0] = 0


@in_place
def combine(out: Floats, blocks: Floats, amounts: Floats, first: int, stop: int) -> None:
    """out (n,) = the columns times their amounts (C,), which are 0 outside first:stop."""
    size = blocks.shape[1] * WIDE
    for t in range(len(out)):
        total = 0.0
        for block in range(first // WIDE, -(-stop // WIDE)):
            total += load(blocks, block * size + t * WIDE) * load(amounts, block * WIDE)
        out[t] = lane_sum(total)


@inlined
def store_together(rows: Floats, at: int, a: float, b: float, c: float, d: float) -> None:
    """Store lanes in each of the first TOGETHER rows."""
    store(rows[0], at, a)
    store(rows[1], at, b)
    store(rows[2], at, c)
    store(rows[3], at, d)


@in_place
def _sum_products(r: LeastSquares, block: int, columns: int) -> None:
    """Fill in the Gram matrix above a block's diagonal."""
    right = r.whitened[block]
    for i in range(0, min(columns, (block + 1) * WIDE), TOGETHER):
        left, j = r.whitened[i // WIDE], i % WIDE
        a = b = c = d = 0.0
        for t in range(len(r.residual)):
            x = load(right, t * WIDE)
            a, b = a + left[t, j] * x, b + left[t, j + 1] * x
            c, d = c + left[t, j + 2] * x, d + left[t, j + 3] * x
        store_together(r.gram[i:], block * WIDE, a, b, c, d)


@in_place
def _eliminate(r: LeastSquares, c: int, precision: Floats) -> None:
    """Gaussian elimination, whose multipliers take the place of the lower triangle."""
    rows, width = r.rows, len(r.rows)
    for i in range(c + 1):
        for at in range(i * width, i * width + c + 1, WIDE):
            store(rows, at, load(r.gram, at))
    for i in range(c):
        inverse = 1 / max(rows[i, i] + precision[i] + 1e-12 * r.gram[i, i], precision[i])
        for j in range(i + 1, c + 1):
            share = rows[i, j] * inverse
            for at in range(0, c + 1, WIDE):
                store(rows, j * width + at, load(rows, j * width + at) - share * load(rows[i], at))
            rows[j, i] = -share
        rows[i, i], root = 1.0, math.sqrt(inverse)
        for j in range(width):
            rows[i, j] = rows[i, j] * root if j <= i else 0.0
    for j in range(c, width):
        rows[c, j] = j == c


@in_place
def regress(r: LeastSquares, c: int, y: Floats, precision: Floats) -> None:
    """Fit y on the first c columns, whose coefficients have this prior precision.

    The coefficients are then `-rows[c, :c]`.
    """
    set_column(r, c, y)
    for block in range(r.current[0] // WIDE, c // WIDE + 1):
        whiten(r.whitened[block], r.gains, r.design[block])
        _sum_products(r, block, c + 1)
    r.current[0] = c
    _eliminate(r, c, precision)
    combine(r.residual, r.design, r.rows[c], np.int64(0), c + 1)
