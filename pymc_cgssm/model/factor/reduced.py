"""A dynamic factor model of data that come reduced, so that nothing in it has length p.

With the offsets, loadings and noise held fixed, each date's least squares scores are sufficient:

    scores_t = f_t + an error with information A_t = Θ'Σ_t⁻¹Θ, which may be singular

To the steps this is a `DynamicFactor` of k series whose weights are the matrices A_t. Its logp is
that of the full data.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.abstract import _logprob

from pymc_cgssm._backend.compat import draw
from pymc_cgssm.data.calendar import Calendar
from pymc_cgssm.kernels.factor.evidence import Evidence, least_squares
from pymc_cgssm.model.factor.components import Component
from pymc_cgssm.model.factor.dynamic_factor import (
    FactorBlock,
    FactorInputs,
    add_latents,
    describe_dynamics,
)
from pymc_cgssm.model.graphs import JointRV, claim_hyperparameters
from pymc_cgssm.model.observed import read_observed
from pymc_cgssm.model.record import write_record


class ReducedRV(JointRV):
    """The scores. Their logp has the states integrated out."""

    name = "reduced_factor"
    _print_name = ("ReducedFactor", "\\operatorname{ReducedFactor}")
    constant: float
    """The log-likelihood of the full data if the factors were the observed scores."""


@_logprob.register(ReducedRV)
def _reduced_logp(op: ReducedRV, values: Sequence[Any], *inputs: Any, **_: Any) -> Any:
    x = FactorInputs(*inputs[:-1])
    return op.constant + x.log_likelihood(x.weights, pt.zeros_like(values[0]), values[0])


@dataclass(frozen=True)
class ReducedBlock(FactorBlock):
    """Marks the data of a `ReducedFactor`, for the choice of engine."""


def ReducedFactor(
    name: str,
    dynamics: Component,
    *,
    evidence: Evidence,
    constant: float,
    calendar: Calendar,
    break_rate: Any,
    series: dict[str, Any],
) -> Any:
    """Add `name_regime`, `name_state` and the observed `name_scores` to the current model.

    Parameters
    ----------
    dynamics, break_rate : as in `DynamicFactor`.
    evidence, constant : the reduced data, and the log-likelihood at their centre.
    series : the part of the record that is about the series.
    """
    model, (A, b, centre) = pm.modelcontext(None), evidence
    step, k = least_squares(A, b), b.shape[1]
    for _ in range(3):  # take out the ridge's pull, since the scores must leave no b
        step += least_squares(A, b - np.einsum("tij,tj->ti", A, step))
    data = read_observed(name, centre + step, ("time", "score"), calendar)
    per_series = [pt.constant(x) for x in (A, np.zeros(k), np.eye(k), np.ones(k))]
    plan, inputs, rates = add_latents(name, dynamics, data, per_series, break_rate, True)

    def sample(*arguments: Any) -> tuple[Any, Any]:
        rng, normals = draw(pt.random.normal, rng=arguments[-1], size=data.shape)
        errors = (_error_root(A) * normals[:, None]).sum(-1)
        return rng, FactorInputs(*arguments[:-1]).factors() + errors

    y = ReducedRV.build(inputs, sample)
    y.owner.op.constant = constant + 0.5 * float((b * step).sum())
    y = model.register_rv(y, f"{name}_scores", observed=pt.constant(data.values), dims=data.dims)
    y.tag.cgssm_block = ReducedBlock.of(plan, True)
    write_record(name, series | describe_dynamics(plan, data, rates, True))
    claim_hyperparameters(y, model)
    return y


def _error_root(A: np.ndarray) -> np.ndarray:
    """R (n, k, k) with R R' the pseudo-inverse of A."""
    information, axes = np.linalg.eigh(A)
    is_seen = information > 1e-12 * information[:, -1:]
    return axes / np.sqrt(np.where(is_seen, information, np.inf))[:, None]
