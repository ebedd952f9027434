"""The updates of a `StateSpace`, on its reduced data."""

from collections.abc import Collection

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_cgssm._backend.jit import Floats, Ints
from pymc_cgssm._backend.random_variables import inputs_of
from pymc_cgssm.kernels.statespace.chain import walk
from pymc_cgssm.kernels.statespace.future import look_back
from pymc_cgssm.kernels.statespace.leaps import UNIFORMS, leap
from pymc_cgssm.kernels.statespace.posterior import VALUE, draw_states, log_likelihood
from pymc_cgssm.kernels.statespace.reduction import Reduced, reduce
from pymc_cgssm.kernels.statespace.sweep import sweep
from pymc_cgssm.kernels.statespace.system import Dynamics, Measurement
from pymc_cgssm.model.statespace.ops import ReducedMarginal
from pymc_cgssm.model.statespace.state_space import StateSpaceRV
from pymc_cgssm.sampling.engines.base import Engine, ReducedLogp, make_engine
from pymc_cgssm.sampling.engines.cached import CachedFunction, Point

LEAPS = 12
"""Long moves that are proposed after each sweep."""


class StateSpaceEngine(Engine):
    """Keeps the data's reduction in every regime, for as long as it holds."""

    def __init__(self, op: StateSpaceRV, observed: TensorVariable, model: pm.Model) -> None:
        x = inputs_of(observed)
        super().__init__(observed, x.regime, x.state, model)
        self._count = op.regime_count
        self._dynamics = CachedFunction(x.dynamics, model)
        self._observation = CachedFunction([model.rvs_to_values[observed], *x.measurement], model)
        self._prior = CachedFunction(inputs_of(x.regime) if self.draws_regimes else [], model)
        self.reset()

    def reset(self) -> None:
        for function in self._dynamics, self._observation, self._prior:
            function.clear()
        self._reduced_version: int | None = None

    # What the point says now.

    def dynamics(self, point: Point) -> Dynamics:
        return Dynamics(*map(_plain, self._dynamics(point)))

    def regime(self, point: Point) -> Ints:
        regime = super().regime(point)
        if regime.min() < 0 or regime.max() >= self._count:
            raise ValueError(f"{self.regime_name} must hold integers from 0 to {self._count - 1}")
        return regime

    def reduced(self, point: Point) -> Reduced:
        """The reduced data. They take a pass over the data if the point has outdated them."""
        y, *matrices = self._observation(point)
        if self._reduced_version != self._observation.version:
            self.check_data(y)
            measurement = Measurement(*map(_plain, matrices))
            paths = np.arange(max(map(len, matrices))).repeat(len(y)).reshape(-1, len(y))
            self._reduced = reduce(_plain(y), measurement, paths, measurement.H.shape[3])
            self._reduced_version = self._observation.version
        return self._reduced

    def _impossible(self) -> ValueError:
        return ValueError(
            f"{self.observed_name} has no density at the current point: a covariance is not "
            "positive semidefinite, or some date's values have a singular covariance given the "
            "earlier ones. Add noise to obs_cov or state_cov, or give other initial values"
        )

    # The states.

    def update_state(self, point: Point, rng: np.random.Generator) -> Point:
        data = self.reduced(point)
        _, n, q, width = data.rows.shape
        normals = rng.standard_normal((n, width - 2 + q))
        state = draw_states(self.dynamics(point), data, self.regime(point), normals)
        if state is None:
            raise self._impossible()
        return point | {self.state_name: state}

    def reduced_logp(self, moving: Collection[str], model: pm.Model) -> ReducedLogp | None:
        if not set(moving).isdisjoint(self._observation.names):
            return None
        x = inputs_of(model[self.observed_name])
        data = Reduced(*(pt.tensor(dtype="float64", shape=(None,) * ndim) for ndim in (4, 2)))
        (logp,) = model.replace_rvs_by_values(
            [ReducedMarginal().value(*x.dynamics, *data, x.regime)]
        )
        return logp, list(data)

    def draw_statistics(self, point: Point, rng: np.random.Generator) -> list[np.ndarray]:
        return list(self.reduced(point))

    # The regimes.

    def update_regimes(self, point: Point, rng: np.random.Generator, block_moves: bool) -> Point:
        dynamics, data, regime = self.dynamics(point), self.reduced(point), self.regime(point)
        with np.errstate(divide="ignore"):
            prior = [np.log(_plain(law)) for law in self._prior(point)]
        future, is_regular = look_back(dynamics, data.rows, regime)
        uniforms = rng.random(len(regime))
        arguments = dynamics, data, future, *prior, regime, uniforms, bool(block_moves)
        if not (is_regular and sweep(*arguments)[1]):
            raise self._impossible()
        if block_moves:
            regime = leap(dynamics, data, *prior, regime, rng.random((LEAPS, UNIFORMS)))
        return self.update_state(point | {self.regime_name: regime}, rng)

    def scatter_regimes(self, point: Point, rng: np.random.Generator) -> Point:
        regime = walk(*map(_plain, self._prior(point)), rng.random(self.shape[0]))
        value = log_likelihood(self.dynamics(point), self.reduced(point), regime, VALUE)[0]
        return point | {self.regime_name: regime} if value > -np.inf else point

    def count_breaks(self, point: Point) -> int:
        """Switches of a Markov chain; otherwise the dates that are not in regime 0."""
        regime, is_markov = point[self.regime_name], len(self._prior(point)[1]) > 1
        return int(np.count_nonzero(np.diff(regime) if is_markov else regime))


def _plain(x: np.ndarray) -> Floats:
    """The one array type that the kernels are compiled for."""
    return np.require(x, np.float64, ["C", "W"])


make_engine.register(StateSpaceRV, StateSpaceEngine)
