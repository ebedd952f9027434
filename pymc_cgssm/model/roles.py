"""Which kind of update each free variable takes, read from the model's graph as it stands.

PyMC clones a model in `pm.do` and `pm.observe`, and users add likelihoods after ours. So nothing
is decided while the model is built.
"""

from collections.abc import Callable
from functools import wraps
from typing import TypeVar

import pymc as pm
from pytensor.compile import SharedVariable
from pytensor.graph import Constant
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_cgssm._backend.call_stack import logp_caller
from pymc_cgssm._backend.random_variables import JointRV
from pymc_cgssm.model.graphs import role_of

Result = TypeVar("Result")


class MarginalRV(JointRV):
    """Data that are drawn given the states, and whose logp has the states integrated out."""

    def exact_roles(self, y: TensorVariable, model: pm.Model) -> dict[TensorVariable, str]:
        """The parameters of y that have an update of their own, and its name."""
        return {}


def refuse_generic_inference(value: TensorVariable, reason: str) -> None:
    """Raise if logp is wanted by a sampler or optimiser of PyMC's that would move this variable."""
    caller = logp_caller()
    if caller is None or (caller.moves is not None and value.name not in caller.moves):
        return
    cure = "Use pm.sample() with no `step`, or with step=cg.steps(): cg.GCK and cg.FFBS draw it."
    if caller.title == "pm.find_MAP":
        cure += " For the mode of the hyperparameters alone, name them in `vars`."
    elif caller.moves is not None:
        cure += f" {caller.title} may take other variables, if you name them."
    raise ValueError(f"{caller.title} cannot update {value.name}, which {reason}. {cure}")


def check_regime_sampler(value: TensorVariable) -> None:
    """Raise if PyMC would leave free regimes where they start, and pass that off as the answer."""
    if value.owner or isinstance(value, Constant | SharedVariable):
        return
    caller = logp_caller()
    if caller and caller.title == "pm.find_MAP":
        raise ValueError(
            f"pm.find_MAP would hold {value.name} at its start. Use pm.sample(), or first fix the "
            f"regimes with pm.do(model, {{{value.name!r}: ...}}) and name the hyperparameters in "
            "`vars`."
        )
    refuse_generic_inference(value, "is a whole path of regimes for a StateSpace or DynamicFactor")


def marginal_variables(model: pm.Model) -> list[TensorVariable]:
    """The observed variables that `DynamicFactor` and `StateSpace` added."""
    return [y for y in model.observed_RVs if isinstance(y.owner.op, MarginalRV)]


def once_per_model(function: Callable[[pm.Model], Result]) -> Callable[[pm.Model], Result]:
    """Keep the result with the model, until a random variable or a potential is added to it."""

    @wraps(function)
    def cached(model: pm.Model) -> Result:
        known = vars(model).setdefault("_cgssm_cache", {})
        terms = tuple(map(id, [*model.basic_RVs, *model.potentials]))
        if known.get(function.__name__, [None])[0] != terms:
            known[function.__name__] = terms, function(model)
        return known[function.__name__][1]

    return cached


@once_per_model
def roles(model: pm.Model) -> dict[TensorVariable, str]:
    """The role of each free variable that one of our steps should update, in the model's order."""
    observed = marginal_variables(model)
    found = {rv: role for rv in model.free_RVs if (role := role_of(rv))}
    for y in observed:
        found |= y.owner.op.exact_roles(y, model)
    for rv in set(ancestors(observed)).intersection(model.free_RVs):
        if rv.dtype.startswith("float"):
            found.setdefault(rv, "hyperparameter")
    return {rv: found[rv] for rv in model.free_RVs if rv in found}
