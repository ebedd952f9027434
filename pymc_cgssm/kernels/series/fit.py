"""Fit one series, given its changes: the coefficients, the noise model and the outliers."""

import math
from typing import NamedTuple

import numpy as np

from pymc_cgssm._backend.jit import Floats, Ints, internal, kernel
from pymc_cgssm.kernels.series.noise import Gains, NoiseGrid, kalman_gains, log_likelihoods, reweigh
from pymc_cgssm.kernels.series.odds import Evidence, Hints, Prior
from pymc_cgssm.kernels.series.scan import Regression, Shapes, regress, scan, with_changes

FLAT = 1e-10
"""The prior precision of a change's size while others are sought."""
WANDERS = 0.9
"""A noise model wanders if its AR part has more memory."""


class Model(NamedTuple):
    """All that the series have in common."""

    shapes: Shapes
    noise: NoiseGrid
    prior: Prior
    variance: Floats  # (q,): of the coefficients, in units of the series' scale
    freedom: Floats  # (q,): of their Student priors
    log_information: Floats  # (K, G): what each noise model lets a series say of each shape
    log_volume: Floats  # (G,): of the coefficients' posterior under each noise model
    position: Floats  # (n,)
    reach: int
    """A change's probability is that of the dates this near to the likeliest."""
    most: int
    """The most changes in one series."""


class Series(NamedTuple):
    """One series, and the working values of its search."""

    y: Floats
    X: Floats
    weight: Floats
    exposure: Floats
    floor: float
    hints: Hints
    changes: Ints  # (most, 2): date and shape
    extra: Floats  # (n,): the variance that outliers add
    score: Floats  # (n,)
    scales: Floats  # (G,)
    precision: Floats  # (q + most,)


class Fit(NamedTuple):
    """A series' fit with its first m changes."""

    m: int
    regression: Regression
    gains: Gains
    g: int
    log_posterior: Floats  # (G,)


@internal
def start(values: Floats, weights: Floats, X: Floats, hints: Hints, model: Model) -> Series:
    """The series with 0 for what is missing, and first guesses."""
    n, q, G = len(values), X.shape[1], len(model.noise.log_prior)
    y, weight, exposure = np.zeros(n), np.zeros(n), np.zeros(n)
    last, count, total, least = -1, 0, 0.0, np.inf
    for t in range(n):
        if weights[t] > 0 and not math.isnan(values[t]):
            y[t], weight[t] = values[t], weights[t]
            if last >= 0:
                exposure[t], change = model.position[t] - model.position[last], abs(y[t] - y[last])
                count, total = count + 1, total + change
                least = min(least, change) if change > 0 else least
            last = t
    exposure[last] = 0.0  # one value cannot tell a change from an outlier
    # The values cannot be less noisy than their own rounding makes them.
    floor = max(least / math.sqrt(12), 1e-7 * total / count) if total > 0 else 1.0
    scales, precision = (
        np.full(G, max(0.6 * total / max(count, 1), floor)),
        np.full(q + model.most, FLAT),
    )
    for i in range(q):
        precision[i] = (0.01 if model.freedom[i] < 5 else 1.0) / model.variance[i]
    changes = np.zeros((model.most, 2), np.int64)
    extra, score = np.zeros(n), np.zeros(n)
    return Series(y, X, weight, exposure, floor, hints, changes, extra, score, scales, precision)


@internal
def share_free(s: Series) -> float:
    """The share of the values that the regression leaves to the noise."""
    return max(1 - s.X.shape[1] / np.count_nonzero(s.weight), 0.25)


@internal
def _levelled(s: Series, model: Model, residual: Floats, m: int, left_out: int) -> Floats:
    """The residual with the constant, the line and the changes fitted again under white noise."""
    changes, count = np.empty((m, 2), np.int64), 0
    for e in range(m):
        if e != left_out:
            changes[count, 0], changes[count, 1] = s.changes[e, 0], s.changes[e, 1]
            count += 1
    precision = np.full(2 + count, FLAT)
    precision[1] = s.precision[1]
    design = with_changes(s.X, np.int64(2), residual, model.shapes, changes[:count])
    gains = kalman_gains(model.noise, np.argmin(model.noise.stationary), s.weight, s.extra)
    return regress(design, gains, precision).residual


@internal
def noise_posterior(
    s: Series, model: Model, residual: Floats, g: int, m: int, left_out: int, scales: Floats
) -> Floats:
    """The log posterior (G,) of the noise models, for the residual of a fit under model g.

    The coefficients and the changes' sizes are integrated out by Laplace's method. A fit under a
    model that wanders leaves levels far from where the others would put them, so it is redone.
    """
    result = log_likelihoods(model.noise, residual, s.weight, s.floor, scales)
    if model.noise.memory[-1, g] > WANDERS:  # the last gap is one step
        others, levelled = scales.copy(), _levelled(s, model, residual, m, left_out)
        better = log_likelihoods(model.noise, levelled, s.weight, s.floor, others)
        for i in range(len(result)):
            if better[i] > result[i]:
                result[i], scales[i] = better[i], others[i]
    lost = (1 - share_free(s)) * np.count_nonzero(s.weight)
    for i in range(len(result)):
        result[i] += model.noise.log_prior[i] + model.log_volume[i] + lost * math.log(scales[i])
        for e in range(m):
            result[i] -= 0.5 * model.log_information[s.changes[e, 1], i] * (e != left_out)
    return result


@internal
def refit(s: Series, model: Model, m: int, g: int, lenience: float) -> Fit:
    """Alternate between the coefficients, the noise model and the outliers."""
    design = with_changes(s.X, s.X.shape[1], s.y, model.shapes, s.changes[:m])
    gains, log_posterior = kalman_gains(model.noise, g, s.weight, s.extra), model.noise.log_prior
    fit = regress(design, gains, s.precision)
    for _ in range(1 if m else 2):
        log_posterior = noise_posterior(s, model, fit.residual, g, m, m, s.scales)
        best = -np.inf
        for i in range(len(log_posterior)):
            value = lenience * log_posterior[i] + (1 - lenience) * model.noise.log_prior[i]
            if value > best:
                best, g = value, i
        gains = kalman_gains(model.noise, g, s.weight, s.extra)
        reweigh(gains, fit.residual, s.scales[g], model.noise.freedom, s.extra, s.score)
        for i, variance in enumerate(model.variance):
            square = (fit.coefficients[i] / s.scales[g]) ** 2
            s.precision[i] = (model.freedom[i] + 1) / (model.freedom[i] * variance + square)
        gains = kalman_gains(model.noise, g, s.weight, s.extra)
        fit = regress(design, gains, s.precision)
    return Fit(m, fit, gains, g, log_posterior)


@internal
def evidence(s: Series, model: Model, fit: Fit) -> Evidence:
    score, information = scan(fit.regression, fit.gains, model.shapes)
    nu, scale = model.noise.freedom, s.scales[fit.g] / math.sqrt(share_free(s))
    return Evidence(score, information, scale**2 * (nu + 3) / (nu + 1), scale, s.exposure)


@kernel
def occam_factors(
    grid: NoiseGrid, shapes: Shapes, X: Floats, precision: Floats
) -> tuple[Floats, Floats]:
    """A `Model`'s log_information and log_volume, for a complete series."""
    (n, q), K, G = X.shape, shapes.decay.shape[1], len(grid.white)
    design = with_changes(X, q, np.zeros(n), shapes, np.empty((0, 2), np.int64))
    log_information, log_volume = np.empty((K, G)), np.zeros(G)
    for g in range(G):
        gains = kalman_gains(grid, g, np.ones(n), np.zeros(n))
        fit = regress(design, gains, precision)
        information = scan(fit, gains, shapes)[1]
        for k in range(K):
            log_information[k, g] = math.log(information[n // 2, k])
        for i in range(q):
            log_volume[g] += math.log(fit.root[i, i])
    return log_information, log_volume
