"""Price a change of every shape at every date, in one backward pass (de Jong and Penzer, 1998).

A change at τ has the signature s(t) = φ^(t - τ) from τ on, where φ = 1 is a lasting step. The last
shape is a ramp. With P the inverse covariance after the regressors are integrated out, the
likelihood of its size δ is exp(δ s'P y - δ² s'P s / 2).
"""

from typing import NamedTuple

import numpy as np

from pymc_cgssm._backend.jit import Floats, Ints, in_place, inlined, internal, kernel
from pymc_cgssm._backend.lanes import WIDE, load, store
from pymc_cgssm.kernels.series.noise import Gains, whiten_adjoint
from pymc_cgssm.kernels.series.regression import TOGETHER, Regression, combine, store_together


class Shapes(NamedTuple):
    """K - 1 jumps that fade ever more slowly, the last not at all; and then the ramp.

    K is WIDE, so that the shapes run side by side.
    """

    decay: Floats  # (n, K): the share of a signature that is left at the next date
    rise: Floats  # (n, K): what is added to it by then, which is 0 but for the ramp
    gap: Floats  # (n,): the time to the next date, in steps


class Scan(NamedTuple):
    """The score s'P y and the information s'P s of one more change, and what led to them."""

    score: Floats  # (n, K)
    information: Floats  # (n, K)
    basis: Floats  # like `Regression.design`: L'L times its orthonormal combinations
    transposed: Floats  # (C, WIDE); this and the rest are scratch
    amounts: Floats  # (C,)
    column: Floats  # (n,)


@internal
def new_scan(r: Regression) -> Scan:
    n, width = len(r.residual), len(r.rows)
    results = np.empty((n, WIDE)), np.empty((n, WIDE)), np.empty(r.design.shape)
    return Scan(*results, np.empty((width, WIDE)), np.empty(width), np.empty(n))


@in_place
def add_signature(y: Floats, shapes: Shapes, date: int, shape: int, size: float) -> None:
    value = size
    for t in range(date, len(y)):
        y[t] += value
        value = value * shapes.decay[t, shape] + size * shapes.rise[t, shape]


@in_place
def _signature_information(information: Floats, gains: Gains, shapes: Shapes) -> None:
    """s'L'L s, (n, K). A quadratic form in the signature s, its slope b and its estimate a."""
    ss = sa = aa = sb = ab = bb = 0.0
    for t in range(len(information) - 1, -1, -1):
        decay, rise = load(shapes.decay, t * WIDE), load(shapes.rise, t * WIDE)
        precision, learns = gains.root[t] ** 2, gains.memory[t] * gains.gain[t]
        keeps = gains.memory[t] - learns
        bb += rise * (2.0 * sb + rise * ss)
        ab += rise * sa
        sb += rise * ss + learns * ab
        ab *= keeps
        cross = decay * sa + learns * aa
        ss = precision + decay * (decay * ss + learns * sa) + learns * cross
        sa, aa = keeps * cross - precision, precision + keeps * keeps * aa
        store(information, t * WIDE, ss + 2.0 * sb + bb)


@in_place
def _orthonormalise(x: Scan, r: Regression, c: int, block: int) -> None:
    """Set a block of the basis to the whitened columns, combined as `rows` says."""
    for i in range((block + 1) * WIDE):
        for j in range(WIDE):
            x.transposed[i, j] = r.rows[block * WIDE + j, i] if block * WIDE + j <= c else 0.0
    for t in range(0, len(r.residual), TOGETHER):
        first = second = third = fourth = 0.0
        for source in range(block + 1):
            W = r.whitened[source, t:]
            for j in range(WIDE):
                amount = load(x.transposed, (source * WIDE + j) * WIDE)
                first, second = first + W[0, j] * amount, second + W[1, j] * amount
                third, fourth = third + W[2, j] * amount, fourth + W[3, j] * amount
        store_together(x.basis[block, t:], np.int64(0), first, second, third, fourth)


@inlined
def _back(shapes: Shapes, t: int, total: float, later: float, u: float) -> tuple[float, float]:
    """s'u for each shape from date t on, and the plain sum, given those from the next date on."""
    rest = load(shapes.rise, t * WIDE) * later + u
    return load(shapes.decay, t * WIDE) * total + rest, later + u


@in_place
def _subtract_explained(x: Scan, shapes: Shapes, i: int) -> None:
    """Take from the information what the basis explains by its TOGETHER columns from i on."""
    U, j = x.basis[i // WIDE], i % WIDE
    a = b = c = d = sum_a = sum_b = sum_c = sum_d = 0.0
    for t in range(len(x.score) - 1, -1, -1):
        a, sum_a = _back(shapes, t, a, sum_a, U[t, j])
        b, sum_b = _back(shapes, t, b, sum_b, U[t, j + 1])
        c, sum_c = _back(shapes, t, c, sum_c, U[t, j + 2])
        d, sum_d = _back(shapes, t, d, sum_d, U[t, j + 3])
        left = load(x.information, t * WIDE) - a * a - b * b - c * c - d * d
        store(x.information, t * WIDE, left)


@in_place
def scan(x: Scan, r: Regression, c: int, shapes: Shapes) -> None:
    """For a fit on c columns. A signature keeps at least a billionth of its information."""
    for block in range(c // WIDE + 1):
        _orthonormalise(x, r, c, block)
        whiten_adjoint(x.basis[block], r.gains)
    last, n = x.basis[c // WIDE, :, c % WIDE], len(x.score)
    for t in range(n):
        x.column[t], last[t] = last[t], 0.0
    _signature_information(x.information, r.gains, shapes)
    for t in range(n):
        store(x.score, t * WIDE, 1e-9 * load(x.information, t * WIDE))
    for i in range(0, c, TOGETHER):
        _subtract_explained(x, shapes, i)
    score = later = 0.0
    for t in range(n - 1, -1, -1):
        store(x.information, t * WIDE, max(load(x.information, t * WIDE), load(x.score, t * WIDE)))
        score, later = _back(shapes, t, score, later, x.column[t])
        store(x.score, t * WIDE, score)


@in_place
def scan_without(
    out: Floats, x: Scan, r: Regression, c: int, i: int, shapes: Shapes, first: int, stop: int
) -> None:
    """Set the score and the information, out (2, n, K), on some dates, were column i left out."""
    amounts, variance = x.amounts, 0.0
    for j in range(len(r.rows)):
        amounts[j] = r.rows[j, i] if i <= j < c else 0.0
        variance += amounts[j] ** 2
    combine(x.column, x.basis, amounts, i, c)
    overlap, later, size, precision = 0.0, 0.0, -r.rows[c, i], 1 / variance
    for t in range(len(x.score) - 1, first - 1, -1):
        overlap, later = _back(shapes, t, overlap, later, x.column[t])
        if t < stop:
            share = overlap * precision
            store(out[0], t * WIDE, load(x.score, t * WIDE) + share * size)
            store(out[1], t * WIDE, load(x.information, t * WIDE) + share * overlap)


@kernel
def add_changes(
    total: Floats, shapes: Shapes, series: Ints, date: Ints, shape: Ints, size: Floats
) -> None:
    """Add each change to its row of total (p, n)."""
    for e in range(len(series)):
        add_signature(total[series[e]], shapes, date[e], shape[e], size[e])
