"""Draw the loadings given the factors: one Bayesian regression for each series.

y[j, t] - offset[j] = θ_j'f_t + N(0, noise[j]² / weights[j, t]),    θ_ji ~ N(0, units[j]² / κ_i)
"""

import math

import numpy as np

from pymc_cgssm._backend.jit import Floats, in_place, kernel, vectorised
from pymc_cgssm.kernels.factor.projection import Series
from pymc_cgssm.kernels.linalg import dot


@vectorised
def _long_dot(x: Floats, y: Floats) -> float:
    total = 0.0
    for t in range(len(x)):
        total += x[t] * y[t]
    return total


@in_place
def _weigh(r: Floats, w: Floats, y: np.ndarray, offset: float, weights: np.ndarray) -> None:
    """Set w to the weights, 0 where y is missing, and r to w (y - offset)."""
    for t in range(len(r)):
        w[t] = weights[t] if y[t] == y[t] else 0.0
        r[t] = w[t] * (y[t] - offset) if w[t] > 0.0 else 0.0


@in_place
def _draw_normal(x: Floats, P: Floats, s: Floats, normals: Floats) -> None:
    """x ~ N(P⁻¹s, P⁻¹). Reads the lower triangle of P, and overwrites it and s."""
    k = len(x)
    for i in range(k):
        for j in range(i):
            P[i, j] = (P[i, j] - dot(P[i, :j], P[j, :j])) / P[j, j]
        P[i, i] = math.sqrt(P[i, i] - dot(P[i, :i], P[i, :i]))
        s[i] = (s[i] - dot(P[i, :i], s[:i])) / P[i, i]
    for i in range(k - 1, -1, -1):
        value = s[i] + normals[i]
        for j in range(i + 1, k):
            value -= P[j, i] * x[j]
        x[i] = value / P[i, i]


@kernel
def draw_rows(
    series: Series,
    path: Floats,
    products: Floats,
    noise: Floats,
    units: Floats,
    kappa: Floats,
    normals: Floats,
) -> None:
    """Overwrite each row of `series.loadings` by a draw, except those whose unit is 0.

    path (k, n) holds the factors, products (k, k, n) their products, and normals is (p, k).
    """
    Y, weights, offset, loadings = series
    k, n = path.shape
    r, w, ones = np.empty(n), np.ones(n), np.ones(n, weights.dtype)
    complete, P, s = np.empty((k, k)), np.empty((k, k)), np.empty(k)
    for i in range(k):
        for other in range(i + 1):
            complete[i, other] = _long_dot(w, products[i, other])
    for j in range(len(Y)):
        if units[j] == 0.0:
            continue
        _weigh(r, w, Y[j], offset[j], weights[j] if len(weights) else ones)
        is_complete = len(weights) == 0 and _long_dot(w, w) == n
        for i in range(k):
            s[i] = _long_dot(r, path[i]) / noise[j] ** 2
            for other in range(i + 1):
                total = complete[i, other] if is_complete else _long_dot(w, products[i, other])
                P[i, other] = total / noise[j] ** 2
            P[i, i] += kappa[i] / units[j] ** 2
        _draw_normal(loadings[j], P, s, normals[j])
