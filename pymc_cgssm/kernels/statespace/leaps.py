"""Metropolis moves that change the regimes of distant dates at once.

A sweep moves the edge of a spell, or an event, by a date or two, and cannot cross dates where it
would fit badly. Each proposal here is as likely as its reverse, and costs one run of the filter.
"""

import math

import numpy as np

from pymc_cgssm._backend.jit import Floats, Ints, in_place, kernel
from pymc_cgssm.kernels.statespace.kalman import run_filter
from pymc_cgssm.kernels.statespace.reduction import Reduced
from pymc_cgssm.kernels.statespace.system import Dynamics, at

UNIFORMS = 6
"""Uniform numbers that one proposal needs."""
ACCEPT, SIDE, DISTANCE, DATE, LABEL, OTHER_LABEL = range(UNIFORMS)


@in_place
def _stride(n: int, u: Floats) -> int:
    """A step of either sign whose size, from 1 to n - 1, has a uniform logarithm."""
    return int(n ** u[DISTANCE]) * (1 if u[SIDE] < 0.5 else -1)


@in_place
def _pick_mark(regime: Ints, switches: bool, uniform: float) -> int:
    """A random date that starts a new spell, or else that is not in regime 0; -1 if none is."""
    count = 0
    for t in range(int(switches), len(regime)):
        count += regime[t] != (regime[t - 1] if switches else 0)
    rank = int(uniform * count)
    for t in range(int(switches), len(regime)):
        if regime[t] != (regime[t - 1] if switches else 0):
            if rank == 0:
                return t
            rank -= 1
    return -1


@in_place
def _carry_event(regime: Ints, u: Floats) -> bool:
    """Let an event trade places with another date. Returns whether anything changed."""
    t = _pick_mark(regime, False, u[DATE])
    to = t + _stride(len(regime), u)
    if t < 0 or not 0 <= to < len(regime):
        return False
    regime[t], regime[to] = regime[to], regime[t]
    return regime[t] != regime[to]


@in_place
def _shift_switch(regime: Ints, u: Floats) -> bool:
    """Move the edge between two spells, if both survive."""
    t = _pick_mark(regime, True, u[DATE])
    to = t + _stride(len(regime), u)
    if t < 0 or not 0 < to < len(regime):
        return False
    grows, shrinks = (regime[t - 1], regime[t]) if to > t else (regime[t], regime[t - 1])
    for date in range(min(t, to), max(t, to)):
        if regime[date] != shrinks:
            return False
        regime[date] = grows
    return regime[to if to > t else to - 1] == shrinks


@in_place
def _relabel(regime: Ints, R: int, u: Floats) -> bool:
    """Let two regimes trade names over a stretch of dates, which starts or ends a spell."""
    n, a = len(regime), int(u[LABEL] * R)
    b, t, changed = (a + 1 + int(u[OTHER_LABEL] * (R - 1))) % R, int(u[DATE] * n), False
    to = t + _stride(n, u)
    for date in range(max(min(t, to), 0), min(max(t, to) + 1, n)):
        if regime[date] == a or regime[date] == b:
            regime[date], changed = a + b - regime[date], True
    return changed


@in_place
def _log_prior(log_first: Floats, log_table: Floats, regime: Ints) -> float:
    total = log_first[regime[0]]
    for t in range(1, len(regime)):
        total += at(log_table, regime[t - 1], t)[regime[t]]
    return total


@kernel
def leap(
    dynamics: Dynamics,
    data: Reduced,
    log_first: Floats,
    log_table: Floats,
    regime: Ints,
    uniforms: Floats,
) -> Ints:
    """The path (n,) after one proposal for each row of uniforms (., UNIFORMS).

    Independent regimes have their events carried. A Markov chain has its switches shifted, and
    at every third turn a stretch relabelled. The prior is that of `sweep`.
    """
    current = _log_prior(log_first, log_table, regime) + run_filter(dynamics, data, regime)[0]
    for turn, u in enumerate(uniforms):
        proposal = regime.copy()
        if len(log_table) == 1:
            is_new = _carry_event(proposal, u)
        elif turn % 3 == 0:
            is_new = _relabel(proposal, len(log_first), u)
        else:
            is_new = _shift_switch(proposal, u)
        proposed = _log_prior(log_first, log_table, proposal) if is_new else -np.inf
        if proposed > -np.inf:
            proposed += run_filter(dynamics, data, proposal)[0]
            if proposed - current > math.log(u[ACCEPT]):
                regime, current = proposal, proposed
    return regime
