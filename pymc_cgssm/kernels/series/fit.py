"""Fit one series, given its changes: the coefficients, the noise model and the outliers."""

import math
from typing import NamedTuple

import numpy as np

from pymc_cgssm._backend.jit import Floats, Ints, in_place, internal, kernel
from pymc_cgssm.kernels.linalg import assign, largest_at
from pymc_cgssm.kernels.series.noise import HUGE, ROWS, NoiseGrid, log_likelihoods, reweigh
from pymc_cgssm.kernels.series.odds import ChangePrior
from pymc_cgssm.kernels.series.regression import (
    LeastSquares,
    new_regression,
    regress,
    set_column,
    set_noise,
)
from pymc_cgssm.kernels.series.scan import Shapes, new_scan, scan, set_signature

FLAT = 1e-10
"""The prior precision of a change's size while others are sought."""
WANDERS = 0.9
"""A noise model wanders if its AR part has more memory."""


class Model(NamedTuple):
    """All that the series have in common."""

    shapes: Shapes
    noise: NoiseGrid
    prior: ChangePrior
    variance: Floats  # (q,): of the coefficients, in units of the series' scale
    freedom: Floats  # (q,): of their Student priors
    log_information: Floats  # (K, G): what each noise model lets a series say of each shape
    log_volume: Floats  # (G,): of the coefficients' posterior under each noise model
    kind: Ints  # (K,): that of each shape
    expected: float
    """The changes in a series, by the prior."""
    reach: int
    """A change's probability is that of the dates this near to the likeliest."""
    most: int
    """The most changes in one series."""


class Workspace(NamedTuple):
    """One series, and its fit as it stands."""

    y: Floats
    weight: Floats
    exposure: Floats
    floor: float
    count: int  # type: ignore[assignment]
    """Of the values."""
    q: int
    changes: Ints  # (most, 2): date and shape
    extra: Floats  # (n,): the variance that outliers add
    score: Floats  # (n,)
    scales: Floats  # (G,)
    log_posterior: Floats  # (G,)
    precision: Floats  # (q + most,)
    fit: LeastSquares
    level: LeastSquares
    """On the constant, the line and the changes alone, under white noise."""
    level_precision: Floats  # (2 + most,)
    work: Floats  # (2 + ROWS, G)


@internal
def start(values: Floats, weights: Floats, X: Floats, model: Model) -> Workspace:
    """The series with 0 for what is missing, and first guesses."""
    n, q, G = len(values), X.shape[1], len(model.noise.log_prior)
    y, weight, exposure = np.zeros(n), np.zeros(n), np.zeros(n)
    last, count, moves, total, least, waited = -1, 0, 0, 0.0, np.inf, 0.0
    for t in range(n):
        waited += model.shapes.gap[t]
        if weights[t] > 0 and not math.isnan(values[t]):
            y[t], weight[t] = values[t], weights[t]
            if last >= 0:
                exposure[t], change = waited * (count > 0), abs(y[t] - y[last])
                count, moves, total = count + 1, moves + (change > 0), total + change
                least = min(least, change) if change > 0 else least
            last, waited = t, 0.0
    exposure[last] = 0.0  # one value, at either end, cannot tell a change from an outlier
    # The values cannot be less noisy than if each of their moves were the smallest.
    floor = max(least * math.sqrt(moves / count / 12), 1e-7 * total / count) if total > 0 else 1.0
    precision = np.full(q + model.most, FLAT)
    for i in range(q):
        precision[i] = (0.01 if model.freedom[i] < 5 else 1.0) / model.variance[i]
    data = y, weight, exposure, floor, count + 1, q, np.zeros((model.most, 2), np.int64)
    noise = np.zeros(n), np.zeros(n), np.empty(G), np.empty(G)
    fits = new_regression(X, q, model.most), new_regression(X, np.int64(2), model.most)
    work = np.empty((2 + ROWS, G))
    return Workspace(*data, *noise, precision, *fits, np.full(2 + model.most, FLAT), work)


@in_place
def share_free(s: Workspace) -> float:
    """The share of the values that the regression leaves to the noise."""
    return max(1 - s.q / s.count, 0.25)


@in_place
def place(s: Workspace, model: Model, e: int, date: int, shape: int) -> None:
    """Set change e, for the next fit."""
    s.changes[e, 0], s.changes[e, 1] = date, shape
    signature = s.level.residual  # which is free between fits
    set_signature(signature, model.shapes, date, shape)
    set_column(s.fit, s.q + e, signature)
    set_column(s.level, 2 + e, signature)


@in_place
def _wanders(model: Model, g: int) -> bool:
    return model.noise.memory[-1, g] > WANDERS  # the last gap is one step


@in_place
def use_noise(s: Workspace, model: Model, g: int) -> None:
    """Take model g, and the outliers as they stand, for the next fit."""
    set_noise(s.fit, model.noise, g, s.weight, s.extra)
    if _wanders(model, g):
        set_noise(s.level, model.noise, largest_at(model.noise.white), s.weight, s.extra)


@in_place
def noise_posterior(
    result: Floats,
    scales: Floats,
    s: Workspace,
    model: Model,
    residual: Floats,
    g: int,
    m: int,
    left_out: int,
) -> None:
    """Set the log posterior (G,) of the noise models, for the residual of a fit under model g.

    The coefficients and the changes' sizes are integrated out by Laplace's method. A fit under a
    model that wanders leaves levels far from where the others would put them, so it is redone.
    """
    better, others, work = s.work[0], s.work[1], s.work[2:]
    log_likelihoods(result, model.noise, residual, s.weight, s.floor, scales, work)
    if _wanders(model, g):
        s.level_precision[1] = s.precision[1]
        for e in range(m):
            s.level_precision[2 + e] = HUGE if e == left_out else FLAT
        regress(s.level, 2 + m, residual, s.level_precision)
        assign(others, scales)
        log_likelihoods(better, model.noise, s.level.residual, s.weight, s.floor, others, work)
        for i in range(len(result)):
            if better[i] > result[i]:
                result[i], scales[i] = better[i], others[i]
    lost = (1 - share_free(s)) * s.count
    for i in range(len(result)):
        result[i] += model.noise.log_prior[i] + model.log_volume[i] + lost * math.log(scales[i])
        for e in range(m):
            result[i] -= 0.5 * model.log_information[s.changes[e, 1], i] * (e != left_out)


@in_place
def update_noise(s: Workspace, model: Model, m: int, g: int) -> None:
    """Bring the series' `log_posterior` and `scales` up to date with its fit."""
    noise_posterior(s.log_posterior, s.scales, s, model, s.fit.residual, g, m, m)


@in_place
def fit_under(s: Workspace, model: Model, m: int, old: int, g: int) -> None:
    """Go from a fit under one noise model to one under g, with the outliers that g sees."""
    if g != old:
        set_noise(s.fit, model.noise, g, s.weight, s.extra)
    reweigh(s.fit.gains, s.fit.residual, s.scales[g], model.noise.freedom, s.extra, s.score)
    for i, variance in enumerate(model.variance):
        square = (s.fit.rows[s.q + m, i] / s.scales[g]) ** 2
        s.precision[i] = (model.freedom[i] + 1) / (model.freedom[i] * variance + square)
    use_noise(s, model, g)
    regress(s.fit, s.q + m, s.y, s.precision)


@in_place
def improve(s: Workspace, model: Model, m: int, g: int) -> int:
    """Choose the noise model that follows g, and fit under it. Returns that model."""
    update_noise(s, model, m, g)
    new = largest_at(s.log_posterior)
    fit_under(s, model, m, g, new)
    return new


@in_place
def first_fit(s: Workspace, model: Model) -> int:
    """Fit no changes, from the usual noise and no outliers. Returns the noise model."""
    g, none = largest_at(model.noise.log_prior), np.int64(0)
    use_noise(s, model, g)
    regress(s.fit, s.q, s.y, s.precision)
    total, last = 0.0, 0.0
    for t in range(len(s.y)):
        if s.weight[t] > 0:
            total, last = total + abs(s.fit.residual[t] - last), s.fit.residual[t]
    for i in range(len(s.scales)):
        s.scales[i] = max(0.8 * total / s.count, s.floor)
    return improve(s, model, none, improve(s, model, none, g))


@in_place
def refit(s: Workspace, model: Model, m: int, g: int) -> int:
    """Fit m changes, from noise model g and the outliers as they stand. Returns the new model."""
    regress(s.fit, s.q + m, s.y, s.precision)
    return improve(s, model, m, g)


@kernel
def occam_factors(
    grid: NoiseGrid, shapes: Shapes, X: Floats, precision: Floats
) -> tuple[Floats, Floats]:
    """A `Model`'s log_information and log_volume, for a complete series."""
    (n, q), K, G = X.shape, shapes.decay.shape[1] + len(shapes.length), len(grid.white)
    fit, none = new_regression(X, q, np.int64(0)), np.zeros(n)
    x, log_information, log_volume = new_scan(fit, shapes), np.empty((K, G)), np.zeros(G)
    for g in range(G):
        set_noise(fit, grid, g, np.ones(n), none)
        regress(fit, q, none, precision)
        scan(x, fit, q, shapes)
        for k in range(K):
            log_information[k, g] = math.log(x.information[n // 2, k])
        for i in range(q):
            log_volume[g] += math.log(fit.rows[i, i])
    return log_information, log_volume
