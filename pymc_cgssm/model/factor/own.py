"""Dynamics that each series has for itself, made of the same components as the factors.

    y[t, j] = offset + loadings[j] f_t + u[t, j] + noise

The likelihood of y is conditional on u. So, unlike the factors' states, the own states have a
density in logp.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.basic import NormalRV

from pymc_cgssm._backend.jit import Floats, Ints, kernel
from pymc_cgssm._backend.likelihood_op import LikelihoodOp
from pymc_cgssm._backend.random_variables import JointRV
from pymc_cgssm.kernels.factor import factors
from pymc_cgssm.kernels.factor.system import Structure
from pymc_cgssm.kernels.own import paths, series
from pymc_cgssm.kernels.own.series import Residuals, System
from pymc_cgssm.model.factor.builder import SystemBuilder
from pymc_cgssm.model.factor.components import Component
from pymc_cgssm.model.factor.distribution import Factors, Own
from pymc_cgssm.model.factor.ops import StateInputs
from pymc_cgssm.model.factor.regimes import BreakRate, regime_variable, step_rates
from pymc_cgssm.model.graphs import Numeric, as_float, broadcast, shape_of
from pymc_cgssm.model.observed import Observed
from pymc_cgssm.model.record import Record, add_dim, store
from pymc_cgssm.model.roles import refuse_generic_inference

_STRUCTURE = ("int64", "int64", "int64", "float64", "float64")


@kernel
def _density(
    table: Floats,
    state: Floats,
    regime: Ints,
    states: Ints,
    events: Ints,
    gap: Ints,
    spans: Floats,
    Z: Floats,
    depth: Ints,
) -> tuple[Floats, Floats, Floats]:
    structure = Structure(states.copy(), events.copy(), gap.copy(), spans.copy(), Z.copy())
    x = state.copy().reshape(len(state), -1)
    value, d_table, d_x = paths.log_density(table.copy(), structure, regime.copy(), x)
    return np.array(value), d_table, d_x.reshape(state.shape)


class PathDensity(LikelihoodOp):
    """(table, state, regime, *structure, depth) -> the states' prior, and its two gradients."""

    function = _density
    input_dtypes = ("float64", "float64", "int64", *_STRUCTURE, "int64")
    output_ndims = (0, 2, 3)

    def depth_for(self, gradients: int) -> int:
        return 0


def _likelihood(
    table: Floats, precision: Floats, values: Floats, regime: Ints, *rest: np.ndarray
) -> tuple[Floats, Floats, Floats]:
    *structure, depth = (np.array(x, order="C") for x in rest)
    system, data = System(table, Structure(*structure), regime), Residuals(values, precision)
    value, d_table, d_precision = series.log_likelihood(system, data, int(depth))
    return np.array(value), d_table, d_precision


class OwnLikelihood(LikelihoodOp):
    """(table, precision, values, regime, *structure, depth) -> the value and its two gradients.

    It is `series.log_likelihood`, and runs in Python only, one block of series after the other.
    """

    function = _likelihood
    input_dtypes = ("float64",) * 3 + ("int64", *_STRUCTURE, "int64")
    output_ndims = (0, 2, 2)

    def depth_for(self, gradients: int) -> int:
        return (factors.VALUE, factors.PARAMETERS, factors.EVERYTHING)[gradients]


class OwnStateRV(JointRV):
    """The own states (n, p, d)."""

    title = "OwnState"
    role = "state"

    def logp(self, value: TensorVariable, x: StateInputs) -> TensorVariable:
        refuse_generic_inference(value, "must follow its transition exactly")
        return PathDensity().value(x.table, value, x.regime, *x.structure)


class AddedOwn(NamedTuple):
    """What `add_own` returns."""

    inputs: Own
    attributes: dict[str, object]
    record: Record


def add_own(
    name: str, own: Component, rate: BreakRate | None, offset: TensorVariable, data: Observed
) -> AddedOwn:
    """Add `name_own_regime` and `name_own_state`, unless the components have no states."""
    if not isinstance(own, Component):
        raise TypeError(f"`own` must be a component such as Trend(), not {type(own)}")
    model, (n, p), name = pm.modelcontext(None), data.shape, f"{name}_own"
    builder = SystemBuilder(name, p, data.calendar, data.dims[1], axis="series")
    own.add_to(builder)
    if (rate is None) == bool(builder.kinds):
        raise ValueError(
            f"`own` has events of the kinds {sorted(set(builder.kinds))}; give `own_break_rate`"
            if builder.kinds
            else "`own` has no events; give its components sizes, or leave `own_break_rate` out"
        )
    for term in builder.terms:
        rv = term.coefficients
        if (
            rv in model.free_RVs
            and isinstance(rv.owner.op, NormalRV)
            and shape_of(rv) == (p, len(term.labels))
        ):
            term.normal = rv.name

    rates = step_rates(_by_series(rate, p), builder.kinds, data.calendar, p, True, "own_break_rate")
    table, structure = builder.table(), builder.structure()
    regime, state = pt.constant(np.zeros((n, p), np.int64)), pt.constant(np.zeros((n, p, 0)))
    if builder.states:
        regime = regime_variable(rates, builder.kinds, structure, True)
        regime = model.register_rv(regime, f"{name}_regime", dims=data.dims)
        state = OwnStateRV.build(StateInputs(table, regime, structure), StateInputs.sample)
        dims = (*data.dims, add_dim("own_state", builder.state_names, name))
        state = model.register_rv(state, f"{name}_state", dims=dims)
    record = builder.describe() | {
        "regime": regime.name,
        "state": state.name,
        "rates": store(f"{name}_rates", rates),
    }
    dynamics = Factors(state, regime, table, *builder.joined_terms(), structure)
    attributes = {"own_kinds": tuple(builder.kinds), "own_normal_terms": builder.normal_terms()}
    return AddedOwn(Own(dynamics, offset), dict(attributes), record)


def _by_series(rate: BreakRate | None, p: int) -> BreakRate:
    """A vector of own rates runs over the series, whereas that of the factors runs over time."""

    def one(value: Numeric) -> Numeric:
        if getattr(value, "ndim", None) == 2:
            return value
        x = as_float(value, "own_break_rate")
        return broadcast(x, (p,), "own_break_rate", "(series,)")[None] if x.ndim == 1 else x

    if isinstance(rate, Mapping):
        return {kind: one(value) for kind, value in rate.items()}
    return 0.0 if rate is None else one(rate)
