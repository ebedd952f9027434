"""What a path of states says about its innovations. Shapes are those of `kernels.factor.system`."""

import math

import numpy as np

from pymc_cgssm._backend.jit import Floats, Ints, kernel
from pymc_cgssm.kernels.factor.system import (
    Structure,
    add_events,
    discretise,
    is_possible_with,
    pull_back,
)

ROUNDING = 1e-6
"""A state without noise may leave its transition by this share, as it does when stored."""


def innovations(table: Floats, structure: Structure, state: Floats) -> Floats:
    """x_t - T_t x_{t-1}, (n, k, d)."""
    T, x = discretise(table, structure)[0], state.reshape(len(state), -1)
    e = x.copy()
    e[1:] -= T.own[T.gap[1:]] * x[:-1] + T.cross[T.gap[1:]] * x[:-1, T.partner]
    return e.reshape(state.shape)


def variances(table: Floats, structure: Structure, regime: Ints) -> Floats:
    """The variance (n, k, d) of each state's innovation, events included."""
    Q = discretise(table, structure)[1].reshape(*regime.shape, -1)
    dates, columns = np.nonzero(regime)
    Q[dates, columns] += table[columns[:, None], structure.events[regime[dates, columns]]] ** 2
    return Q


@kernel
def log_density(
    table: Floats, structure: Structure, regime: Ints, x: Floats
) -> tuple[float, Floats, Floats]:
    """The prior of the states x (n, k d), and its gradients for the table and for x.

    It is the density of those innovations that have a variance. The others must be 0.
    """
    total, d_x = 0.0, np.zeros(x.shape)
    if not is_possible_with(regime, table, structure):
        return -np.inf, np.zeros(table.shape), d_x
    T, Q = discretise(table, structure)
    add_events(Q, table, structure, regime)
    d_own, d_cross, d_Q = np.zeros(T.own.shape), np.zeros(T.own.shape), np.zeros(Q.shape)
    for t in range(len(x)):
        u = T.gap[t]
        for c in range(x.shape[1]):
            mine, theirs = (x[t - 1, c], x[t - 1, T.partner[c]]) if t else (0.0, 0.0)
            e = x[t, c] - T.own[u, c] * mine - T.cross[u, c] * theirs
            if Q[t, c] > 0.0:
                score = e / Q[t, c]
                total -= 0.5 * (math.log(2.0 * math.pi * Q[t, c]) + e * score)
                d_Q[t, c] = 0.5 * (score * score - 1.0 / Q[t, c])
                d_own[u, c] += score * mine
                d_cross[u, c] += score * theirs
                d_x[t, c] -= score
                if t:
                    d_x[t - 1, c] += score * T.own[u, c]
                    d_x[t - 1, T.partner[c]] += score * T.cross[u, c]
            elif abs(e) > ROUNDING * (abs(mine) + abs(T.cross[u, c] * theirs)):
                total = -np.inf
    return total, pull_back(table, structure, regime, d_own, d_cross, d_Q), d_x
