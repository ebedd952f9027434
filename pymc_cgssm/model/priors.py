"""The paper's priors for scales and for regression coefficients."""

from collections.abc import Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.continuous import PositiveContinuous
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.distributions.shape_utils import rv_size_is_none
from pymc.pytensorf import normalize_rng_param
from pytensor.graph import Constant, Variable
from pytensor.graph.basic import equal_computations
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.basic import BernoulliRV, NormalRV
from pytensor.tensor.random.utils import normalize_size_param

from pymc_cgssm._backend.compat import draw
from pymc_cgssm.model.graphs import Numeric, as_float, require, unwrap


class RootInverseGammaRV(SymbolicRandomVariable):
    name = "root_inverse_gamma"
    extended_signature = "[rng],[size],(),()->[rng],()"
    _print_name = ("RootInverseGamma", "\\operatorname{RootInverseGamma}")

    @classmethod
    def rv_op(
        cls, nu: Numeric, s: Numeric, *, size: TensorVariable = None, rng: Variable | None = None
    ) -> TensorVariable:
        inputs = [normalize_rng_param(rng), normalize_size_param(size), *map(pt.as_tensor, (nu, s))]
        rng, size, nu, s = dummies = [x.type() for x in inputs]
        size = inputs[1] if rv_size_is_none(inputs[1]) else size
        next_rng, variance = draw(pt.random.invgamma, nu / 2, s / 2, rng=rng, size=size)
        return cls(inputs=dummies, outputs=[next_rng, pt.sqrt(variance)])(*inputs)


class RootInverseGamma(PositiveContinuous):
    """A standard deviation whose square is inverse gamma: σ² ~ IG(nu / 2, s / 2).

    This is the paper's prior for every scale. It says as much as `nu` earlier values with a sum of
    squares `s` would, so σ is about sqrt(s / nu). As the prior of per-series noise it is conjugate.

    Parameters
    ----------
    nu : tensor_like
        The degrees of freedom, positive.
    s : tensor_like
        The sum of squares, positive.
    """

    rv_type = RootInverseGammaRV
    rv_op = RootInverseGammaRV.rv_op

    @classmethod
    def dist(cls, nu: Numeric, s: Numeric, **kwargs: object) -> TensorVariable:
        nu, s = as_float(nu, "nu"), as_float(s, "s")
        require(nu, lambda x: x > 0, "nu", "positive")
        require(s, lambda x: x > 0, "s", "positive")
        return super().dist([nu, s], **kwargs)

    def support_point(
        rv: TensorVariable, size: TensorVariable, nu: TensorVariable, s: TensorVariable
    ) -> TensorVariable:
        typical = pt.sqrt(s / nu)
        return typical if rv_size_is_none(size) else pt.full(size, typical)

    def logp(value: TensorVariable, nu: TensorVariable, s: TensorVariable) -> TensorVariable:
        constant = np.log(2.0) + nu / 2 * pt.log(s / 2) - pt.gammaln(nu / 2)
        density = constant - (nu + 1) * pt.log(value) - s / (2 * value**2)
        density = pt.switch(value > 0, density, -np.inf)
        return check_parameters(density, nu > 0, s > 0, msg="nu > 0, s > 0")

    def logcdf(value: TensorVariable, nu: TensorVariable, s: TensorVariable) -> TensorVariable:
        share = pt.switch(value > 0, pt.log(pt.gammaincc(nu / 2, s / (2 * value**2))), -np.inf)
        return check_parameters(share, nu > 0, s > 0, msg="nu > 0, s > 0")


def SpikeSlab(
    name: str,
    inclusion: Numeric = 0.5,
    slab_sd: Numeric = 3.0,
    *,
    shape: int | Sequence[int] | None = None,
    dims: str | Sequence[str] | None = None,
) -> TensorVariable:
    """Regression coefficients (factor, regressor), each exactly 0 or drawn from N(0, slab_sd²).

    Adds `name`, and its two parts `name_included` and `name_slab`. The posterior mean of
    `name_included` is the inclusion probability. Pass the result to `Regression` as it is.

    Parameters
    ----------
    name : str
    inclusion : tensor_like, default 0.5
        Prior probability that a coefficient is not 0.
    slab_sd : tensor_like, default 3
        Prior standard deviation of a coefficient that is not 0.
    shape, dims : optional
        As for any PyMC distribution: (factor, regressor).

    Returns
    -------
    TensorVariable
        The coefficients.
    """
    inclusion, slab_sd = as_float(inclusion, "inclusion"), as_float(slab_sd, "slab_sd")
    require(inclusion, lambda x: (x >= 0) & (x <= 1), "inclusion", "between 0 and 1")
    require(slab_sd, lambda x: x > 0, "slab_sd", "positive")
    included = pm.Bernoulli(f"{name}_included", inclusion, shape=shape, dims=dims)
    slab = pm.Normal(f"{name}_slab", 0.0, slab_sd, shape=shape, dims=dims)
    return pm.Deterministic(name, included * slab, dims=dims)


def spike_slab_parts(coefficients: TensorVariable) -> tuple[str, str] | tuple[None, None]:
    """The names of the slab and the indicators, if `SpikeSlab` made these coefficients."""
    model = pm.modelcontext(None)
    slab, included = (
        model.named_vars.get(f"{coefficients.name}_{x}") for x in ("slab", "included")
    )
    if (
        coefficients in model.deterministics
        and {slab, included} <= set(model.free_RVs)
        and isinstance(slab.owner.op, NormalRV)
        and isinstance(included.owner.op, BernoulliRV)
        and equal_computations(coefficients.owner.inputs, [included * slab])
        and _is_centred(slab)
    ):
        return slab.name, included.name
    return None, None


def _is_centred(normal: TensorVariable) -> bool:
    mean = unwrap(normal.owner.op.dist_params(normal.owner)[0])
    return isinstance(mean, Constant) and not mean.data.any()
