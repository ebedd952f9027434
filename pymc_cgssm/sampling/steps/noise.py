"""The step for each series' noise."""

from typing import Any

import pymc as pm

from pymc_cgssm._backend.step_methods import Stats
from pymc_cgssm.model.factor.conditionals import noise_variable
from pymc_cgssm.sampling.engines.cached import Point
from pymc_cgssm.sampling.engines.factor import SeriesEngine
from pymc_cgssm.sampling.engines.noise import noise_update
from pymc_cgssm.sampling.steps.base import GibbsStep, Variables, register


@register(place=20)
class Noise(GibbsStep):
    """Draws the noise of all series at once, under any elementwise prior.

    A `RootInverseGamma` prior is conjugate, and then one pass over the data draws the noise and
    reduces the data again. Any other prior takes Metropolis updates between two passes.

    Parameters
    ----------
    vars : list of TensorVariable, optional
        The noise variables; by default all in the model.
    every : int, default 1
        Draw only in every so many iterations. That is still exact, and saves passes over the data.
    """

    name = "noise"
    role = "noise"

    def __init__(self, vars: Variables = None, *, every: int = 1, **kwargs: Any) -> None:
        super().__init__(vars, **kwargs)
        self.every, self._turns = every, 0

    def begin_chain(self) -> None:
        super().begin_chain()
        self._turns = 0

    def step(self, point: Point) -> tuple[Point, list[Stats]]:
        is_due, self._turns = self._turns % self.every == 0, self._turns + 1
        if is_due:
            return super().step(point)
        for engine in self.engines:
            point = engine.keep_state(point, self.rng)
        return point, [{}]

    def prepare(self, model: pm.Model) -> None:
        engines = [engine for engine in self.engines if isinstance(engine, SeriesEngine)]
        owners = {noise_variable(model[engine.observed_name], model): engine for engine in engines}
        for rv in (model.values_to_rvs[var] for var in self.vars):
            if rv not in owners:
                raise ValueError(
                    f"the Noise step needs {rv.name} to have an elementwise prior and to set the "
                    f"noise and nothing else. Sample it with cg.NUTS, as cg.steps() does."
                )
            self.updates.append(noise_update(owners[rv], rv, model))
