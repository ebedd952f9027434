"""The posterior of a cycle's parameters under Table 3, for one who sees the cycle itself.

Intervals cover a fixed truth at their nominal rate only if the prior is neutral about it, and
Table 3 expects a scale of 0.1 where section 4 has 0.5. This tells how often exact intervals cover.
"""

from itertools import pairwise

import numpy as np
from scipy import linalg, special, stats

NU, S, HIGHEST = 10, 0.1, 4 * np.pi / 23
DAMPING = np.linspace(0.6, 0.995, 80)[:, None]
FREQUENCY = np.linspace(0.003, HIGHEST - 0.003, 80)


def shares_below(cycle, damping, frequency, scale):
    """The posterior probability below each of the three values, given the cycle (time,)."""
    cos, sin = DAMPING * np.cos(FREQUENCY), DAMPING * np.sin(FREQUENCY)
    # A filter for the unseen partner, N(a, scale² P), on the grid. The scale is conjugate.
    a, P = 0.0, 1 / (1 - DAMPING**2)
    log_det, squares = np.log(P), S + cycle[0] ** 2 / P
    for old, new in pairwise(cycle):
        v, F = new - cos * old - sin * a, sin**2 * P + 1
        gain = cos * sin * P / F
        a, P = cos * a - sin * old + gain * v, cos**2 * P + 1 - gain**2 * F
        log_det, squares = log_det + np.log(F), squares + v**2 / F
    prior = stats.beta.logpdf(DAMPING, 15, 1.5) + stats.beta.logpdf(FREQUENCY / HIGHEST, 2, 2)
    mass = special.softmax(prior - log_det / 2 - (NU + len(cycle)) / 2 * np.log(squares))

    def below(value, grid, weights):
        return np.interp(value, grid.ravel(), weights.cumsum() - weights / 2)

    return (
        below(damping, DAMPING, mass.sum(1)),
        below(frequency, FREQUENCY, mass.sum(0)),
        (mass * stats.chi2.sf(squares / scale**2, NU + len(cycle))).sum(),
    )


def z_score(cycle, regressor, damping, frequency, scale):
    """Of the regressor's effect on the cycle (time,), by generalised least squares."""
    lags = np.arange(len(cycle))
    covariance = scale**2 / (1 - damping**2) * damping**lags * np.cos(frequency * lags)
    weights = linalg.solve_toeplitz(covariance, regressor)
    return weights @ cycle / np.sqrt(weights @ regressor)
