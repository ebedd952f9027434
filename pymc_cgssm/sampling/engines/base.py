"""What all our steps share about one observed variable during sampling."""

from abc import ABC, abstractmethod
from collections.abc import Collection
from functools import singledispatch
from typing import Protocol

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_cgssm._backend.jit import Ints
from pymc_cgssm.model.graphs import children, depends_on, role_of
from pymc_cgssm.model.roles import MarginalRV, marginal_variables, once_per_model
from pymc_cgssm.sampling.engines.cached import CachedFunction, Point

ReducedLogp = tuple[TensorVariable, list[TensorVariable]]
"""A log-likelihood, and the placeholders in it for the sufficient statistics."""
FOR_COUNTS = """. For counts whose rate changes, write

    trend = cg.Trend(level_breaks=1.0, init_level_sd=10, init_slope_sd=0)
    rate = pm.Beta("rate", 1, 100)
    cg.DynamicFactor("y", trend, loadings=[[1]], break_rate=rate, family="poisson", observed=y)

or call cg.fit(y, family="poisson"). "binomial" and "negative_binomial" are families too."""


class Update(Protocol):
    """A transition that leaves the posterior unchanged, and a state that fits the new point."""

    def __call__(self, point: Point, rng: np.random.Generator, tune: bool) -> Point: ...

    def reset(self) -> None:
        """Drop the tuning and all that was kept from earlier points, as a new chain begins."""


class Engine(ABC):
    """The updates of one state space model's regimes and states.

    Every method that returns a point has drawn the state last, so our steps are right in any order.
    """

    settling = 0.0
    """Falls from 1 as a chain tunes, and is 0 afterwards. Until then an update may shun traps."""
    is_corrected = False
    """Whether a move on the reduced data is only a proposal. It must then be reversible."""

    def __init__(
        self,
        observed: TensorVariable,
        regime: TensorVariable,
        state: TensorVariable,
        model: pm.Model,
    ) -> None:
        self.observed_name: str = observed.name
        if state not in model.free_RVs:
            raise ValueError(
                f"the states of {observed.name} cannot be fixed or observed, since its likelihood "
                "integrates them out. Add what is known of them as more series, or fix the regimes"
            )
        self.regime_name: str = regime.name
        self.draws_regimes = regime in model.free_RVs
        """False if there are none, or `pm.do` or `pm.observe` has fixed them."""
        self._fixed_regime = CachedFunction([] if self.draws_regimes else [regime], model)
        self.state_name: str = state.name
        self.shape: tuple[int, int] = observed.type.shape
        above = set(ancestors([observed]))
        self.inputs = {model.rvs_to_values[rv].name for rv in model.free_RVs if rv in above}
        """The value variables that the posterior of the state depends on, or their parents."""
        refuse_other_users(state, [observed], model)
        if self.draws_regimes:
            refuse_other_users(regime, [observed, state], model)

    def regime(self, point: Point) -> Ints:
        """A copy of the regimes, drawn or fixed."""
        regime = point[self.regime_name] if self.draws_regimes else self._fixed_regime(point)[0]
        return np.array(regime, dtype=np.int64, order="C")

    @abstractmethod
    def reset(self) -> None:
        """Drop all that was kept from earlier points, as a new chain begins."""

    @abstractmethod
    def update_state(self, point: Point, rng: np.random.Generator) -> Point:
        """Draw the state given all else."""

    @abstractmethod
    def update_regimes(self, point: Point, rng: np.random.Generator, block_moves: bool) -> Point:
        """Draw the regimes with the state integrated out, and then the state."""

    def move_lasting(self, point: Point, rng: np.random.Generator) -> Point:
        """The cheap part of `update_regimes` that moves the lasting breaks, if there is one."""
        return point

    @abstractmethod
    def scatter_regimes(self, point: Point, rng: np.random.Generator) -> Point:
        """Draw the regimes from their prior, to give a chain a start of its own."""

    @abstractmethod
    def count_breaks(self, point: Point) -> int:
        """The number for the progress bar."""

    @abstractmethod
    def reduced_logp(self, moving: Collection[str], model: pm.Model) -> ReducedLogp | None:
        """The log-likelihood of the reduced data, if moving these variables leaves them valid."""

    @abstractmethod
    def draw_statistics(self, point: Point, rng: np.random.Generator) -> list[np.ndarray]:
        """Values for the placeholders of `reduced_logp`. They may hold an auxiliary variable."""

    def draw_state_given_statistics(self, point: Point, rng: np.random.Generator) -> Point:
        """Draw the state after a move that conditioned on the last `draw_statistics`."""
        return self.update_state(point, rng)

    def check_data(self, y: np.ndarray) -> None:
        """Raise for data that `pm.set_data` let through."""
        if y.shape != self.shape:
            raise ValueError(
                f"the data of {self.observed_name} are now {y.shape}, but the model was built "
                f"for {self.shape}. Build it again, or pad the data with NaN"
            )
        if np.isinf(np.fmax.reduce(y, axis=None)) or np.isinf(np.fmin.reduce(y, axis=None)):
            raise ValueError(f"the data of {self.observed_name} hold infinity; use NaN")


def refuse_other_users(rv: TensorVariable, allowed: list[TensorVariable], model: pm.Model) -> None:
    """Raise if the model's density uses rv where our exact updates would not see it."""
    others = [user.name for user in children(rv, model) if user not in allowed]
    if others:
        raise ValueError(
            f"{', '.join(others)} must not depend on {rv.name}: its updates account for "
            f"{allowed[0].name} alone, so the posterior would be wrong. Add the extra data to "
            f"{allowed[0].name} as more series. A pm.Deterministic of {rv.name} is fine."
        )


@singledispatch
def make_engine(op: MarginalRV, observed: TensorVariable, model: pm.Model) -> Engine:
    """The engine for an observed variable, chosen by the type of its Op."""
    raise TypeError(f"no engine for {type(op)}")


@once_per_model
def engines(model: pm.Model) -> list[Engine]:
    """The model's engines. All steps built for a model share them."""
    observed = marginal_variables(model)
    for rv in model.free_RVs:
        if role_of(rv) == "regime" and not depends_on(observed, [rv]):
            raise ValueError(
                f"{rv.name} belongs to no StateSpace, and no other likelihood can draw its path. "
                f"Write the model as cg.StateSpace(..., regimes={rv.name}), with cg.by_regime for "
                "what switches. For a switching mean and variance alone, give "
                "obs_intercept=cg.by_regime(...) and obs_cov=cg.by_regime(...)" + FOR_COUNTS
            )
    if not observed:
        raise ValueError("this model has no DynamicFactor or StateSpace for the step to work on")
    return [make_engine(y.owner.op, y, model) for y in observed]
