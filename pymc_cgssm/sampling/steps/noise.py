"""The step for each series' noise."""

import pymc as pm

from pymc_cgssm.model.factor.conditionals import noise_variable
from pymc_cgssm.sampling.engines.factor import SeriesEngine
from pymc_cgssm.sampling.engines.noise import noise_update
from pymc_cgssm.sampling.steps.base import GibbsStep, register


@register(place=20)
class Noise(GibbsStep):
    """Draws the noise of all series at once, under any elementwise prior.

    A `RootInverseGamma` prior is conjugate, and then one pass over the data draws the noise and
    reduces the data again. Any other prior takes Metropolis updates between two passes.

    Parameters
    ----------
    vars : list of TensorVariable, optional
        The noise variables; by default all in the model.
    """

    name = "noise"
    role = "noise"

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
