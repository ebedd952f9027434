"""The filter, a one-date sweep and the state draw for four independent factors, held in registers.

A state's partner is its neighbour, so the transition is tridiagonal. The compiler knows the
`form` of the m states, so it unrolls the loops over them, and drops each product with 0 or 1.
Every number here is four lanes, one for each factor.

The sweep runs backwards, with de Jong's r and N. Those of date t say what a jump of variance V in
state c is worth, (1 + V N_cc)^(-1/2) exp(V r_c² / (2 + 2 V N_cc)), and a rank-one update makes
them fit the event that is drawn. The filter's gains before t do not depend on that event.
"""

import math
from typing import NamedTuple

from pymc_cgssm._backend.jit import Floats, Ints, in_place, inlined
from pymc_cgssm._backend.known import Known
from pymc_cgssm._backend.lanes import if_positive, lane_of, load_narrow, times
from pymc_cgssm._backend.stack import local_matrix, local_vector

# The bits of a state's `form`: whether the factor sums it, and which entries of T are 1 or 0.
IS_SEEN, STAYS, IS_FRESH, TAKES_NEXT, GIVES_NEXT = (1 << bit for bit in range(5))
# Fields of `Dynamics.bands`: T[c, c], T[c, c + 1], T[c + 1, c], and the variance without events.
DIAGONAL, ABOVE, BELOW, QUIET = range(4)
SHARPEST = 1e6
"""Taking out an event with a larger V N would lose too many digits. Only `gck` moves those."""


class Dynamics(NamedTuple):
    """The state equation."""

    bands: Floats  # (U + 1, 4, m): for each span; the last row holds the initial variance
    jumps: Floats  # (R, m): the variance that each regime adds to each state
    turns: Floats  # (J, 2): each one's date, and the square of its ratio
    gap: Ints  # (n,): each date's row of `bands`


class Record(NamedTuple):
    """The data y_t = root_t seen'x_t + N(0, 1), and the regimes."""

    root: Floats  # (n,)
    y: Floats  # (n,)
    regime: Floats  # (n,)


@inlined
def if_equal(regime: float, option: int, value: float) -> float:
    """The value in the lanes whose regime is this option, and 0 in the others."""
    miss = regime - float(option)
    return if_positive(0.5 - miss * miss, value, 0.0)


@inlined
def _seen(form: Known, c: int) -> float:
    return 1.0 if form[c] & IS_SEEN else 0.0


@inlined
def _multiply(out: Floats, band: Floats, x: Floats, form: Known, is_back: bool) -> None:
    """out = T x, or T'x on the way back."""
    for c in range(len(form)):
        out[c] = x[c] if form[c] & STAYS else times(band[DIAGONAL, c], x[c])
        if form[c] & IS_FRESH:
            out[c] = 0.0
    for c in range(len(form) - 1):
        upper, lower = (c + 1, c) if is_back else (c, c + 1)
        if form[c] & TAKES_NEXT:
            out[upper] += times(band[ABOVE, c], x[lower])
        if form[c] & GIVES_NEXT:
            out[lower] += times(band[BELOW, c], x[upper])


@inlined
def _advance(x: Floats, band: Floats, form: Known, is_back: bool) -> None:
    """The same in place."""
    old = local_vector(form)
    for c in range(len(form)):
        old[c] = x[c]
    _multiply(x, band, old, form, is_back)


@inlined
def _transform(x: Floats, M: Floats, band: Floats, form: Known, is_back: bool) -> None:
    """x = T x and M = T M T' in place, or the same with T'."""
    m, half, column = len(form), local_matrix(form), local_vector(form)
    _advance(x, band, form, is_back)
    for i in range(m):
        _multiply(half[i], band, M[i], form, is_back)
    for i in range(m):
        for c in range(m):
            column[c] = half[c, i]
        _multiply(M[i], band, column, form, is_back)
    for i in range(m):
        for j in range(m):
            M[i, j] = M[max(i, j), min(i, j)]


@inlined
def _subtract_outer(M: Floats, x: Floats, y: Floats, form: Known) -> None:
    """M -= x y', for a symmetric x y'."""
    for i in range(len(form)):
        for j in range(len(form)):
            M[i, j] -= x[max(i, j)] * y[min(i, j)]


@inlined
def _sum_seen(x: Floats, form: Known) -> float:
    total = 0.0
    for c in range(len(form)):
        total += times(x[c], _seen(form, c))
    return total


@inlined
def _noise(Q: Floats, dynamics: Dynamics, t: int, regime: float, form: Known) -> None:
    """Set Q (m,) to the variance that date t adds to each state."""
    for c in range(len(form)):
        Q[c] = dynamics.bands[dynamics.gap[t], QUIET, c]
    for turn in range(len(dynamics.turns) if t else 0):
        stretch = if_positive(dynamics.turns[turn, 0] - float(t), 1.0, dynamics.turns[turn, 1])
        for c in range(len(form)):
            Q[c] *= stretch
    if regime != 0.0:
        for option in range(1, len(dynamics.jumps)):
            happens = if_equal(regime, option, 1.0)
            for c in range(len(form)):
                Q[c] += happens * dynamics.jumps[option, c]


@in_place
def run_filter(dynamics: Dynamics, record: Record, form: Known, gains: Floats) -> float:
    """The log-likelihood, up to a constant. Rows of gains (n or 0, m + 2) get K, v/F and 1/F."""
    m, a, P = len(form), local_vector(form), local_matrix(form)
    Ps, K, Q = local_vector(form), local_vector(form), local_vector(form)
    deviance, product = a[0], a[0] + 1.0
    for t in range(len(record.y)):
        root = record.root[t]
        _transform(a, P, dynamics.bands[dynamics.gap[t]], form, False)
        _noise(Q, dynamics, t, record.regime[t], form)
        for c in range(m):
            P[c, c] += Q[c]
        if not root != 0.0:  # noqa: SIM202  (no lane has data)
            continue
        for i in range(m):
            Ps[i] = _sum_seen(P[i], form)
        v, F = record.y[t] - root * _sum_seen(a, form), 1.0 + (root * root) * _sum_seen(Ps, form)
        precision = 1.0 / F
        for i in range(m):
            K[i] = (root * Ps[i]) * precision
            a[i] += K[i] * v
            Ps[i] *= root
        _subtract_outer(P, K, Ps, form)
        deviance, product = deviance + v * v * precision, product * F
        if product > 1e100:  # F >= 1, and one logarithm serves many dates
            deviance, product = deviance + math.log(product), 1.0
        if len(gains):
            for i in range(m):
                gains[t, i] = K[i]
            gains[t, m], gains[t, m + 1] = v * precision, precision
    return -0.5 * (deviance + math.log(product))


@inlined
def _exp(x: float) -> float:
    """exp(x) for x <= 0, as exp(x / 256)^256; 0 below -64."""
    z = if_positive(x + 64.0, x, 0.0) * (1 / 256)
    value = z * (1 / 9) + 1.0
    for order in range(8, 0, -1):
        value = value * (z * (1.0 / order)) + 1.0
    for _ in range(8):
        value = value * value
    return if_positive(x + 64.0, value, 0.0)


@inlined
def _add_variances(r: Floats, N: Floats, V: Floats, form: Known) -> None:
    """Make r and N those of a state noise that is larger by diag(V)."""
    column, scaled = local_vector(form), local_vector(form)
    for c in range(len(form)):
        if V[c] != 0.0:
            share, score = V[c] / (1.0 + V[c] * N[c, c]), r[c]
            for i in range(len(form)):
                column[i], scaled[i] = N[i, c], share * N[i, c]
                r[i] -= scaled[i] * score
            _subtract_outer(N, scaled, column, form)


@inlined
def _backward_update(r: Floats, N: Floats, root: float, gain: Floats, form: Known) -> None:
    """Over a date's observation: r = h v/F + L'r and N = h h'/F + L'N L, with L = I - K h'."""
    m, h, w = len(form), local_vector(form), local_vector(form)
    error, weight = gain[m], gain[m + 1]
    for i in range(m):
        h[i] = times(root, _seen(form, i))
        for j in range(m):
            w[i] += times(N[i, j], gain[j])
        error, weight = error - times(gain[i], r[i]), weight + times(gain[i], w[i])
    for i in range(m):
        r[i] += times(error, h[i])
        w[i] -= times(0.5 * weight, h[i])
    for i in range(m):
        for j in range(m):
            N[i, j] -= times(h[max(i, j)], w[min(i, j)]) + times(w[max(i, j)], h[min(i, j)])


@inlined
def _remove_event(
    r: Floats, N: Floats, regime: float, jumps: Floats, target: Ints, form: Known, work: Floats
) -> float:
    """Take a date's event out of r and N. Returns the regime where it has to stay, and else 0."""
    kept, V = regime, local_vector(form)
    for c in range(len(form)):
        work[0, c], work[1, c] = 0.0, N[c, c]
    for option in range(1, len(target)):
        state = target[option]
        if state >= 0:
            room = 1.0 - jumps[option, state] * work[1, state] - 1.0 / SHARPEST
            removed = if_equal(regime, option, if_positive(room, 1.0, 0.0))
            work[0, state] -= removed * jumps[option, state]
            kept = kept - removed * regime
    for c in range(len(form)):
        V[c] = work[0, c]
    _add_variances(r, N, V, form)
    return kept


@inlined
def _may_happen(jumps: Floats, target: Ints, odds: Floats, moments: Floats, uniform: float) -> bool:
    """False if `_choose` would surely draw no event, by a cheap bound on the odds of all."""
    total = 0.0 * uniform
    for option in range(1, len(target)):
        c = max(target[option], 0)
        V, r = jumps[option, c], moments[0, c]
        shrinkage = 1.0 / (1.0 + V * moments[1, c])
        x = 0.5 * V * r * r * shrinkage
        above_exp = if_positive(x - 4.0, 1e300, 1.0 + x * (1.0 + x * (0.5 + 0.66 * x)))
        total += odds[option] * (2.0 * shrinkage + 0.125) * above_exp
    return uniform * total > 1.0 - uniform


@inlined
def _choose(
    jumps: Floats, target: Ints, odds: Floats, moments: Floats, uniform: float, work: Floats
) -> float:
    """A regime from its conditional, given the r_c and N_cc without an event in moments (2, m)."""
    top = drawn = uniform * 0.0
    for option in range(1, len(target)):
        c = max(target[option], 0)
        V, r = jumps[option, c], moments[0, c]
        growth = 1.0 + V * moments[1, c]
        shrinkage = 1.0 / growth
        weight = if_positive(SHARPEST - growth, odds[option] * math.sqrt(shrinkage), 0.0)
        exponent = if_positive(weight, 0.5 * V * r * r * shrinkage, 0.0)
        work[0, option], work[1, option] = weight, exponent
        top = if_positive(exponent - top, exponent, top)
    total = work[0, 0] = _exp(-top)
    for option in range(1, len(target)):
        total += work[0, option] * _exp(work[1, option] - top)
        work[0, option] = total
    for option in range(len(target) - 1):
        drawn += if_positive(uniform * total - work[0, option], 1.0, 0.0)
    return drawn


@in_place
def sweep(
    dynamics: Dynamics,
    record: Record,
    form: Known,
    gains: Floats,
    target: Ints,
    odds: Floats,
    classes: Ints,
    uniforms: Floats,
    work: Floats,
) -> None:
    """Draw each date's regime given the others, from the gains that the filter left.

    target (R,) is the state that each regime moves, or -1 if it moves several: those are left as
    they are, and must have no odds. odds (classes, R) is the prior against no event, uniforms
    are floats (n + 4, factor), and work is scratch (4, max(R, m)).
    """
    m, r, N, jumps = len(form), local_vector(form), local_matrix(form), dynamics.jumps
    V = local_vector(form)
    for t in range(len(record.y) - 1, 0, -1):
        if record.root[t] != 0.0:
            _backward_update(r, N, record.root[t], gains[t], form)
        kept = record.regime[t]
        if kept != 0.0:
            kept = _remove_event(r, N, kept, jumps, target, form, work)
        for c in range(m):
            work[0, c], work[1, c] = r[c], N[c, c]
        uniform = load_narrow(uniforms, t * uniforms.shape[1])
        new, prior = 0.0 * uniform, odds[classes[t]]
        if _may_happen(jumps, target, prior, work, uniform):
            new = if_positive(kept, 0.0, _choose(jumps, target, prior, work, uniform, work[2:]))
        record.regime[t] = kept + new
        if new != 0.0:
            for c in range(m):
                V[c] = 0.0
            for option in range(1, len(target)):
                happens = if_equal(new, option, 1.0)
                for c in range(m):
                    V[c] += happens * jumps[option, c]
            _add_variances(r, N, V, form)
        band = dynamics.bands[dynamics.gap[t]]
        _transform(r, N, band, form, True)


@in_place
def sum_products(
    products: Floats,
    dynamics: Dynamics,
    record: Record,
    form: Known,
    gains: Floats,
    X: Floats,
    states: Floats,
) -> None:
    """Filter q regressors X (n, q) as if they were the factors, by the gains that the data left.

    The lower triangle of products (q + 1, q + 1) gets the sums of their prediction errors'
    products over F, with the data's errors last. states (q + 1, m + 1) is scratch.
    """
    m, q, a = len(form), X.shape[1], local_vector(form)
    for i in range(q + 1):
        for j in range(q + 1):
            products[i, j] = 0.0
        for c in range(m):
            states[i, c] = 0.0
    for t in range(len(X)):
        band, root = dynamics.bands[dynamics.gap[t]], record.root[t]
        for i in range(q):
            _multiply(a, band, states[i], form, False)
            error = states[i, m] = root * (X[t, i] - _sum_seen(a, form))
            for c in range(m):
                states[i, c] = a[c] + error * gains[t, c] if root != 0.0 else a[c]
        for i in range(q if root != 0.0 else 0):
            row, weighted = products[i], states[i, m] * gains[t, m + 1]
            products[q, i] += states[i, m] * gains[t, m]
            for j in range(i + 1):
                row[j] += weighted * states[j, m]


@inlined
def _normal(normals: Floats, t: int, c: int) -> float:
    """Lanes from normals (n + 4, m + 1, factor). Those beyond the last factor are of no use."""
    return load_narrow(normals, (t * normals.shape[1] + c) * normals.shape[2])


@in_place
def draw_path(
    dynamics: Dynamics, record: Record, form: Known, gains: Floats, normals: Floats, x: Floats
) -> None:
    """Draw the states x (n, factor, m) given the data, which are overwritten.

    A path from the prior is moved by the smoothed mean of what it leaves unexplained (Durbin and
    Koopman, 2002). A state without noise follows its transition to the last bit.
    """
    m, n, bands, gap = len(form), len(record.y), dynamics.bands, dynamics.gap
    prior, r, state, Q = (
        local_vector(form),
        local_vector(form),
        local_vector(form),
        local_vector(form),
    )
    for t in range(n):
        _advance(prior, bands[gap[t]], form, False)
        _noise(Q, dynamics, t, record.regime[t], form)
        for c in range(m):
            prior[c] += math.sqrt(Q[c]) * _normal(normals, t, c)
        record.y[t] -= record.root[t] * _sum_seen(prior, form) + _normal(normals, t, m)
    run_filter(dynamics, record, form, gains)
    for t in range(n - 1, -1, -1):
        if record.root[t] != 0.0:
            error = gains[t, m]
            for c in range(m):
                error -= gains[t, c] * r[c]
            for c in range(m):
                r[c] += times(error * record.root[t], _seen(form, c))
        for c in range(m):
            gains[t, c] = r[c]
        _advance(r, bands[gap[t]], form, True)
    for t in range(n):
        _advance(state, bands[gap[t]], form, False)
        _noise(Q, dynamics, t, record.regime[t], form)
        for c in range(m):
            state[c] += math.sqrt(Q[c]) * _normal(normals, t, c) + Q[c] * gains[t, c]
            gains[t, c] = state[c]
        for lane in range(x.shape[1]):
            for c in range(m):
                x[t, lane, c] = lane_of(gains[t, c], lane)
