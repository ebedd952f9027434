"""The likelihood of any set of events in a window of dates, with the states integrated out.

An event adds Gaussian jumps to a few states at one date; call each (date, state) a slot. Hold the
events outside the window and clear those inside. The data then have a score s and an information
matrix M for the jumps in the slots, and a set of slots with variances V scales the likelihood by

    |I + V M|^(-1/2) exp(s'(V⁻¹ + M)⁻¹ s / 2).

The set is a stack with a Cholesky factor of V⁻¹ + M, so one more slot costs a triangular solve.
Columns of M are worked out only for slots that something is stacked upon.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from pymc_cgssm._backend.jit import Floats, Ints, in_place, inlined, internal
from pymc_cgssm.kernels.factor.evidence import Rows
from pymc_cgssm.kernels.factor.system import Transition, advance, transition_back
from pymc_cgssm.kernels.linalg import add_scaled, assign, clear, dot


class Options(NamedTuple):
    """What may happen. Each date has G cells, and a cell holds one of O options; 0 is no event."""

    log_odds: Floats  # (n, G, O): prior, against no event, so 0 for option 0
    width: int  # options 1 to width belong to one factor, the next `width` to another, and so on
    movable: Ints  # (C,): the states that some option moves
    count: Ints  # type: ignore[assignment]  # (G, O): how many states an option moves
    target: Ints  # (G, O, C): which, as positions in `movable`
    variance: Floats  # (G, O, C): and by how much


class Window(NamedTuple):
    """A window of at most L dates, with J = L C slots."""

    T: Transition
    rows: Rows
    K: Floats  # (n, g, m): the filter's gains with the window cleared
    options: Options
    span: Ints  # (2,): first date, and one past the last
    r: Floats  # (L, m): score for the predicted state
    N: Floats  # (L, m, m): information for the predicted state
    M: Floats  # (J, J): rows are valid where `known`
    known: Ints  # (J,)
    stack: Ints  # (J,): slots
    chol: Floats  # (J, J): with the reciprocals on its diagonal
    solved: Floats  # (J,): chol⁻¹ s
    work: Floats  # (2, m)


@internal
def list_options(log_odds: Floats, width: int, jumps: Floats) -> Options:
    """Compress the variances jumps (G, O, m) that each option adds to each state."""
    G, n_options, m = jumps.shape
    movable, C = np.empty(m, np.int64), 0
    count = np.zeros((G, n_options), np.int64)
    target, variance = np.zeros((G, n_options, m), np.int64), np.zeros((G, n_options, m))
    for c in range(m):
        used = False
        for g in range(G):
            for o in range(n_options):
                if jumps[g, o, c] > 0.0:
                    target[g, o, count[g, o]], variance[g, o, count[g, o]] = C, jumps[g, o, c]
                    count[g, o] += 1
                    used = True
        if used:
            movable[C] = c
            C += 1
    return Options(log_odds, width, movable[:C].copy(), count, target, variance)


@in_place
def _fill_column(w: Window, slot: int) -> None:
    """M[slot], by carrying the jump's trace back and forth through the window's filter."""
    movable, start = w.options.movable, w.span[0]
    C, H, x, moved, out = len(movable), w.rows.H, w.work[0], w.work[1], w.M[slot]
    date, state = start + slot // C, movable[slot % C]
    assign(x, w.N[date - start, state])
    for t in range(date, start - 1, -1):
        if t < date:
            transition_back(moved, w.T, t + 1, x)
            assign(x, moved)
            for j in range(w.rows.count[t] - 1, -1, -1):
                add_scaled(x, -dot(w.K[t, j], x), H[t, j])
        for c in range(C):
            out[(t - start) * C + c] = x[movable[c]]
    clear(x)
    x[state] = 1.0
    for t in range(date + 1, w.span[1]):
        for j in range(w.rows.count[t - 1]):
            add_scaled(x, -dot(H[t - 1, j], x), w.K[t - 1, j])
        advance(moved, w.T, t, x)
        assign(x, moved)
        for c in range(C):
            out[(t - start) * C + c] = dot(w.N[t - start, movable[c]], x)
    w.known[slot] = 1


@inlined
def log_bayes_factor(w: Window, depth: int, t: int, g: int, option: int) -> float:
    """The log-likelihood that an option adds to the stack. It is written above the stack's top."""
    options, local = w.options, t - w.span[0]
    C, N, total = len(options.movable), w.N[local], 0.0
    for i in range(options.count[g, option]):
        c, variance = options.target[g, option, i], options.variance[g, option, i]
        top, slot, state = depth + i, local * C + c, options.movable[c]
        row, score, information = w.chol[top], w.r[local, state], N[state, state]
        for below in range(top):
            if below < depth:
                x = w.M[w.stack[below], slot]
            else:
                x = N[state, options.movable[options.target[g, option, below - depth]]]
            for j in range(below):
                x -= row[j] * w.chol[below, j]
            row[below] = x = x * w.chol[below, below]
            score -= x * w.solved[below]
            information -= x * x
        growth = 1.0 + variance * max(information, 0.0)
        row[top] = math.sqrt(variance / growth)
        w.stack[top], w.solved[top] = slot, score * row[top]
        total += 0.5 * (w.solved[top] ** 2 - math.log(growth))
    return total


@in_place
def stack_event(w: Window, depth: int, t: int, g: int, option: int) -> int:
    """Add an event to the stack, for others to be conditioned on; return the new depth."""
    log_bayes_factor(w, depth, t, g, option)
    top = depth + w.options.count[g, option]
    for i in range(depth, top):
        if not w.known[w.stack[i]]:
            _fill_column(w, w.stack[i])
    return top


@in_place
def stack_all(w: Window, regime: Ints) -> int:
    """Stack the window's events in regime (n, G); return the depth."""
    depth: Any = np.int64(0)
    for t in range(w.span[0], w.span[1]):
        for g in range(regime.shape[1]):
            if regime[t, g] != 0:
                depth = stack_event(w, depth, t, g, regime[t, g])
    return depth


@in_place
def log_odds_of(out: Floats, w: Window, depth: int, t: int, g: int) -> None:
    """Posterior log odds (O,) of each option of an empty cell, given the stacked events."""
    out[0] = 0.0
    for option in range(1, len(out)):
        out[option] = w.options.log_odds[t, g, option]
        if out[option] > -np.inf:
            out[option] += log_bayes_factor(w, depth, t, g, option)


@in_place
def choose(log_weights: Floats, uniform: float, weights: Floats) -> int:
    """An index drawn in proportion to exp(log_weights). weights is scratch."""
    best = 0
    for i in range(len(log_weights)):
        if log_weights[i] > log_weights[best]:
            best = i
    total = 0.0
    for i in range(len(log_weights)):
        gap = log_weights[i] - log_weights[best]
        total += math.exp(gap) if gap > -40.0 else 0.0  # below the rounding of the sum
        weights[i] = total
    for i in range(len(log_weights)):
        if weights[i] > uniform * total:
            return i
    return best
