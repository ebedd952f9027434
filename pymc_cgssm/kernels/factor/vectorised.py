"""The likelihood and the state draw for independent factors, four at a time on SIMD lanes.

These are the recursions of `kalman`, compiled for `lanes`. A factor that a date says nothing about
gets a row of zeros there, and so do the spare lanes of the last group.
"""

import math

import numpy as np

from pymc_cgssm._backend.jit import Floats, Ints, in_place, internal, kernel
from pymc_cgssm._backend.lanes import NARROW, as_lanes, if_positive, lane_of, lane_sum
from pymc_cgssm.kernels.factor.evidence import Evidence, Rows
from pymc_cgssm.kernels.factor.kalman import adjoint, allocate, draw_path, run_filter
from pymc_cgssm.kernels.factor.system import (
    Structure,
    Transition,
    add_events,
    cycle_states,
    discretise,
    is_possible_with,
    pull_back,
)


@internal
def _pack(X: Floats, d: int, first: int) -> Floats:
    """Lanes (rows, d) from the factors that start at `first` in X (rows, k d)."""
    out = np.zeros((len(X), d, NARROW))
    for lane in range(min(NARROW, X.shape[1] // d - first)):
        for t in range(len(X)):
            for c in range(d):
                out[t, c, lane] = X[t, (first + lane) * d + c]
    return as_lanes(out)


@in_place
def _unpack(X: Floats, lanes: Floats, first: int) -> None:
    """The reverse of `_pack`."""
    d = lanes.shape[1]
    for lane in range(min(NARROW, X.shape[1] // d - first)):
        for t in range(len(X)):
            for c in range(d):
                X[t, (first + lane) * d + c] = lane_of(lanes[t, c], lane)


@internal
def _group(
    T: Transition, evidence: Evidence, Z: Floats, first: int
) -> tuple[Transition, Rows, float]:
    """The transition and the rows of the factors from `first`, and their likelihood's constant."""
    (n, k), d = evidence.b.shape, Z.shape[1]
    information, b, centre = np.zeros((n, NARROW)), np.zeros((n, NARROW)), np.zeros((n, NARROW))
    for i in range(first, min(first + NARROW, k)):
        for t in range(n):
            information[t, i - first] = evidence.A[t, i, i]
            b[t, i - first], centre[t, i - first] = evidence.b[t, i], evidence.centre[t, i]
    A, b, centre = as_lanes(information), as_lanes(b), as_lanes(centre)
    H, y = np.empty((n, 1, d), A.dtype), np.empty((n, 1), A.dtype)
    count, constant = np.empty(n, np.int64), 0.0
    for t in range(n):
        root = math.sqrt(A[t])
        w = if_positive(root, b[t] / root, 0.0)
        y[t, 0], count[t] = w + root * centre[t], root != 0.0
        constant += 0.5 * w * w
        for c in range(d):
            H[t, 0, c] = root * Z[min(t, len(Z) - 1), c]
    own, cross = _pack(T.own, d, first), _pack(T.cross, d, first)
    return Transition(T.partner[:d], own, cross, T.gap), Rows(H, y, count), lane_sum(constant)


@kernel
def log_likelihood(
    table: Floats, structure: Structure, regime: Ints, evidence: Evidence, with_gradient: bool
) -> tuple[float, Floats]:
    """`factors.log_likelihood` for diagonal evidence, and its gradient for the table."""
    (n, k), d, total = regime.shape, len(structure.states), 0.0
    if not is_possible_with(regime, table, structure):
        return -np.inf, np.zeros(table.shape)
    whole, Q = discretise(table, structure)
    add_events(Q, table, structure, regime)
    d_own, d_cross, d_Q = np.zeros(whole.own.shape), np.zeros(whole.own.shape), np.zeros(Q.shape)
    for first in range(0, k, NARROW):
        T, rows, constant = _group(whole, evidence, structure.Z, first)
        run, work = allocate(rows), np.empty(d, T.own.dtype)
        total += constant
        total += lane_sum(run_filter(run, T, _pack(Q, d, first), rows, np.int64(0), n, work))
        if with_gradient:
            cycles = cycle_states(structure.states, d)
            own, cross, noise, _, _ = adjoint(run, T, rows, cycles, rows.H[:1, :0].copy())
            _unpack(d_own, own, first)
            _unpack(d_cross, cross, first)
            _unpack(d_Q, noise, first)
    gradient = pull_back(table, structure, regime, d_own, d_cross, d_Q)
    return -np.inf if math.isnan(total) else total, gradient


@kernel
def draw_states(
    table: Floats, structure: Structure, regime: Ints, evidence: Evidence, normals: Floats
) -> Floats:
    """The states (n, k d) given diagonal evidence, from standard normals (n, k (d + 1))."""
    d = len(structure.states)
    whole, Q = discretise(table, structure)
    add_events(Q, table, structure, regime)
    x = np.empty(Q.shape)
    for first in range(0, len(table), NARROW):
        T, rows, _ = _group(whole, evidence, structure.Z, first)
        _unpack(x, draw_path(T, _pack(Q, d, first), rows, _pack(normals, d + 1, first)), first)
    return x
