"""The system matrices, their roots, and draws from the prior.

    x_0 ~ N(a0, P0),    x_t = c + F x_{t-1} + N(0, Q),    y_t = g + H x_t + N(0, R)

Every matrix has two leading axes, (regime, date). An axis that it does not vary over has length 1.
"""

import math
from typing import NamedTuple

import numba
import numpy as np

from pymc_cgssm._backend.jit import Floats, Ints, in_place, kernel
from pymc_cgssm.kernels.linalg import add_scaled, assign, dot, factor_semidefinite

CANCELLED = 1e-11
"""A sum below this share of its terms is a zero that rounding has missed."""
MISFIT = 1e-8
"""A covariance may be this far from symmetric and semidefinite, on the correlation scale."""


class Dynamics(NamedTuple):
    """The state equation."""

    c: Floats  # (., ., m)
    F: Floats  # (., ., m, m)
    Q: Floats  # (., ., m, m)
    a0: Floats  # (., 1, m)
    P0: Floats  # (., 1, m, m)


class Measurement(NamedTuple):
    """The observation equation."""

    g: Floats  # (., ., p)
    H: Floats  # (., ., p, m)
    R: Floats  # (., ., p, p), or (., ., 1, p) for a diagonal


@numba.njit(inline="always")
def at(X: Floats, k: int, t: int) -> Floats:
    """The matrix of regime k at date t."""
    return X[min(k, X.shape[0] - 1), min(t, X.shape[1] - 1)]


@in_place
def eliminate(row: Floats, factor: float, other: Floats, m: int) -> None:
    """row -= factor * other. Those of the first m entries that cancel become exactly 0."""
    for i in range(len(row)):
        value = row[i] - factor * other[i]
        row[i] = 0.0 if i < m and abs(value) < CANCELLED * abs(row[i]) else value


@kernel
def roots(S: Floats) -> tuple[Floats, bool]:
    """G with G'G = S, padded with rows of zeros, and whether all of S are covariances.

    Diagonals (., ., 1, p) give their square roots.
    """
    height, p = S.shape[2:]
    G, pivots, work, is_valid = np.zeros(S.shape), np.empty(p, np.int64), np.empty(p), True
    for k in range(S.shape[0]):
        for t in range(S.shape[1]):
            A, root = S[k, t], G[k, t]
            if height == 1:
                for j in range(p):
                    root[0, j] = math.sqrt(A[0, j])
                    is_valid &= root[0, j] < np.inf
                continue
            rank = factor_semidefinite(A, root, pivots, work)
            for i in range(p):
                for j in range(p):
                    rest = A[i, j]
                    for r in range(rank):
                        rest -= root[r, i] * root[r, j]
                    is_valid &= abs(rest) <= MISFIT * math.sqrt(A[i, i]) * math.sqrt(A[j, j])
                is_valid &= A[i, i] < np.inf
    return G, is_valid


@kernel
def simulate_states(dynamics: Dynamics, regime: Ints, normals: Floats) -> Floats:
    """The states (n, m) that standard normals (n, m) drive; NaN if a covariance is impossible."""
    (G, valid), (G0, valid0) = roots(dynamics.Q), roots(dynamics.P0)
    n, m = normals.shape
    x = np.full((n, m), np.nan)
    for t in range(n if valid and valid0 else 0):
        k = regime[t]
        assign(x[t], at(dynamics.c if t else dynamics.a0, k, t))
        F, root = at(dynamics.F, k, t), at(G if t else G0, k, t)
        for i in range(m):
            if t:
                x[t, i] += dot(F[i], x[t - 1])
            add_scaled(x[t], normals[t, i], root[i])
    return x


@kernel
def simulate_data(measurement: Measurement, regime: Ints, x: Floats, normals: Floats) -> Floats:
    """The data (n, p) given the states and standard normals (n, p); NaN if R is impossible."""
    G, is_valid = roots(measurement.R)
    n, p = normals.shape
    y = np.full((n, p), np.nan)
    for t in range(n if is_valid else 0):
        k = regime[t]
        assign(y[t], at(measurement.g, k, t))
        H, root = at(measurement.H, k, t), at(G, k, t)
        for j in range(p):
            y[t, j] += dot(H[j], x[t])
            if len(root) == 1:
                y[t, j] += normals[t, j] * root[0, j]
            else:
                add_scaled(y[t], normals[t, j], root[j])
    return y
