"""Fit one channel, given its changes: the coefficients, the noise model and the outliers."""

import math
from typing import NamedTuple

import numpy as np

from pymc_cgssm._backend.jit import Floats, Ints, in_place, kernel
from pymc_cgssm.kernels.linalg import assign, largest_at
from pymc_cgssm.kernels.series.noise import HUGE, NoiseGrid, log_likelihoods, reweigh
from pymc_cgssm.kernels.series.odds import ChangePrior
from pymc_cgssm.kernels.series.regression import (
    LeastSquares,
    new_regressions,
    regress,
    regression_of,
    set_noise,
)
from pymc_cgssm.kernels.series.scan import Scan, Shapes, new_scans, scan, scan_of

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
    """One channel, and its fit as it stands."""

    y: Floats
    weight: Floats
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


@in_place
def share_free(s: Workspace) -> float:
    """The share of the values that the regression leaves to the noise."""
    return max(1 - s.q / s.count, 0.25)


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
def first_fit(s: Workspace, model: Model, m: int) -> int:
    """Fit m changes, from the usual noise and no outliers. Returns the noise model."""
    g = largest_at(model.noise.log_prior)
    use_noise(s, model, g)
    regress(s.fit, s.q + m, s.y, s.precision)
    total, last = 0.0, 0.0
    for t in range(len(s.y)):
        if s.weight[t] > 0:
            total, last = total + abs(s.fit.residual[t] - last), s.fit.residual[t]
    for i in range(len(s.scales)):
        s.scales[i] = max(0.8 * total / s.count, s.floor)
    return improve(s, model, m, improve(s, model, m, g))


@in_place
def refit(s: Workspace, model: Model, m: int, g: int) -> int:
    """Fit m changes, from noise model g and the outliers as they stand. Returns the new model."""
    regress(s.fit, s.q + m, s.y, s.precision)
    return improve(s, model, m, g)


@in_place
def _set_occam_factors(
    out: tuple[Floats, Floats],
    fits: LeastSquares,
    scans: Scan,
    grid: NoiseGrid,
    shapes: Shapes,
    precision: Floats,
    constants: Floats,
) -> None:
    """`constants` (2, n) are 0 and 1."""
    fit, x = regression_of(fits, np.int64(0)), scan_of(scans, np.int64(0))
    (log_information, log_volume), q, n = out, len(precision), len(fit.residual)
    for g in range(len(grid.white)):
        set_noise(fit, grid, g, constants[1], constants[0])
        regress(fit, q, constants[0], precision)
        scan(x, fit, q, shapes)
        for k in range(len(log_information)):
            log_information[k, g] = math.log(x.information[n // 2, k])
        for i in range(q):
            log_volume[g] += math.log(fit.rows[i, i])


@kernel
def occam_factors(
    grid: NoiseGrid, shapes: Shapes, X: Floats, precision: Floats
) -> tuple[Floats, Floats]:
    """A `Model`'s log_information and log_volume, for a complete series."""
    (n, q), K, G = X.shape, shapes.decay.shape[1] + len(shapes.length), len(grid.white)
    fits, constants = new_regressions(X, q, np.int64(0), np.int64(1)), np.zeros((2, n))
    for t in range(n):
        constants[1, t] = 1.0
    out = np.empty((K, G)), np.zeros(G)
    _set_occam_factors(out, fits, new_scans(fits, shapes), grid, shapes, precision, constants)
    return out
