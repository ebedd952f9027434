"""The backward information filter: what later data say about the state (the paper's Lemma 1).

p(y_{t+1}, ..., y_n | x_t) is proportional to exp(mu'x_t - x_t' Omega x_t / 2).
"""

import math

import numpy as np

from pymc_cgssm._backend.jit import Floats, Ints, in_place, inlined, internal
from pymc_cgssm.kernels.factor.evidence import Rows
from pymc_cgssm.kernels.factor.system import Transition, transition_back, transition_back_matrix
from pymc_cgssm.kernels.linalg import (
    add_outer,
    add_scaled,
    assign,
    assign_matrix,
    combine_rows,
    dot,
    solve_augmented,
)


@inlined
def _absorb(Omega: Floats, mu: Floats, H: Floats, y: Floats, c: int, q: float, w: Floats) -> None:
    """Integrate the noise N(0, q) of state c out of (Omega, mu) and the date's rows (H, y).

    The rows stay apart from Omega and are rotated, not subtracted, because they can outweigh it
    by twelve orders of magnitude.
    """
    m = len(mu)
    kept = 1.0 / (1.0 + q * Omega[c, c])
    root = math.sqrt(q * kept)
    for i in range(m):
        w[i] = root * Omega[c, i]
    pivot, value = 1.0 / root, root * mu[c]
    add_outer(Omega, -1.0, w, w)
    add_scaled(mu, -value, w)
    mu[c] = kept * value * pivot
    for i in range(m):
        Omega[c, i] = Omega[i, c] = kept * w[i] * pivot
    for j in range(len(y)):
        if H[j, c] != 0.0:
            length = math.sqrt(pivot * pivot + H[j, c] * H[j, c])
            cos, sin = pivot / length, H[j, c] / length
            for i in range(m):
                w[i], H[j, i] = cos * w[i] + sin * H[j, i], cos * H[j, i] - sin * w[i]
            value, y[j] = cos * value + sin * y[j], cos * y[j] - sin * value
            pivot = length


@internal
def backward_filter(T: Transition, Q: Floats, rows: Rows, edges: Ints) -> tuple[Floats, Floats]:
    """Omega (W, m, m) and mu (W, m) at the last date of each window [edges[w], edges[w + 1])."""
    _, g, m = rows.H.shape
    windows = len(edges) - 1
    Omega, mu = np.zeros((windows, m, m)), np.zeros((windows, m))
    matrix, vector, work = np.empty((m, m)), np.empty(m), np.empty(m)
    H, y = np.empty((g, m)), np.empty(g)
    for w in range(windows - 2, -1, -1):
        assign_matrix(Omega[w], Omega[w + 1])
        assign(mu[w], mu[w + 1])
        for t in range(edges[w + 2] - 1, edges[w + 1] - 1, -1):
            count = rows.count[t]
            assign_matrix(matrix, Omega[w])
            assign(vector, mu[w])
            assign_matrix(H, rows.H[t])
            assign(y, rows.y[t])
            for c in range(m):
                if Q[t, c] > 0.0:
                    _absorb(matrix, vector, H, y[:count], c, Q[t, c], work)
            for j in range(count):
                add_outer(matrix, 1.0, H[j], H[j])
                add_scaled(vector, y[j], H[j])
            transition_back_matrix(Omega[w], T, t, matrix)
            transition_back(mu[w], T, t, vector)
    return Omega, mu


@in_place
def combine(
    r: Floats, N: Floats, a: Floats, P: Floats, Omega: Floats, mu: Floats, S: Floats
) -> None:
    """Join past N(a, P) and future (Omega, mu): [N, r] = (I + Omega P)⁻¹ [Omega, mu - Omega a].

    S is scratch, (m, 2m + 1).
    """
    m = len(a)
    for i in range(m):
        combine_rows(r, Omega[i], P)
        for j in range(m):
            S[i, j], S[i, m + j] = r[j], Omega[i, j]
        S[i, i] += 1.0
        S[i, 2 * m] = mu[i] - dot(Omega[i], a)
    solve_augmented(S)
    for i in range(m):
        r[i] = S[i, 2 * m]
        for j in range(m):
            N[i, j] = 0.5 * (S[i, m + j] + S[j, m + i])
