"""One-step prediction errors of a `DynamicFactor`."""

import numpy as np
import xarray as xr

from pymc_cgssm._backend.jit import Floats, Ints
from pymc_cgssm.data.layout import Selection
from pymc_cgssm.data.saving import savable
from pymc_cgssm.kernels.factor.evidence import Evidence
from pymc_cgssm.kernels.factor.projection import Series, project
from pymc_cgssm.kernels.factor.rates import over_spans
from pymc_cgssm.kernels.factor.system import discretise, factors_of
from pymc_cgssm.results.own_paths import drawn_paths
from pymc_cgssm.results.series_fit import FIELDS, SeriesFit
from pymc_cgssm.results.statespace import filtered
from pymc_cgssm.saved.equation import Equation
from pymc_cgssm.saved.fitted import Fitted
from pymc_cgssm.saved.record import InferenceData, at, is_state_space
from pymc_cgssm.saved.volatility import noise_scale

DRAWS = 20
"""So many draws are filtered."""
SHARP = 1e8
"""The information, over the inverse of their variance, of factors that are taken as known."""


@savable
def prediction_errors(
    idata: InferenceData,
    series: Selection = None,
    *,
    memory: int | None = None,
    name: str | None = None,
) -> xr.Dataset:
    """How far each value fell from its forecast, made one date before.

    If the model is right, the standardized errors are uncorrelated, with mean 0 and variance about
    1. Events stand out as large ones. For a `DynamicFactor` the parameters, the path of the noise
    and the events of earlier dates are those of the posterior, which has seen all the data.

    Parameters
    ----------
    idata : DataTree or InferenceData
        A fit of data in memory. If it has `own` components, they must have no states.
    series : label, int, mapping or list, optional
        As in `predict`. By default all series.
    memory : int, optional
        For a `StateSpace`, as in `regime_probability`.
    name : str, optional
        Which `DynamicFactor` or `StateSpace`, if the model has several.

    Returns
    -------
    xarray.Dataset
        As (time, series): the forecast's `mean` and `sd`, the `error`, which is the value less that
        mean, and `standardized`, which is error / sd. The last two are NaN where a value is
        missing. After `cg.fit` of many series, the forecast is that of each series' whole model.
    """
    if is_state_space(idata, name):
        return filtered.prediction_errors(idata, series, memory=memory, name=name)
    if memory is not None:
        raise ValueError("`memory` is for a StateSpace; leave it out")
    fit = Fitted(idata, name)
    if fit.name not in fit.group("observed_data"):
        raise ValueError("prediction errors need the data, and this fit has no observed_data")
    if fit.is_linked:
        raise ValueError(
            "prediction errors need a Kalman filter, which counts have not. Compare the data with "
            "`predict`, or use `log_likelihood` and az.loo"
        )
    if "own" in fit.record and fit.record["own"]["states"]:
        raise ValueError(
            "prediction errors allow `own` to hold only regressions and fixed seasons, and this "
            "model's has states. Compare the data with `predict` instead"
        )
    chosen = slice(None) if series is None else fit.layout.select(series)
    y = fit.group("observed_data")[fit.name].values[:, chosen]
    if fit.record["version"] > 2 and (searched := SeriesFit.of(fit)):
        equation = fit.series.read(FIELDS).of_series(chosen)
        mean, sd = equation.summary(searched.one_step).values()
    else:
        mean, sd = _of_draws(fit, chosen, y)
    values = {"mean": mean, "sd": sd, "error": y - mean, "standardized": (y - mean) / sd}
    coords = {"time": fit.time, "series": np.asarray(fit.layout.labels)[chosen]}
    variables = {key: (tuple(coords), x) for key, x in values.items()}
    return xr.Dataset(variables, coords, {"method": "given the earlier events"})


def _of_draws(fit: Fitted, chosen: slice | Ints, y: Floats) -> tuple[Floats, Floats]:
    """The mean and sd (n, chosen) of the sampled model's forecasts of y."""
    draws, equation = fit.series.exact_draws, fit.series.read(exact_noise=True)
    rows = np.unique(np.linspace(0, len(draws) - 1, DRAWS).astype(int))
    total = np.zeros((2, len(fit.calendar), len(fit.layout.kept[chosen])))
    paths = drawn_paths(fit, draws[rows])
    known = np.zeros((1, 1, 1)) if paths is None else paths(np.arange(len(fit.layout.kept)))
    for place, row in enumerate(rows):
        one = equation.of_draws(np.array([row]))
        weights, own = _weights(fit, draws[row]), known[place % len(known)]
        factors, covariance = predict_factors(fit, draws[row], _evidence(fit, one, weights, own))
        covariance += _event_variance(fit, draws[row])[:, :, None] * np.eye(factors.shape[1])
        loadings, offset, noise = (x[0] for x in one.of_series(chosen)[:3])
        variance = np.einsum("jk,tkl,jl->tj", loadings, covariance, loadings, optimize=True)
        variance += noise**2 / np.where(weights > 0, weights, 1)[:, chosen]
        deviation = factors @ loadings.T + np.broadcast_to(own, weights.shape)[:, chosen]
        total += [deviation + offset, variance + (deviation + (offset - _centre(y))) ** 2]
    mean, squares = total / len(rows)
    return mean, np.sqrt(squares - (mean - _centre(y)) ** 2)


def _centre(y: Floats) -> Floats:
    """A value near each series, so that its squares lose no digits."""
    return np.nan_to_num(np.fmax.reduce(y, axis=0))


def has_factors_alone(fit: Fitted) -> bool:
    """Whether the series of the sampled model are their factors and noise, and no more."""
    return {"own", "dated_offset"}.isdisjoint(fit.record)


def factor_errors(fit: Fitted, draw: int) -> Floats:
    """The factors' standardized errors (n, k) in one draw; NaN on empty dates and at events.

    Where there are more series than factors, that draw of the factors stands in for the data.
    """
    k, has_data = len(fit.factor_labels), fit.name in fit.group("observed_data")
    if has_data and len(fit.layout.kept) == k and has_factors_alone(fit):
        row = np.searchsorted(fit.series.exact_draws, [draw])
        equation = fit.series.read(exact_noise=True).of_draws(row)
        evidence = _evidence(fit, equation, _weights(fit, draw))
    else:
        f = factors_of(fit.state[draw], fit.structure.Z) + _shift(fit, draw)
        A = fit.is_observed[:, None, None] * np.diag(SHARP / (f.var(axis=0) + 1e-12))
        evidence = Evidence(A, np.zeros_like(f), f)
    mean, covariance = predict_factors(fit, draw, evidence)
    information = np.einsum("tii->ti", evidence.A)
    is_used = (information > 0) & (fit.regime[draw] == 0)
    variance = np.einsum("tii->ti", covariance) + 1 / np.where(is_used, information, np.nan)
    return (evidence.centre - mean) / np.sqrt(variance.clip(min=1e-300))


def predict_factors(fit: Fitted, draw: int, evidence: Evidence) -> tuple[Floats, Floats]:
    """The factors' mean (n, k) and covariance (n, k, k) given earlier dates, if nothing happens."""
    table, shift, (A, b, centre) = np.array(fit.table[draw], order="C"), _shift(fit, draw), evidence
    (n, k), (T, Q) = b.shape, discretise(table, fit.structure)
    events = _jump_variance(fit, table, fit.regime[draw]).reshape(n, -1)
    identity, small = np.eye(Q.shape[1]), np.eye(k)
    designs = np.broadcast_to(np.kron(small, fit.structure.Z[:, None]), (n, k, len(identity)))
    moves = T.own[:, :, None] * identity + T.cross[:, :, None] * identity[T.partner]
    a, P = np.zeros(len(identity)), 0 * identity
    mean, covariance = np.empty((n, k)), np.empty((n, k, k))
    for t, (u, Z) in enumerate(zip(T.gap, designs, strict=True)):
        a, P = moves[u] @ a, moves[u] @ P @ moves[u].T + Q[t] * identity
        mean[t], covariance[t] = Z @ a + shift[t], Z @ P @ Z.T
        P += events[t] * identity
        gain = P @ Z.T @ np.linalg.inv(small + A[t] @ Z @ P @ Z.T)
        a = a + gain @ (b[t] + A[t] @ (centre[t] - mean[t]))
        P = P - gain @ A[t] @ Z @ P
        P = (P + P.T) / 2
    return mean, covariance


def _jump_variance(fit: Fitted, table: Floats, regime: Ints) -> Floats:
    """What regimes (..., k) add to the variance of the states, (..., k, d)."""
    return table[np.arange(len(table))[:, None], fit.structure.events[regime]] ** 2


def _event_variance(fit: Fitted, draw: int) -> Floats:
    """What the chance of an event adds to each factor's variance, (n, k)."""
    structure, (n, k) = fit.structure, fit.regime.shape[1:]
    if not fit.kinds:
        return np.zeros((n, k))
    rates = at(fit.value(fit.record["rates"]), np.array([draw]))[0]
    spans = structure.spans[structure.gap]
    chances = over_spans(np, rates, spans, fit.kinds, fit.record["simultaneous"])
    each = np.arange(1, len(structure.events))[:, None].repeat(k, axis=1)
    sizes = _jump_variance(fit, fit.table[draw], each) @ structure.Z.T**2
    return (chances * sizes.T).sum(axis=2) * (np.arange(n) > 0)[:, None]


def _shift(fit: Fitted, draw: int) -> Floats:
    """`Fitted.shift` of one draw."""
    total = np.zeros(fit.regime.shape[1:])
    for term in fit.record["terms"]:
        X, beta = (
            at(x, np.array([draw]))[0] for x in (fit.regressors(term), fit.coefficients(term))
        )
        total += X @ beta.T
    return total


def _weights(fit: Fitted, draw: int) -> Floats:
    """Each value's relative precision (n, p), with the changes of the noise."""
    shape, draws = (len(fit.calendar), len(fit.layout.kept)), np.array([draw])
    given = fit.record["weights"]
    weights = at(fit.shaped(given, *shape), draws)[0] if given else np.ones(shape)
    return weights / noise_scale(fit, draws)[0] ** 2


def _evidence(
    fit: Fitted, equation: Equation, weights: Floats, own: Floats | float = 0.0
) -> Evidence:
    """The reduced data less `own` (n, p), for an equation of one draw."""
    y = fit.group("observed_data")[fit.name].values - own
    arrays = y.T, weights.T, equation.offset[0], equation.loadings[0], equation.noise[0]
    *parts, noise = (np.require(x, float, ["C", "W"]) for x in arrays)
    return project(Series(*parts), noise)[0]
