"""Price a change of every shape at every date, in one backward pass (de Jong and Penzer, 1998).

A change at τ has the signature s(t) = φ^(t - τ) from τ on, where φ = 1 is a lasting step. The last
shape is a ramp. With P the inverse covariance after the regressors are integrated out, the
likelihood of its size δ is exp(δ s'P y - δ² s'P s / 2).
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_cgssm._backend.jit import Floats, Ints, in_place, internal, kernel, vectorised
from pymc_cgssm.kernels.series.noise import Gains, whiten, whiten_adjoint


class Shapes(NamedTuple):
    """K - 1 jumps that fade ever more slowly, the last not at all; and then the ramp."""

    decay: Floats  # (n, K - 1): the share of a jump that is left at the next date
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
    value, is_ramp = size, shape == shapes.decay.shape[1]
    for t in range(date, len(y)):
        y[t] += value
        value = value + size * shapes.gap[t] if is_ramp else value * shapes.decay[t, shape]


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
    n, K = len(shapes.gap), shapes.decay.shape[1] + 1
    information, forms, sb, ab, bb = np.empty((n, K)), np.zeros((3, K - 1)), 0.0, 0.0, 0.0
    ss, sa, aa = forms[0], forms[1], forms[2]
    for t in range(n - 1, -1, -1):
        precision, gap = gains.root[t] ** 2, shapes.gap[t]
        learns = gains.memory[t] * gains.gain[t]
        keeps = gains.memory[t] - learns
        bb += gap * (2 * sb + gap * ss[K - 2])
        ab += gap * sa[K - 2]
        sb += gap * ss[K - 2] + learns * ab
        ab *= keeps
        for k in range(K - 1):
            decay = shapes.decay[t, k]
            cross = decay * sa[k] + learns * aa[k]
            ss[k] = precision + decay * (decay * ss[k] + learns * sa[k]) + learns * cross
            sa[k], aa[k] = keeps * cross - precision, precision + keeps * keeps * aa[k]
            information[t, k] = ss[k]
        information[t, K - 1] = ss[K - 2] + 2 * sb + bb
    return information


@vectorised
def _project(U: Floats, shapes: Shapes, sums: Floats, score: Floats, explained: Floats) -> None:
    (n, width), K = U.shape, len(sums)
    step, ramp = sums[K - 2], sums[K - 1]
    for t in range(n - 1, -1, -1):
        u, gap, total = U[t], shapes.gap[t], 0.0
        for i in range(width):
            ramp[i] += gap * step[i] + u[i]
            total += ramp[i] * ramp[i]
        score[t, K - 1], explained[t, K - 1] = ramp[width - 1], total - ramp[width - 1] ** 2
        for k in range(K - 1):
            jump, decay, total = sums[k], shapes.decay[t, k], 0.0
            for i in range(width):
                jump[i] = decay * jump[i] + u[i]
                total += jump[i] * jump[i]
            score[t, k], explained[t, k] = jump[width - 1], total - jump[width - 1] ** 2


@internal
def project(gains: Gains, shapes: Shapes, W: Floats) -> tuple[Floats, Floats]:
    """s'L'w for the last column w of W, and the sum of its square over the others. Each (n, K)."""
    (n, width), K = W.shape, shapes.decay.shape[1] + 1
    score, explained = np.empty((n, K)), np.empty((n, K))
    _project(whiten_adjoint(gains, W), shapes, np.zeros((K, width)), score, explained)
    return score, explained


@internal
def scan(fit: Regression, gains: Gains, shapes: Shapes) -> tuple[Floats, Floats]:
    """The score s'P y and the information s'P s of one more change. Each is (n, K)."""
    score, explained = project(gains, shapes, np.dot(fit.whitened, fit.root))
    information = signature_information(gains, shapes)
    for t in range(len(score)):
        for k in range(score.shape[1]):
            whole = information[t, k]
            information[t, k] = max(whole - explained[t, k], 1e-9 * whole)
    return score, information


@kernel
def add_changes(
    total: Floats, shapes: Shapes, series: Ints, date: Ints, shape: Ints, size: Floats
) -> None:
    """Add each change to its row of total (p, n)."""
    for e in range(len(series)):
        _add_signature(total[series[e]], shapes, date[e], shape[e], size[e])
