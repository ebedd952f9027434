"""The Kalman filter on the rows of `reduction`, its adjoint, and the state draw.

A *belief* about the state is one array: the mean a, then the m rows of its covariance P. Where some
rows are exact it has m more, for a matrix E that moves like P and collects the size of all that
was ever subtracted from it. A forecast variance far below h'E h is a zero blurred by rounding.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_cgssm._backend.jit import Floats, Ints, in_place, kernel
from pymc_cgssm.kernels.linalg import (
    add_outer,
    add_scaled,
    assign,
    assign_matrix,
    clear,
    combine_rows,
    dot,
)
from pymc_cgssm.kernels.statespace.reduction import Reduced
from pymc_cgssm.kernels.statespace.system import Dynamics, at
from pymc_cgssm.kernels.updates import observe, retrace_information, retrace_score

SINGULAR = 1e-14
"""An exact row's forecast variance counts as zero below this share of h'E h."""


class Filtered(NamedTuple):
    """What the filter leaves at each date."""

    predicted: Floats  # (n, ., m): the belief before the date's rows
    updated: Floats  # (n, ., m): and after them
    gains: Floats  # (n, q, m + 2): each row's gain K, innovation v and forecast variance f


@in_place
def belief_height(rows: Floats) -> int:
    """How many rows a belief needs to take in these rows (., n, q, m + 2)."""
    m = rows.shape[3] - 2
    for k in range(rows.shape[0]):
        for t in range(rows.shape[1]):
            for j in range(rows.shape[2]):
                if rows[k, t, j, m + 1] == 0.0:
                    return 2 * m + 1
    return m + 1


@in_place
def predict(new: Floats, old: Floats, dynamics: Dynamics, k: int, t: int, work: Floats) -> None:
    """The belief at date t in regime k, before its rows, from the last date's. work is (2, m)."""
    m, line = new.shape[1], work[0]
    F, Q = at(dynamics.F, k, t), at(dynamics.Q if t else dynamics.P0, k, t)
    assign(new[0], at(dynamics.c if t else dynamics.a0, k, t))
    for i in range(m if t else 0):
        new[0, i] += dot(F[i], old[0])
    for first in range(1, len(new), max(m, 1)):  # P, then E
        for i in range(m):
            if t:
                combine_rows(line, F[i], old[first : first + m])
            for j in range(i + 1):
                value = dot(line, F[j]) if t else 0.0
                if first == 1:
                    value += 0.5 * (Q[i, j] + Q[j, i])
                elif i == j:
                    value += new[1 + i, i]
                new[first + i, j] = new[first + j, i] = value


@in_place
def update(belief: Floats, rows: Floats, gains: Floats, work: Floats) -> float:
    """Condition a belief on some rows. Returns -Σ (log f + v²/f) / 2, or -inf if an f is zero."""
    m = belief.shape[1]
    a, P, E, line, before = belief[0], belief[1 : m + 1], belief[m + 1 :], work[0], work[1]
    deviance = 0.0
    for j in range(len(rows)):
        h, z, d, K = rows[j, :m], rows[j, m], rows[j, m + 1], gains[j, :m]
        if d == np.inf:
            continue
        for i in range(len(E)):
            before[i] = abs(P[i, i])
        v, f = observe(a, P, h, z, d, K, line)
        gains[j, m], gains[j, m + 1] = v, f
        deviance += math.log(f) + v * v / f
        if len(E):
            combine_rows(line, h, E)
            size = dot(h, line)
            if d == 0.0 and f <= SINGULAR * abs(size):
                return -np.inf
            add_scaled(line, -0.5 * size, K)
            for i in range(m):
                for c in range(m):
                    E[i, c] -= K[i] * line[c] + line[i] * K[c]
                E[i, i] += before[i]
    return -0.5 * deviance if math.isfinite(deviance) else -np.inf


@in_place
def _forward(dynamics: Dynamics, data: Reduced, regime: Ints, run: Filtered, work: Floats) -> float:
    total = 0.0
    for t in range(len(run.gains)):
        k = regime[t]
        if k < 0:
            return -np.inf
        predict(run.predicted[t], run.updated[t - 1], dynamics, k, t, work)
        assign_matrix(run.updated[t], run.predicted[t])
        total += data.constant[min(k, len(data.constant) - 1), t]
        total += update(run.updated[t], at(data.rows, k, t), run.gains[t], work)
        if not math.isfinite(total):
            return -np.inf
    return total


@kernel
def run_filter(dynamics: Dynamics, data: Reduced, regime: Ints) -> tuple[float, Filtered]:
    """The log-likelihood of a path of regimes, and the filter's run. It stops early at -inf."""
    _, n, q, width = data.rows.shape
    shape = (n, belief_height(data.rows), width - 2)
    run = Filtered(np.empty(shape), np.empty(shape), np.empty((n, q, width)))
    return _forward(dynamics, data, regime, run, np.empty((2, width - 2))), run


@in_place
def _trace_errors(
    errors: Floats, j: int, h: Floats, gain: Floats, r: Floats, N: Floats, work: Floats
) -> None:
    """Add row j to the date's [w, u, D], where w = Cov(u, r), given the r and N of later rows."""
    m = len(h)
    K, v, f = gain[:m], gain[m], gain[m + 1]
    combine_rows(work, K, N)
    errors[j, m] = v / f - dot(K, r)
    errors[j, m + 1 + j] = 1.0 / f + dot(K, work)
    for later in range(j + 1, len(errors)):
        errors[j, m + 1 + later] = errors[later, m + 1 + j] = -dot(K, errors[later])
    add_scaled(errors[j, :m], -1.0, work)
    for i in range(j, len(errors)):
        add_scaled(errors[i, :m], errors[i, m + 1 + j], h)


@kernel
def smooth(
    dynamics: Dynamics,
    rows: Floats,
    regime: Ints,
    run: Filtered,
    weights: Floats,
    gradient: Dynamics,
    errors: Floats,
) -> Floats:
    """The smoothed mean x̂ (n, m), by de Jong's score r and information N about the predicted mean.

    Unless `gradient.c` is empty, the gradient of the log-likelihood is added to `gradient`:

        dc = r,    dQ = (r r' - N) / 2,    dF = r x̂_{t-1}' - N F P_{t-1}.

    Each date's terms count `weights` (n,) times.

    Unless it is empty, `errors` (n, q, m + 1 + q) goes from zeros to [C, u, D]: each row's
    smoothing error u, with C = Cov(u, x_t) and D = Var(u).
    """
    n, _, m = run.updated.shape
    mean, room = np.empty((n, m)), np.zeros((2 * m + 2, m))
    _backward(dynamics, rows, regime, run, weights, gradient, errors, mean, room)
    return mean


@in_place
def _backward(
    dynamics: Dynamics,
    rows: Floats,
    regime: Ints,
    run: Filtered,
    weights: Floats,
    gradient: Dynamics,
    errors: Floats,
    mean: Floats,
    room: Floats,
) -> None:
    (n, m), differentiate = mean.shape, len(gradient.c) > 0
    r, work, N, NF = room[0], room[1], room[2 : m + 2], room[m + 2 :]
    assign(mean[n - 1], run.updated[n - 1, 0])
    for t in range(n - 1, -1, -1):
        k, weight = regime[t], weights[t]
        date, gains = at(rows, k, t), run.gains[t]
        for j in range(len(date) - 1, -1, -1):
            h, d, K = date[j, :m], date[j, m + 1], gains[j, :m]
            if d == np.inf:
                continue
            if len(errors):
                _trace_errors(errors[t], j, h, gains[j], r, N, work)
            retrace_score(r, h, K, gains[j, m], gains[j, m + 1])
            if differentiate:
                retrace_information(N, h, K, d, gains[j, m + 1], work)
        for j in range(len(date) if len(errors) else 0):
            combine_rows(work, errors[t, j, :m], run.predicted[t, 1 : m + 1])
            assign(errors[t, j, :m], work)
        if differentiate:
            add_scaled(at(gradient.c if t else gradient.a0, k, t), weight, r)
            d_Q = at(gradient.Q if t else gradient.P0, k, t)
            for i in range(m):
                add_scaled(d_Q[i], 0.5 * weight * r[i], r)
                add_scaled(d_Q[i], -0.5 * weight, N[i])
        if t == 0:
            break
        F, P = at(dynamics.F, k, t), run.updated[t - 1, 1 : m + 1]
        combine_rows(work, r, F)
        combine_rows(mean[t - 1], work, P)
        add_scaled(mean[t - 1], 1.0, run.updated[t - 1, 0])
        if differentiate:
            d_F = at(gradient.F, k, t)
            add_outer(d_F, weight, r, mean[t - 1])
            for i in range(m):
                combine_rows(NF[i], N[i], F)
                clear(N[i])
                for j in range(m):
                    d_F[i, j] -= weight * dot(NF[i], P[j])
            for i in range(m):
                add_outer(N, 1.0, F[i], NF[i])
        assign(r, work)
