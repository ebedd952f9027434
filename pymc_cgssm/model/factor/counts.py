"""The random variable behind counts, whose log or logit mean is a factor model."""

from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pytensor.compile import SharedVariable
from pytensor.graph import Constant, Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.basic import GammaRV

from pymc_cgssm._backend.compat import draw
from pymc_cgssm._backend.random_variables import Draw, inputs_of
from pymc_cgssm.data.cleaning import CellError
from pymc_cgssm.data.families import LARGEST_LOG, as_rates
from pymc_cgssm.model.factor.distribution import FactorModelRV, Factors
from pymc_cgssm.model.graphs import (
    INTERPRETED,
    Numeric,
    as_float,
    broadcast,
    free_parents,
    require,
    shape_of,
)
from pymc_cgssm.model.observed import Observed

ROLE = "counts"
DISPERSION = "dispersion"


class CountInputs(NamedTuple):
    """The inputs of a `CountRV`."""

    factors: Factors
    offset: TensorVariable  # (p,) or (n, p)
    loadings: TensorVariable  # (p, k)
    exposure: TensorVariable  # (n, p); 0 where it is not known
    alpha: TensorVariable  # (p,)
    dates: TensorVariable  # n: see `Observed.dates`

    def predictor(self) -> TensorVariable:
        """η (n, p)."""
        return self.offset + self.factors.path() @ self.loadings.T

    def sample(self, rng: Variable, family: str, dtype: str) -> Draw:
        """Counts given the states."""
        eta, size = self.predictor(), (self.dates, self.exposure.type.shape[1])
        if family == "binomial":
            trials = pt.round(self.exposure).astype("int64")
            rng, y = draw(pt.random.binomial, trials, pt.sigmoid(eta), rng=rng, size=size)
        else:
            mean = self.exposure * pt.exp(pt.minimum(eta, 300.0))
            if family == "negative_binomial":
                rng, gammas = draw(GammaRV(), self.alpha, 1.0, rng=rng, size=size)
                mean *= gammas / self.alpha
            mean = pt.minimum(mean, np.exp(LARGEST_LOG))
            rng, y = draw(pt.random.poisson, mean, rng=rng, size=size)
        return rng, pt.specify_shape(y, self.exposure.type.shape).astype(dtype)


class CountRV(FactorModelRV):
    """The counts (n, p). The states cannot be integrated out, so logp is given them."""

    title = "DynamicFactor"
    family: str

    def logp(self, value: TensorVariable, x: CountInputs) -> TensorVariable:
        is_seen, eta, alpha = ~pt.isnan(value) & (x.exposure > 0), x.predictor(), x.alpha
        y, exposure = pt.switch(is_seen, value, 0.0), pt.switch(is_seen, x.exposure, 1.0)
        terms = -pt.gammaln(y + 1)
        if self.family == "binomial":
            terms += pt.gammaln(exposure + 1) - pt.gammaln(exposure - y + 1)
            terms += y * eta - exposure * pt.softplus(eta)
        elif self.family == "poisson":
            terms += y * (eta + pt.log(exposure)) - exposure * pt.exp(eta)
        else:
            log_odds = eta + pt.log(exposure) - pt.log(alpha)
            terms += pt.gammaln(y + alpha) - pt.gammaln(alpha)
            terms += y * log_odds - (y + alpha) * pt.softplus(log_odds)
        return check_parameters(pt.switch(is_seen, terms, 0.0).sum(), alpha > 0, msg="alpha > 0")

    def exact_roles(self, y: TensorVariable, model: pm.Model) -> dict[TensorVariable, str]:
        x = inputs_of(y)
        found = {rv: ROLE for rv in (x.factors.regime, x.factors.state) if rv in model.free_RVs}
        found |= dict.fromkeys(free_parents([x.alpha], model), DISPERSION)
        return super().exact_roles(y, model) | found


def read_exposure(exposure: Numeric | None, family: str, data: Observed) -> TensorVariable:
    """The exposure (n, p), once it and the counts have been checked."""
    if isinstance(exposure, Variable):
        if set(ancestors([exposure])) & set(pm.modelcontext(None).free_RVs):
            raise ValueError("`exposure` must be known. Put the log of a random one in `offset`")
        tensor = as_float(exposure, "exposure", first=data.dims[0])
    else:
        tensor = pt.constant(np.array(1.0 if exposure is None else exposure, float))
    if tensor.ndim == 1 and data.shape[1] == 1:
        tensor = (
            pt.constant(tensor.data[:, None]) if isinstance(tensor, Constant) else tensor[:, None]
        )
    if shape_of(tensor) == data.shape[:1] and data.shape[0] != data.shape[1]:
        raise ValueError(
            f"a 1-D `exposure` runs over the {data.shape[1]} series, but has {data.shape[0]} "
            "values. For one value per date, give the shape (time, 1)"
        )
    tensor = broadcast(tensor, data.shape, "exposure", "(time, series)")
    check_counts(_now(data.values), None if exposure is None else _now(tensor), family)
    if isinstance(tensor, Constant):
        return pt.constant(np.nan_to_num(tensor.data, posinf=0.0))
    return pt.specify_shape(pt.switch(pt.isnan(tensor), 0.0, tensor), data.shape)


def check_counts(counts: np.ndarray, exposure: np.ndarray | None, family: str) -> None:
    """Raise for counts (n, p) that the family cannot have."""
    try:
        as_rates(counts, exposure, family)
    except CellError as error:
        place = f"series {error.column} at date {error.row}"
        raise ValueError(error.message.format(place=place)) from None


def read_alpha(name: str, alpha: Numeric | None, family: str, data: Observed) -> TensorVariable:
    """That of each series (p,). A negative binomial without one gets the variable `name_alpha`."""
    if alpha is None and family == "negative_binomial":
        alpha = pm.modelcontext(None).register_rv(
            alpha_prior(data.shape[1]), f"{name}_alpha", dims=data.dims[1:]
        )
    tensor = as_float(1.0 if alpha is None else alpha, "alpha")
    require(tensor, lambda x: x > 0, "alpha", "positive")
    return broadcast(tensor, data.shape[1:], "alpha", "(series,)")


def alpha_prior(series: int) -> TensorVariable:
    """The extra scatter 1 / √alpha is likely to lie between 3% and 400% of the mean."""
    return pm.LogNormal.dist(2.0, 2.5, shape=series)


def _now(x: np.ndarray | TensorVariable) -> np.ndarray:
    if isinstance(x, Constant | SharedVariable):
        return x.data if isinstance(x, Constant) else x.get_value(borrow=True)
    return x.eval(mode=INTERPRETED) if isinstance(x, Variable) else x
