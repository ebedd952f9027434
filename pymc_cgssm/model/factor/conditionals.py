"""Recognise the parameters of a factor model whose full conditionals have updates of their own."""

from collections.abc import Sequence
from typing import NamedTuple

import pymc as pm
from pytensor.compile.ops import ViewOp
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.random.basic import GammaRV
from pytensor.tensor.shape import SpecifyShape

from pymc_cgssm._backend.random_variables import inputs_of
from pymc_cgssm.kernels.factor.system import FRESH, ROLE, SCALE, ZERO
from pymc_cgssm.model.factor.loadings import Triangular
from pymc_cgssm.model.graphs import children, depends_on, free_parents, shape_of, unwrap
from pymc_cgssm.model.roles import marginal_variables


class NormalTerm(NamedTuple):
    """Columns of the coefficients (k, q) that are a normal variable, by its name."""

    first: int
    stop: int
    normal: str
    included: str | None
    """The indicators that multiply it, for a `SpikeSlab`."""

    @property
    def columns(self) -> slice:
        return slice(self.first, self.stop)


def transform_name(rv: TensorVariable, model: pm.Model) -> str | None:
    """Such as "log"; None if the variable is sampled as it is."""
    return getattr(model.rvs_to_transforms[rv], "name", None)


def _serves_only(
    rv: TensorVariable, y: TensorVariable, model: pm.Model, *uses: TensorVariable
) -> bool:
    """Whether rv is free, and enters the model's density through these inputs of y alone."""
    others = list(y.owner.inputs)
    for use in uses:
        others.remove(use)
    is_alone = rv in model.free_RVs and children(rv, model) == [y]
    return is_alone and rv not in free_parents(others, model)


def _conjugate(
    terms: Sequence[NormalTerm], y: TensorVariable, model: pm.Model, *uses: TensorVariable
) -> list[NormalTerm]:
    normals = [term.normal for term in terms]
    return [
        term
        for term in terms
        if normals.count(term.normal) == 1
        and _serves_only(model[term.normal], y, model, *uses)
        and (
            model.named_vars.get(term.included) not in model.free_RVs
            or _serves_only(model[term.included], y, model, *uses)
        )
    ]


def conjugate_terms(y: TensorVariable, model: pm.Model) -> list[NormalTerm]:
    """The factors' terms whose variables serve as those coefficients and as nothing else."""
    return _conjugate(y.owner.op.normal_terms, y, model, inputs_of(y).factors.coefficients)


def own_conjugate_terms(y: TensorVariable, model: pm.Model) -> list[NormalTerm]:
    """The same among the series' own terms."""
    x = inputs_of(y)
    return _conjugate(y.owner.op.own_normal_terms, y, model, x.own.dynamics.coefficients, x.offset)


def own_hyperparameters(y: TensorVariable, model: pm.Model) -> list[TensorVariable]:
    """The continuous variables that reach our likelihoods only through y's own states.

    If those wander, they trade off against the noise, whose variables then belong here too.
    """
    x = inputs_of(y)
    own, states = x.own.dynamics, x.own.dynamics.structure.states.data
    wanders = ((states[:, SCALE] != ZERO) & (states[:, ROLE] != FRESH)).any()
    uses = [own.table, x.noise] if wanders else [own.table]
    others = [other for other in marginal_variables(model) if other is not y]
    others += [use for use in y.owner.inputs if use not in uses]
    above = set(ancestors([own.state, *uses])) - set(ancestors(others, [own.state, own.regime]))
    return [rv for rv in model.free_RVs if rv in above and rv.dtype.startswith("float")]


def noise_variable(y: TensorVariable, model: pm.Model) -> TensorVariable | None:
    """The free variable whose entries set the noise of one series each, or of all; else None.

    Its prior must be elementwise, the noise an elementwise function of it, and nothing else may
    depend on it.
    """
    noise = unwrap(inputs_of(y).noise)
    parents = free_parents([noise], model)
    vectors = [rv for rv in parents if rv.ndim > 0]
    if len(candidates := vectors or parents) != 1:
        return None
    (rv,) = candidates
    between = [
        x for x in ancestors([noise], blockers=[rv]) if x is not rv and depends_on([x], [rv])
    ]
    suitable = (
        isinstance(rv, TensorVariable)
        and rv.dtype.startswith("float")
        and rv.ndim == noise.ndim
        and all(isinstance(x.owner.op, Elemwise | ViewOp | SpecifyShape) for x in between)
        and rv.owner.op.ndim_supp == 0
        and transform_name(rv, model) in (None, "log", "logodds", "interval", "log_exp_m1")
        and _serves_only(rv, y, model, inputs_of(y).noise)
    )
    return rv if suitable else None


def loadings_variable(y: TensorVariable, model: pm.Model) -> TensorVariable | None:
    """The `Loadings` variable that is y's loadings and serves nothing else, or None."""
    rv = inputs_of(y).loadings
    is_triangular = isinstance(model.rvs_to_transforms.get(rv), Triangular)
    return rv if is_triangular and _serves_only(rv, y, model, rv) else None


def conjugate_precision(loadings: TensorVariable, model: pm.Model) -> TensorVariable | None:
    """κ, if it is a Gamma variable with one entry per factor that serves nothing else."""
    rv = unwrap(inputs_of(loadings).kappa)
    suitable = (
        rv in model.free_RVs
        and isinstance(rv.owner.op, GammaRV)
        and shape_of(rv) == loadings.type.shape[1:]
        and transform_name(rv, model) == "log"
        and children(rv, model) == [loadings]
    )
    return rv if suitable else None
