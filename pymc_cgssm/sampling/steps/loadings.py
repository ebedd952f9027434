"""The step for sampled loadings and their precision."""

from typing import Any

import pymc as pm

from pymc_cgssm.model.factor.conditionals import conjugate_precision, loadings_variable
from pymc_cgssm.sampling.engines.factor import SeriesEngine
from pymc_cgssm.sampling.engines.loadings import LoadingsUpdate
from pymc_cgssm.sampling.steps.base import GibbsStep, Variables, register


@register(place=10)
class LoadingsStep(GibbsStep):
    """Draws `Loadings` given the factors, and their precision if it has a Gamma prior.

    One pass over the data draws the loadings and reduces the data again.

    Parameters
    ----------
    vars : list of TensorVariable, optional
        The loadings and precisions; by default all in the model.
    group_moves : bool, default True
        First rescale and mix the factors, with the loadings moving the opposite way. Without this,
        their common scale and rotation take about p iterations to change.
    """

    name = "loadings"
    role = "loadings"

    def __init__(self, vars: Variables = None, *, group_moves: bool = True, **kwargs: Any) -> None:
        self.group_moves = group_moves
        super().__init__(vars, **kwargs)

    def prepare(self, model: pm.Model) -> None:
        left = [model.values_to_rvs[var] for var in self.vars]
        for engine in (e for e in self.engines if isinstance(e, SeriesEngine)):
            if (rv := loadings_variable(model[engine.observed_name], model)) in left:
                kappa = conjugate_precision(rv, model)
                kappa = kappa if kappa in left else None
                self.updates.append(LoadingsUpdate(engine, rv, kappa, self.group_moves, model))
                left = [other for other in left if other not in (rv, kappa)]
        if left:
            raise ValueError(
                f"LoadingsStep cannot update {left[0].name}. It takes `Loadings` that serve one "
                "DynamicFactor and nothing else, with their Gamma precision. Use cg.steps()."
            )
