"""The steps for each series' own dynamics."""

import pymc as pm
from pytensor.tensor import TensorVariable

from pymc_cgssm.sampling.engines.own import own_engines
from pymc_cgssm.sampling.engines.own_moves import OwnUpdate
from pymc_cgssm.sampling.steps.base import GibbsStep, Variables, register, variables_with
from pymc_cgssm.sampling.steps.hyperparameters import NUTS


@register(place=44)
class OwnDynamics(GibbsStep):
    """Draws each series' own regimes, normal coefficients and states, given the factors.

    It also offers to trade a shared event for own ones at its date, and back.

    Parameters
    ----------
    vars : list of TensorVariable, optional
        By default all such variables in the model.
    """

    name = "own_dynamics"
    role = "own"

    def prepare(self, model: pm.Model) -> None:
        super().prepare(model)
        engines = [engine for engine in own_engines(model) if engine.shared in self.engines]
        self.updates = [OwnUpdate(engine, self.var_names, model) for engine in engines]


@register(place=46)
class OwnNUTS(NUTS):
    """`NUTS` for the hyperparameters of the own dynamics, with the own states integrated out."""

    role = "own_hyperparameter"

    def attach(self, vars: Variables, model: pm.Model) -> list[TensorVariable]:
        found = super().attach(vars, model)
        for var in found:
            if var not in variables_with(self.role, model):
                raise ValueError(f"OwnNUTS cannot update {var.name}; see cg.steps()")
        self.engines = [e for e in own_engines(model) if e.shared in self.engines]  # type: ignore[misc]
        return found
