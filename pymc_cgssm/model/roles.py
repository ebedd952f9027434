"""Which kind of update each free variable takes, read from the model's graph as it stands.

PyMC clones a model in `pm.do` and `pm.observe`, and users add likelihoods after ours. So nothing
is decided while the model is built.
"""

from collections.abc import Callable
from functools import wraps
from typing import TypeVar

import pymc as pm
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_cgssm._backend.random_variables import JointRV
from pymc_cgssm.model.graphs import role_of

Result = TypeVar("Result")


class MarginalRV(JointRV):
    """Data that are drawn given the states, and whose logp has the states integrated out."""

    def exact_roles(self, y: TensorVariable, model: pm.Model) -> dict[TensorVariable, str]:
        """The parameters of y that have an update of their own, and its name."""
        return {}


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
        found = y.owner.op.exact_roles(y, model) | found
    for rv in set(ancestors(observed)).intersection(model.free_RVs):
        if rv.dtype.startswith("float"):
            found.setdefault(rv, "hyperparameter")
    return {rv: found[rv] for rv in model.free_RVs if rv in found}
