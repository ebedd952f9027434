"""Leave-one-date-out densities, for `az.loo` and `az.compare`."""

import numpy as np
import xarray as xr

from pymc_cgssm._backend.compat import set_group
from pymc_cgssm.kernels.factor.deletion import leave_one_out, log_density_at
from pymc_cgssm.kernels.factor.evidence import Evidence
from pymc_cgssm.kernels.factor.projection import Series, project
from pymc_cgssm.patterns.weather import row_coefficients
from pymc_cgssm.results.own_paths import drawn_paths
from pymc_cgssm.results.statespace import likelihood
from pymc_cgssm.saved.counts import SavedCounts
from pymc_cgssm.saved.equation import Equation
from pymc_cgssm.saved.estimates import INDEX
from pymc_cgssm.saved.fitted import Fitted
from pymc_cgssm.saved.record import InferenceData, at, is_state_space
from pymc_cgssm.saved.volatility import noise_scale


def log_likelihood(idata: InferenceData, *, name: str | None = None) -> InferenceData:
    """Add the group `log_likelihood` that `az.loo` and `az.compare` need.

    It holds `log p(y_t | y_-t, parameters, regimes)` for each draw and each date with data: all the
    series of a date are left out together, and the states are integrated out. The series' own
    dynamics are held at their draws, or their changes at the estimates of the search. For a count
    likelihood it is `log p(y_t | states, parameters)`.

    Parameters
    ----------
    idata : DataTree or InferenceData
        A fit.
    name : str, optional
        Which `DynamicFactor` or `StateSpace`, if the model has several.

    Returns
    -------
    DataTree or InferenceData
        `idata` itself.
    """
    if is_state_space(idata, name):
        return likelihood.log_likelihood(idata, name=name)
    fit = Fitted(idata, name)
    fit.require_draws()
    observed, time = fit.group("observed_data"), fit.record["dims"]["time"]
    if fit.name not in observed:
        raise ValueError("leaving dates out needs the data, and this fit has no observed_data")
    counts, draws = SavedCounts.of(fit), fit.series.exact_draws
    if counts is None:
        values, has_data = _left_out(fit, observed[fit.name].transpose(time, ...).values)
    else:
        values, has_data = _given_states(counts), fit.is_observed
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


def _given_states(counts: SavedCounts) -> np.ndarray:
    """The densities (S, n) of counts."""
    fit, (y, exposure) = counts.fit, counts.observed()
    equation, path = fit.series.read([INDEX]), fit.path()
    values = np.empty(path.shape[:2])
    for draw in np.arange(len(path))[:, None]:
        eta = counts.predictor(equation.of_draws(draw), path[draw], draw)
        values[draw] = counts.family.log_density(y, exposure, eta, counts.alpha[draw]).sum(axis=2)
    return values


def _left_out(fit: Fitted, data: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The densities (draws, n) of Gaussian data, and which dates have any."""
    y = np.require(data.T, None, ["C", "W"])
    draws, equation = fit.series.exact_draws, fit.series.read(exact_noise=True)
    weights = np.empty((1, 0, 0))
    if fit.record["weights"]:
        weights = at(fit.shaped(fit.record["weights"], *y.T.shape), draws)
    y, equation = _without_own_changes(fit, y, equation)
    paths = drawn_paths(fit, draws)
    own = np.zeros((1, 1, 1)) if paths is None else paths(np.arange(len(y)))
    scale = noise_scale(fit, draws)
    varies = any(len(part) > 1 for part in (weights, own, scale, *equation[:3]))

    shift, values = fit.shift(), np.empty((len(draws), y.shape[1]))
    for row, draw in enumerate(draws):
        if varies or row == 0:
            given = (weights.transpose(0, 2, 1), equation.offset, equation.loadings, equation.noise)
            *parts, noise = (np.require(x[row % len(x)], float, ["C", "W"]) for x in given)
            if "volatility" in fit.record:
                steady = parts[0] if parts[0].size else np.ones(y.shape)
                parts[0] = np.ascontiguousarray(steady / scale[row % len(scale)].T ** 2)
            series = Series(y if paths is None else y - own[row % len(own)].T.copy(), *parts)
            (A, b, centre), _ = project(series, noise)
            fitted, counts = log_density_at(series, noise, centre)
        evidence = Evidence(A, b, centre - shift[draw])
        table, regime = np.ascontiguousarray(fit.table[draw]), fit.regime[draw].astype(np.int64)
        values[row] = fitted + leave_one_out(table, fit.structure, regime, evidence)
    return values, counts > 0


def _without_own_changes(
    fit: Fitted, y: np.ndarray, equation: Equation
) -> tuple[np.ndarray, Equation]:
    """The data (p, n) less what the search's changes add to the factors, and their noise."""
    if fit.search is None or not fit.has_more_series:
        return y, equation
    factors = fit.mean_path()
    residual = (
        y - equation.offset.mean(axis=0)[:, None] - equation.loadings.mean(axis=0) @ factors.T
    )
    changes = fit.search.path(fit.layout.kept, fit.calendar.position)
    X, is_seen = np.column_stack([np.ones(len(factors)), factors]), ~np.isnan(y)
    changes -= row_coefficients(is_seen * 1.0, changes, X, 1e-9) @ X.T
    before, after = (np.nanmean(x**2, axis=1) + 1e-300 for x in (residual, residual - changes))
    return y - changes, equation._replace(noise=equation.noise * np.sqrt(after / before))
