"""The one pass over the data: from p series to the evidence about k factors (the paper's Lemma 4).

    y[j, t] = offset[j] + loadings[j]'f_t + N(0, noise[j]² / weights[j, t])

The data are series-major. A tile of series is read once into residuals that stay in the first-level
cache; its noise can be redrawn from them before they are added into A and b.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_cgssm.kernels.evidence import Evidence, least_squares
from pymc_cgssm.kernels.jit import Floats, kernel, vectorised

TILE = 8


class Series(NamedTuple):
    """The observation equation, apart from its noise."""

    y: np.ndarray  # (p, n), float32 or float64, NaN where missing
    weights: np.ndarray  # (p, n), or without rows when all are 1
    offset: Floats  # (p,)
    loadings: Floats  # (p, k)


@vectorised
def _residuals(e: Floats, y: np.ndarray, offset: float, theta: Floats, path: Floats) -> float:
    """e = y - offset - theta'path, four factors at a time. Returns e'e, NaN if there are gaps."""
    total = 0.0
    for i in range(0, len(theta), 4):
        a, b, c, d = theta[i], theta[i + 1], theta[i + 2], theta[i + 3]
        p, q, r, s = path[i], path[i + 1], path[i + 2], path[i + 3]
        total = 0.0
        if i == 0:
            for t in range(len(e)):
                e[t] = value = _less(y[t], offset) - (a * p[t] + b * q[t] + c * r[t] + d * s[t])
                total += value * value
        else:
            for t in range(len(e)):
                e[t] = value = e[t] - (a * p[t] + b * q[t] + c * r[t] + d * s[t])
                total += value * value
    return total


@kernel
def _less(value: float, offset: float) -> float:
    """Compiled without reordering, so that a large offset leaves before anything small."""
    return value - offset


@vectorised
def _weigh(e: Floats, w: Floats, y: np.ndarray, weights: np.ndarray) -> float:
    """Set w to the weights, 0 where y is missing; scale e by w; return the weighted squares."""
    total = 0.0
    for t in range(len(e)):
        weight = np.float64(weights[t]) if y[t] == y[t] else 0.0
        value = e[t] if weight > 0.0 else 0.0
        w[t], e[t] = weight, weight * value
        total += weight * value * value
    return total


@vectorised
def _accumulate(out: Floats, c: Floats, tile: Floats) -> None:
    """out += c'tile, for a tile of TILE rows."""
    c0, c1, c2, c3, c4, c5, c6, c7 = c[0], c[1], c[2], c[3], c[4], c[5], c[6], c[7]
    for t in range(len(out)):
        low = c0 * tile[0, t] + c1 * tile[1, t] + c2 * tile[2, t] + c3 * tile[3, t]
        high = c4 * tile[4, t] + c5 * tile[5, t] + c6 * tile[6, t] + c7 * tile[7, t]
        out[t] += low + high


@kernel
def data_pass(
    series: Series, centre: Floats, noise: Floats, prior: Floats, gammas: Floats, reduce: bool
) -> tuple[Floats, Floats, Floats]:
    """A (n, k, k) and b (n, k) about the centre (n, k), and each series' weighted squares (p,).

    If gammas (p,) is not empty, noise is first overwritten by its conjugate draw,
    sqrt((prior + squares) / (2 gammas)). Without `reduce`, only the squares are worked out.
    """
    Y, weights, offset, loadings = series
    (p, n), k = Y.shape, loadings.shape[1]
    padded = (k + 3) // 4 * 4
    path, theta = np.zeros((padded, n)), np.zeros((TILE, padded))
    for t in range(n):
        for i in range(k):
            path[i, t] = centre[t, i]
    E, W, ones = np.zeros((TILE, n)), np.zeros((TILE, n)), np.ones(n, weights.dtype)
    precision, gappy, c = np.zeros(TILE), np.zeros(TILE), np.zeros(TILE)
    steady, varying, scores = np.zeros((k, k)), np.zeros((k, k, n)), np.zeros((k, n))
    squares = np.empty(p)
    for first in range(0, p, TILE):
        any_gap = False
        for row in range(TILE):
            j = first + row
            precision[row] = gappy[row] = 0.0
            if j >= p:
                continue
            for i in range(k):
                theta[row, i] = loadings[j, i]
            squares[j] = _residuals(E[row], Y[j], offset[j], theta[row], path)
            if len(weights):
                squares[j], gappy[row] = _weigh(E[row], W[row], Y[j], weights[j]), 1.0
            elif math.isnan(squares[j]):
                squares[j], gappy[row] = _weigh(E[row], W[row], Y[j], ones), 1.0
            any_gap = any_gap or gappy[row] > 0.0
            if len(gammas):
                noise[j] = math.sqrt((prior[j] + squares[j]) / (2.0 * gammas[j]))
            precision[row] = 1.0 / (noise[j] * noise[j])
        for i in range(k if reduce else 0):
            for row in range(TILE):
                c[row] = precision[row] * theta[row, i]
            _accumulate(scores[i], c, E)
            for other in range(i + 1):
                total = 0.0
                for row in range(TILE):
                    product = precision[row] * theta[row, i] * theta[row, other]
                    c[row] = product * gappy[row]
                    total += product - c[row]
                steady[i, other] += total
                if any_gap:
                    _accumulate(varying[i, other], c, W)
    A, b = np.empty((n, k, k)), np.empty((n, k))
    for t in range(n):
        for i in range(k):
            b[t, i] = scores[i, t]
            for other in range(i + 1):
                A[t, i, other] = A[t, other, i] = steady[i, other] + varying[i, other, t]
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
