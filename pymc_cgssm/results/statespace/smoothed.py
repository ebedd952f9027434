"""What all the data together say about each date: fitted values and states."""

import numpy as np
import xarray as xr
from scipy import special

from pymc_cgssm._backend.jit import Floats
from pymc_cgssm.data.layout import Selection
from pymc_cgssm.kernels.statespace.joint import Joint
from pymc_cgssm.results.drawn_series import spread_rows
from pymc_cgssm.results.statespace.fitted import StateSpaceFit
from pymc_cgssm.results.statespace.paths import observe, with_paths
from pymc_cgssm.saved.moments import tails
from pymc_cgssm.saved.record import InferenceData

MOST_DRAWS = 2000
MOST_VALUES = 2**23
"""Series are summarised in blocks of at most this many draws × dates × series."""
SUMMARIES = ("mean", "sd", "lower", "upper")
BISECTIONS = 24


def predict(
    idata: InferenceData,
    series: Selection = None,
    *,
    interval: float = 0.95,
    noise: bool = True,
    draws: int | None = None,
    rng: np.random.Generator | None = None,
    name: str | None = None,
) -> xr.Dataset:
    """`cg.predict` for a `StateSpace`: obs_intercept + design @ state, given all the data."""
    fit, levels = StateSpaceFit(idata, name), tails(interval)
    chosen, some, n = fit.layout.select(series), fit.thinned(MOST_DRAWS), len(fit.calendar)
    along, width = Joint(fit.counts, ()), max(MOST_VALUES // (len(some) * n), 1)
    summary = np.empty((len(SUMMARIES), n, len(chosen)))
    for first in range(0, len(chosen), width):
        block = chosen[first : first + width]
        means, variances = np.zeros((2, len(some), n, len(block)))
        for row, (system, paths) in enumerate(fit.systems(some)):
            g, H, R = (X[0] for X in along.measurement(system.measurement, paths))
            means[row] = g[:, block] + (H[:, block] @ fit.state[some[row], :, :, None])[..., 0]
            variances[row] = noise * diagonal(R)[:, block]
        summary[..., first : first + width] = normal_mixture(means, variances, levels)
    result = fit.series_dataset(dict(zip(SUMMARIES, summary, strict=True)), fit.time, series)
    if draws is not None:
        rng, found = np.random.default_rng(rng), []
        some = spread_rows(fit.chains * fit.draws, draws, rng)
        for draw, (system, paths) in zip(some, fit.systems(some), strict=True):
            measurement = along.measurement(system.measurement, paths)
            found.append(observe(measurement, fit.state[draw], noise, rng)[:, chosen])
        result = with_paths(result, found)
    return result.assign_attrs(interval=interval)


def components(
    idata: InferenceData, *, interval: float = 0.95, name: str | None = None
) -> xr.Dataset:
    """`cg.components` for a `StateSpace`: `mean`, `sd`, `lower` and `upper` as (time, state)."""
    fit, levels = StateSpaceFit(idata, name), tails(interval)
    if not fit.has_state:
        raise ValueError(f"{fit.name} has no state. Its fitted values come from cg.predict")
    summary = normal_mixture(fit.state, np.zeros(1), levels)
    states = fit.posterior[f"{fit.name}_state"]
    return xr.Dataset(
        {key: (("time", "state"), x) for key, x in zip(SUMMARIES, summary, strict=True)},
        {"time": fit.time, "state": states[states.dims[-1]].values},
        {"interval": interval},
    )


def diagonal(R: Floats) -> Floats:
    """The variances (..., p) of covariances (..., p, p) or (..., 1, p)."""
    return R[..., 0, :] if R.shape[-2] == 1 else np.diagonal(R, axis1=-2, axis2=-1)


def normal_mixture(means: Floats, variances: Floats, levels: Floats) -> Floats:
    """The mean, the sd and some quantiles of an even mixture of normals along the first axis."""
    mean, sd = means.mean(axis=0), np.sqrt(means.var(axis=0) + variances.mean(axis=0))
    if not variances.any():
        return np.array([mean, sd, *np.quantile(means, levels, axis=0)])
    scales, quantiles = np.sqrt(variances).clip(min=1e-150), []
    for level in levels:
        # Cantelli's inequality brackets the quantile.
        low, high = mean - sd * np.sqrt(1 / level - 1), mean + sd / np.sqrt(1 / level - 1)
        for _ in range(BISECTIONS):
            middle = (low + high) / 2
            is_below = special.ndtr((middle - means) / scales).mean(axis=0) < level
            low, high = np.where(is_below, middle, low), np.where(is_below, high, middle)
        quantiles.append((low + high) / 2)
    return np.array([mean, sd, *quantiles])
