"""A mixture of normals that stands in for the error e of the logarithm of an estimated sd."""

import math
from typing import NamedTuple

import numpy as np

from pymc_cgssm._backend.jit import Floats, in_place, kernel
from pymc_cgssm._backend.lanes import exp_below_zero


class Mixture(NamedTuple):
    """Those of m estimates, each with C components."""

    counts: Floats  # (m,): the values behind each estimate
    mean: Floats  # (C, m)
    precision: Floats  # (C, m)
    log_height: Floats  # (C, m)


@kernel
def running_odds(x: Mixture, e: Floats) -> tuple[Floats, float]:
    """The components' cumulative odds (C, m), and the log of e's true density over the mixture's.

    The second is right up to a constant.
    """
    (C, m), odds, top, log_ratio = (
        x.mean.shape,
        np.empty(x.mean.shape),
        np.full(len(e), -np.inf),
        0.0,
    )
    for c in range(C):
        for j in range(m):
            odds[c, j] = x.log_height[c, j] - 0.5 * x.precision[c, j] * (e[j] - x.mean[c, j]) ** 2
            top[j] = max(top[j], odds[c, j])
    for c in range(C):
        for j in range(m):
            odds[c, j] = exp_below_zero(odds[c, j] - top[j])
        for j in range(m if c else 0):
            odds[c, j] += odds[c - 1, j]
    for j in range(m):
        true = x.counts[j] * (e[j] - 0.5 * math.exp(2 * e[j]))
        log_ratio += true - top[j] - math.log(odds[C - 1, j])
    return odds, log_ratio


@in_place
def pick(running: Floats, uniform: float) -> int:
    """An index drawn by its cumulative odds."""
    low, high, level = 0, len(running) - 1, uniform * running[-1]
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if running[middle] <= level else (low, middle)
    return low
