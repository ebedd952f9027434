"""The factor model's operations on a parameter table, regimes (n, k) and reduced data.

Where the evidence is diagonal the factors are independent, and each is filtered alone: the cost
is then linear in k. `vectorised` is faster for the two operations that a sampler repeats most.
"""

import math

import numpy as np

from pymc_cgssm._backend.jit import Floats, Ints, internal, kernel
from pymc_cgssm.kernels.factor import vectorised
from pymc_cgssm.kernels.factor.evidence import Evidence, group_size, whiten
from pymc_cgssm.kernels.factor.gck import sweep
from pymc_cgssm.kernels.factor.kalman import (
    adjoint,
    allocate,
    draw_path,
    innovations_of,
    run_filter,
)
from pymc_cgssm.kernels.factor.system import (
    Structure,
    add_events,
    cycle_states,
    discretise,
    is_possible_with,
    pull_back,
)
from pymc_cgssm.kernels.factor.window import list_options
from pymc_cgssm.kernels.linalg import add_scaled, assign_matrix, dot

# How much of the gradient `log_likelihood` works out.
VALUE, PARAMETERS, EVERYTHING = range(3)


@internal
def _columns(regime: Ints, first: int, g: int) -> Ints:
    return regime[:, first : first + g].copy()


@kernel
def log_likelihood(
    table: Floats, structure: Structure, regime: Ints, evidence: Evidence, depth: int
) -> tuple[float, Floats, Floats, Floats, Floats]:
    """The log of the evidence's expectation under the dynamics, and its gradients.

    The gradients are for the table, and with depth EVERYTHING for A, b and the centre. Those are
    moments of the smoothed factors, by Fisher's identity. Impossible parameters give -inf.
    """
    (n, k), d = regime.shape, len(structure.states)
    dates = n if depth == EVERYTHING else 0
    d_table, d_A = np.zeros(table.shape), np.zeros((dates, k, k))
    d_b, d_centre = np.zeros((dates, k)), np.zeros((dates, k))
    if not is_possible_with(regime, table, structure):
        return -np.inf, d_table, d_A, d_b, d_centre

    g = group_size(evidence.A)
    Z = np.zeros((len(structure.Z), g if dates else 0, g * d))
    cycles = cycle_states(structure.states, g * d)
    for t in range(len(Z)):
        for j in range(Z.shape[1] * d):
            Z[t, j // d, j] = structure.Z[t, j % d]
    total, work = 0.0, np.empty(g * d)
    for first in range(0, k, g):
        part, events = table[first : first + g], _columns(regime, first, g)
        T, Q = discretise(part, structure)
        add_events(Q, part, structure, events)
        rows, constant = whiten(evidence, structure.Z, first, g)
        run = allocate(rows)
        total += constant + run_filter(run, T, Q, rows, np.int64(0), n, work)
        if depth == VALUE:
            continue
        d_own, d_cross, d_Q, mean, variance = adjoint(run, T, rows, cycles, Z)
        gradient = pull_back(part, structure, events, d_own, d_cross, d_Q)
        assign_matrix(d_table[first : first + g], gradient)
        for t in range(dates):
            for i in range(g):
                d_b[t, first + i] = mean[t, i] - evidence.centre[t, first + i]
                for j in range(g):
                    d_A[t, first + i, first + j] = -0.5 * variance[t, i, j]
    for t in range(dates):
        for i in range(k):
            add_scaled(d_A[t, i], -0.5 * d_b[t, i], d_b[t])
            d_centre[t, i] = dot(evidence.A[t, i], d_b[t]) - evidence.b[t, i]
    return -np.inf if math.isnan(total) else total, d_table, d_A, d_b, d_centre


@kernel
def _draw_jointly(
    table: Floats, structure: Structure, regime: Ints, evidence: Evidence, normals: Floats
) -> Floats:
    T, Q = discretise(table, structure)
    add_events(Q, table, structure, regime)
    rows, _ = whiten(evidence, structure.Z, np.int64(0), len(table))
    return draw_path(T, Q, rows, normals)


def draw_states(
    table: Floats, structure: Structure, regime: Ints, evidence: Evidence, normals: Floats
) -> Floats:
    """The states (n, k, d) given the data, from n k (d + 1) normals."""
    draw = vectorised.draw_states if group_size(evidence.A) == 1 else _draw_jointly
    x = draw(table, structure, regime, evidence, normals.reshape(len(regime), -1))
    return x.reshape(*regime.shape, -1)


@kernel
def draw_regimes(
    table: Floats,
    structure: Structure,
    regime: Ints,
    evidence: Evidence,
    log_odds: Floats,
    simultaneous: bool,
    edges: Ints,
    uniforms: Floats,
    moves: int,
) -> tuple[Ints, Floats]:
    """One sweep. Returns new regimes (n, k) and each event's conditional log odds (n, k, R).

    log_odds (n, k, R) is the prior of each event against none, and uniforms is (k, n, UNIFORMS).
    Unless `simultaneous`, the factors share one cell per date, whose options are all their events.
    """
    (n, k), (R, d) = regime.shape, structure.events.shape
    g = group_size(evidence.A) if simultaneous else k
    G, n_options = (g, R) if simultaneous else (1, 1 + k * (R - 1))
    stride = 0 if simultaneous else R - 1
    drawn, conditional = np.zeros((n, k), np.int64), np.zeros((n, k, R))
    for first in range(0, k, g):
        jumps, prior = np.zeros((G, n_options, g * d)), np.zeros((n, G, n_options))
        cells = np.zeros((n, G), np.int64)
        for i in range(g):
            for r in range(1, R):
                cell, option = i % G, i * stride + r
                for c in range(d):
                    jumps[cell, option, i * d + c] = table[first + i, structure.events[r, c]] ** 2
                for t in range(n):
                    prior[t, cell, option] = log_odds[t, first + i, r]
                    if regime[t, first + i] == r:
                        cells[t, cell] = option
        T, Q = discretise(table[first : first + g], structure)
        rows, _ = whiten(evidence, structure.Z, first, g)
        numbers = uniforms[first : first + G].reshape(n, G, uniforms.shape[2])
        odds = sweep(T, Q, rows, list_options(prior, R - 1, jumps), cells, edges, numbers, moves)
        for i in range(g):
            for r in range(1, R):
                cell, option = i % G, i * stride + r
                for t in range(n):
                    conditional[t, first + i, r] = odds[t, cell, option]
                    if cells[t, cell] == option:
                        drawn[t, first + i] = r
    return drawn, conditional


@kernel
def regression_evidence(
    table: Floats, structure: Structure, regime: Ints, evidence: Evidence, X: Floats
) -> tuple[Floats, Floats]:
    """Information and score for adding X (n, q) times coefficients (k, q) to the factors.

    The states are integrated out. For each group of g factors that the evidence ties together,
    returns a matrix (g q, g q) and a vector (g q,), at coefficients of zero.
    """
    (n, k), q, d, g = regime.shape, X.shape[1], len(structure.states), group_size(evidence.A)
    M, s = np.empty((k // g, g * q, g * q)), np.zeros((k // g, g * q))
    for first in range(0, k, g):
        part = table[first : first + g]
        T, Q = discretise(part, structure)
        add_events(Q, part, structure, _columns(regime, first, g))
        rows, _ = whiten(evidence, structure.Z, first, g)
        run = allocate(rows)
        run_filter(run, T, Q, rows, np.int64(0), n, np.empty(g * d))
        root, sides = whiten(evidence, np.ones((1, 1)), first, g)[0].H, np.empty((n, g, g * q))
        for t in range(n):
            for j in range(g):
                for i in range(g):
                    for column in range(q):
                        sides[t, j, i * q + column] = root[t, j, i] * X[t, column]
        E = innovations_of(run, T, rows, sides)
        assign_matrix(M[first // g], np.dot(E.T, E))
        for t in range(n):
            for j in range(rows.count[t]):
                add_scaled(s[first // g], run.v[t, j] / math.sqrt(run.F[t, j]), E[t * g + j])
    return M, s
