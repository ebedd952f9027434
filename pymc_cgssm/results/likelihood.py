"""Leave-one-date-out densities, for `az.loo` and `az.compare`."""

from typing import Any

import numpy as np
import xarray as xr

from pymc_cgssm._backend.compat import set_group
from pymc_cgssm.kernels.factor.deletion import leave_one_out
from pymc_cgssm.kernels.factor.evidence import Evidence
from pymc_cgssm.kernels.factor.projection import Series, project
from pymc_cgssm.results.fitted import Fitted, at
from pymc_cgssm.results.series import BLOCK, read_series


def log_likelihood(idata: Any, *, name: str | None = None) -> Any:
    """Add the group `log_likelihood` that `az.loo` and `az.compare` need, and return `idata`.

    It holds log p(y_t | y_-t, parameters, regimes) for each draw and each date with data: all the
    series of a date are left out together, and the states are integrated out. Where `fit`
    summarised the noise, it has only the draws that `fit` kept.

    Parameters
    ----------
    name : which `DynamicFactor`, if the model has several.
    """
    fit = Fitted(idata, name)
    observed, time = fit.group("observed_data"), fit.record["dims"]["time"]
    if fit.name not in observed:
        raise ValueError("leaving dates out needs the data, and this fit has no observed_data")
    y = np.require(observed[fit.name].transpose(time, ...).values.T, None, ["C", "W"])
    draws, block = read_series(fit, exact_noise=True)
    weights = np.empty((1, 0, 0))
    if fit.record["weights"]:
        weights = at(fit.shaped(fit.record["weights"], *y.T.shape), draws)
    varies = any(len(part) > 1 for part in (weights, *block))

    shift, values = fit.shift(), np.empty((len(draws), y.shape[1]))
    for row, draw in enumerate(draws):
        if varies or row == 0:
            given = (weights.transpose(0, 2, 1), block.offset, block.loadings, block.noise)
            *parts, noise = (np.require(x[row % len(x)], float, ["C", "W"]) for x in given)
            series = Series(y, *parts)
            (A, b, centre), _ = project(series, noise)
            fitted, has_data = _log_density_at(series, noise, centre)
        evidence = Evidence(A, b, centre - shift[draw])
        table, regime = np.ascontiguousarray(fit.table[draw]), fit.regime[draw].astype(np.int64)
        values[row] = fitted + leave_one_out(table, fit.structure, regime, evidence)

    coords = {
        "chain": fit.posterior["chain"].values,
        "draw": fit.posterior["draw"].values[draws[: len(draws) // fit.chains]],
        time: observed[time].values[has_data],
    }
    kept = values[:, has_data].reshape(fit.chains, -1, has_data.sum())
    others = fit.group("log_likelihood").drop_vars(fit.name, errors="ignore")
    group = xr.Dataset({fit.name: (tuple(coords), kept)}, coords)
    set_group(idata, "log_likelihood", others.merge(group, join="outer") if others else group)
    return idata


def _log_density_at(
    series: Series, noise: np.ndarray, factors: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """log p(y_t | f_t) at factors (n, k), and whether each date has any value."""
    total, has_data = np.zeros(len(factors)), np.zeros(len(factors), dtype=bool)
    for first in range(0, len(noise), BLOCK):
        y, weights, offset, loadings, sd = (x[first : first + BLOCK] for x in (*series, noise))
        z = (y - offset[:, None] - loadings @ factors.T) / sd[:, None]
        terms = z * z
        if len(weights):
            weights = np.where(weights > 0, weights, np.nan)
            terms = weights * terms - np.log(weights)
        terms += np.log(2 * np.pi * sd[:, None] ** 2)
        is_there = ~np.isnan(terms)
        total -= 0.5 * terms.sum(axis=0, where=is_there)
        has_data |= is_there.any(axis=0)
    return total, has_data
