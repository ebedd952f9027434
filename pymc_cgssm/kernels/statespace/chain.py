"""Paths of the regimes under their prior."""

import numpy as np

from pymc_cgssm._backend.jit import Floats, Ints, in_place, kernel

LIKELIEST = -1.0
"""In place of a uniform: take the most probable value."""


@in_place
def pick(weights: Floats, uniform: float) -> int:
    """An index with probability proportional to its weight. It is never one of weight 0."""
    total, chosen = 0.0, 0
    for i in range(len(weights)):
        total += weights[i]
        if weights[i] > weights[chosen]:
            chosen = i
    left = uniform * total
    for i in range(len(weights)):
        if weights[i] > 0.0 and left >= 0.0:
            chosen, left = i, left - weights[i]
    return chosen


@kernel
def walk(first: Floats, table: Floats, uniforms: Floats) -> Ints:
    """A path (n,) that starts from the law `first` (R,) and goes on by `table`.

    table (R or 1, n or 1, R) is the law of the regime at each date, given the one before.
    """
    regime = np.zeros(len(uniforms), np.int64)
    for t in range(len(regime)):
        law = table[min(regime[t - 1], len(table) - 1), min(t, table.shape[1] - 1)]
        regime[t] = pick(law if t else first, uniforms[t])
    return regime
