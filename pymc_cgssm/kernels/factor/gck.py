"""The collapsed sweep over the regimes (Gerlach, Carter and Kohn, 2000), with block moves.

The dates are cut into windows. A backward pass gives the future at the end of each. The forward
pass then clears a window, weighs its events (see `window`), redraws them, and filters on with the
new ones. Each move here is a Gibbs draw from a set that it leaves unchanged, so each is exact, and
a sweep is O(n).

A window costs about the cube of its events, most of which pass. So a second kind of sweep holds
those as they are, and moves only the lasting ones, over much longer windows.
"""

import numpy as np

from pymc_cgssm._backend.jit import Floats, Ints, in_place, inlined, internal
from pymc_cgssm.kernels.factor.evidence import Rows
from pymc_cgssm.kernels.factor.information import backward_filter, combine
from pymc_cgssm.kernels.factor.kalman import allocate, backward_update, run_filter
from pymc_cgssm.kernels.factor.split_merge import split_and_merge
from pymc_cgssm.kernels.factor.system import Transition, transition_back, transition_back_matrix
from pymc_cgssm.kernels.factor.window import (
    Options,
    Window,
    choose,
    log_bayes_factor,
    log_odds_of,
    stack_all,
    stack_event,
)

PRICE_ONLY, ONE_DATE, ALL_MOVES, LASTING_ONLY = range(4)
UNIFORMS = 7
"""Uniform numbers that a sweep needs per cell."""


@in_place
def _update_dates(
    w: Window, regime: Ints, odds: Floats, uniforms: Floats, draw: bool, scratch: Floats
) -> None:
    """Draw each cell given all the others, leaving its conditional log odds in `odds`."""
    depth = stack_all(w, regime)
    for t in range(w.span[0], w.span[1]):
        for g in range(regime.shape[1]):
            option = regime[t, g]
            if option != 0:
                regime[t, g] = 0
                depth = stack_all(w, regime)
            log_odds_of(odds[t, g], w, depth, t, g)
            if draw:
                option = choose(odds[t, g], uniforms[t, g, 0], scratch[1])
            if option != 0:
                regime[t, g] = option
                depth = stack_event(w, depth, t, g, option)


@in_place
def _relocate(w: Window, regime: Ints, uniforms: Floats, scratch: Floats) -> None:
    """Lift a random event and redraw its date, factor, kind and size; once per event."""
    start, stop = w.span[0], w.span[1]
    _, G, n_options = w.options.log_odds.shape
    cells, odds = (stop - start) * G, scratch[0]
    events = 0
    for cell in range(cells):
        events += regime[start + cell // G, cell % G] != 0
    for turn in range(events):
        u = uniforms[start + turn // G, turn % G]
        rank = int(u[1] * events)
        for cell in range(cells):
            if regime[start + cell // G, cell % G] != 0:
                if rank == 0:
                    regime[start + cell // G, cell % G] = 0
                rank -= 1
        depth = stack_all(w, regime)
        for t in range(start, stop):
            for g in range(G):
                cell = (t - start) * G + g
                out = odds[cell * n_options : (cell + 1) * n_options]
                if regime[t, g] == 0:
                    log_odds_of(out, w, depth, t, g)
                    out[0] = -np.inf
                else:
                    for option in range(n_options):
                        out[option] = -np.inf
        cell, option = divmod(choose(odds[: cells * n_options], u[2], scratch[1]), n_options)
        regime[start + cell // G, cell % G] = option


@inlined
def _factors_of(w: Window, option: int, other: int) -> tuple[int, int]:
    """The lowest and the highest factor that two options of a cell move; -1 if neither does."""
    a, b = (option - 1) // w.options.width, (other - 1) // w.options.width
    return (min(a, b), max(a, b)) if min(a, b) >= 0 else (max(a, b), max(a, b))


@in_place
def _update_pair(
    w: Window, regime: Ints, t: int, later: int, g: int, uniform: float, scratch: Floats
) -> None:
    """Draw two dates together, among all their joint options that move the same factors as now.

    This merges two breaks into one outlier, splits it again, and swaps neighbours.
    """
    n_options, prior = w.options.log_odds.shape[2], w.options.log_odds
    moved = _factors_of(w, regime[t, g], regime[later, g])
    regime[t, g] = regime[later, g] = 0
    depth, odds = stack_all(w, regime), scratch[0]
    for option in range(n_options):
        top, first = -1, 0.0
        for other in range(n_options):
            found = -np.inf
            if _factors_of(w, option, other) == moved:
                if top < 0:
                    first = prior[t, g, option] + log_bayes_factor(w, depth, t, g, option)
                    top = stack_event(w, depth, t, g, option)
                found = first + prior[later, g, other] + log_bayes_factor(w, top, later, g, other)
            odds[option * n_options + other] = found
    drawn = choose(odds[: n_options * n_options], uniform, scratch[1])
    regime[t, g], regime[later, g] = divmod(drawn, n_options)


@in_place
def _update_pairs(w: Window, regime: Ints, uniforms: Floats, scratch: Floats) -> None:
    """Pair each date with the next observed one, and then with a random later one."""
    stop = w.span[1]
    for t in range(w.span[0], stop - 1):
        neighbour = t + 1
        while neighbour < stop - 1 and w.rows.count[neighbour] == 0:
            neighbour += 1
        for g in range(regime.shape[1]):
            u = uniforms[t, g]
            distant = neighbour + 1 + int(u[3] * u[3] * (stop - w.span[0]))
            for later, uniform in ((neighbour, u[4]), (distant, u[5])):
                if later < stop and (regime[t, g] != 0 or regime[later, g] != 0):
                    _update_pair(w, regime, t, later, g, uniform, scratch)


@in_place
def _add_jumps(Q: Floats, options: Options, regime: Ints, start: int, stop: int) -> int:
    """Add the events of some dates to Q; return the first date with one, or `stop`."""
    first = stop
    for t in range(start, stop):
        for g in range(regime.shape[1]):
            option = regime[t, g]
            for i in range(options.count[g, option]):
                state = options.movable[options.target[g, option, i]]
                Q[t, state] += options.variance[g, option, i]
                first = min(first, t)
    return first


@in_place
def _hold_passing(held: Ints, T: Transition, options: Options, regime: Ints) -> None:
    """Move the events that fade from regime to `held`. Forbid new ones, and any in their cells."""
    n, G, n_options = options.log_odds.shape
    for g in range(G):
        for option in range(1, n_options):
            state = options.movable[options.target[g, option, 0]] if options.count[g, option] else 0
            kept = T.own[-1, state] ** 2 + T.cross[-1, state] ** 2
            for t in range(0 if options.count[g, option] and kept > 1.0 - 1e-12 else n):
                options.log_odds[t, g, option] = -np.inf
                if regime[t, g] == option:
                    held[t, g], regime[t, g] = option, 0
                    for other in range(1, n_options):
                        options.log_odds[t, g, other] = -np.inf


@in_place
def _has_events(regime: Ints, start: int, stop: int) -> bool:
    for t in range(start, stop):
        for g in range(regime.shape[1]):
            if regime[t, g] != 0:
                return True
    return False


@internal
def sweep(
    T: Transition,
    quiet: Floats,
    rows: Rows,
    options: Options,
    regime: Ints,
    edges: Ints,
    uniforms: Floats,
    moves: int,
) -> Floats:
    """Update regime (n, G) in place. Returns each cell's log odds (n, G, O) when it was drawn.

    quiet (n, m) is the state noise without events, and uniforms is (n, G, UNIFORMS). With
    LASTING_ONLY the odds are 0, and `quiet` and the options' log odds are used up.
    """
    n, m = quiet.shape
    _, G, n_options = options.log_odds.shape
    L = 0
    for index in range(len(edges) - 1):
        L = max(L, edges[index + 1] - edges[index])
    J = L * len(options.movable)

    held, first, end = np.zeros((n, G), np.int64), 0, len(edges) - 1
    if moves == LASTING_ONLY:  # its moves leave an empty window empty
        _hold_passing(held, T, options, regime)
        _add_jumps(quiet, options, held, np.int64(0), n)
        while end > 0 and not _has_events(regime, edges[end - 1], edges[end]):
            end -= 1
        while first < len(edges) - 1 and not _has_events(regime, edges[first], edges[first + 1]):
            first += 1
    Q = quiet.copy()
    _add_jumps(Q, options, regime, np.int64(0), n)
    Omega, mu = backward_filter(T, Q, rows, edges[first:])

    Q, run, odds = quiet.copy(), allocate(rows), np.zeros((n, G, n_options))
    r, N, work, S = np.empty((L, m)), np.empty((L, m, m)), np.empty(m), np.empty((m, 2 * m + 1))
    span, known, stack = np.empty(2, np.int64), np.empty(J, np.int64), np.empty(J, np.int64)
    M, chol, solved, vectors = np.empty((J, J)), np.empty((J, J)), np.empty(J), np.empty((2, m))
    w = Window(T, rows, run.K, options, span, r, N, M, known, stack, chol, solved, vectors)
    scratch = np.empty((2, max(L * G, n_options) * n_options))
    for index in range(end):
        start, stop = span[0], span[1] = edges[index], edges[index + 1]
        run_filter(run, T, Q, rows, start, stop, work)
        if moves == LASTING_ONLY and not _has_events(regime, start, stop):
            continue
        last, at = stop - 1 - start, index - first
        combine(r[last], N[last], run.a[stop - 1], run.P[stop - 1], Omega[at], mu[at], S)
        for local in range(last, -1, -1):
            backward_update(r[local], N[local], run, rows, start + local, work)
            if local > 0:
                transition_back(r[local - 1], T, start + local, r[local])
                transition_back_matrix(N[local - 1], T, start + local, N[local])
        for slot in range(J):
            known[slot] = 0
        if moves == LASTING_ONLY:
            split_and_merge(w, regime, uniforms, scratch)
        else:
            _update_dates(w, regime, odds, uniforms, moves != PRICE_ONLY, scratch)
        if moves == ALL_MOVES:
            _update_pairs(w, regime, uniforms, scratch)
        if moves >= ALL_MOVES:
            _relocate(w, regime, uniforms, scratch)
        run_filter(run, T, Q, rows, _add_jumps(Q, options, regime, start, stop), stop, work)
    for t in range(n):
        for g in range(G):
            regime[t, g] += held[t, g]
    return odds


def cut_windows(observed: np.ndarray, length: int, uniform: float) -> Ints:
    """Edges of windows that hold about `length` observed dates, shifted at random.

    An empty date counts for an eighth, so that a window reaches across a gap.
    """
    reach = np.cumsum(np.where(observed, 1.0, 0.125))
    inner = np.searchsorted(reach, np.arange(uniform * length, reach[-1], length))
    return np.concatenate(([0], inner[inner > 0], [len(observed)]))
