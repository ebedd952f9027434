"""Which step updates which variable."""

from typing import Any

import pymc as pm
from pymc.step_methods.compound import BlockedStep

from pymc_cgssm._backend.step_methods import (
    offer_to_pymc,
    remaining_steps,
)
from pymc_cgssm.sampling.engines import factor, statespace  # noqa: F401  (they register engines)
from pymc_cgssm.sampling.engines.base import engines
from pymc_cgssm.sampling.steps.base import REGISTERED, variables_with
from pymc_cgssm.sampling.steps.hyperparameters import (
    NUTS,
    AdaptiveMetropolis,
    DateMetropolis,
    InterleavedMetropolis,
)

SCHEMES = {"nuts": NUTS, "metropolis": AdaptiveMetropolis, "interleaved": InterleavedMetropolis}

offer_to_pymc(NUTS)


def steps(
    model: pm.Model | None = None, *, hyperparameters: str = "nuts", **nuts: Any
) -> list[BlockedStep]:
    """The complete list of steps for a model, in order, for ``pm.sample(step=...)``.

    Parameters
    ----------
    model : pm.Model, optional
        By default the current one.
    hyperparameters : {"nuts", "metropolis", "interleaved"}, default "nuts"
        "metropolis" is the paper's adaptive random walk. "interleaved" is what `fit` uses, and far
        faster than NUTS where it applies: to one `DynamicFactor` whose hyperparameters set its
        dynamics and rates.
    **nuts
        Arguments for NUTS, such as `target_accept`.

    Returns
    -------
    list of step methods
    """
    if hyperparameters not in SCHEMES or (
        set(nuts) - {"initial_point"} and hyperparameters != "nuts"
    ):
        raise ValueError(
            '`hyperparameters` is "nuts", which takes more arguments, "metropolis" or "interleaved"'
        )
    model = pm.modelcontext(model)
    engines(model)  # refuses a model that is not ours
    found = [
        step(variables, model=model, **(nuts if issubclass(step, NUTS) else {}))
        for step in sorted(REGISTERED, key=REGISTERED.__getitem__)
        if (step is not DateMetropolis or hyperparameters == "nuts")
        and (variables := variables_with(step.role, model))
    ]
    rest = [var for var in model.value_vars if not any(var in step.vars for step in found)]
    if smooth := [var for var in rest if var.dtype.startswith("float")]:
        found.insert(0, SCHEMES[hyperparameters](smooth, model=model, **nuts))
    return remaining_steps(model, found) + found if len(smooth) < len(rest) else found
