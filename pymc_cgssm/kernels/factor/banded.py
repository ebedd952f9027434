"""The filter, the regression and the state draw for four independent factors, held in registers.

A state's partner is its neighbour, so the transition is tridiagonal. The compiler knows the
`form` of the m states, so it unrolls the loops over them, and drops each product with 0 or 1.
Every number here is four lanes, one for each factor.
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


class Dynamics(NamedTuple):
    """The state equation."""

    bands: Floats  # (U + 1, 4, m): for each span; the last row holds the initial variance
    jumps: Floats  # (R, m): the variance that each regime adds to each state
    turns: Floats  # (J, 2): each one's date, and the square of its ratio
    gap: Ints  # (n,): each date's row of `bands`


class Record(NamedTuple):
    """The data y_t = root_t seen'x_t + N(0, noise), and the regimes."""

    root: Floats  # (n,)
    y: Floats  # (n,)
    regime: Floats  # (n,)
    noise: float


@inlined
def if_equal(regime: float, option: int, value: float) -> float:
    """The value in the lanes whose regime is this option, and 0 in the others."""
    miss = regime - float(option)
    return if_positive(0.5 - miss * miss, value, 0.0)


@inlined
def seen(form: Known, c: int) -> float:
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
def transform(x: Floats, M: Floats, band: Floats, form: Known, is_back: bool) -> None:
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
def subtract_outer(M: Floats, x: Floats, y: Floats, form: Known) -> None:
    """M -= x y', for a symmetric x y'."""
    for i in range(len(form)):
        for j in range(len(form)):
            M[i, j] -= x[max(i, j)] * y[min(i, j)]


@inlined
def _sum_seen(x: Floats, form: Known) -> float:
    total = 0.0
    for c in range(len(form)):
        total += times(x[c], seen(form, c))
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
        transform(a, P, dynamics.bands[dynamics.gap[t]], form, False)
        _noise(Q, dynamics, t, record.regime[t], form)
        for c in range(m):
            P[c, c] += Q[c]
        if not root != 0.0:  # noqa: SIM202  (no lane has data)
            continue
        for i in range(m):
            Ps[i] = _sum_seen(P[i], form)
        v = record.y[t] - root * _sum_seen(a, form)
        F = if_positive(root, record.noise, 1.0) + (root * root) * _sum_seen(Ps, form)
        precision = 1.0 / F
        for i in range(m):
            K[i] = (root * Ps[i]) * precision
            a[i] += K[i] * v
            Ps[i] *= root
        subtract_outer(P, K, Ps, form)
        deviance, product = deviance + v * v * precision, product * F
        if product > 1e100 or product < 1e-100:  # one logarithm serves many dates
            deviance, product = deviance + math.log(product), 1.0
        if len(gains):
            for i in range(m):
                gains[t, i] = K[i]
            gains[t, m], gains[t, m + 1] = v * precision, precision
    return -0.5 * (deviance + math.log(product))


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
    """Draw the states x (n, factor, m) given data with a noise of 1, which are overwritten.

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
                r[c] += times(error * record.root[t], seen(form, c))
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
