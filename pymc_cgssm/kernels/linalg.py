"""Small dense algebra, in place. At these sizes a call into LAPACK costs more than the work."""

import math

from pymc_cgssm._backend.jit import Floats, Ints, in_place, inlined

RANK_TOLERANCE = 1e-13
"""A direction is empty when elimination leaves less than this share of its diagonal entry."""


@inlined
def dot(x: Floats, y: Floats) -> float:
    """x'y."""
    total = 0.0
    for i in range(len(x)):
        total += x[i] * y[i]
    return total


@inlined
def add_scaled(y: Floats, a: float, x: Floats) -> None:
    """y += a x."""
    for i in range(len(y)):
        y[i] += a * x[i]


@inlined
def assign(y: Floats, x: Floats) -> None:
    """y = x."""
    for i in range(len(y)):
        y[i] = x[i]


@inlined
def largest_at(x: Floats) -> int:
    """The first index of the largest entry."""
    index, largest = 0, x[0]
    for i in range(len(x)):
        if x[i] > largest:
            index, largest = i, x[i]
    return index


@in_place
def log_sum(terms: Floats) -> float:
    """log Σ exp(terms)."""
    best, total = -math.inf, 0.0
    for term in terms:
        best = max(best, term)
    for term in terms:
        if term != -math.inf:
            total += math.exp(term - best)
    return best + math.log(total)


@inlined
def clear(y: Floats) -> None:
    """y = 0."""
    for i in range(len(y)):
        y[i] = 0.0


@inlined
def assign_matrix(Y: Floats, X: Floats) -> None:
    """Y = X."""
    for i in range(Y.shape[0]):
        assign(Y[i], X[i])


@inlined
def add_outer(M: Floats, a: float, x: Floats, y: Floats) -> None:
    """M += a x y', skipping the zeros of x."""
    for i in range(len(x)):
        if x[i] != 0.0:
            add_scaled(M[i], a * x[i], y)


@inlined
def combine_rows(out: Floats, x: Floats, M: Floats) -> None:
    """out = M'x, skipping the zeros of x."""
    clear(out)
    for i in range(len(x)):
        if x[i] != 0.0:
            add_scaled(out, x[i], M[i])


@in_place
def factor_semidefinite(A: Floats, R: Floats, pivots: Ints, left: Floats) -> int:
    """Find R with R'R = A by pivoted Cholesky, and return the rank.

    A (k, k) is positive semidefinite. Only the first `rank` rows of R (k, k) and entries of
    pivots (k,) are set; R[:, pivots] is upper triangular. left (k,) is scratch.
    """
    k = len(A)
    for i in range(k):
        left[i] = A[i, i]
    for rank in range(k):
        pivot, best = -1, RANK_TOLERANCE
        for i in range(k):
            if left[i] > best * A[i, i]:
                pivot, best = i, left[i] / A[i, i]
        if pivot < 0:
            return rank
        row, root = R[rank], math.sqrt(left[pivot])
        assign(row, A[pivot])
        for earlier in range(rank):
            add_scaled(row, -R[earlier, pivot], R[earlier])
        for i in range(k):
            row[i] = row[i] / root if left[i] != 0.0 else 0.0
            left[i] -= row[i] * row[i]
        pivots[rank], row[pivot], left[pivot] = pivot, root, 0.0
    return k


@in_place
def solve_augmented(S: Floats) -> None:
    """Turn [M | B], with M square, into [junk | M⁻¹B] by Gauss-Jordan with partial pivoting."""
    m, width = S.shape
    for c in range(m):
        pivot = c
        for i in range(c + 1, m):
            if abs(S[i, c]) > abs(S[pivot, c]):
                pivot = i
        scale = 1.0 / S[pivot, c]
        for j in range(c, width):
            value = S[pivot, j]
            S[pivot, j] = S[c, j]
            S[c, j] = value * scale
        for i in range(m):
            if i != c and S[i, c] != 0.0:
                add_scaled(S[i, c:], -S[i, c], S[c, c:])
