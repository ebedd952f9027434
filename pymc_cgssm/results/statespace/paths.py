"""Whole paths of a `StateSpace`'s series, from one posterior draw each."""

import numpy as np
import xarray as xr

from pymc_cgssm._backend.jit import Floats
from pymc_cgssm.kernels.statespace.system import Dynamics, Measurement


def normal(covariance: Floats, rng: np.random.Generator) -> Floats:
    """A draw (..., p) for semidefinite covariances (..., p, p), or variances (..., 1, p)."""
    normals = rng.standard_normal((*covariance.shape[:-2], covariance.shape[-1]))
    if covariance.shape[-2] == 1:
        return np.sqrt(covariance[..., 0, :].clip(min=0)) * normals
    values, vectors = np.linalg.eigh(covariance)
    return (vectors @ (np.sqrt(values.clip(min=0)) * normals)[..., None])[..., 0]


def carry(dynamics: Dynamics, last: Floats, steps: int, rng: np.random.Generator) -> Floats:
    """The states (steps, m) that follow the last one."""
    c, F, Q = (np.broadcast_to(X[0], (steps, *X.shape[2:])) for X in dynamics[:3])
    states = c + normal(Q, rng)
    for t in range(steps):
        last = states[t] = states[t] + F[t] @ last
    return states


def signal(measurement: Measurement, state: Floats) -> Floats:
    """The series (n, p) without their noise, given the states (n, m)."""
    return measurement.g[0] + (measurement.H[0] @ state[:, :, None])[..., 0]


def observe(
    measurement: Measurement, state: Floats, noise: bool, rng: np.random.Generator
) -> Floats:
    """The series (n, p) given the states (n, m)."""
    R = np.broadcast_to(measurement.R[0], (len(state), *measurement.R.shape[2:]))
    return signal(measurement, state) + (normal(R, rng) if noise else 0.0)


def with_paths(result: xr.Dataset, paths: list[Floats]) -> xr.Dataset:
    """The summaries, and the paths (dates, series) along `draw`."""
    return result.assign(paths=(("draw", *result["mean"].dims), np.array(paths)))
