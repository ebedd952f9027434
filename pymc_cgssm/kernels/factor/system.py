"""From the factors' parameters to their state equation.

Each of the k factors has the same d states, and its own row of a parameter table (k, columns).
A `Structure` says which column feeds which state. A state moves with at most one partner, so a
transition matrix is two vectors:

    x[t, c] = own[u, c] x[t-1, c] + cross[u, c] x[t-1, partner[c]] + N(0, Q[t, c]),  u = gap[t]

Q[0] is the variance of the initial state. An event adds to Q[t] on the states that it moves.
From the date of a turn on, Q[t] without events is multiplied by the square of its ratio.
The factor is Z[t] x[t]. Z is the field SEEN, or a regressor for a state that is a coefficient.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_cgssm._backend.jit import Floats, Ints, brief_kernel, in_place, inlined, internal, kernel
from pymc_cgssm.kernels.linalg import add_scaled

# Roles of a state.
LEVEL, WALK, COSINE, SINE, FRESH = range(5)
# Fields of `Structure.states`. The last four hold columns of the parameter table.
ROLE, PARTNER, SEEN, DAMPING, FREQUENCY, SCALE, START = range(7)
TURNS = 7
"""Any fields from here on hold the column of a turn's date, in all states. Its ratio is next."""
# Columns 0 and 1 of every parameter table hold these numbers.
ZERO, ONE = 0, 1
STATIONARY = -1
"""As START: begin from the stationary law."""


class Structure(NamedTuple):
    """What is fixed about a factor's dynamics."""

    states: Ints  # (d, 7 + turns)
    events: Ints  # (R, d): column of the jump's sd, per regime and state. Regime 0 is no event.
    gap: Ints  # (n,): which span precedes each date
    spans: Floats  # (U,): the distinct times between dates, in steps
    Z: Floats  # (n, d), or (1, d) if it is the same at all dates

    @staticmethod
    def on(states: Ints, events: Ints, position: Floats, Z: Floats | None = None) -> "Structure":
        """The structure for dates at the given positions (n,)."""
        elapsed = np.diff(position, prepend=position[0] - 1.0)
        spans, gap = np.unique(elapsed.round(10), return_inverse=True)
        Z = np.array(states[None, :, SEEN] if Z is None else Z, float, order="C")
        return Structure(states, events, gap.astype(np.int64), spans, Z)


class Transition(NamedTuple):
    """The transition matrices of g factors side by side, m = g d."""

    partner: Ints  # (m,)
    own: Floats  # (U, m)
    cross: Floats  # (U, m)
    gap: Ints  # (n,)


@inlined
def _accrued(role: int, rho: float, span: float, kept: float) -> float:
    """The variance gathered over a span from unit innovations, given kept = rho^span."""
    if role == FRESH or span == 1.0:
        return 1.0
    return span if rho == 1.0 else (1.0 - kept * kept) / (1.0 - rho * rho)


@inlined
def _accrued_slope(role: int, rho: float, span: float) -> tuple[float, float]:
    """The same, and its derivative in rho."""
    if role == FRESH or span == 1.0 or rho == 1.0 or rho == 0.0:
        return _accrued(role, rho, span, 0.0), 0.0
    kept = rho**span
    total = _accrued(role, rho, span, kept)
    return total, 2.0 * (rho * total - span * kept * kept / rho) / (1.0 - rho * rho)


@in_place
def over_span(row: Floats, state: Ints, span: float) -> tuple[float, float, float]:
    """A state's `own`, `cross` and variance without events, for one row of the table."""
    role, rho, angle = state[ROLE], row[state[DAMPING]], row[state[FREQUENCY]] * span
    own = 0.0 if role == FRESH else rho if rho == 1.0 or span == 1.0 else rho**span
    cross, accrued = span if role == LEVEL else 0.0, _accrued(role, rho, span, own)
    if angle != 0.0:
        own, cross = own * math.cos(angle), own * math.sin(-angle if role == SINE else angle)
    return own, cross, row[state[SCALE]] ** 2 * accrued


@inlined
def stretch_at(row: Floats, states: Ints, t: int) -> float:
    """The factor on the variances without events at date t."""
    total = 1.0
    for field in range(TURNS, states.shape[1]):
        total *= row[states[0, field] + 1] ** 2 if t >= row[states[0, field]] else 1.0
    return total


@inlined
def start_of(row: Floats, state: Ints) -> float:
    """A state's variance at the first date."""
    if state[START] == STATIONARY:
        return row[state[SCALE]] ** 2 / (1.0 - row[state[DAMPING]] ** 2)
    return row[state[START]] ** 2


@in_place
def is_possible_row(row: Floats, structure: Structure) -> bool:
    """Whether all parameters are finite, no sd is negative and every cycle is stationary."""
    states, events = structure.states, structure.events
    for value in row:
        if not math.isfinite(value):
            return False
    for c in range(len(states)):
        rho, start = row[states[c, DAMPING]], states[c, START]
        if row[states[c, SCALE]] < 0 or (abs(rho) >= 1 if start < 0 else row[start] < 0):
            return False
        for span in structure.spans[: len(structure.spans) if rho < 0 else 0]:
            if span != math.floor(span):
                return False
        for regime in range(len(events)):
            if row[events[regime, c]] < 0:
                return False
    return True


@brief_kernel
def is_possible(table: Floats, structure: Structure) -> bool:
    """`is_possible_row` for all rows."""
    possible = True
    for i in range(len(table)):
        possible &= is_possible_row(table[i], structure)
    return possible


@brief_kernel
def is_possible_with(regime: Ints, table: Floats, structure: Structure) -> bool:
    """Whether the table is possible, and every entry of regime (n, k) names a regime."""
    known = is_possible(table, structure)
    for t in range(len(regime)):
        for i in range(regime.shape[1]):
            known &= 0 <= regime[t, i] < len(structure.events)
    return known


@kernel
def discretise(table: Floats, structure: Structure) -> tuple[Transition, Floats]:
    """The transition, and the state noise Q (n, m) that holds when nothing happens."""
    states, gap, spans = structure.states, structure.gap, structure.spans
    d, U = len(states), len(spans)
    m = len(table) * d
    partner = np.empty(m, np.int64)
    own, cross, step = np.empty((U, m)), np.empty((U, m)), np.empty((U, m))
    Q = np.empty((len(gap), m))
    for j in range(m):
        row, state = table[j // d], states[j % d]
        partner[j] = j // d * d + state[PARTNER]
        for u in range(U):
            own[u, j], cross[u, j], step[u, j] = over_span(row, state, spans[u])
        Q[0, j] = start_of(row, state)
    for t in range(1, len(gap)):
        for j in range(m):
            Q[t, j] = step[gap[t], j]
        for i in range(len(table) if states.shape[1] > TURNS else 0):
            stretch = stretch_at(table[i], states, t)
            for j in range(i * d, (i + 1) * d):
                Q[t, j] *= stretch
    return Transition(partner, own, cross, gap), Q


@in_place
def add_events(Q: Floats, table: Floats, structure: Structure, regime: Ints) -> None:
    """Add the variance of the events in regime (n, g) to Q (n, m)."""
    d = len(structure.states)
    for t in range(len(regime)):
        for i in range(len(table)):
            if regime[t, i] != 0:
                for c in range(d):
                    Q[t, i * d + c] += table[i, structure.events[regime[t, i], c]] ** 2


@internal
def cycle_states(states: Ints, m: int) -> Ints:
    """Those of m states, of factors side by side, whose transition has parameters."""
    found, count = np.empty(m, np.int64), 0
    for j in range(m):
        if states[j % len(states), ROLE] in (COSINE, SINE):
            found[count] = j
            count += 1
    return found[:count]


@in_place
def _pull_back_turns(
    gradient: Floats, d_step: Floats, table: Floats, structure: Structure, d_Q: Floats
) -> None:
    """Add the gradient for the ratios, and that for each span's variances. Dates have none."""
    states, _, gap, spans, _ = structure
    for t in range(1, len(gap)):
        for i, row in enumerate(table):
            stretch, total = stretch_at(row, states, t), 0.0
            for c in range(len(states)):
                slope = stretch * d_Q[t, i * len(states) + c]
                d_step[gap[t], i * len(states) + c] += slope
                total += slope * over_span(row, states[c], spans[gap[t]])[2]
            for column in states[0, TURNS:]:
                gradient[i, column + 1] += (
                    2.0 * total / row[column + 1] if t >= row[column] else 0.0
                )


@internal
def pull_back(
    table: Floats, structure: Structure, regime: Ints, d_own: Floats, d_cross: Floats, d_Q: Floats
) -> Floats:
    """The adjoint of `discretise` and `add_events`: the gradient for the parameter table."""
    states, gap, spans = structure.states, structure.gap, structure.spans
    d, (n, m) = len(states), d_Q.shape
    gradient = np.zeros(table.shape)
    d_step, has_turns = np.zeros((len(spans), m)), states.shape[1] > TURNS
    if has_turns:
        _pull_back_turns(gradient, d_step, table, structure, d_Q)
    for t in range(n):
        if t > 0 and not has_turns:
            add_scaled(d_step[gap[t]], 1.0, d_Q[t])
        for i in range(len(table)):
            if regime[t, i] != 0:
                for c in range(d):
                    column = structure.events[regime[t, i], c]
                    gradient[i, column] += 2.0 * table[i, column] * d_Q[t, i * d + c]
    for j in range(m):
        row, out, state = table[j // d], gradient[j // d], states[j % d]
        role, rho, sd = state[ROLE], row[state[DAMPING]], row[state[SCALE]]
        for u in range(len(spans)):
            span = spans[u]
            total, slope = _accrued_slope(role, rho, span)
            out[state[SCALE]] += 2.0 * sd * total * d_step[u, j]
            out[state[DAMPING]] += sd * sd * slope * d_step[u, j]
            if role in (COSINE, SINE):
                angle = row[state[FREQUENCY]] * span
                cos, sin = math.cos(angle), math.sin(angle)
                along, across = d_own[u, j], -d_cross[u, j] if role == SINE else d_cross[u, j]
                out[state[DAMPING]] += span * rho ** (span - 1.0) * (along * cos + across * sin)
                out[state[FREQUENCY]] += span * rho**span * (across * cos - along * sin)
        if state[START] == STATIONARY:
            loss = 1.0 - rho * rho
            out[state[SCALE]] += 2.0 * sd / loss * d_Q[0, j]
            out[state[DAMPING]] += 2.0 * rho * (sd / loss) ** 2 * d_Q[0, j]
        else:
            out[state[START]] += 2.0 * row[state[START]] * d_Q[0, j]
    return gradient


@inlined
def advance(out: Floats, T: Transition, t: int, x: Floats) -> None:
    """out = T_t x."""
    own, cross = T.own[T.gap[t]], T.cross[T.gap[t]]
    for c in range(len(x)):
        out[c] = own[c] * x[c] + cross[c] * x[np.uint64(T.partner[c])]


@inlined
def transition_back(out: Floats, T: Transition, t: int, r: Floats) -> None:
    """out = T_t' r."""
    own, cross = T.own[T.gap[t]], T.cross[T.gap[t]]
    for c in range(len(r)):
        other = np.uint64(T.partner[c])
        out[c] = own[c] * r[c] + cross[other] * r[other]


@inlined
def advance_matrix(out: Floats, T: Transition, t: int, P: Floats) -> None:
    """out = T_t P T_t', exactly symmetric."""
    own, cross = T.own[T.gap[t]], T.cross[T.gap[t]]
    for i in range(len(own)):
        mine, theirs = P[i], P[np.uint64(T.partner[i])]
        for j in range(i + 1):
            other = np.uint64(T.partner[j])
            value = own[i] * (own[j] * mine[j] + cross[j] * mine[other])
            value += cross[i] * (own[j] * theirs[j] + cross[j] * theirs[other])
            out[i, j] = out[j, i] = value


@inlined
def transition_back_matrix(out: Floats, T: Transition, t: int, N: Floats) -> None:
    """out = T_t' N T_t, exactly symmetric."""
    own, cross = T.own[T.gap[t]], T.cross[T.gap[t]]
    for i in range(len(own)):
        mate = np.uint64(T.partner[i])
        mine, theirs = N[i], N[mate]
        for j in range(i + 1):
            other = np.uint64(T.partner[j])
            value = own[i] * (own[j] * mine[j] + cross[other] * mine[other])
            value += cross[mate] * (own[j] * theirs[j] + cross[other] * theirs[other])
            out[i, j] = out[j, i] = value


@internal
def propagate(T: Transition, Q: Floats, normals: Floats) -> Floats:
    """A path (n, m) of the state equation, driven by standard normals (n, m)."""
    x = np.zeros(Q.shape, Q.dtype)
    for t in range(len(x)):
        if t > 0:
            advance(x[t], T, t, x[t - 1])
        for c in range(Q.shape[1]):
            x[t, c] += math.sqrt(Q[t, c]) * normals[t, c]
    return x


@kernel
def simulate_states(table: Floats, structure: Structure, regime: Ints, normals: Floats) -> Floats:
    """A draw (n, k, d) of the states from their prior, given the regimes (n, k)."""
    T, Q = discretise(table, structure)
    add_events(Q, table, structure, regime)
    return propagate(T, Q, normals.reshape(Q.shape)).reshape(normals.shape)


def with_regressors(seen: Ints, moving: Sequence[tuple[Sequence[int], Floats]]) -> Floats:
    """Z, from the field SEEN (d,) and some states with their regressors (n, q)."""
    Z = np.tile(seen.astype(float), (len(moving[0][1]) if moving else 1, 1))
    for states, X in moving:
        Z[:, states] = X
    return Z


def factors_of(state: Floats, Z: Floats) -> Floats:
    """The part (..., n, k) of the factors that the states (..., n, k, d) make."""
    if len(Z) == 1:
        return (state.reshape(-1, Z.shape[1]) @ Z[0]).reshape(state.shape[:-1])
    return np.einsum("...tic,tc->...ti", state, Z)


def harmonics_at(position: Floats, frequencies: list[float]) -> Floats:
    """The cosine and the sine of each frequency in turn, (n, 2 H)."""
    angles = np.outer(position, frequencies)
    return np.stack([np.cos(angles), np.sin(angles)], axis=2).reshape(len(position), -1)
