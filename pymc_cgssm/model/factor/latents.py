"""Add the factors' regimes and states to the model, and describe them for its record."""

from dataclasses import dataclass

import pymc as pm
from pytensor.tensor import TensorVariable

from pymc_cgssm.model.factor.builder import SystemBuilder
from pymc_cgssm.model.factor.components import Component
from pymc_cgssm.model.factor.distribution import Factors
from pymc_cgssm.model.factor.ops import StateInputs
from pymc_cgssm.model.factor.regimes import BreakRate, regime_variable, step_rates
from pymc_cgssm.model.graphs import free_parents, role_of
from pymc_cgssm.model.observed import Observed
from pymc_cgssm.model.record import Record, add_dim, store
from pymc_cgssm.model.state import StateRV


@dataclass
class Latents:
    """The factors of a model that is being built."""

    builder: SystemBuilder
    factors: Factors
    rates: TensorVariable
    simultaneous: bool

    @property
    def attributes(self) -> dict[str, object]:
        """Those of a `FactorModelRV`."""
        kinds, terms = tuple(self.builder.kinds), self.builder.normal_terms()
        dates = free_parents(list(self.builder.turns.values()), pm.modelcontext(None))
        return {
            "kinds": kinds,
            "simultaneous": self.simultaneous,
            "normal_terms": terms,
            "turn_dates": tuple(rv.name for rv in dates if rv.dtype.startswith("float")),
        }

    def describe(self, data: Observed) -> Record:
        """The record (docs/format.md), apart from what is about the series."""
        name, model = self.builder.name, pm.modelcontext(None)
        return {
            "model": "DynamicFactor",
            "name": model.name_for(name),
            "dims": {"time": data.dims[0], "series": data.dims[1], "factor": self.builder.dim},
            "calendar": data.calendar.to_record(),
            "simultaneous": self.simultaneous,
            **self.builder.describe(),
            "parameters": [rv.name for rv in model.free_RVs if role_of(rv) is None],
            "rates": store(f"{name}_rates", self.rates),
        }


def add_factors(
    name: str, dynamics: Component, data: Observed, k: int, rate: BreakRate, simultaneous: bool
) -> Latents:
    """Add `name_regime` and `name_state` for k factors."""
    model, dim = pm.modelcontext(None), add_dim("factor", range(k), name, strict=False)
    builder = SystemBuilder(name, k, data.calendar, dim)
    dynamics.add_to(builder)
    if not builder.states:
        raise ValueError("`dynamics` has nothing that moves; add a Trend, a Cycle or an Irregular")
    rates = step_rates(rate, builder.kinds, data.calendar, k, simultaneous)
    table, structure, dims = builder.table(), builder.structure(), (data.dims[0], dim)
    regime = regime_variable(rates, builder.kinds, structure, simultaneous)
    regime = model.register_rv(regime, f"{name}_regime", dims=dims)
    state = StateRV.build(StateInputs(table, regime, structure), StateInputs.sample)
    state_dim = add_dim("state", builder.state_names, name)
    state = model.register_rv(state, f"{name}_state", dims=(*dims, state_dim))
    factors = Factors(state, regime, table, *builder.joined_terms(), structure)
    return Latents(builder, factors, rates, simultaneous)
