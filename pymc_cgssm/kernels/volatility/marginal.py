"""Moves of the paths with the factors' states integrated out, where each series is a factor.

There the states decide how much of the scatter is noise, and the noise how much the states may
follow. Drawn in turn, the two hardly move. These Metropolis steps shift a stretch of the level, or
change the clusters' parameters while their innovations stay as they are.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pymc_cgssm._backend.jit import Floats, Ints, in_place, internal, kernel
from pymc_cgssm._backend.known import Known
from pymc_cgssm._backend.lanes import NARROW
from pymc_cgssm.kernels.factor.banded import IS_SEEN
from pymc_cgssm.kernels.factor.posterior import Factors, draw_from_table, filter_group
from pymc_cgssm.kernels.linalg import assign_matrix
from pymc_cgssm.kernels.volatility.prior import (
    DAMPING,
    INIT,
    SCALE,
    SIZE,
    Parameters,
    Prior,
    evaluate,
    height,
    next_break,
)

SHIFTS, STEPS = 4, 2
"""In each update: those of each group's level, and those of each parameter of the clusters.

All but the first of these keep the total variance.
"""


class Series(NamedTuple):
    """k series that are their factors' states plus noise."""

    table: Floats  # (k, columns): the factors' parameters
    regime: Ints  # (n, k)
    y: Floats  # (n, k)
    root: Floats  # (n, k): one over the noise at h = 0; 0 where a value is missing
    group: Ints  # (k,): -1 where the noise is constant


@kernel
def log_likelihoods(s: Series, f: Factors, form: Known, path: Floats) -> Floats:
    """That (g,) of each group's series, up to a constant. The lanes keep the data."""
    fits = np.zeros(path.shape[1])
    for j, i in enumerate(s.group):
        for t in range(len(s.y)):
            h = height(path, t, i) if i >= 0 and s.root[t, j] > 0 else 0.0
            at, root = (j // NARROW, t, j % NARROW), s.root[t, j] * math.exp(-h)
            f.root[at], f.y[at], f.regime[at] = root, root * s.y[t, j], s.regime[t, j]
            fits[i] -= h
    for lanes in range(len(f.y)):
        filter_group(f, form, s.table, lanes)
    for j, i in enumerate(s.group):
        fits[i] += f.values[j] if i >= 0 else 0.0
    return fits


@internal
def _step(typical: float, rng: Generator) -> float:
    return typical * rng.standard_normal() * math.exp(0.7 * rng.standard_normal())


@internal
def _shift_stretch(level: Floats, row: Floats, rng: Generator) -> float:
    """Move one stretch of a level (n,). Returns the change in its log prior."""
    first = stop = date = np.int64(0)
    count = 0
    while date < len(level):  # each stretch so far is equally likely to be the chosen one
        end, count = next_break(level, date), count + 1
        first, stop = (date, end) if count * rng.random() < 1 else (first, stop)
        date = end
    old, step = level[first], _step(np.float64(0.2), rng)
    before, sd = (level[first - 1], row[SIZE]) if first else (0.0, row[INIT])
    gain = -step * (old - before + 0.5 * step) / sd**2
    if stop < len(level):
        gain -= step * (old - level[stop] + 0.5 * step) / row[SIZE] ** 2
    for t in range(first, stop):
        level[t] += step
    return gain


@in_place
def _restyle(u: Floats, spans: Floats, old: Floats, new: Floats) -> None:
    """Make an AR(1) path anew for another row of the table, from the innovations that it had."""
    ratio = new[SCALE] / old[SCALE] * math.sqrt((1 - old[DAMPING] ** 2) / (1 - new[DAMPING] ** 2))
    last, u[0], was, memory, stretch = u[0], ratio * u[0], 0.0, 0.0, 0.0
    for t in range(1, len(u)):
        if t == 1 or spans[t] != spans[t - 1]:
            was, memory = old[DAMPING] ** spans[t], new[DAMPING] ** spans[t]
            stretch = ratio * math.sqrt((1 - memory**2) / (1 - was**2))
        last, u[t] = u[t], memory * u[t - 1] + stretch * (u[t] - was * last)


@in_place
def _keep_total(trial: Floats, path: Floats, i: int, init_sd: float) -> float:
    """Shift a group's whole level so that its noise has the total variance that it had.

    Large spells are all that the data show of a faint noise. Returns the change in the log prior.
    """
    old = new = 0.0
    for t in range(len(path)):
        old, new = old + math.exp(2 * height(path, t, i)), new + math.exp(2 * height(trial, t, i))
    for t in range(len(path)):
        trial[t, i, 0] += 0.5 * math.log(old / new)
    return 0.5 * (path[0, i, 0] ** 2 - trial[0, i, 0] ** 2) / init_sd**2


@in_place
def _only_clusters(old: Parameters, new: Parameters) -> bool:
    """Whether the two differ in the size or the memory of the clusters, and in nothing else."""
    differs = False
    for i in range(len(old.table)):
        for column in range(old.table.shape[1]):
            if old.table[i, column] != new.table[i, column]:
                differs = True
                if column != DAMPING and column != SCALE:
                    return False
        if old.rate[i] != new.rate[i]:
            return False
    return differs


@internal
def _squares(s: Series, f: Factors, form: Known, path: Floats, rng: Generator) -> Floats:
    log_likelihoods(s, f, form, path)
    x, squares = draw_from_table(f, form, s.table, rng), np.zeros(path.shape[:2])
    for j, i in enumerate(s.group):
        for t in range(len(s.y) if i >= 0 else 0):
            error = s.y[t, j]
            for c in range(len(form)):
                error -= x[t, j, c] if form[c] & IS_SEEN else 0.0
            squares[t, i] += (s.root[t, j] * error) ** 2
    return squares


@kernel
def move_without_states(
    prior: Prior, s: Series, f: Factors, form: Known, path: Floats, rng: Generator
) -> Floats:
    """Move the paths and the entries in place, and then draw the states.

    Returns the sums of squares (n, g) that those leave, at h = 0.
    """
    now, fits, gains = evaluate(prior), log_likelihoods(s, f, form, path), np.empty(path.shape[1])
    for _ in range(SHIFTS):
        trial = path.copy()
        for i in range(len(fits)):
            gains[i] = _shift_stretch(trial[:, i, 0], now.table[i], rng)
        for i, fit in enumerate(log_likelihoods(s, f, form, trial)):
            if gains[i] + fit - fits[i] > -rng.standard_exponential():
                fits[i] = fit
                assign_matrix(path[:, i], trial[:, i])
    for turn in range(STEPS * len(prior.entries)):
        entry = prior.entries[turn % len(prior.entries)]
        old = prior.registers[entry]
        prior.registers[entry] += _step(np.float64(0.5), rng)
        new = evaluate(prior)
        if new.log_prior > -np.inf and _only_clusters(now, new):
            trial, gain = path.copy(), new.log_prior - now.log_prior
            for i in range(len(fits)):
                _restyle(trial[:, i, 1], prior.spans, now.table[i], new.table[i])
                if turn >= len(prior.entries):
                    gain += _keep_total(trial, path, i, now.table[i, INIT])
            new_fits = log_likelihoods(s, f, form, trial)
            if gain + new_fits.sum() - fits.sum() > -rng.standard_exponential():
                now, fits = new, new_fits
                for i in range(len(fits)):
                    assign_matrix(path[:, i], trial[:, i])
                continue
        prior.registers[entry] = old
    return _squares(s, f, form, path, rng)
