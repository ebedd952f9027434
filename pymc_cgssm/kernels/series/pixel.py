"""The R channels of a pixel, which have the same changes and are independent given those."""

import math
from typing import NamedTuple

import numpy as np

from pymc_cgssm._backend.jit import Floats, Ints, in_place, internal
from pymc_cgssm.kernels.series.fit import FLAT, Model, Workspace
from pymc_cgssm.kernels.series.noise import ROWS
from pymc_cgssm.kernels.series.regression import (
    LeastSquares,
    new_regressions,
    regression_of,
    set_column,
)
from pymc_cgssm.kernels.series.scan import set_signature


class Pixel(NamedTuple):
    """The parts of a `Workspace`. Those from `y` on have a first axis of channels."""

    live: Ints
    """The channels that have values."""
    exposure: Floats  # (n,)
    q: int
    changes: Ints
    level_precision: Floats
    work: Floats
    y: Floats
    weight: Floats
    floor: Floats
    counts: Ints
    extra: Floats
    score: Floats
    scales: Floats
    log_posterior: Floats
    precision: Floats
    fit: LeastSquares
    level: LeastSquares
    noise: Ints
    """The noise model in use."""


@in_place
def channel(s: Pixel, c: int) -> Workspace:
    data = s.y[c], s.weight[c], s.floor[c], s.counts[c], s.q, s.changes
    noise = s.extra[c], s.score[c], s.scales[c], s.log_posterior[c], s.precision[c]
    fits = regression_of(s.fit, c), regression_of(s.level, c)
    return Workspace(*data, *noise, *fits, s.level_precision, s.work)


@in_place
def _read(y: Floats, weight: Floats, values: Floats, weights: Floats) -> tuple[int, float]:
    """Copy the values that are not missing. Returns their number, and their least noise."""
    last, count, moves, total, least = 0, 0, 0, 0.0, np.inf
    for t in range(len(y)):
        if weights[t] > 0 and not math.isnan(values[t]):
            y[t], weight[t] = values[t], weights[t]
            change, last = abs(y[t] - y[last]) * (count > 0), t
            count += 1
            if change > 0:
                moves, total, least = moves + 1, total + change, min(least, change)
    if total == 0:
        return count, 1.0
    # The values cannot be less noisy than if each of their moves were the smallest. Their variance
    # is then half the mean squared move, and a Student law's squared scale about half of that.
    return count, max(least * math.sqrt(moves / (count - 1) / 4), 1e-7 * total / (count - 1))


@in_place
def _set_exposure(exposure: Floats, weight: Floats, gap: Floats) -> None:
    """One value, at either end, cannot tell a change from an outlier."""
    last, count, waited = 0, 0, 0.0
    for t in range(len(exposure)):
        waited, is_seen = waited + gap[t], False
        for c in range(len(weight)):
            is_seen |= weight[c, t] > 0
        if is_seen:
            exposure[t], last, count, waited = waited * (count > 1), t, count + 1, 0.0
    exposure[last] = 0.0


@internal
def start(values: Floats, weights: Floats, X: Floats, model: Model) -> Pixel:
    """The pixel of values (R, n), with 0 for what is missing, and first guesses."""
    (R, n), q, G = values.shape, X.shape[1], len(model.noise.log_prior)
    y, weight, exposure = np.zeros((R, n)), np.zeros((R, n)), np.zeros(n)
    floor, counts, live, found = np.empty(R), np.zeros(R, np.int64), np.zeros(R, np.int64), 0
    precision = np.full((R, q + model.most), FLAT)
    for c in range(R):
        counts[c], floor[c] = _read(y[c], weight[c], values[c], weights[c])
        live[found] = c
        found += counts[c] > 0
        for i in range(q):
            precision[c, i] = (0.01 if model.freedom[i] < 5 else 1.0) / model.variance[i]
    _set_exposure(exposure, weight, model.shapes.gap)
    shared = live[:found], exposure, q, np.zeros((model.most, 2), np.int64)
    scratch = np.full(2 + model.most, FLAT), np.empty((2 + ROWS, G))
    noise = np.zeros((R, n)), np.zeros((R, n)), np.empty((R, G)), np.zeros((R, G)), precision
    fits = new_regressions(X, q, model.most, R), new_regressions(X, np.int64(2), model.most, R)
    return Pixel(*shared, *scratch, y, weight, floor, counts, *noise, *fits, np.zeros(R, np.int64))


@in_place
def place(s: Pixel, model: Model, e: int, date: int, shape: int) -> None:
    """Set change e, for the next fit."""
    s.changes[e, 0], s.changes[e, 1] = date, shape
    signature = s.level.residual[0]  # which is free between fits
    set_signature(signature, model.shapes, date, shape)
    for c in s.live:
        set_column(regression_of(s.fit, c), s.q + e, signature)
        set_column(regression_of(s.level, c), 2 + e, signature)
