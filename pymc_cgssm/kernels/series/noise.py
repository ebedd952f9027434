"""A series' noise: an AR(1) process under heavy-tailed errors, from a grid of G such models.

Variances are in units of the series' squared scale, which is that of a one-step prediction error.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_cgssm._backend.jit import Floats, Ints, in_place, internal, kernel
from pymc_cgssm._backend.lanes import WIDE, if_positive, load, store

TOLERATED = 4.0
"""An error with a larger square than this is taken to have come with a larger variance."""
HUGE = 1e150
"""Factors are multiplied up to this before their logarithm is taken."""


class NoiseGrid(NamedTuple):
    """The candidate models. G is a multiple of WIDE, since they run side by side."""

    memory: Floats  # (n, G): the AR coefficient from each date to the next
    stationary: Floats  # (G,): the variance of the AR part
    white: Floats  # (G,): the variance of the errors at weight 1
    log_prior: Floats  # (G,)
    freedom: float
    """The degrees of freedom of the errors' Student law."""


class Gains(NamedTuple):
    """The Kalman filter of one model. Each is (n,)."""

    memory: Floats
    gain: Floats
    root: Floats
    """One over the sd of the prediction error; 0 where a value is missing."""


@internal
def kalman_gains(grid: NoiseGrid, g: int, weight: Floats, extra: Floats) -> Gains:
    """The filter of model g, for errors of variance white / weight + extra."""
    n, stationary = len(weight), grid.stationary[g]
    gains, P = Gains(np.empty(n), np.zeros(n), np.zeros(n)), stationary
    for t in range(n):
        if weight[t] > 0:
            precision = 1 / (P + grid.white[g] / weight[t] + extra[t])
            gains.gain[t], gains.root[t] = P * precision, math.sqrt(precision)
            P -= P * P * precision
        gains.memory[t] = grid.memory[t, g]
        P = stationary + gains.memory[t] ** 2 * (P - stationary)
    return gains


@internal
def whiten(gains: Gains, X: Floats) -> Floats:
    """L X, (n, c): each column's standardised prediction errors. L'L is the inverse covariance."""
    (n, c), W = X.shape, np.empty(X.shape)
    state = np.zeros(c)
    for t in range(n):
        memory, gain, root = gains.memory[t], gains.gain[t], gains.root[t]
        for i in range(c):
            error = X[t, i] - state[i]
            W[t, i] = root * error
            state[i] = memory * (state[i] + gain * error)
    return W


@internal
def whiten_adjoint(gains: Gains, W: Floats) -> Floats:
    """L'W, (n, c)."""
    (n, c), U = W.shape, np.empty(W.shape)
    later = np.zeros(c)
    for t in range(n - 1, -1, -1):
        memory, gain, root = gains.memory[t], gains.gain[t], gains.root[t]
        for i in range(c):
            U[t, i] = root * W[t, i] - gain * memory * later[i]
            later[i] = memory * later[i] + U[t, i]
    return U


@internal
def reweigh(
    gains: Gains, residual: Floats, scale: float, freedom: float, extra: Floats, score: Floats
) -> None:
    """Raise `extra` where a residual lies far from what all the others predict for it.

    `score` gets those distances in sd, and NaN where a value is missing.
    """
    n, state = len(residual), 0.0
    for t in range(n):
        score[t] = residual[t] - state
        state = gains.memory[t] * (state + gains.gain[t] * score[t])
    later = information = 0.0
    for t in range(n - 1, -1, -1):
        memory, gain, precision = gains.memory[t], gains.gain[t], gains.root[t] ** 2
        u = precision * score[t] - gain * memory * later
        D = precision + (gain * memory) ** 2 * information
        later = memory * later + u
        information = precision + (memory * (1 - gain)) ** 2 * information
        score[t] = np.nan
        if precision > 0:
            variance = max(1 / D - extra[t], 1e-9 / D)
            score[t] = u / (D * scale * math.sqrt(variance))
            extra[t] = variance * max(score[t] ** 2 - TOLERATED, 0.0) / (freedom + TOLERATED)


@in_place
def _robust_filters(
    grid: NoiseGrid, residual: Floats, weight: Floats, scale: Floats, work: Floats
) -> None:
    """Run all models at once. work[0] gets -2 log-likelihood, and work[1] the weighted squares."""
    nu, G = grid.freedom, len(scale)
    deviance, squares, state, P = work[0], work[1], work[2], work[3]
    tails, variances, unit = work[4], work[5], work[6]
    for g in range(G):
        deviance[g] = squares[g] = state[g] = 0.0
        P[g], tails[g], variances[g], unit[g] = grid.stationary[g], 1.0, 1.0, 1 / scale[g] ** 2
    for t in range(len(residual)):
        for g in range(0, G, WIDE):
            a, variance = load(state, g), load(P, g)
            if weight[t] > 0:
                F, error = variance + load(grid.white, g) * (1 / weight[t]), residual[t] - a
                square = error * error * load(unit, g)
                square = if_positive(square - 1e12 * F, 1e12 * F, square)
                total = nu * F + square
                widened = total * (1 / (nu + TOLERATED))
                gain = variance / if_positive(widened - F, widened, F)
                a, variance = a + gain * error, variance - gain * variance
                store(squares, g, load(squares, g) + square / total)
                totals, Fs = load(tails, g) * total, load(variances, g) * F
                if totals > HUGE or Fs < 1 / HUGE:
                    more = (nu + 1) * math.log(totals) - nu * math.log(Fs)
                    store(deviance, g, load(deviance, g) + more)
                    totals = Fs = 1.0
                store(tails, g, totals)
                store(variances, g, Fs)
            memory, stationary = load(grid.memory, t * G + g), load(grid.stationary, g)
            store(state, g, memory * a)
            store(P, g, stationary + memory * memory * (variance - stationary))
    for g in range(G):
        deviance[g] += (nu + 1) * math.log(tails[g]) - nu * math.log(variances[g])


@internal
def log_likelihoods(
    grid: NoiseGrid, residual: Floats, weight: Floats, floor: float, scale: Floats
) -> Floats:
    """Each model's log-likelihood (G,) up to a constant, at its best scale not below `floor`.

    `scale` (G,) holds a guess at those scales, and is brought up to date.
    """
    nu, G, n = grid.freedom, len(scale), 0
    for w in weight:
        n += w > 0
    work, result, reach = np.empty((7, G)), np.empty(G), (nu + 3) / nu
    for _ in range(12):
        _robust_filters(grid, residual, weight, scale, work)
        best, move = -np.inf, 0.0
        for g in range(G):
            # A Newton step in the logarithm of the scale, and what it gains.
            ratio = max((nu + 1) * work[1, g] / n, (floor / scale[g]) ** (2 / reach))
            log_ratio = math.log(ratio)
            result[g] = -0.5 * work[0, g] - n * math.log(scale[g])
            result[g] += 0.5 * reach * ((nu + 1) * work[1, g] * (1 - 1 / ratio) - n * log_ratio)
            scale[g] *= math.exp(0.5 * reach * log_ratio)
            if result[g] > best:
                best, move = result[g], abs(log_ratio)
        if move < 0.2:
            break
    return result


@kernel
def smooth(
    grid: NoiseGrid, models: Ints, residual: Floats, weight: Floats, scale: Floats
) -> tuple[Floats, Floats]:
    """The mean and variance (b, n) of the AR part of residuals that are 0 where the weight is."""
    (b, n), mean, variance = residual.shape, np.empty(residual.shape), np.empty(residual.shape)
    for j in range(b):
        extra, errors, stationary = np.zeros(n), np.empty(n), grid.stationary[models[j]]
        gains = kalman_gains(grid, models[j], weight[j], extra)
        for _ in range(2):
            reweigh(gains, residual[j], scale[j], grid.freedom, extra, errors)
            gains = kalman_gains(grid, models[j], weight[j], extra)
        state, P = 0.0, stationary
        for t in range(n):
            mean[j, t], variance[j, t], errors[t] = state, P, residual[j, t] - state
            state = gains.memory[t] * (state + gains.gain[t] * errors[t])
            P = stationary + gains.memory[t] ** 2 * (P * (1 - gains.gain[t]) - stationary)
        later = information = 0.0
        for t in range(n - 1, -1, -1):
            keeps, P = gains.memory[t] * (1 - gains.gain[t]), variance[j, t]
            later = gains.root[t] ** 2 * errors[t] + keeps * later
            information = gains.root[t] ** 2 + keeps * keeps * information
            mean[j, t] += P * later
            variance[j, t] = scale[j] ** 2 * P * max(1 - P * information, 0.0)
    return mean, variance
