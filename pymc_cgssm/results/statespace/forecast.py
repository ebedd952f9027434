"""Forecasts: future regimes are simulated, and the state is carried along each path exactly."""

import numpy as np
import xarray as xr

from pymc_cgssm._backend.jit import Floats, Ints
from pymc_cgssm.data.layout import Selection
from pymc_cgssm.kernels.statespace.chain import walk
from pymc_cgssm.kernels.statespace.joint import Joint, System, plain
from pymc_cgssm.kernels.statespace.kalman import run_filter
from pymc_cgssm.kernels.statespace.mixture import forecast_moments
from pymc_cgssm.kernels.statespace.reduction import reduce_all
from pymc_cgssm.results.drawn_series import spread_rows
from pymc_cgssm.results.statespace.fitted import StateSpaceFit
from pymc_cgssm.results.statespace.future import Future, Regressors
from pymc_cgssm.results.statespace.paths import carry, observe, with_paths
from pymc_cgssm.results.statespace.smoothed import SUMMARIES, normal_mixture
from pymc_cgssm.saved.moments import tails
from pymc_cgssm.saved.record import InferenceData


def forecast(
    idata: InferenceData,
    steps: int,
    series: Selection = None,
    regressors: Regressors = None,
    *,
    interval: float = 0.95,
    noise: bool = True,
    draws: int | None = None,
    paths: int = 2000,
    random_seed: int | np.random.Generator | None = 0,
    name: str | None = None,
) -> xr.Dataset:
    """`cg.forecast` for a `StateSpace`.

    `regressors` maps each argument of `StateSpace` that was given `by_time` to its future, written
    in the same way. A regime variable's name stands for its `p` or `markov`. A future that depends
    on parameters is a DataArray with the dimensions chain and draw.
    """
    fit, rng, levels = (
        StateSpaceFit(idata, name),
        np.random.default_rng(random_seed),
        tails(interval),
    )
    if not isinstance(paths, int | np.integer) or paths < 1:
        raise ValueError(f"`paths` must be a whole number of at least 1, not {paths!r}")
    time, chosen = fit.calendar.future(steps).time, fit.layout.select(series)
    some, along = fit.thinned(paths), Joint(fit.counts, ())
    future = Future(fit, next(fit.systems(some[:1]))[0], steps, regressors)
    repeats, moments = -(-paths // len(some)) if fit.regimes else 1, []
    for draw, (system, past) in zip(some, fit.systems(some), strict=True):
        last, ahead = _last_belief(fit, system, past), future(system, draw)
        for _ in range(repeats):
            dynamics, measurement, *_ = along.arrays(ahead, _regimes(ahead, past, steps, rng))
            measurement = measurement._replace(R=measurement.R * noise)
            moments.append(forecast_moments(dynamics, measurement, last, steps)[..., chosen])
    means, variances = np.moveaxis(np.array(moments), 2, 0)
    summary = normal_mixture(means, variances.clip(min=0), levels)
    result = fit.series_dataset(dict(zip(SUMMARIES, summary, strict=True)), time, series)
    if draws is not None:
        some, found = spread_rows(fit.chains * fit.draws, draws, rng), []
        for draw, (system, past) in zip(some, fit.systems(some), strict=True):
            ahead = future(system, draw)
            dynamics, measurement, *_ = along.arrays(ahead, _regimes(ahead, past, steps, rng))
            state = carry(dynamics, fit.state[draw, -1], steps, rng)
            found.append(observe(measurement, state, noise, rng)[:, chosen])
        result = with_paths(result, found)
    return result.assign_attrs(interval=interval)


def _regimes(ahead: System, past: list[Ints], steps: int, rng: np.random.Generator) -> list[Ints]:
    """A future for each path of regimes."""
    return [
        walk(plain(table[min(path[-1], len(table) - 1), 0]), plain(table), rng.random(steps))
        for (_, table), path in zip(ahead.laws.values(), past, strict=True)
    ]


def _last_belief(fit: StateSpaceFit, system: System, paths: list[Ints]) -> Floats:
    """The mean and covariance (1 + m, m) of the last state, given the data and the regimes."""
    dynamics, measurement, *_ = Joint(fit.counts, ()).arrays(system, paths)
    value, run = run_filter(
        dynamics, reduce_all(fit.y, measurement), np.zeros(len(fit.y), np.int64)
    )
    if value == -np.inf:
        raise ValueError(f"the data of {fit.name} have no density at one of this fit's draws")
    return run.updated[-1, : 1 + dynamics.c.shape[2]].copy()
