"""What later data say about the state: the paper's Lemma 1, as rows.

As a function of x_t, p(y_{t+1}, ..., y_n | x_t) is proportional to the density of at most m noisy
rows and m exact ones. The noisy rows are a root of the paper's Ω. The exact ones, which have no Ω,
come from values without noise, and last until some noise of the state reaches them.
"""

import math

import numpy as np

from pymc_cgssm._backend.jit import Floats, Ints, in_place, kernel
from pymc_cgssm.kernels.linalg import add_scaled, assign, assign_matrix, clear, dot
from pymc_cgssm.kernels.statespace.system import CANCELLED, Dynamics, at, eliminate, roots


@in_place
def _rotate(pivot: Floats, row: Floats, a: float, b: float) -> float:
    """The Givens rotation of two rows that takes (a, b) to (length, 0). Returns the length."""
    length = math.hypot(a, b)
    cos, sin = a / length, b / length
    for i in range(len(pivot)):
        pivot[i], row[i] = cos * pivot[i] + sin * row[i], cos * row[i] - sin * pivot[i]
    return length


@in_place
def _absorb(rows: Floats, root: Floats, Q: Floats, pivot: Floats) -> None:
    """Turn rows about x + root u into rows about x, with u ~ N(0, 1) integrated out.

    Rotations gather u into one row, which starts as its prior and ends unused. But if an exact row
    fixes u, the gathered row takes its place. pivot is scratch, (m + 1,).
    """
    m = len(root)
    clear(pivot)
    weight, fixing, best = 1.0, -1, CANCELLED
    for j in range(len(rows)):
        loading = dot(root, rows[j])
        if loading != 0.0 and rows[j, m + 1] == 1.0:
            weight = _rotate(pivot, rows[j], weight, loading)
        elif loading != 0.0 and rows[j, m + 1] == 0.0:
            terms = 0.0
            for i in range(m):
                terms += abs(rows[j, i]) * math.sqrt(Q[i, i])
            if abs(loading) > best * terms:
                fixing, best = j, abs(loading) / terms
    if fixing < 0:
        return
    exact = rows[fixing, : m + 1]
    loading = dot(root, exact)
    for j in range(len(rows)):
        if j != fixing and rows[j, m + 1] == 0.0:
            eliminate(rows[j, : m + 1], dot(root, rows[j]) / loading, exact, m)
    add_scaled(pivot, -weight / loading, exact)
    assign(exact, pivot)
    rows[fixing, m + 1] = 1.0


@in_place
def _retreat(out: Floats, rows: Floats, c: Floats, F: Floats, row: Floats) -> bool:
    """Turn rows about c + F x into m noisy and m exact rows about x, if that many will do."""
    m = len(c)
    exact = 0
    for j in range(len(rows)):
        d = rows[j, m + 1]
        if d == np.inf:
            continue
        clear(row)
        row[m] = rows[j, m] - dot(c, rows[j])
        for i in range(m):
            if rows[j, i] != 0.0:
                eliminate(row[:m], -rows[j, i], F[i], m)
        if d == 1.0:
            for i in range(m):
                if row[i] != 0.0:
                    _rotate(out[i, i : m + 1], row[i:], out[i, i], row[i])
                    out[i, m + 1] = 1.0
        elif exact == m:
            return False
        else:
            assign(out[m + exact, : m + 1], row)
            out[m + exact, m + 1], exact = 0.0, exact + 1
    return True


@kernel
def look_back(dynamics: Dynamics, rows: Floats, regime: Ints) -> tuple[Floats, bool]:
    """Rows (n, 2m, m + 2) for the data after each date, and False if those data are singular."""
    _, n, q, width = rows.shape
    m, G = width - 2, roots(dynamics.Q)[0]
    future, joined, work = (
        np.zeros((n, 2 * m, width)),
        np.empty((2 * m + q, width)),
        np.empty(m + 1),
    )
    for t in range(n):
        for j in range(2 * m):
            future[t, j, m + 1] = np.inf
    for t in range(n - 1, 0, -1):
        k = regime[t]
        assign_matrix(joined[: 2 * m], future[t])
        assign_matrix(joined[2 * m :], at(rows, k, t))
        root, Q = at(G, k, t), at(dynamics.Q, k, t)
        for i in range(m):
            _absorb(joined, root[i], Q, work)
        if not _retreat(future[t - 1], joined, at(dynamics.c, k, t), at(dynamics.F, k, t), work):
            return future, False
    return future, True
