"""Price a change of every shape at every date, in one backward pass (de Jong and Penzer, 1998).

A change at τ has the signature s(t) = φ^(t - τ) from τ on, where φ = 1 is a lasting step. The last
shape is a ramp. With P the inverse covariance after the regressors are integrated out, the
likelihood of its size δ is exp(δ s'P y - δ² s'P s / 2).
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_cgssm._backend.jit import Floats, Ints, in_place, internal, kernel
from pymc_cgssm._backend.lanes import WIDE, if_positive, load, store
from pymc_cgssm.kernels.series.noise import Gains, whiten, whiten_adjoint


class Shapes(NamedTuple):
    """K - 1 jumps that fade ever more slowly, the last not at all; and then the ramp.

    K is WIDE, so that the shapes run side by side.
    """

    decay: Floats  # (n, K): the share of a signature that is left at the next date
    rise: Floats  # (n, K): what is added to it by then, which is 0 but for the ramp
    gap: Floats  # (n,): the time to the next date, in steps


class Regression(NamedTuple):
    """Generalised least squares of a series on c columns, under normal priors."""

    design: Floats  # (n, c + 1): the columns, and then the series
    whitened: Floats  # (n, c + 1)
    root: Floats  # (c + 1, c + 1)
    """`design @ root` has orthonormal columns under the noise, and then the residual."""
    coefficients: Floats  # (c,)
    residual: Floats  # (n,)


@in_place
def _add_signature(y: Floats, shapes: Shapes, date: int, shape: int, size: float) -> None:
    value = size
    for t in range(date, len(y)):
        y[t] += value
        value = value * shapes.decay[t, shape] + size * shapes.rise[t, shape]


@internal
def with_changes(X: Floats, q: int, y: Floats, shapes: Shapes, changes: Ints) -> Floats:
    """The design: the first q columns of X, the signature of each change (date, shape), and y."""
    n, m = len(X), len(changes)
    design = np.zeros((n, q + m + 1))
    for t in range(n):
        for i in range(q):
            design[t, i] = X[t, i]
        design[t, q + m] = y[t]
    for e in range(m):
        _add_signature(design[:, q + e], shapes, changes[e, 0], changes[e, 1], 1.0)
    return design


@internal
def regress(design: Floats, gains: Gains, precision: Floats) -> Regression:
    """Fit the last column on the others, whose coefficients have this prior precision."""
    whitened = whiten(gains, design)
    gram, c = np.dot(whitened.T, whitened), design.shape[1] - 1
    rows = np.zeros((c + 1, c + 1))
    for i in range(c + 1):
        rows[i, i] = 1.0
        gram[i, i] += precision[i] + 1e-12 * gram[i, i] if i < c else 0.0
    for i in range(c):  # Gaussian elimination, which leaves the inverse Cholesky factor in `rows`
        pivot = max(gram[i, i], precision[i])
        for j in range(i + 1, c + 1):
            share = gram[i, j] / pivot
            for column in range(j, c + 1):
                gram[j, column] -= share * gram[i, column]
            for column in range(i + 1):
                rows[j, column] -= share * rows[i, column]
        for column in range(i + 1):
            rows[i, column] /= math.sqrt(pivot)
    coefficients = np.empty(c)
    for i in range(c):
        coefficients[i] = -rows[c, i]
    return Regression(design, whitened, rows.T, coefficients, np.dot(design, rows[c]))


@internal
def signature_information(gains: Gains, shapes: Shapes) -> Floats:
    """s'L'L s, (n, K). A quadratic form in the signature s, its slope b and its estimate a."""
    information = np.empty(shapes.decay.shape)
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
    return information


@internal
def project(gains: Gains, shapes: Shapes, W: Floats) -> tuple[Floats, Floats]:
    """s'L'w for the last column w of W, and the sum of its square over the others. Each (n, K)."""
    U, (n, width) = whiten_adjoint(gains, W), W.shape
    score, explained = np.empty((n, WIDE)), np.empty((n, WIDE))
    sums, later = np.zeros((width, WIDE)), np.zeros(width)
    for t in range(n - 1, -1, -1):
        decay, rise = load(shapes.decay, t * WIDE), load(shapes.rise, t * WIDE)
        value = total = 0.0
        for i in range(width):
            total += value * value
            value = decay * load(sums, i * WIDE) + (rise * later[i] + U[t, i])
            store(sums, i * WIDE, value)
            later[i] += U[t, i]
        store(score, t * WIDE, value)
        store(explained, t * WIDE, total)
    return score, explained


@internal
def scan(fit: Regression, gains: Gains, shapes: Shapes) -> tuple[Floats, Floats]:
    """The score s'P y and the information s'P s of one more change. Each is (n, K)."""
    score, explained = project(gains, shapes, np.dot(fit.whitened, fit.root))
    information = signature_information(gains, shapes)
    for i in range(0, score.size, WIDE):
        whole = load(information, i)
        left, least = whole - load(explained, i), 1e-9 * whole
        store(information, i, if_positive(left - least, left, least))
    return score, information


@kernel
def add_changes(
    total: Floats, shapes: Shapes, series: Ints, date: Ints, shape: Ints, size: Floats
) -> None:
    """Add each change to its row of total (p, n)."""
    for e in range(len(series)):
        _add_signature(total[series[e]], shapes, date[e], shape[e], size[e])
