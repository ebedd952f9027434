"""Which step updates which variable."""

from typing import Any

import pymc as pm
from pymc.sampling.mcmc import assign_step_methods, instantiate_steppers
from pymc.step_methods import STEP_METHODS
from pymc.step_methods.compound import CompoundStep, flatten_steps

from pymc_cgssm.model.factor.loadings import exact_variables
from pymc_cgssm.model.factor.noise import noise_variable
from pymc_cgssm.sampling.engines import statespace as general_engine  # noqa: F401  (registers the engine of StateSpace)
from pymc_cgssm.sampling.engines.base import engines
from pymc_cgssm.sampling.engines.factor import FactorEngine
from pymc_cgssm.sampling.steps.base import variables_with
from pymc_cgssm.sampling.steps.coefficients import Coefficients
from pymc_cgssm.sampling.steps.hyperparameters import NUTS, AdaptiveMetropolis
from pymc_cgssm.sampling.steps.loadings import LoadingsStep
from pymc_cgssm.sampling.steps.noise import Noise
from pymc_cgssm.sampling.steps.regimes import FFBS, GCK

GIBBS_STEPS: list[Any] = [LoadingsStep, Noise, Coefficients, GCK, FFBS]

# In front, because among equally competent steps PyMC takes the first.
STEP_METHODS[:0] = [NUTS, *GIBBS_STEPS]


def steps(
    model: pm.Model | None = None, *, hyperparameters: str = "nuts", **nuts: Any
) -> list[Any]:
    """The complete list of steps for a model, in order, for `pm.sample(step=...)`.

    Parameters
    ----------
    hyperparameters : "nuts", or "metropolis" for the paper's adaptive random walk.
    **nuts : arguments for NUTS, such as `target_accept`.
    """
    if hyperparameters not in ("nuts", "metropolis") or (nuts and hyperparameters != "nuts"):
        raise ValueError('`hyperparameters` is "nuts", which takes more arguments, or "metropolis"')
    model = pm.modelcontext(model)
    own = {step: variables_with(step.role, model) for step in GIBBS_STEPS}
    # A variable that was added later may have come to depend on the noise or the loadings.
    factor_models = [model[e.observed_name] for e in engines(model) if isinstance(e, FactorEngine)]
    separable = [noise_variable(y, model) for y in factor_models]
    own[Noise] = [var for var in own[Noise] if model.values_to_rvs[var] in separable]
    exact = [rv for y in factor_models for rv in exact_variables(y, model)]
    own[LoadingsStep] = [var for var in own[LoadingsStep] if model.values_to_rvs[var] in exact]
    found = [step(variables, model=model) for step, variables in own.items() if variables]

    rest = [var for var in model.value_vars if not any(var in step.vars for step in found)]
    if smooth := [var for var in rest if var.dtype.startswith("float")]:
        first = NUTS if hyperparameters == "nuts" else AdaptiveMetropolis
        found.insert(0, first(smooth, model=model, **nuts))
    if len(smooth) < len(rest):
        others = instantiate_steppers(model, [], assign_step_methods(model, found)[1])
        found[:0] = flatten_steps(CompoundStep(others) if isinstance(others, list) else others)
    return found
