"""Where the hyperparameters of a chain start."""

from collections.abc import Callable, Sequence

import numpy as np
import pymc as pm
from pymc.logprob.transforms import LogTransform
from pytensor.graph import Variable

from pymc_cgssm.sampling.engines.cached import Point

JITTER = 0.5
LEAPS = (2.0, 4.0, 6.0, 8.0)
"""By how much the logarithm of a scale may be raised."""
LEAST_GAIN = 5.0
"""The least gain in log-density for which it is."""
LONGEST = 100
"""A variable with more entries is left as it is, since each entry costs its own trials."""


def scale_entries(variables: Sequence[Variable], model: pm.Model, point: Point) -> np.ndarray:
    """Which entries of the ravelled value variables are the logarithms of scales."""
    sizes = np.array([point[var.name].size for var in variables])
    transforms = [model.rvs_to_transforms[model.values_to_rvs[var]] for var in variables]
    is_log = np.array([isinstance(transform, LogTransform) for transform in transforms])
    return np.flatnonzero(np.repeat(is_log & (sizes <= LONGEST), sizes))


def disperse(
    x: np.ndarray,
    logp: Callable[[np.ndarray], np.ndarray],
    scales: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Jitter x, then raise each of the scales that is far too small, the worst first.

    Such a scale has no gradient to follow. Events would take over its work, and NUTS would be
    tuned for a place that the chain leaves only later, with a step size that then freezes it.
    """
    jittered = x + rng.uniform(-JITTER, JITTER, x.shape).astype(x.dtype)
    if not np.isfinite(current := float(logp(jittered))):
        return x

    def best_leap(x: np.ndarray, i: int) -> tuple[float, np.ndarray]:
        trials = x + np.outer(LEAPS, np.arange(len(x)) == i).astype(x.dtype)
        values = np.nan_to_num([float(logp(trial)) for trial in trials], nan=-np.inf)
        return values.max(), trials[values.argmax()]

    x, first = jittered, {i: best_leap(jittered, i)[0] for i in scales}
    for i in sorted((i for i in first if first[i] > current + LEAST_GAIN), key=lambda i: -first[i]):
        value, trial = best_leap(x, i)
        if value > current + LEAST_GAIN:
            x, current = trial, value
    return x
