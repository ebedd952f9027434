"""The Kalman filter on the reduced data, its adjoint, and the state draw.

The backward passes carry de Jong's r and N: the score and the information that later data give
about the state's mean. Neither needs an inverse, so singular state noise costs no accuracy.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_cgssm._backend.jit import Floats, Ints, in_place, inlined, internal
from pymc_cgssm._backend.lanes import if_positive
from pymc_cgssm.kernels.factor.evidence import Rows
from pymc_cgssm.kernels.factor.system import (
    Transition,
    advance,
    advance_matrix,
    propagate,
    transition_back,
    transition_back_matrix,
)
from pymc_cgssm.kernels.linalg import add_scaled, assign, assign_matrix, clear, combine_rows, dot
from pymc_cgssm.kernels.updates import observe, retrace_information, retrace_score


class Filtered(NamedTuple):
    """What the filter leaves at each date."""

    a: Floats  # (n, m): mean given the data up to t
    P: Floats  # (n, m, m): its covariance
    K: Floats  # (n, g, m): gains
    v: Floats  # (n, g): innovations
    F: Floats  # (n, g): their variances


@internal
def allocate(rows: Rows) -> Filtered:
    """Room for one run of the filter."""
    (n, g, m), number = rows.H.shape, rows.H.dtype
    return Filtered(
        np.empty((n, m), number),
        np.empty((n, m, m), number),
        np.empty((n, g, m), number),
        np.empty((n, g), number),
        np.empty((n, g), number),
    )


@in_place
def run_filter(
    out: Filtered, T: Transition, Q: Floats, rows: Rows, start: int, stop: int, work: Floats
) -> float:
    """Filter the dates start <= t < stop, continuing from `out`; return -Σ (log F + v²/F) / 2."""
    deviance, product = 0.0, 1.0
    for t in range(start, stop):
        a, P = out.a[t], out.P[t]
        if t == 0:
            clear(a)
            for c in range(len(a)):
                clear(P[c])
        else:
            advance(a, T, t, out.a[t - 1])
            advance_matrix(P, T, t, out.P[t - 1])
        for c in range(len(a)):
            P[c, c] += Q[t, c]
        for j in range(rows.count[t]):
            v, F = observe(a, P, rows.H[t, j], rows.y[t, j], 1.0, out.K[t, j], work)
            out.v[t, j], out.F[t, j] = v, F
            deviance += v * v / F
            product *= F  # F >= 1, and one logarithm serves many dates
            if product > 1e100:
                deviance, product = deviance + math.log(product), 1.0
    return -0.5 * (deviance + math.log(product))


@inlined
def backward_update(r: Floats, N: Floats, run: Filtered, rows: Rows, t: int, work: Floats) -> None:
    """Carry r and N back over the observations of date t."""
    for j in range(rows.count[t] - 1, -1, -1):
        retrace_score(r, rows.H[t, j], run.K[t, j], run.v[t, j], run.F[t, j])
        retrace_information(N, rows.H[t, j], run.K[t, j], 1.0, run.F[t, j], work)


@internal
def adjoint(
    run: Filtered, T: Transition, rows: Rows, cycles: Ints, Z: Floats
) -> tuple[Floats, Floats, Floats, Floats, Floats]:
    """Gradients of the log-likelihood for T.own, T.cross and Q, and the moments of Z x given y.

    `cycles` lists the states whose transition has parameters. Z is (n or 1, g, m); g may be 0.
    With x̂ the smoothed mean,

        dQ_t = (r_t² - diag N_t) / 2,    dT_t = r_t x̂_{t-1}' - N_t T_t P_{t-1}.
    """
    n, m = run.a.shape
    g, number = Z.shape[1], Z.dtype
    d_own, d_cross = np.zeros(T.own.shape, number), np.zeros(T.own.shape, number)
    d_Q, mean = np.empty((n, m), number), np.empty((n, g), number)
    variance, ZP, work = np.empty((n, g, g), number), np.empty((g, m), number), np.empty(m, number)
    r, N = np.zeros(m, number), np.zeros((m, m), number)
    r_back, N_back = np.zeros(m, number), np.zeros((m, m), number)
    for t in range(n - 1, -1, -1):
        for i in range(g):
            z = Z[min(t, len(Z) - 1)]
            combine_rows(ZP[i], z[i], run.P[t])
            mean[t, i] = dot(z[i], run.a[t]) + dot(ZP[i], r)
            combine_rows(work, ZP[i], N)
            for j in range(i + 1):
                variance[t, i, j] = variance[t, j, i] = dot(ZP[i], z[j]) - dot(work, ZP[j])
        backward_update(r, N, run, rows, t, work)
        for c in range(m):
            d_Q[t, c] = 0.5 * (r[c] * r[c] - N[c, c])
        if t == 0:
            break
        transition_back(r_back, T, t, r)
        transition_back_matrix(N_back, T, t, N)
        a, P, u = run.a[t - 1], run.P[t - 1], T.gap[t]
        for c in cycles:
            transition_back(work, T, t, N[c])
            add_scaled(work, -r[c], r_back)
            other = T.partner[c]
            d_own[u, c] += r[c] * a[c] - dot(work, P[c])
            if other != c:
                d_cross[u, c] += r[c] * a[other] - dot(work, P[other])
        assign(r, r_back)
        assign_matrix(N, N_back)
    return d_own, d_cross, d_Q, mean, variance


@internal
def draw_path(T: Transition, Q: Floats, rows: Rows, normals: Floats) -> Floats:
    """A draw (n, m) of the states given the data, from standard normals (n, m + g).

    A path from the prior is moved by the smoothed mean of what it leaves unexplained (Durbin and
    Koopman, 2002): one forward filter and one backward pass.
    """
    n, m = Q.shape
    x = propagate(T, Q, normals)
    unexplained = rows.y.copy()
    for t in range(n):
        for j in range(rows.count[t]):
            unexplained[t, j] -= dot(rows.H[t, j], x[t]) + normals[t, m + j]
    run, r, work = allocate(rows), np.zeros(m, Q.dtype), np.empty(m, Q.dtype)
    run_filter(run, T, Q, Rows(rows.H, unexplained, rows.count), np.int64(0), n, work)
    for t in range(n - 1, -1, -1):
        combine_rows(work, r, run.P[t])
        for c in range(m):
            x[t, c] += run.a[t, c] + work[c]
        for j in range(rows.count[t] - 1, -1, -1):
            retrace_score(r, rows.H[t, j], run.K[t, j], run.v[t, j], run.F[t, j])
        transition_back(work, T, t, r)
        assign(r, work)
    # A state without noise follows its transition to the last bit, so a quiet level is flat.
    for t in range(1, n):
        advance(work, T, t, x[t - 1])
        for c in range(m):
            x[t, c] = if_positive(Q[t, c], x[t, c], work[c])
    return x


@internal
def innovations_of(run: Filtered, T: Transition, rows: Rows, X: Floats) -> Floats:
    """Standardised innovations (n g, q) of q other right-hand sides X (n, g, q) of the rows."""
    n, g, q = X.shape
    m = run.a.shape[1]
    E, a, moved = np.zeros((n, g, q)), np.zeros((m, q)), np.empty((m, q))
    for t in range(n):
        own, cross = T.own[T.gap[t]], T.cross[T.gap[t]]
        for c in range(m):
            mine, theirs = a[c], a[T.partner[c]]
            for i in range(q):
                moved[c, i] = own[c] * mine[i] + cross[c] * theirs[i]
        assign_matrix(a, moved)
        for j in range(rows.count[t]):
            e, scale = E[t, j], 1.0 / math.sqrt(run.F[t, j])
            combine_rows(e, rows.H[t, j], a)
            for i in range(q):
                e[i] = (X[t, j, i] - e[i]) * scale
            for c in range(m):
                add_scaled(a[c], run.K[t, j, c] / scale, e)
    return E.reshape(n * g, q)
