"""A dynamic factor model of data that come reduced, so that nothing in it has length p.

With the offsets, loadings and noise held fixed, each date's least squares scores are sufficient:

    scores_t = f_t + an error with information A_t = Θ'Σ_t⁻¹Θ, which may be singular

Its logp is that of the full data.
"""

from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.tensor import TensorVariable

from pymc_cgssm._backend.compat import draw
from pymc_cgssm._backend.random_variables import Draw, inputs_of
from pymc_cgssm.data.calendar import Calendar
from pymc_cgssm.kernels.factor.evidence import Evidence, least_squares
from pymc_cgssm.model.factor.components import Component
from pymc_cgssm.model.factor.distribution import FactorModelRV, Factors
from pymc_cgssm.model.factor.latents import add_factors
from pymc_cgssm.model.factor.regimes import BreakRate
from pymc_cgssm.model.factor.volatility import NoiseScale, Volatility, add_volatility
from pymc_cgssm.model.observed import read_observed
from pymc_cgssm.model.record import Record, write_record


class ReducedInputs(NamedTuple):
    """The inputs of a `ReducedRV`."""

    factors: Factors
    information: TensorVariable  # (n, k, k)
    constant: TensorVariable  # the log-likelihood of the full data if the factors were the scores
    volatility: NoiseScale | tuple[()] = ()
    residuals: TensorVariable | tuple[()] = ()  # (2, n): their count and squares about the scores


class ReducedRV(FactorModelRV):
    """The scores (n, k)."""

    title = "ReducedFactor"

    def logp(self, value: TensorVariable, x: ReducedInputs) -> TensorVariable:
        evidence = Evidence(x.information, pt.zeros_like(value), value)
        return x.constant + x.factors.log_likelihood(evidence)


class VolatileReducedRV(ReducedRV):
    """The scores, when the noise of all series changes alike."""

    def logp(self, value: TensorVariable, x: ReducedInputs) -> TensorVariable:
        assert x.volatility and isinstance(x.residuals, TensorVariable)
        h = x.volatility.log_sd()[:, 0]
        weight, counts, squares = pt.exp(-2 * h), x.residuals[0], x.residuals[1]
        added = -(counts * h + 0.5 * squares * (weight - 1)).sum()
        return added + super().logp(
            value, x._replace(information=x.information * weight[:, None, None])
        )

    def exact_roles(self, y: TensorVariable, model: pm.Model) -> dict[TensorVariable, str]:
        return super().exact_roles(y, model) | inputs_of(y).volatility.exact_roles(model)


def ReducedFactor(
    name: str,
    dynamics: Component,
    *,
    evidence: Evidence,
    constant: float,
    calendar: Calendar,
    break_rate: BreakRate,
    series: Record,
    volatility: Volatility | None = None,
    residuals: np.ndarray | None = None,
) -> TensorVariable:
    """Add `name_regime`, `name_state` and the observed `name_scores` to the current model.

    Parameters
    ----------
    dynamics, break_rate : Component, tensor_like
        As in `DynamicFactor`.
    evidence, constant : Evidence, float
        The reduced data, and the log-likelihood at their centre.
    series : dict
        The part of the record that is about the series.
    volatility, residuals : Volatility and array, optional
        A change in the noise that all series share. It needs the count of each date's values, and
        their sum of squares at the centre in units of their noise, as (2, n).
    """
    model, (A, b, centre) = pm.modelcontext(None), evidence
    step, k = least_squares(A, b), b.shape[1]
    for _ in range(3):  # take out the ridge's pull, since the scores must leave no b
        step += least_squares(A, b - np.einsum("tij,tj->ti", A, step))
    data = read_observed(name, centre + step, ("time", "score"), calendar)
    latents = add_factors(name, dynamics, data, k, break_rate, True)

    def sample(x: ReducedInputs, rng: Variable) -> Draw:
        rng, normals = draw(pt.random.normal, rng=rng, size=data.shape)
        normals = normals * pt.exp(x.volatility.log_sd()) if x.volatility else normals
        y = x.factors.path() + (_error_root(A) * normals[:, None]).sum(-1)
        return rng, y.astype(str(data.values.dtype))

    inputs = ReducedInputs(latents.factors, A, np.float64(constant + 0.5 * (b * step).sum()))
    if volatility is not None:
        assert residuals is not None
        scale, described = add_volatility(name, volatility, data)
        at_scores = pt.constant(np.array([residuals[0], residuals[1] - (b * step).sum(axis=1)]))
        inputs = inputs._replace(volatility=scale, residuals=at_scores)
        series = series | {"volatility": described}
    kind = ReducedRV if volatility is None else VolatileReducedRV
    y = kind.build(inputs, sample, **latents.attributes)
    y = model.register_rv(y, f"{name}_scores", observed=pt.constant(data.values), dims=data.dims)
    write_record(name, series | latents.describe(data))
    return y


def _error_root(A: np.ndarray) -> np.ndarray:
    """R (n, k, k) with R R' the pseudo-inverse of A."""
    information, axes = np.linalg.eigh(A)
    is_seen = information > 1e-12 * information[:, -1:]
    return axes / np.sqrt(np.where(is_seen, information, np.inf))[:, None]
