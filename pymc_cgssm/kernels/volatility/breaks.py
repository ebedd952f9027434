"""The breaks of one group's level: their prior, proposals to change them, and their dates."""

import math

import numpy as np
from numpy.random import Generator

from pymc_cgssm._backend.jit import Floats, in_place, internal
from pymc_cgssm.kernels.volatility.mixture import pick
from pymc_cgssm.kernels.volatility.prior import height, log_odds, next_break

WIDTHS = (2, 16)
"""A birth is proposed more often where the sd of so many dates before and after it differ."""


@in_place
def log_prior(has_break: Floats, spans: Floats, rate: float) -> float:
    total, log_calm = 0.0, math.log1p(-rate)
    for t in range(1, len(spans)):
        total += spans[t] * log_calm
        if has_break[t]:
            total += log_odds(rate, spans[t])
    return total


@internal
def birth_chances(log_sd: Floats) -> Floats:
    """The cumulative odds (n,) of proposing a break on each date."""
    n, total = len(log_sd), np.cumsum(log_sd)
    chances = np.full(n, 1 / n)
    for width in WIDTHS:
        contrast = np.empty(max(n - 2 * width, 0))
        for t in range(len(contrast)):
            contrast[t] = (total[t + 2 * width] - 2 * total[t + width] + total[t]) ** 8 + 1e-300
        whole = contrast.sum()
        for t in range(len(contrast)):
            chances[t + width + 1] += contrast[t] / whole
    return np.cumsum(chances)


@internal
def propose(
    has_break: Floats, births: Floats, spans: Floats, rate: float, rng: Generator
) -> tuple[int, int, float]:
    """A birth, a death or a shift: the dates that lose and gain a break, with 0 for none.

    The third is the logarithm of the ratios of the priors and of the proposals.
    """
    n, count, move = len(spans), int(has_break.sum()), int(3 * rng.random())
    lost = gained = 0
    if move == 0:
        gained = pick(births, rng.random())
    elif count:
        for _ in range(1 + int(count * rng.random())):
            lost += 1
            while not has_break[lost]:
                lost += 1
        if move == 2:
            gained = lost + (1 if rng.random() < 0.5 else -1) * int(n ** (0.7 * rng.random()))
    if move != 1 and (not 0 < gained < n or has_break[gained]):
        return 0, 0, 0.0
    gain = 0.0
    for date, sign in (gained, 1), (lost, -1):
        if date:
            chance = (births[date] - births[date - 1]) / births[-1] * (count + (sign > 0))
            gain += sign * (log_odds(rate, spans[date]) - (math.log(chance) if move < 2 else 0.0))
    return lost, gained, gain


@internal
def redate(
    path: Floats,
    i: int,
    counts: Floats,
    squares: Floats,
    spans: Floats,
    rate: float,
    rng: Generator,
) -> None:
    """Draw each break's date between its neighbours, by the true likelihood of the two levels.

    The mixture's components are drawn to suit the present date, and so would hold it there.
    """
    level, running = path[:, i, 0], np.empty(len(spans))
    first, stop = 0, next_break(level, np.int64(0))
    while stop < len(level):
        old, new, stop = level[first], level[stop], next_break(level, stop)
        total, prior, top, change = 0.0, 0.0, -np.inf, math.exp(-2 * new) - math.exp(-2 * old)
        for t in range(first, stop - 1):
            rest = height(path, t, i) - level[t]
            total += counts[t, i] * (new - old) + 0.5 * squares[t, i] * math.exp(-2 * rest) * change
            if t == first or spans[t + 1] != spans[t]:
                prior = log_odds(rate, spans[t + 1])
            running[t] = total + prior
            top = max(top, running[t])
        for t in range(first, stop - 1):
            running[t] = math.exp(running[t] - top) + (running[t - 1] if t > first else 0.0)
        date = first + 1 + pick(running[first : stop - 1], rng.random())
        for t in range(first, stop):
            level[t] = old if t < date else new
        first = date
