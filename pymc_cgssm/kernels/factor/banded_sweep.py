"""A one-date sweep over the regimes of four independent factors, from the gains of `banded`.

The sweep runs backwards, with de Jong's r and N. Those of date t say what a jump of variance V in
state c is worth, (1 + V N_cc)^(-1/2) exp(V r_c² / (2 + 2 V N_cc)), and a rank-one update makes
them fit the event that is drawn. The filter's gains before t do not depend on that event.
"""

import math

from pymc_cgssm._backend.jit import Floats, Ints, in_place, inlined
from pymc_cgssm._backend.known import Known
from pymc_cgssm._backend.lanes import exp_below_zero, if_positive, load_narrow, times
from pymc_cgssm._backend.stack import local_matrix, local_vector
from pymc_cgssm.kernels.factor.banded import (
    Dynamics,
    Record,
    if_equal,
    seen,
    subtract_outer,
    transform,
)

SHARPEST = 1e6
"""Taking out an event with a larger V N would lose too many digits. Only `gck` moves those."""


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
            subtract_outer(N, scaled, column, form)


@inlined
def backward_update(r: Floats, N: Floats, root: float, gain: Floats, form: Known) -> None:
    """Over a date's observation: r = h v/F + L'r and N = h h'/F + L'N L, with L = I - K h'."""
    m, h, w = len(form), local_vector(form), local_vector(form)
    error, weight = gain[m], gain[m + 1]
    for i in range(m):
        h[i] = times(root, seen(form, i))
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
    total = work[0, 0] = exp_below_zero(-top)
    for option in range(1, len(target)):
        total += work[0, option] * exp_below_zero(work[1, option] - top)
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
            backward_update(r, N, record.root[t], gains[t], form)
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
        transform(r, N, band, form, True)
