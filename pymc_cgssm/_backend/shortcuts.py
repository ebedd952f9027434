"""Two things that a model can give, made faster: they are most of the time to build the steps."""

from collections.abc import Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.initial_point import make_initial_point_expression
from pymc.logprob.abstract import _logprob
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RandomVariable

from pymc_cgssm._backend.random_variables import JointRV
from pymc_cgssm._backend.tape import Function


def initial_point(model: pm.Model) -> dict[str, np.ndarray]:
    """`model.initial_point(0)`, worked out on the tape if the user has set no initial value."""
    if any(value is not None for value in model.rvs_to_initial_values.values()):
        return model.initial_point(0)
    values = make_initial_point_expression(
        free_rvs=model.free_RVs,
        rvs_to_transforms=model.rvs_to_transforms,
        initval_strategies=model.rvs_to_initial_values,
        return_transformed=True,
    )
    names = [var.name for var in model.value_vars]
    return dict(zip(names, map(np.asarray, Function([], values)()), strict=True))


def log_densities(terms: Sequence[Variable], model: pm.Model) -> list[Variable]:
    """`model.logp(vars=terms, sum=False)`. A plain prior skips PyMC's search for a density."""
    direct = {term: x for term in terms if (x := _plain_density(term, model)) is not None}
    rvs = set(model.basic_RVs)
    nested = [term for term, x in direct.items() if not rvs.isdisjoint(ancestors([x]))]
    replaced = model.replace_rvs_by_values([direct[term] for term in nested]) if nested else []
    found = direct | dict(zip(nested, replaced, strict=True))
    if rest := [term for term in terms if term not in found]:
        found |= zip(rest, model.logp(vars=rest, sum=False), strict=True)
    return [pt.as_tensor(found[term], allow_xtensor_conversion=True) for term in terms]


def _plain_density(rv: Variable, model: pm.Model) -> Variable | None:
    if rv not in model.free_RVs or not isinstance(rv.owner.op, RandomVariable | JointRV):
        return None
    value, transform, inputs = model.rvs_to_values[rv], model.rvs_to_transforms[rv], rv.owner.inputs
    if transform is None:
        return _logprob(rv.owner.op, (value,), *inputs)
    density = _logprob(rv.owner.op, (transform.backward(value, *inputs),), *inputs)
    jacobian = pt.as_tensor(transform.log_jac_det(value, *inputs))
    return density + jacobian if density.ndim == jacobian.ndim else None
