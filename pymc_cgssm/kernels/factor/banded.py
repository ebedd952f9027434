"""The filter and a one-date sweep for four independent factors at once, held in registers.

A state's partner is its neighbour, so the transition is tridiagonal. `seen` is a tuple with 1 for
each state that the factor sums and else 0. Its length m is known to the compiler, which unrolls
the loops over the states. Every number here is four lanes, one for each factor.

The sweep runs backwards, with de Jong's r and N. Those of date t say what a jump of variance V in
state c is worth, (1 + V N_cc)^(-1/2) exp(V r_c² / (2 + 2 V N_cc)), and a rank-one update makes
them fit the event that is drawn. The filter's gains before t do not depend on that event.
"""

import math
from typing import NamedTuple

from pymc_cgssm._backend.jit import Floats, Ints, in_place, inlined
from pymc_cgssm._backend.lanes import if_positive
from pymc_cgssm._backend.stack import local_matrix, local_vector

Seen = tuple[float, ...]
# Fields of `Dynamics.bands`: T[c, c], T[c, c + 1], T[c + 1, c], and the variance without events.
DIAGONAL, ABOVE, BELOW, QUIET = range(4)
SHARPEST = 1e6
"""Taking out an event with a larger V N would lose too many digits. Only `gck` moves those."""


class Dynamics(NamedTuple):
    """The state equation."""

    bands: Floats  # (U + 1, 4, m): for each span; the last row holds the initial variance
    jumps: Floats  # (R, m): the variance that each regime adds to each state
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
def _multiply(out: Floats, diagonal: Floats, above: Floats, below: Floats, x: Floats) -> None:
    """out = T x. With `above` and `below` swapped, out = T'x."""
    m = len(out)
    for c in range(m):
        out[c] = diagonal[c] * x[c]
    for c in range(m - 1):
        out[c] += above[c] * x[c + 1]
        out[c + 1] += below[c] * x[c]


@inlined
def _transform(
    x: Floats, M: Floats, diagonal: Floats, above: Floats, below: Floats, seen: Seen
) -> None:
    """x = T x and M = T M T', in place."""
    m, half, old = len(seen), local_matrix(seen), local_vector(seen)
    for c in range(m):
        old[c] = x[c]
    _multiply(x, diagonal, above, below, old)
    for i in range(m):
        _multiply(half[i], diagonal, above, below, M[i])
    for i in range(m):
        for c in range(m):
            old[c] = half[c, i]
        _multiply(M[i], diagonal, above, below, old)
    for i in range(m):
        for j in range(m):
            M[i, j] = M[max(i, j), min(i, j)]


@inlined
def _subtract_outer(M: Floats, x: Floats, y: Floats) -> None:
    """M -= x y', for a symmetric x y'."""
    for i in range(len(M)):
        for j in range(len(M)):
            M[i, j] -= x[max(i, j)] * y[min(i, j)]


@in_place
def run_filter(dynamics: Dynamics, record: Record, seen: Seen, gains: Floats) -> float:
    """The log-likelihood, up to a constant. Rows of gains (n or 0, m + 2) get K, v/F and 1/F."""
    m, a, P = len(seen), local_vector(seen), local_matrix(seen)
    Ph, K = local_vector(seen), local_vector(seen)
    deviance, product = a[0], a[0] + 1.0
    for t in range(len(record.y)):
        band, root, regime = dynamics.bands[dynamics.gap[t]], record.root[t], record.regime[t]
        _transform(a, P, band[DIAGONAL], band[ABOVE], band[BELOW], seen)
        for c in range(m):
            P[c, c] += band[QUIET, c]
        if regime != 0.0:
            for option in range(1, len(dynamics.jumps)):
                happens = if_equal(regime, option, 1.0)
                for c in range(m):
                    P[c, c] += happens * dynamics.jumps[option, c]
        if not root != 0.0:  # noqa: SIM202  (no lane has data)
            continue
        v, F = record.y[t], a[0] * 0.0 + 1.0
        for i in range(m):
            total = P[i, 0] * seen[0]
            for j in range(1, m):
                total += P[i, j] * seen[j]
            Ph[i] = root * total
            v, F = v - root * seen[i] * a[i], F + root * seen[i] * Ph[i]
        precision = 1.0 / F
        for i in range(m):
            K[i] = Ph[i] * precision
            a[i] += K[i] * v
        _subtract_outer(P, K, Ph)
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
def _add_variances(r: Floats, N: Floats, V: Floats, seen: Seen) -> None:
    """Make r and N those of a state noise that is larger by diag(V)."""
    column, scaled = local_vector(seen), local_vector(seen)
    for c in range(len(seen)):
        if V[c] != 0.0:
            share, score = V[c] / (1.0 + V[c] * N[c, c]), r[c]
            for i in range(len(seen)):
                column[i], scaled[i] = N[i, c], share * N[i, c]
                r[i] -= scaled[i] * score
            _subtract_outer(N, scaled, column)


@inlined
def _backward_update(r: Floats, N: Floats, root: float, gain: Floats, seen: Seen) -> None:
    """Over a date's observation: r = h v/F + L'r and N = h h'/F + L'N L, with L = I - K h'."""
    m, h, w = len(seen), local_vector(seen), local_vector(seen)
    error, weight = gain[m], gain[m + 1]
    for i in range(m):
        h[i] = root * seen[i]
        for j in range(m):
            w[i] += N[i, j] * gain[j]
        error, weight = error - gain[i] * r[i], weight + gain[i] * w[i]
    for i in range(m):
        r[i] += error * h[i]
        w[i] -= 0.5 * weight * h[i]
    for i in range(m):
        for j in range(m):
            N[i, j] -= h[max(i, j)] * w[min(i, j)] + w[max(i, j)] * h[min(i, j)]


@inlined
def _remove_event(
    r: Floats, N: Floats, regime: float, jumps: Floats, target: Ints, seen: Seen, work: Floats
) -> float:
    """Take a date's event out of r and N. Returns the regime where it has to stay, and else 0."""
    kept, V = regime, local_vector(seen)
    for c in range(len(seen)):
        work[0, c], work[1, c] = 0.0, N[c, c]
    for option in range(1, len(target)):
        state = target[option]
        if state >= 0:
            room = 1.0 - jumps[option, state] * work[1, state] - 1.0 / SHARPEST
            removed = if_equal(regime, option, if_positive(room, 1.0, 0.0))
            work[0, state] -= removed * jumps[option, state]
            kept = kept - removed * regime
    for c in range(len(seen)):
        V[c] = work[0, c]
    _add_variances(r, N, V, seen)
    return kept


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
    seen: Seen,
    gains: Floats,
    target: Ints,
    odds: Floats,
    classes: Ints,
    uniforms: Floats,
    work: Floats,
) -> None:
    """Draw each date's regime given the others, from the gains that the filter left.

    target (R,) is the state that each regime moves, or -1 if it moves several: those are left as
    they are, and must have no odds. odds (classes, R) is the prior against no event, and work is
    scratch (4, max(R, m)).
    """
    m, r, N, jumps = len(seen), local_vector(seen), local_matrix(seen), dynamics.jumps
    V = local_vector(seen)
    for t in range(len(record.y) - 1, 0, -1):
        if record.root[t] != 0.0:
            _backward_update(r, N, record.root[t], gains[t], seen)
        kept = record.regime[t]
        if kept != 0.0:
            kept = _remove_event(r, N, kept, jumps, target, seen, work)
        for c in range(m):
            work[0, c], work[1, c] = r[c], N[c, c]
        new = _choose(jumps, target, odds[classes[t]], work, uniforms[t], work[2:])
        new = if_positive(kept, 0.0, new)
        record.regime[t] = kept + new
        if new != 0.0:
            for c in range(m):
                V[c] = 0.0
            for option in range(1, len(target)):
                happens = if_equal(new, option, 1.0)
                for c in range(m):
                    V[c] += happens * jumps[option, c]
            _add_variances(r, N, V, seen)
        band = dynamics.bands[dynamics.gap[t]]
        _transform(r, N, band[DIAGONAL], band[BELOW], band[ABOVE], seen)
