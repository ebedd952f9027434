"""Which step updates which variable."""

from typing import Any

import pymc as pm
from pymc.step_methods.compound import BlockedStep

from pymc_cgssm._backend.step_methods import (
    exempt_from_convergence_checks,
    offer_to_pymc,
    remaining_steps,
)
from pymc_cgssm.model.graphs import role_of
from pymc_cgssm.sampling.engines import factor, statespace  # noqa: F401  (they register engines)
from pymc_cgssm.sampling.engines.base import engines
from pymc_cgssm.sampling.steps.base import REGISTERED, variables_with
from pymc_cgssm.sampling.steps.hyperparameters import NUTS, AdaptiveMetropolis

offer_to_pymc(NUTS)
# Most regimes never leave 0, and a rare event's indicator has no useful ESS.
exempt_from_convergence_checks(lambda rv: role_of(rv) is not None)


def steps(
    model: pm.Model | None = None, *, hyperparameters: str = "nuts", **nuts: Any
) -> list[BlockedStep]:
    """The complete list of steps for a model, in order, for ``pm.sample(step=...)``.

    Parameters
    ----------
    model : pm.Model, optional
        By default the current one.
    hyperparameters : {"nuts", "metropolis"}, default "nuts"
        "metropolis" is the paper's adaptive random walk.
    **nuts
        Arguments for NUTS, such as `target_accept`.

    Returns
    -------
    list of step methods
    """
    if hyperparameters not in ("nuts", "metropolis") or (nuts and hyperparameters != "nuts"):
        raise ValueError('`hyperparameters` is "nuts", which takes more arguments, or "metropolis"')
    model = pm.modelcontext(model)
    engines(model)  # refuses a model that is not ours
    found = [
        step(variables, model=model, **(nuts if issubclass(step, NUTS) else {}))
        for step in sorted(REGISTERED, key=REGISTERED.__getitem__)
        if (variables := variables_with(step.role, model))
    ]
    rest = [var for var in model.value_vars if not any(var in step.vars for step in found)]
    if smooth := [var for var in rest if var.dtype.startswith("float")]:
        first = NUTS if hyperparameters == "nuts" else AdaptiveMetropolis
        found.insert(0, first(smooth, model=model, **nuts))
    return remaining_steps(model, found) + found if len(smooth) < len(rest) else found
