"""A one-date sweep over the regimes of four independent factors, from the gains of `banded`.

The sweep runs backwards, with de Jong's r and N. Those of date t say what a jump of variance V in
state c is worth, (1 + V N_cc)^(-1/2) exp(V r_c² / (2 + 2 V N_cc)), and a rank-one update makes
them fit the event that is drawn. The filter's gains before t do not depend on that event.
An event that moves several states is priced one state at a time, each given those before it.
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


@in_place
def _price_several(V: Floats, is_removal: bool, work: Floats) -> tuple[float, float]:
    """As `_price`, for the variances V (m,), from the N and r in work (2 m + 3, m).

    States are added last to first and taken out first to last. Both then meet the same pivots, and
    so agree on whether the event is too sharp.
    """
    m, s, sign = len(V), 0, -1.0 if is_removal else 1.0
    N, r, block, score, size = work, work[m], work[m + 1 :], work[2 * m + 1], work[2 * m + 2]
    for a in range(m):
        i, column = a if is_removal else m - 1 - a, 0
        if V[i] != 0.0:
            for b in range(a + 1):
                j = b if is_removal else m - 1 - b
                if V[j] != 0.0:
                    block[s, column] = N[i, j]
                    column += 1
            score[s], size[s] = r[i], sign * V[i]
            s += 1
    exponent = 0.0 * V[0]
    shrinkage = exponent + 1.0
    for c in range(s):
        pivot = 1.0 + size[c] * block[c, c]
        room = SHARPEST * pivot - 1.0 if is_removal else SHARPEST - pivot
        inverse = if_positive(room, 1.0 / pivot, 0.0)
        share = size[c] * inverse
        shrinkage, exponent = shrinkage * inverse, exponent + 0.5 * share * score[c] * score[c]
        for i in range(c + 1, s):
            weight = share * block[i, c]
            score[i] -= weight * score[c]
            for j in range(c + 1, i + 1):
                block[i, j] -= weight * block[j, c]
    return shrinkage, exponent


@inlined
def _store(work: Floats, r: Floats, N: Floats, form: Known, is_whole: bool) -> None:
    """Copy N, or its diagonal, and r from registers to where a variable can index them."""
    for i in range(len(form)):
        work[i, i], work[len(form), i] = N[i, i], r[i]
        for j in range(len(form) if is_whole else 0):
            work[i, j] = N[i, j]


@inlined
def _remove_event(
    r: Floats, N: Floats, regime: float, jumps: Floats, target: Ints, form: Known, work: Floats
) -> float:
    """Take a date's event out of r and N. Returns the regime where it has to stay, and else 0."""
    kept, V = regime, local_vector(form)
    _store(work, r, N, form, True)
    for option in range(1, len(target)):
        c, removed = target[option], if_equal(regime, option, 1.0)
        if removed != 0.0:
            if c >= 0:
                room = 1.0 - jumps[option, c] * work[c, c] - 1.0 / SHARPEST
            else:
                room = _price_several(jumps[option], True, work)[0]
            removed = if_positive(room, removed, 0.0)
            for i in range(len(form)):
                V[i] -= removed * jumps[option, i]
            kept = kept - removed * regime
    _add_variances(r, N, V, form)
    return kept


@inlined
def _price(prices: Floats, jumps: Floats, target: Ints, work: Floats) -> None:
    """Set each option's (s, x) in prices (2, R): it scales the likelihood by √s exp(x).

    s is 0 for an event that is too sharp.
    """
    for option in range(1, len(target)):
        c = target[option]
        if c < 0:
            prices[0, option], prices[1, option] = _price_several(jumps[option], False, work)
        else:
            V, r = jumps[option, c], work[jumps.shape[1], c]
            growth = 1.0 + V * work[c, c]
            shrinkage = if_positive(SHARPEST - growth, 1.0 / growth, 0.0)
            prices[0, option], prices[1, option] = shrinkage, 0.5 * V * r * r * shrinkage


@inlined
def _may_happen(prices: Floats, odds: Floats, uniform: float) -> bool:
    """False if `_choose` would surely draw no event, by a cheap bound on the odds of all."""
    total = 0.0 * uniform
    for option in range(1, len(odds)):
        x = prices[1, option]
        above_exp = if_positive(x - 4.0, 1e300, 1.0 + x * (1.0 + x * (0.5 + 0.66 * x)))
        total += odds[option] * (2.0 * prices[0, option] + 0.125) * above_exp
    return uniform * total > 1.0 - uniform


@inlined
def _choose(prices: Floats, odds: Floats, uniform: float) -> float:
    """A regime from its conditional. The prices are used up."""
    top = drawn = uniform * 0.0
    for option in range(1, len(odds)):
        weight = prices[0, option] = odds[option] * math.sqrt(prices[0, option])
        if if_positive(weight, weight, 1.0) < 1e-15:  # beside it, what exp rounds to 0 would count
            prices[0, option] = if_positive(weight, 1.0, 0.0)
            prices[1, option] += math.log(if_positive(weight, weight, 1.0))
        exponent = prices[1, option] = if_positive(weight, prices[1, option], 0.0)
        top = if_positive(exponent - top, exponent, top)
    total = prices[0, 0] = exp_below_zero(-top)
    for option in range(1, len(odds)):
        total += prices[0, option] * exp_below_zero(prices[1, option] - top)
        prices[0, option] = total
    for option in range(len(odds) - 1):
        drawn += if_positive(uniform * total - prices[0, option], 1.0, 0.0)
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

    target (R,) is the state that each regime moves, or -1 if it moves several. odds (classes, R)
    is the prior against no event, uniforms are floats (n + 4, factor), and work is scratch
    (2 m + 5, max(R, m)).
    """
    m, r, N, jumps = len(form), local_vector(form), local_matrix(form), dynamics.jumps
    V, prices, has_several = local_vector(form), work[2 * m + 3 :], False
    for option in range(1, len(target)):
        has_several |= target[option] < 0
    for t in range(len(record.y) - 1, 0, -1):
        if record.root[t] != 0.0:
            backward_update(r, N, record.root[t], gains[t], form)
        kept = record.regime[t]
        if kept != 0.0:
            kept = _remove_event(r, N, kept, jumps, target, form, work)
        _store(work, r, N, form, has_several)
        _price(prices, jumps, target, work)
        uniform = load_narrow(uniforms, t * uniforms.shape[1])
        new, prior = 0.0 * uniform, odds[classes[t]]
        if _may_happen(prices, prior, uniform):
            new = if_positive(kept, 0.0, _choose(prices, prior, uniform))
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
