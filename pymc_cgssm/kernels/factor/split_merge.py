"""Split a lasting break in two, merge two into one, or move two at once.

A curve is fitted about as well by two bends as by three on other dates, and no change of a single
event leads from one to the other. So take the dates x that hold one option in a window, lift one
of them at random, and sum its date out. The others, y, then have the density

    Z(y) / (|y| + 1),    Z(y) = Σ_t p(y and t).

A Metropolis birth, death or shift changes y, and the lifted break is drawn again given the rest.
"""

import math
from typing import Any

import numpy as np

from pymc_cgssm._backend.jit import Floats, Ints, in_place
from pymc_cgssm.kernels.factor.window import Window, choose, log_bayes_factor, stack_event

TRIES = 8
"""For each option that a window holds, but no more in all than it has dates."""
LIFT, MOVE, DATE, ACCEPT, REDRAW = 0, 3, 4, 5, 6
"""What the uniform numbers of a cell decide. The other two serve `gck` in the same sweep."""


@in_place
def _count(w: Window, regime: Ints, g: int, option: int) -> int:
    count = 0
    for t in range(w.span[0], w.span[1]):
        count += regime[t, g] == option
    return count


@in_place
def _date_of(w: Window, regime: Ints, g: int, option: int, rank: int) -> int:
    for t in range(w.span[0], w.span[1]):
        rank -= regime[t, g] == option
        if rank < 0:
            return t
    return -1


@in_place
def _log_sum(w: Window, regime: Ints, g: int, option: int, odds: Floats) -> float:
    """log Z for the events in `regime`. odds (L,) gets each date's log odds of the lifted break."""
    start, stop, prior = w.span[0], w.span[1], w.options.log_odds
    depth: Any = np.int64(0)
    stacked, top = 0.0, -np.inf
    for t in range(start, stop):
        for cell in range(regime.shape[1]):
            held = regime[t, cell]
            if held != 0:
                stacked += prior[t, cell, held] + log_bayes_factor(w, depth, t, cell, held)
                depth = stack_event(w, depth, t, cell, held)
    for t in range(start, stop):
        odds[t - start] = -np.inf
        if regime[t, g] == 0:
            odds[t - start] = prior[t, g, option] + log_bayes_factor(w, depth, t, g, option)
            top = max(top, odds[t - start])
    total = 0.0
    for value in odds:
        total += math.exp(value - top) if value - top > -40.0 else 0.0
    return stacked + top + math.log(total)


@in_place
def _try(w: Window, regime: Ints, g: int, option: int, u: Floats, scratch: Floats) -> None:
    start, L = w.span[0], w.span[1] - w.span[0]
    count, odds, other = _count(w, regime, g, option), scratch[0, :L], scratch[0, L : 2 * L]
    regime[_date_of(w, regime, g, option, int(u[LIFT] * count)), g] = 0
    now, others = _log_sum(w, regime, g, option, odds), count - 1

    move = int(3 * u[MOVE])
    is_birth, is_death = move == 0, move == 1
    old = _date_of(w, regime, g, option, int((3 * u[MOVE] - move) * others))
    new = start + int(u[DATE] * L)
    if (is_birth or others > 0) and (is_death or regime[new, g] == 0):
        ratio = L / (count + 1) if is_birth else count / L if is_death else 1.0
        if not is_birth:
            regime[old, g] = 0
        if not is_death:
            regime[new, g] = option
        if _log_sum(w, regime, g, option, other) - now > math.log(u[ACCEPT] / ratio):
            odds = other
        else:
            if not is_death:
                regime[new, g] = 0
            if not is_birth:
                regime[old, g] = option
    regime[start + choose(odds, u[REDRAW], scratch[1]), g] = option


@in_place
def split_and_merge(w: Window, regime: Ints, uniforms: Floats, scratch: Floats) -> None:
    """Update each option that the window holds. It still holds the same ones afterwards."""
    for g in range(regime.shape[1]):
        t = w.span[0]
        for option in range(1, w.options.log_odds.shape[2]):
            if _count(w, regime, g, option):
                for _ in range(TRIES):
                    if t < w.span[1]:
                        _try(w, regime, g, option, uniforms[t, g], scratch)
                        t += 1
