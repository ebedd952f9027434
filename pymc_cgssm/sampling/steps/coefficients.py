"""The step for regression coefficients, their selection, and fixed seasonal patterns."""

import pymc as pm

from pymc_cgssm.sampling.engines.coefficients import CoefficientUpdate
from pymc_cgssm.sampling.engines.factor import FactorEngine
from pymc_cgssm.sampling.steps.base import GibbsStep, register


@register(place=30)
class Coefficients(GibbsStep):
    """Draws `SpikeSlab` coefficients and the harmonics of a fixed `Seasonal`.

    Inclusion is drawn with the coefficients and the states integrated out; then the coefficients
    and the states are drawn jointly.

    Parameters
    ----------
    vars : list of TensorVariable, optional
        The slabs, indicators and harmonics; by default all in the model.
    """

    name = "coefficients"
    role = "coefficients"

    def prepare(self, model: pm.Model) -> None:
        super().prepare(model)
        engines = [engine for engine in self.engines if isinstance(engine, FactorEngine)]
        self.updates = [CoefficientUpdate(engine, self.var_names, model) for engine in engines]

    def only_given_states(self) -> None:
        """Leave the draw with the states integrated out to another step, which has it too."""
        for update in self.updates:
            assert isinstance(update, CoefficientUpdate)
            update.is_collapsed = False
