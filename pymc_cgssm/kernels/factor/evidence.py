"""All that the data say about the factors, in information form.

At date t the log-likelihood of the factors f is, up to a constant,

    b_t'(f - centre_t) - (f - centre_t)' A_t (f - centre_t) / 2.

The centre is any path near the data. It keeps b_t small, so nothing large has to cancel.
A_t may be singular, and is never inverted.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_cgssm._backend.jit import Floats, Ints, brief_kernel, inlined, internal, kernel
from pymc_cgssm.kernels.linalg import (
    add_scaled,
    assign,
    assign_matrix,
    factor_semidefinite,
    solve_augmented,
)

RIDGE = 1e-7


class Evidence(NamedTuple):
    """The reduced data."""

    A: Floats  # (n, k, k)
    b: Floats  # (n, k)
    centre: Floats  # (n, k)


class Rows(NamedTuple):
    """The same as scalar observations: y[t, j] = H[t, j] x_t + N(0, 1), for j < count[t]."""

    H: Floats  # (n, g, m)
    y: Floats  # (n, g)
    count: Ints  # type: ignore[assignment]  # (n,)


@inlined
def _repeats(A: Floats, t: int) -> bool:
    """Whether A_t is that of the date before, as it is throughout for complete data."""
    if t == 0:
        return False
    differs = False
    for i in range(A.shape[1]):
        for j in range(i + 1):
            differs |= A[t, i, j] != A[t - 1, i, j]
    return not differs


@internal
def whiten(evidence: Evidence, Z: Floats, first: int, g: int) -> tuple[Rows, float]:
    """Rows for the g factors from `first`, and the constant that completes their likelihood.

    g is all the factors, or 1 when A is diagonal. With R'R = A and R'w = b, the rows are those of
    R in reverse: the sparsest first, so that each pins down one new factor.
    """
    A, b, centre = evidence
    n, d = len(b), Z.shape[1]
    H, y, count = np.zeros((n, g, g * d)), np.zeros((n, g)), np.zeros(n, np.int64)
    R, pivots, w = np.empty((g, g)), np.zeros(g, np.int64), np.empty(g)
    flat, constant = H.reshape(n, g * g * d), 0.0
    for t in range(n):
        if g > 1 and len(Z) == 1 and _repeats(A, t):
            count[t] = count[t - 1]
            assign(flat[t], flat[t - 1])
        else:
            if g > 1:
                count[t] = factor_semidefinite(A[t], R, pivots, w)
            elif A[t, first, first] > 0.0:
                count[t], R[0, 0] = 1, math.sqrt(A[t, first, first])
            z = Z[min(t, len(Z) - 1)]
            for row in range(count[t]):
                for i in range(g):
                    for c in range(d):
                        H[t, count[t] - 1 - row, i * d + c] = R[row, i] * z[c]
        for row in range(count[t]):
            rest = b[t, first + pivots[row]]
            for earlier in range(row):
                rest -= R[earlier, pivots[row]] * w[earlier]
            w[row] = value = rest / R[row, pivots[row]]
            constant += 0.5 * value * value
            for i in range(g):
                value += R[row, i] * centre[t, first + i]
            y[t, count[t] - 1 - row] = value
    return Rows(H, y, count), constant


@brief_kernel
def group_size(A: Floats) -> int:
    """How many factors must be filtered together: 1 if every A_t is diagonal, else all."""
    n, k, _ = A.shape
    for t in range(n):
        for i in range(k):
            for j in range(i):
                if A[t, i, j] != 0.0:
                    return k
    return 1


@kernel
def least_squares(A: Floats, b: Floats) -> Floats:
    """Nearly a solution (n, k) of A_t f = b_t at each date, to serve as a centre.

    A slight ridge keeps it short in the directions that the data hardly see.
    """
    n, k = b.shape
    f, S = np.empty((n, k)), np.empty((k, k + 1))
    for t in range(n):
        for i in range(k):
            assign(S[i, :k], A[t, i])
            S[i, i] = (1.0 + RIDGE) * A[t, i, i] if A[t, i, i] > 0.0 else 1.0
            S[i, k] = b[t, i]
        solve_augmented(S)
        assign(f[t], S[:, k])
    return f


@kernel
def decoupling(A: Floats) -> tuple[Floats, Floats]:
    """A diagonal D_t with C_t = D_t - A_t semidefinite, and a root with root'root = C_t.

    D is Gershgorin's bound on the correlation scale, so it does not depend on units.
    """
    n, k, _ = A.shape
    D, root = np.zeros((n, k, k)), np.zeros((n, k, k))
    C, pivots, sd = np.empty((k, k)), np.empty(k, np.int64), np.empty(k)
    for t in range(n):
        if _repeats(A, t):
            assign_matrix(D[t], D[t - 1])
            assign_matrix(root[t], root[t - 1])
            continue
        for i in range(k):
            sd[i] = math.sqrt(A[t, i, i])
        for i in range(k):
            excess = 0.0
            for j in range(k):
                C[i, j] = -A[t, i, j]
                if j != i and sd[j] > 0.0:
                    excess += abs(A[t, i, j]) * sd[i] / sd[j]
            C[i, i], D[t, i, i] = excess, A[t, i, i] + excess
        factor_semidefinite(C, root[t], pivots, sd)
    return D, root


@kernel
def separate(evidence: Evidence, D: Floats, root: Floats, f: Floats, normals: Floats) -> Evidence:
    """Draw z ~ N(C f, C) given the factors f (n, k), and return the evidence given z.

    Given z the factors are independent, with information D and b + z.
    """
    A, b, centre = evidence
    n, k = b.shape
    score = b.copy()
    for t in range(n):
        for i in range(k):
            add_scaled(score[t], centre[t, i] - f[t, i], A[t, i])
            add_scaled(score[t], normals[t, i], root[t, i])
    return Evidence(D, score, f)
