"""The law that a state settles into: a = c + F a and P = F P F' + Q."""

import numpy as np

from pymc_cgssm._backend.jit import Floats, in_place, kernel
from pymc_cgssm.kernels.linalg import add_scaled, assign, assign_matrix, combine_rows, dot

DOUBLINGS = 40
"""A state that still remembers its start after 2^40 dates counts as not stationary."""
FORGOTTEN = 1e-20
"""A power of F whose entries sum to less than this, in size, adds nothing more."""


@in_place
def _settle(a: Floats, P: Floats, A: Floats, work: Floats) -> bool:
    """Go from (c, Q, F) to the sums over all powers of F, doubling the terms at each turn."""
    m = len(a)
    for _ in range(DOUBLINGS):
        for i in range(m):
            combine_rows(work[i], A[i], P)
            work[m, i] = dot(A[i], a)
        add_scaled(a, 1.0, work[m])
        for i in range(m):
            for j in range(m):
                P[i, j] += dot(work[i], A[j])
        size = 0.0
        for i in range(m):
            combine_rows(work[i], A[i], A)
            for j in range(m):
                size += abs(work[i, j])
        assign_matrix(A, work[:m])
        if size < FORGOTTEN:
            return True
    return False


@kernel
def stationary_law(c: Floats, F: Floats, Q: Floats) -> tuple[Floats, Floats]:
    """The means (b, m) and covariances (b, m, m) of b state equations; NaN where there is none."""
    m = c.shape[1]
    a, P, A, work, nothing = c.copy(), Q.copy(), F.copy(), np.empty((m + 1, m)), np.full(m, np.nan)
    for b in range(len(c)):
        if not _settle(a[b], P[b], A[b], work):
            assign(a[b], nothing)
            for i in range(m):
                assign(P[b, i], nothing)
    return a, P
