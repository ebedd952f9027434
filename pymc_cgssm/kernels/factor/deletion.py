"""The density of each date given all the others (de Jong's deletion formulas).

For the rows y_t = H_t x_t + N(0, I), the backward pass gives the smoothing errors u_t and their
covariance D_t. Given the other dates, y_t is normal with precision D_t, and misses its mean by
D_t⁻¹ u_t. Both come from sums of positive terms, so tiny noise costs no accuracy.
"""

import math

import numpy as np

from pymc_cgssm._backend.jit import Floats, Ints, in_place, kernel
from pymc_cgssm.kernels.factor.evidence import Evidence, Rows, group_size, whiten
from pymc_cgssm.kernels.factor.kalman import Filtered, allocate, run_filter
from pymc_cgssm.kernels.factor.projection import Series
from pymc_cgssm.kernels.factor.system import (
    Structure,
    Transition,
    add_events,
    discretise,
    transition_back,
    transition_back_matrix,
)
from pymc_cgssm.kernels.linalg import add_scaled, assign, assign_matrix, combine_rows, dot
from pymc_cgssm.kernels.updates import retrace_information, retrace_score


@in_place
def _log_density(D: Floats, u: Floats, count: int) -> float:
    """(log |D| - u'D⁻¹u) / 2 by elimination, from the lower triangle. Overwrites both."""
    total = 0.0
    for j in range(count):
        total += math.log(D[j, j]) - u[j] * u[j] / D[j, j]
        for i in range(j + 1, count):
            share = D[i, j] / D[j, j]
            u[i] -= share * u[j]
            for other in range(j + 1, i + 1):
                D[i, other] -= share * D[other, j]
    return 0.5 * total


@kernel
def _add_deleted(out: Floats, run: Filtered, T: Transition, rows: Rows) -> None:
    """Add each date's term to out (n,). C[j] is the covariance of u[j] with the score r."""
    n, g, m = rows.H.shape
    r, N, N_back, work = np.zeros(m), np.zeros((m, m)), np.empty((m, m)), np.empty(m)
    u, D, C = np.empty(g), np.empty((g, g)), np.empty((g, m))
    for t in range(n - 1, -1, -1):
        for j in range(rows.count[t] - 1, -1, -1):
            h, K, v, F = rows.H[t, j], run.K[t, j], run.v[t, j], run.F[t, j]
            combine_rows(work, K, N)
            u[j], D[j, j] = v / F - dot(K, r), 1.0 / F + dot(K, work)
            for c in range(m):
                C[j, c] = D[j, j] * h[c] - work[c]
            for later in range(j + 1, rows.count[t]):
                D[later, j] = -dot(K, C[later])
                add_scaled(C[later], D[later, j], h)
            retrace_score(r, h, K, v, F)
            retrace_information(N, h, K, 1.0, F, work)
        out[t] += _log_density(D, u, rows.count[t])
        transition_back(work, T, t, r)
        assign(r, work)
        transition_back_matrix(N_back, T, t, N)
        assign_matrix(N, N_back)


@kernel
def leave_one_out(table: Floats, structure: Structure, regime: Ints, evidence: Evidence) -> Floats:
    """log p(y_t | y_-t) - log p(y_t | f_t = centre_t), (n,)."""
    (n, k), g = regime.shape, group_size(evidence.A)
    out, work = np.zeros(n), np.empty(g * len(structure.states))
    about_zero = Evidence(evidence.A, evidence.b, np.zeros((n, k)))
    for first in range(0, k, g):
        part = table[first : first + g]
        T, Q = discretise(part, structure)
        add_events(Q, part, structure, regime[:, first : first + g].copy())
        rows, _ = whiten(evidence, structure.Z, first, g)
        run = allocate(rows)
        run_filter(run, T, Q, rows, np.int64(0), n, work)
        _add_deleted(out, run, T, rows)
        # The centre is only near the least squares fit, whose density is higher by this much.
        misses = whiten(about_zero, structure.Z, first, g)[0].y
        for t in range(n):
            out[t] += 0.5 * dot(misses[t], misses[t])
    return out


@kernel
def log_density_at(series: Series, noise: Floats, factors: Floats) -> tuple[Floats, Ints]:
    """log p(y_t | f_t) at factors (n, k), and the number of values on each date."""
    y, weights, offset, loadings = series
    total, count = np.zeros(len(factors)), np.zeros(len(factors), np.int64)
    for j in range(len(noise)):
        constant = math.log(2.0 * math.pi) + 2.0 * math.log(noise[j])
        for t in range(len(factors)):
            w = weights[j, t] if len(weights) else 1.0
            if w > 0.0 and not math.isnan(y[j, t]):
                error = y[j, t] - offset[j]
                for i in range(factors.shape[1]):
                    error -= loadings[j, i] * factors[t, i]
                total[t] -= 0.5 * (w * (error / noise[j]) ** 2 + constant)
                if w != 1.0:
                    total[t] += 0.5 * math.log(w)
                count[t] += 1
    return total, count
