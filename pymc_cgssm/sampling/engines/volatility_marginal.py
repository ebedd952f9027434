"""Moves of a `Volatility` with the factors' states integrated out.

Where a series is a factor, the states decide how much of its scatter is noise, and the noise how
much the states may follow. Drawn in turn, the two hardly move. These Metropolis steps shift a
stretch of the level, or change the clusters' parameters while their innovations stay as they are.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.linalg import lapack

from pymc_cgssm._backend.jit import Floats
from pymc_cgssm.sampling.engines.cached import Point
from pymc_cgssm.sampling.engines.volatile import VolatileEngine
from pymc_cgssm.sampling.engines.volatility_given import (
    DAMPING,
    INIT,
    SCALE,
    SIZE,
    Given,
    only_clusters,
)

SHIFTS, STEPS = 4, 2
"""In each update: those of each group's level, and those of each parameter of the clusters."""


@np.errstate(over="ignore", invalid="ignore")  # a wild proposal is rejected
def move_without_states(
    engine: VolatileEngine, given: Given, point: Point, rng: np.random.Generator
) -> Point:
    """The new point. Its states are out of date, which the engine notices."""
    if not (likelihoods := engine.path_likelihoods(point)):
        return point
    now, path = given.at(point), np.array(point[engine.path_name], float)
    groups = range(len(likelihoods))
    fits = [_shift_level(path[:, i], now.table[i], likelihoods[i], rng) for i in groups]
    for entry in STEPS * given.of_clusters(now):
        new = given.moved(now, entry, _step(0.5, rng))
        if not (np.isfinite(new.log_prior) and only_clusters(now, new)):
            continue
        trial, new_fits = path.copy(), fits.copy()
        for i in np.flatnonzero((new.table != now.table).any(axis=1)):
            trial[:, i, 1] = _restyled(path[:, i, 1], given.spans, [now.table[i], new.table[i]])
            new_fits[i] = likelihoods[i](trial[:, i].sum(axis=1))
        if new.log_prior - now.log_prior + sum(new_fits) - sum(fits) > -rng.exponential():
            now, path, fits = new, trial, new_fits
    return now.point | {engine.path_name: path}


def _step(typical: float, rng: np.random.Generator) -> float:
    return typical * rng.standard_normal() * np.exp(0.7 * rng.standard_normal())


def _shift_level(
    parts: Floats, row: Floats, likelihood: Callable[[Floats], float], rng: np.random.Generator
) -> float:
    """Move the stretches of one group's level, in its parts (n, part). Returns the likelihood."""
    level, rest = parts[:, 0], parts[:, 1:].sum(axis=1)
    is_first = np.append(True, level[1:] != level[:-1])
    heights, stretch, fit = level[is_first], is_first.cumsum() - 1, likelihood(level + rest)

    def log_prior(x: Floats) -> float:
        return -0.5 * ((x[0] / row[INIT]) ** 2 + np.sum((x[1:] - x[:-1]) ** 2) / row[SIZE] ** 2)

    for index in rng.integers(len(heights), size=SHIFTS):
        new = heights.copy()
        new[index] += _step(0.2, rng)
        value = likelihood(new[stretch] + rest)
        if value - fit + log_prior(new) - log_prior(heights) > -rng.exponential():
            heights, fit = new, value
    level[:] = heights[stretch]
    return fit


def _restyled(u: Floats, spans: Floats, rows: Sequence[Floats]) -> Floats:
    """The AR(1) path that the second row's parameters make of u's innovations under the first's."""
    old, new = (np.append(0.0, row[DAMPING] ** spans[1:]) for row in rows)
    sd = [row[SCALE] / np.sqrt(1 - row[DAMPING] ** 2) for row in rows]
    innovations = (u - old * np.append(0.0, u[:-1])) * np.sqrt((1 - new**2) / (1 - old**2))
    bands = np.array([np.ones(len(u)), np.append(-new[1:], 0.0)])
    return lapack.dtbtrs(bands, innovations * (sd[1] / sd[0]), uplo="L")[0]
