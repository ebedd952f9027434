"""The paper's hierarchical model: many series driven by a few factors that break.

y_t = offset + loadings f_t + N(0, noise² / weights_t),    f_t = the sum of the components
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import _support_point
from pymc.logprob.abstract import _logprob
from pytensor.graph import Constant

from pymc_cgssm._backend.compat import draw
from pymc_cgssm.data.cube import as_cube
from pymc_cgssm.data.weights import align_weights
from pymc_cgssm.kernels.factor.system import SEEN
from pymc_cgssm.model import graphs
from pymc_cgssm.model.factor.blueprint import Blueprint
from pymc_cgssm.model.factor.components import Component
from pymc_cgssm.model.factor.events import events, step_rates
from pymc_cgssm.model.factor.loadings import claim_loadings
from pymc_cgssm.model.factor.noise import noise_variable
from pymc_cgssm.model.factor.ops import Integrated, Project, Simulate, marginal_likelihood
from pymc_cgssm.model.graphs import LABELLED, JointRV, as_float, broadcast, require, shape_of
from pymc_cgssm.model.observed import Observed, read_observed
from pymc_cgssm.model.record import add_dim, store, write_record


class StateRV(JointRV):
    """The states. They are drawn from their prior, and add nothing to logp."""

    name = "state"
    _print_name = ("State", "\\operatorname{State}")


@_support_point.register(StateRV)
def _state_at_rest(op: StateRV, rv: Any, *inputs: Any) -> Any:
    return pt.zeros(rv.type.shape)


@_logprob.register(StateRV)
def _state_logp(op: StateRV, values: Sequence[Any], *inputs: Any, **_: Any) -> Any:
    return Integrated()(values[0])


class FactorInputs(NamedTuple):
    """The inputs of a `FactorRV`."""

    state: Any  # (n, k, d)
    regime: Any  # (n, k)
    table: Any  # (k, columns)
    regressors: Any  # (n, q): of all terms side by side
    coefficients: Any  # (k, q)
    weights: Any  # (n, p), or (0, 0)
    offset: Any  # (p,)
    loadings: Any  # (p, k)
    noise: Any  # (p,)
    states: Any
    events: Any
    gap: Any
    spans: Any

    @property
    def structure(self) -> tuple[Any, ...]:
        return self.states, self.events, self.gap, self.spans

    def factors(self) -> Any:
        """The factors (n, k) that the states and the regressors make."""
        factors = (self.state * self.states[:, SEEN]).sum(-1)
        if self.regressors.type.shape[1]:
            factors += self.regressors @ self.coefficients.T
        return factors

    def log_likelihood(self, A: Any, b: Any, centre: Any) -> Any:
        """What the dynamics make of some evidence about the factors."""
        if self.regressors.type.shape[1]:
            centre = centre - self.regressors @ self.coefficients.T
        return marginal_likelihood(self.table, self.structure, self.regime, (A, b, centre))


class FactorRV(JointRV):
    """The data. They are drawn given the states, and their logp has the states integrated out."""

    name = "dynamic_factor"
    _print_name = ("DynamicFactor", "\\operatorname{DynamicFactor}")


@_logprob.register(FactorRV)
def _factor_logp(op: FactorRV, values: Sequence[Any], *inputs: Any, **_: Any) -> Any:
    x = FactorInputs(*inputs[:-1])
    *evidence, constant = Project()(values[0], x.weights, x.offset, x.loadings, x.noise)
    return constant + x.log_likelihood(*evidence)


@dataclass(frozen=True)
class FactorBlock:
    """What the steps need to know beyond the graph. It is kept as `y.tag.cgssm_block`."""

    kinds: tuple[str, ...]
    simultaneous: bool
    terms: tuple[tuple[int, str | None, str | None], ...]
    """Each term's number of regressors, and the names of its slab and its indicators."""

    @classmethod
    def of(cls, plan: Blueprint, simultaneous: bool) -> Self:
        terms = tuple((len(term.labels), term.slab, term.included) for term in plan.terms)
        return cls(tuple(plan.kinds), simultaneous, terms)


def DynamicFactor(
    name: str,
    dynamics: Component,
    *,
    loadings: Any,
    noise: Any,
    break_rate: Any,
    observed: Any,
    offset: Any = 0.0,
    weights: Any = None,
    simultaneous: bool = True,
    dims: Any = None,
    time: Any = None,
) -> Any:
    """Add a dynamic factor model with breaks to the current PyMC model.

    This adds `name`, `name_regime` (time, factor; 0 is no event) and `name_state` (time, factor,
    state). Every numeric argument may be a constant or any expression of PyMC variables.

    Parameters
    ----------
    dynamics : a sum of components, such as `Trend(...) + Cycle(...)`.
    loadings : (series, factor).
    noise : the sd of each series' own noise; one value, or (series,).
    break_rate : prior probability of an event per step, split evenly over the regimes; or a mapping
        from each kind of event to its rate. A rate is one value, (time,) or (time or 1, factor);
        one with labels is aligned by them.
    observed : (time, series), NaN where missing. An array, a table or `pm.Data`.
    offset : one value, or (series,).
    weights : relative precision of each value, broadcast to (time, series). 0 means missing.
    simultaneous : if True each factor has its own events at `break_rate`. If False `break_rate` is
        shared out over the factors, and at most one has an event per date, as in the paper.
    dims : names for (time, series).
    time : the dates. By default those of a table, or the model's time coordinate. The time between
        them enters the transition and the break rate.
    """
    if not isinstance(dynamics, Component):
        raise TypeError(f"`dynamics` must be a component such as Trend(), not {type(dynamics)}")
    model = pm.modelcontext(None)
    data = read_observed(name, observed, dims, time)
    p = data.shape[1]
    if isinstance(observed, LABELLED) and isinstance(weights, LABELLED):
        weights = align_weights(weights, as_cube(observed)).values.reshape(data.shape)
    given = {
        "loadings": as_float(loadings, "loadings"),
        "noise": as_float(noise, "noise"),
        "offset": as_float(offset, "offset"),
    }
    found = shape_of(given["loadings"])
    if len(found) != 2 or found[0] != p or found[1] < 1:
        raise ValueError(f"`loadings` must be (series, factor) with {p} series, not {found}")
    require(given["noise"], lambda x: x > 0, "noise", "positive")
    k = found[1]
    per_series = [
        _weights(name, weights, data),
        broadcast(given["offset"], (p,), "offset", "(series,)"),
        broadcast(given["loadings"], (p, k), "loadings", "(series, factor)"),
        broadcast(given["noise"], (p,), "noise", "(series,)"),
    ]

    plan, inputs, rates = add_latents(name, dynamics, data, per_series, break_rate, simultaneous)
    record = _describe_series(plan, data, given)
    record["weights"] = None if weights is None else store(f"{name}_weights", per_series[0])
    y = FactorRV.build(inputs, lambda *x: _sample(FactorInputs(*x[:-1]), x[-1], data))
    values = data.tensor(name, constant=all(isinstance(x, Constant) for x in per_series))
    y = model.register_rv(y, name, observed=values, dims=data.dims)
    y.tag.cgssm_block = FactorBlock.of(plan, simultaneous)
    write_record(name, record | describe_dynamics(plan, data, rates, simultaneous))

    # With no more series than factors, the states pin the noise down, and NUTS does better.
    if p > k and (variable := noise_variable(y, model)) is not None:
        graphs.set_role(variable, "noise")
    claim_loadings(y, data.values, model)
    graphs.claim_hyperparameters(y, model)
    return y


def add_latents(
    name: str,
    dynamics: Component,
    data: Observed,
    per_series: Sequence[Any],
    break_rate: Any,
    simultaneous: bool,
) -> tuple[Blueprint, FactorInputs, Any]:
    """Add the regimes and the states. Returns the plan, the data's inputs and the events' rates.

    per_series holds the weights, offset, loadings and noise.
    """
    model, k = pm.modelcontext(None), per_series[2].type.shape[1]
    plan = Blueprint(name, k, data.calendar, add_dim("factor", range(k), name, strict=False))
    dynamics.write(plan)
    if not plan.states:
        raise ValueError("`dynamics` has nothing that moves; add a Trend, a Cycle or an Irregular")
    rates = step_rates(break_rate, plan.kinds, data.calendar, k, simultaneous)
    table, structure = plan.table(), plan.structure()
    regime = events(rates, plan.kinds, structure, simultaneous)
    regime = model.register_rv(regime, f"{name}_regime", dims=(data.dims[0], plan.factor_dim))
    state = _register_state(plan, data, [table, regime, *structure])
    graphs.set_role(regime, "regime")
    graphs.set_role(state, "state")
    for part in (part for term in plan.terms for part in (term.slab, term.included) if part):
        graphs.set_role(model[part], "coefficients")
    inputs = FactorInputs._make([state, regime, table, *_join_terms(plan), *per_series, *structure])
    return plan, inputs, rates


def _weights(name: str, weights: Any, data: Observed) -> Any:
    if weights is None:
        return pt.constant(np.empty((0, 0)))
    tensor = as_float(weights, "weights")
    require(tensor, lambda x: x >= 0, "weights", "0 or more")
    if tensor.ndim == 1 and data.shape[1] == 1:
        tensor = (
            pt.constant(tensor.data[:, None]) if isinstance(tensor, Constant) else tensor[:, None]
        )
    return broadcast(tensor, data.shape, "weights", "(time, series)")


def _join_terms(plan: Blueprint) -> tuple[Any, Any]:
    """All regressors (n, q) and their coefficients (k, q)."""
    n, shapes = len(plan.calendar.position), [(plan.k, len(term.labels)) for term in plan.terms]
    if not plan.terms:
        return pt.constant(np.empty((n, 0))), pt.constant(np.empty((plan.k, 0)))
    X = pt.concatenate([term.regressors for term in plan.terms], axis=1)
    blocks = [
        broadcast(term.coefficients, shape, "coefficients", "(factor, regressor)")
        for term, shape in zip(plan.terms, shapes, strict=True)
    ]
    return pt.specify_shape(X, (n, sum(q for _, q in shapes))), pt.concatenate(blocks, axis=1)


def _register_state(plan: Blueprint, data: Observed, inputs: Sequence[Any]) -> Any:
    shape = (data.shape[0], plan.k, len(plan.states))

    def sample(*arguments: Any) -> tuple[Any, Any]:
        rng, normals = draw(pt.random.normal, rng=arguments[-1], size=shape)
        return rng, pt.specify_shape(Simulate()(normals, *arguments[:-1]), shape)

    dims = (data.dims[0], plan.factor_dim, add_dim("state", plan.state_names, plan.name))
    state = StateRV.build(inputs, sample)
    return pm.modelcontext(None).register_rv(state, f"{plan.name}_state", dims=dims)


def _sample(x: FactorInputs, rng: Any, data: Observed) -> tuple[Any, Any]:
    """Data given the states. A value of weight 0 is drawn as if its weight were 1."""
    sd = x.noise
    if x.weights.type.shape != (0, 0):
        sd = sd / pt.sqrt(pt.switch(x.weights > 0, x.weights, 1.0))
    rng, normals = draw(pt.random.normal, rng=rng, size=data.shape)
    y = x.offset + x.factors() @ x.loadings.T + sd * normals
    return rng, y.astype(str(data.values.dtype))


def _describe_series(plan: Blueprint, data: Observed, given: dict[str, Any]) -> dict[str, Any]:
    """The part of the record (docs/format.md) that is about the series."""
    name, (description, arrays) = plan.name, data.layout.to_record()
    axes: dict[str, Any] = {"loadings": (data.dims[1], plan.factor_dim)}
    axes |= {key: data.dims[1:] for key, x in given.items() if shape_of(x) == data.shape[1:]}
    return {key: store(f"{name}_{key}", x, axes.get(key)) for key, x in given.items()} | {
        "layout": description,
        "layout_arrays": {
            key: pm.Data(f"{name}_layout_{key}", array).name for key, array in arrays.items()
        },
    }


def describe_dynamics(
    plan: Blueprint, data: Observed, rates: Any, simultaneous: bool
) -> dict[str, Any]:
    """The rest of the record."""
    name, model, structure = plan.name, pm.modelcontext(None), plan.structure()
    terms = [
        {
            "component": term.component,
            "labels": term.labels,
            "frequencies": term.frequencies,
            "included": term.included,
            "lags": term.lags,
            "centre": None if term.centre is None else store(f"{name}_centre{i}", term.centre),
            "regressors": None if term.frequencies else store(f"{name}_X{i}", term.regressors),
            "coefficients": store(f"{name}_coefficients{i}", term.coefficients),
        }
        for i, term in enumerate(plan.terms)
    ]
    return {
        "model": "DynamicFactor",
        "name": model.name_for(name),
        "dims": {"time": data.dims[0], "series": data.dims[1], "factor": plan.factor_dim},
        "calendar": data.calendar.to_record(),
        "simultaneous": simultaneous,
        "states": structure.states.tolist(),
        "events": structure.events.tolist(),
        "state_components": plan.state_components,
        "kinds": plan.kinds,
        "columns": [
            {"width": plan.columns[i].type.shape[1], "sizes": i in plan.sized}
            | store(f"{name}_{key}", value)
            for i, (key, value) in enumerate(plan.arguments.items())
        ],
        "parameters": [
            rv.name for rv in model.free_RVs if graphs.role_of(rv) not in ("regime", "state")
        ],
        "rates": store(f"{name}_rates", rates),
        "terms": terms,
    }
