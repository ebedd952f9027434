"""A series' noise: an AR(1) process under heavy-tailed errors, from a grid of G such models.

Variances are in units of the series' squared scale, which is that of a one-step prediction error.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_cgssm._backend.jit import Floats, Ints, in_place, internal, kernel
from pymc_cgssm._backend.lanes import WIDE, load, store, times

TOLERATED = 4.0
"""An error with a larger square than this is taken to have come with a larger variance."""
HUGE = 1e150
"""Factors are multiplied up to this before their logarithm is taken."""
DEVIANCE, SQUARES, STATE, SPREAD, UNIT, TAILS, VARIANCES, NUMERATOR, ROWS = range(9)
"""The rows that the filters work in, and their number."""


class NoiseGrid(NamedTuple):
    """The candidate models. G is a multiple of WIDE, since they run side by side."""

    memory: Floats  # (n, G): the AR coefficient from each date to the next
    stationary: Floats  # (G,): the variance of the AR part
    white: Floats  # (G,): the variance of the errors at weight 1
    log_prior: Floats  # (G,)
    freedom: float
    """The degrees of freedom of the errors' Student law."""
    roughness: Floats
    """(n,): a factor on the variance of the AR part's innovation after each date."""


class Gains(NamedTuple):
    """The Kalman filter of one model. Each is (n,)."""

    memory: Floats
    gain: Floats
    root: Floats
    """One over the sd of the prediction error; 0 where a value is missing."""


@internal
def new_gains(n: int) -> Gains:
    return Gains(np.empty(n), np.empty(n), np.empty(n))


@in_place
def kalman_gains(gains: Gains, grid: NoiseGrid, g: int, weight: Floats, extra: Floats) -> None:
    """Set the filter of model g, for errors of variance white / weight + extra."""
    P = stationary = grid.stationary[g]
    for t in range(len(weight)):
        memory, gain, root = grid.memory[t, g], 0.0, 0.0
        kept = memory * memory * P
        if weight[t] > 0:
            precision = 1 / (P + (grid.white[g] / weight[t] + extra[t]))
            gain, root = P * precision, math.sqrt(precision)
            kept -= kept * P * precision
        gains.memory[t], gains.gain[t], gains.root[t] = memory, gain, root
        P = kept + stationary * grid.roughness[t] * (1 - memory * memory)


@in_place
def whiten(W: Floats, gains: Gains, X: Floats) -> None:
    """W = L X, (n, WIDE): the standardised prediction errors. L'L is the inverse covariance."""
    state = 0.0
    for t in range(len(gains.root)):
        x, learns = load(X, t * WIDE), gains.memory[t] * gains.gain[t]
        store(W, t * WIDE, gains.root[t] * (x - state))
        state = (gains.memory[t] - learns) * state + times(learns, x)


@in_place
def whiten_adjoint(W: Floats, gains: Gains) -> None:
    """W = L'W, (n, WIDE)."""
    later = 0.0
    for t in range(len(gains.root) - 1, -1, -1):
        w, learns = gains.root[t] * load(W, t * WIDE), gains.memory[t] * gains.gain[t]
        store(W, t * WIDE, w - learns * later)
        later = (gains.memory[t] - learns) * later + w


@in_place
def reweigh(
    gains: Gains, residual: Floats, scale: float, freedom: float, extra: Floats, score: Floats
) -> None:
    """Raise `extra` where a residual lies far from what all the others predict for it.

    `score` gets those distances in sd, and NaN where a value is missing.
    """
    n, state = len(residual), 0.0
    for t in range(n):
        score[t] = residual[t] - state
        learns = gains.memory[t] * gains.gain[t]
        state = (gains.memory[t] - learns) * state + learns * residual[t]
    later = information = 0.0
    for t in range(n - 1, -1, -1):
        memory, gain, precision = gains.memory[t], gains.gain[t], gains.root[t] ** 2
        u = precision * score[t] - gain * memory * later
        D = precision + (gain * memory) ** 2 * information
        keeps = memory * (1 - gain)
        later = keeps * later + precision * score[t]
        information = precision + keeps * keeps * information
        score[t] = np.nan
        if precision > 0:
            total = 1 / D
            variance = max(total - extra[t], 1e-9 * total)
            score[t] = u * total / (scale * math.sqrt(variance))
            extra[t] = variance * max(score[t] ** 2 - TOLERATED, 0.0) * (1 / (freedom + TOLERATED))


@in_place
def _take_logarithms(nu: float, work: Floats) -> None:
    """Add the products to the sums, and start them anew."""
    for g in range(work.shape[1]):
        work[DEVIANCE, g] += (nu + 1) * math.log(work[TAILS, g]) - nu * math.log(work[VARIANCES, g])
        work[SQUARES, g] += work[NUMERATOR, g] / work[TAILS, g]
        work[TAILS, g], work[VARIANCES, g], work[NUMERATOR, g] = 1.0, 1.0, 0.0


@in_place
def _robust_filters(
    grid: NoiseGrid, residual: Floats, weight: Floats, scale: Floats, work: Floats
) -> None:
    """Run all models at once, for their -2 log-likelihood and their weighted squares.

    The terms of both are gathered in products, so that few logarithms and divisions are needed.
    """
    nu, G, state, P, unit = grid.freedom, len(scale), work[STATE], work[SPREAD], work[UNIT]
    tails, variances, numerator = work[TAILS], work[VARIANCES], work[NUMERATOR]
    for g in range(G):
        work[DEVIANCE, g] = work[SQUARES, g] = state[g] = numerator[g] = 0.0
        P[g], tails[g], variances[g], unit[g] = grid.stationary[g], 1.0, 1.0, 1 / scale[g] ** 2
    for t in range(len(residual)):
        value, is_seen, spread = residual[t], weight[t] > 0, 1 / weight[t]
        largest = least = 1.0
        for g in range(0, G, WIDE):
            a, variance = load(state, g), load(P, g)
            if is_seen:
                F, error = variance + load(grid.white, g) * spread, value - a
                square = min(error * error * load(unit, g), 1e12 * F)
                total, earlier = nu * F + square, load(tails, g)
                gain = variance / max(total * (1 / (nu + TOLERATED)), F)
                a, variance = a + gain * error, variance - gain * variance
                store(numerator, g, load(numerator, g) * total + square * earlier)
                store(tails, g, earlier * total)
                largest, least = max(largest, earlier), min(least, load(variances, g))
                store(variances, g, load(variances, g) * F)
            memory, stationary = load(grid.memory, t * G + g), load(grid.stationary, g)
            stationary *= grid.roughness[t]
            store(state, g, memory * a)
            store(P, g, stationary + memory * memory * (variance - stationary))
        if largest > HUGE or least < 1 / HUGE:
            _take_logarithms(nu, work)
    _take_logarithms(nu, work)


@in_place
def log_likelihoods(
    result: Floats,
    grid: NoiseGrid,
    residual: Floats,
    weight: Floats,
    floor: float,
    scale: Floats,
    work: Floats,
) -> None:
    """Set each model's log-likelihood (G,) up to a constant, at its best scale not below `floor`.

    `scale` (G,) holds a guess at those scales, and is brought up to date. work is (ROWS, G).
    """
    nu, G, n = grid.freedom, len(scale), 0
    for t in range(len(weight)):
        n += weight[t] > 0
    reach = (nu + 3) / nu
    for _ in range(12):
        _robust_filters(grid, residual, weight, scale, work)
        best, move = -np.inf, 0.0
        for g in range(G):
            # A Newton step in the logarithm of the scale, and what it gains.
            ratio = (nu + 1) * work[SQUARES, g] / n
            if min(ratio, 1.0) * scale[g] < floor:
                ratio = max(ratio, (floor / scale[g]) ** (2 / reach))
            log_ratio = math.log(ratio)
            result[g] = -0.5 * work[DEVIANCE, g] - n * math.log(scale[g])
            result[g] += (
                0.5 * reach * ((nu + 1) * work[SQUARES, g] * (1 - 1 / ratio) - n * log_ratio)
            )
            scale[g] *= math.exp(0.5 * reach * log_ratio)
            if result[g] > best:
                best, move = result[g], abs(log_ratio)
        if move < 0.2:
            break


@kernel
def smooth(
    grid: NoiseGrid, models: Ints, residual: Floats, weight: Floats, scale: Floats, is_ahead: bool
) -> tuple[Floats, Floats]:
    """The mean and variance (b, n) of the AR part of residuals that are 0 where the weight is.

    If `is_ahead`, they are those given the earlier dates alone.
    """
    (b, n), mean, variance = residual.shape, np.empty(residual.shape), np.empty(residual.shape)
    gains = new_gains(n)
    for j in range(b):
        extra, errors, stationary = np.zeros(n), np.empty(n), grid.stationary[models[j]]
        kalman_gains(gains, grid, models[j], weight[j], extra)
        for _ in range(2):
            reweigh(gains, residual[j], scale[j], grid.freedom, extra, errors)
            kalman_gains(gains, grid, models[j], weight[j], extra)
        state, P = 0.0, stationary
        for t in range(n):
            mean[j, t], variance[j, t], errors[t] = state, P, residual[j, t] - state
            state = gains.memory[t] * (state + gains.gain[t] * errors[t])
            aim = stationary * grid.roughness[t]
            P = aim + gains.memory[t] ** 2 * (P * (1 - gains.gain[t]) - aim)
        later = information = 0.0
        for t in range(n - 1, -1, -1):
            keeps, P = gains.memory[t] * (1 - gains.gain[t]), variance[j, t]
            if not is_ahead:
                later = gains.root[t] ** 2 * errors[t] + keeps * later
                information = gains.root[t] ** 2 + keeps * keeps * information
            mean[j, t] += P * later
            variance[j, t] = scale[j] ** 2 * P * max(1 - P * information, 0.0)
    return mean, variance
