"""One scalar observation, y = h'x + N(0, R), in the forward and the backward recursion.

Every filter in the package takes its observations one at a time through these.
"""

from pymc_cgssm._backend.jit import Floats, inlined
from pymc_cgssm.kernels.linalg import add_outer, add_scaled, combine_rows, dot

SHARP = 1e-5
"""Below this R/F the short updates cancel badly, and we pay for their Joseph forms."""


@inlined
def observe(
    a: Floats, P: Floats, h: Floats, y: float, R: float, K: Floats, work: Floats
) -> tuple[float, float]:
    """Condition N(a, P) on y. Sets the gain K; returns the innovation v and its variance F."""
    m = len(a)
    combine_rows(work, h, P)
    F = dot(h, work) + R
    v = y - dot(h, a)
    precision = 1.0 / F
    for i in range(m):
        K[i] = work[i] * precision
        a[i] += K[i] * v
    add_outer(P, -1.0, K, work)
    if R < SHARP * F:
        for i in range(m):
            add_scaled(P[i], R * K[i] - dot(P[i], h), K)
    return v, F


@inlined
def retrace_score(r: Floats, h: Floats, K: Floats, v: float, F: float) -> None:
    """Carry the score r back over the observation: r = h v/F + L'r, with L = I - K h'."""
    add_scaled(r, v / F - dot(K, r), h)


@inlined
def retrace_information(N: Floats, h: Floats, K: Floats, R: float, F: float, work: Floats) -> None:
    """Carry the information N back over the observation: N = h h'/F + L'N L."""
    m = len(h)
    combine_rows(work, K, N)
    add_outer(N, -1.0, h, work)
    if R < SHARP * F:
        for i in range(m):
            work[i] = dot(N[i], K)
    else:
        add_scaled(work, -dot(K, work), h)
    add_scaled(work, -1.0 / F, h)
    for j in range(m):
        if h[j] != 0.0:
            for i in range(m):
                N[i, j] -= work[i] * h[j]
