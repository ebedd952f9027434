"""The random variables behind the data of a factor model, and their inputs."""

from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.tensor import TensorVariable

from pymc_cgssm._backend.compat import draw
from pymc_cgssm._backend.random_variables import Draw, inputs_of
from pymc_cgssm.kernels.factor.evidence import Evidence
from pymc_cgssm.kernels.factor.system import Structure
from pymc_cgssm.model.factor import conditionals
from pymc_cgssm.model.factor.ops import Likelihood, Project
from pymc_cgssm.model.factor.volatility import NoiseScale
from pymc_cgssm.model.roles import MarginalRV


class Factors(NamedTuple):
    """All that makes the factors."""

    state: TensorVariable  # (n, k, d)
    regime: TensorVariable  # (n, k)
    table: TensorVariable  # (k, columns)
    regressors: TensorVariable  # (n, q): of all terms side by side
    coefficients: TensorVariable  # (k, q)
    structure: Structure

    def path(self) -> TensorVariable:
        """The factors (n, k) that the states and the regressors make."""
        path = (self.state * self.structure.Z[:, None]).sum(-1)
        if self.regressors.type.shape[1]:
            path += self.regressors @ self.coefficients.T
        return path

    def log_likelihood(self, evidence: Evidence) -> TensorVariable:
        """The log of the evidence's expectation over the states."""
        A, b, centre = evidence
        if self.regressors.type.shape[1]:
            centre = centre - self.regressors @ self.coefficients.T
        return Likelihood().value(self.table, A, b, centre, self.regime, *self.structure)


class FactorModelRV(MarginalRV):
    """Data, whole or reduced, whose inputs have the field `factors`."""

    kinds: tuple[str, ...]
    """The kind of event of each regime from 1 on."""
    simultaneous: bool
    normal_terms: tuple[conditionals.NormalTerm, ...]
    turn_dates: tuple[str, ...] = ()
    """The variables behind the dates of each `VarianceBreak`, in which logp has no gradient."""

    def exact_roles(self, y: TensorVariable, model: pm.Model) -> dict[TensorVariable, str]:
        terms = conditionals.conjugate_terms(y, model)
        names = [name for term in terms for name in (term.normal, term.included) if name]
        dates = {rv: "date" for rv in model.free_RVs if rv.name in self.turn_dates}
        return dates | {model[name]: "coefficients" for name in names}


class Own(NamedTuple):
    """The two parts of the offset of a model in which the series have dynamics of their own."""

    dynamics: Factors  # with one "factor" for each series
    offset: TensorVariable  # as the user gave it


class FactorInputs(NamedTuple):
    """The inputs of a `FactorRV`."""

    factors: Factors
    weights: TensorVariable  # (n, p), or (0, 0)
    offset: TensorVariable  # (p,) or (n, p)
    loadings: TensorVariable  # (p, k)
    noise: TensorVariable  # (p,)
    dates: TensorVariable  # n: see `Observed.dates`
    own: Own | tuple[()] = ()
    volatility: NoiseScale | tuple[()] = ()

    def sample(self, rng: Variable, dtype: str) -> Draw:
        """Data given the states. A value of weight 0 is drawn as if its weight were 1."""
        sd, size = self.noise, (self.dates, *self.noise.type.shape)
        if self.weights.type.shape != (0, 0):
            sd = sd / pt.sqrt(pt.switch(self.weights > 0, self.weights, 1.0))
        if self.volatility:
            sd = sd * pt.exp(self.volatility.log_sd())
        rng, normals = draw(pt.random.normal, rng=rng, size=size)
        y = self.offset + self.factors.path() @ self.loadings.T + sd * normals
        return rng, pt.specify_shape(y, (self.factors.state.type.shape[0], size[1])).astype(dtype)


class FactorRV(FactorModelRV):
    """The data (n, p)."""

    title = "DynamicFactor"
    own_kinds: tuple[str, ...] = ()
    own_normal_terms: tuple[conditionals.NormalTerm, ...] = ()

    def logp(self, value: TensorVariable, x: FactorInputs) -> TensorVariable:
        offset = x.offset
        if offset.ndim == 2:
            value, offset = value - offset, np.zeros(x.noise.type.shape)
        *evidence, constant = Project()(value, x.weights, offset, x.loadings, x.noise)
        return constant + x.factors.log_likelihood(Evidence(*evidence))

    def exact_roles(self, y: TensorVariable, model: pm.Model) -> dict[TensorVariable, str]:
        found, (p, k) = super().exact_roles(y, model), inputs_of(y).loadings.type.shape
        # With no more series than factors, the states pin the noise down, and NUTS does better.
        if p > k and (noise := conditionals.noise_variable(y, model)) is not None:
            found[noise] = "noise"
        if (loadings := conditionals.loadings_variable(y, model)) is not None:
            found[loadings] = "loadings"
            if (precision := conditionals.conjugate_precision(loadings, model)) is not None:
                found[precision] = "loadings"
        if own := inputs_of(y).own:
            terms = conditionals.own_conjugate_terms(y, model)
            drawn = [model[name] for term in terms for name in (term.normal, term.included) if name]
            found |= dict.fromkeys(conditionals.own_hyperparameters(y, model), "own_hyperparameter")
            found |= dict.fromkeys([own.dynamics.regime, own.dynamics.state, *drawn], "own")
        return found


class VolatileFactorRV(FactorRV):
    """The data, when their noise changes."""

    def logp(self, value: TensorVariable, x: FactorInputs) -> TensorVariable:
        assert x.volatility
        steady = pt.ones(value.shape) if x.weights.type.shape == (0, 0) else x.weights
        return super().logp(value, x._replace(weights=steady * pt.exp(-2 * x.volatility.log_sd())))

    def exact_roles(self, y: TensorVariable, model: pm.Model) -> dict[TensorVariable, str]:
        return super().exact_roles(y, model) | inputs_of(y).volatility.exact_roles(model)
