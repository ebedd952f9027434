"""The step for noise that changes."""

import pymc as pm

from pymc_cgssm._backend import shortcuts
from pymc_cgssm._backend.random_variables import inputs_of
from pymc_cgssm.model.factor.volatility import ROLE
from pymc_cgssm.sampling.engines.volatile import VolatileEngine
from pymc_cgssm.sampling.engines.volatility import VolatilityUpdate
from pymc_cgssm.sampling.steps.base import GibbsStep, register


@register(place=25)
class VolatilityStep(GibbsStep):
    """Draws the path of a `Volatility` given the factors, with its breaks and its parameters.

    Parameters
    ----------
    vars : list of TensorVariable, optional
        The paths, and any parameters that serve them alone; by default all in the model.
    """

    name = "volatility"
    role = ROLE

    def prepare(self, model: pm.Model) -> None:
        super().prepare(model)
        moving = [model.values_to_rvs[var] for var in self.vars]
        start = self.initial_point or shortcuts.initial_point(model)
        for engine in (engine for engine in self.engines if isinstance(engine, VolatileEngine)):
            if engine.path_name not in self.var_names:
                raise ValueError(f"the VolatilityStep needs {engine.path_name} among its variables")
            own = inputs_of(model[engine.observed_name]).volatility.exact_roles(model)
            own = [rv for rv in own if rv in moving]
            self.updates.append(VolatilityUpdate(engine, own, model, start))

    def shorten(self, times: int) -> None:
        """Make so many times fewer rounds in a step."""
        for update in self.updates:
            assert isinstance(update, VolatilityUpdate)
            update.rounds = -(-update.rounds // times)
