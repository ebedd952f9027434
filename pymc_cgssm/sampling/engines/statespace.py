"""The updates of a `StateSpace`, on its reduced data."""

from collections.abc import Collection

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_cgssm._backend.jit import Floats, Ints
from pymc_cgssm._backend.random_variables import inputs_of
from pymc_cgssm.kernels.statespace.chain import walk
from pymc_cgssm.kernels.statespace.future import look_back
from pymc_cgssm.kernels.statespace.hamilton import draw_regimes, filter_regimes
from pymc_cgssm.kernels.statespace.joint import MOST_MERGED, Joint, plain
from pymc_cgssm.kernels.statespace.leaps import UNIFORMS, leap
from pymc_cgssm.kernels.statespace.posterior import VALUE, draw_states, log_likelihood
from pymc_cgssm.kernels.statespace.reduction import Reduced, reduce_all
from pymc_cgssm.kernels.statespace.sweep import sweep
from pymc_cgssm.kernels.statespace.system import Dynamics, Measurement
from pymc_cgssm.model.statespace.distribution import StateSpaceRV, given_regimes
from pymc_cgssm.model.statespace.ops import ReducedMarginal, SummedMarginal
from pymc_cgssm.sampling.engines.base import Engine, ReducedLogp, make_engine, refuse_other_users
from pymc_cgssm.sampling.engines.cached import CachedFunction, Point

LEAPS = 12
"""Long moves that are proposed after each sweep."""


class StateSpaceEngine(Engine):
    """Redraws one regime variable at a time, and keeps the data's reduction while it holds.

    Where no state carries over, a path is drawn whole, and the hyperparameters move with the
    variables in `summed` summed out. Those are drawn anew after each such move.
    """

    def __init__(self, op: StateSpaceRV, observed: TensorVariable, model: pm.Model) -> None:
        x = inputs_of(observed)
        self.counts, self.carries_over = op.counts, op.carries_over
        self.has_state = x.state.type.shape[1] != 0
        self.names = {j: K.name for j, K in enumerate(x.regimes) if K in model.free_RVs}
        """Of the regime variables that are sampled, by their place among all."""
        sampled = [x.regimes[j] for j in self.names]
        regime = sampled[0] if sampled else pt.constant(np.zeros(op.n, np.int64))
        if self.has_state:
            super().__init__(observed, regime, x.state, model)
        else:
            self.observed_name, self.shape = observed.name, observed.type.shape
            self.regime_name, self.draws_regimes = regime.name, bool(sampled)
            self.state_name = f"{observed.name}_format"  # in the model, but in no density
            above = set(ancestors([observed])).intersection(model.free_RVs)
            self.inputs = {model.rvs_to_values[rv].name for rv in above}
        for K in sampled:
            refuse_other_users(K, [observed, x.state], model)
        summed = [] if self.carries_over else list(self.names)
        self.summed = Joint.within(self.counts, summed, MOST_MERGED)
        self._dynamics = CachedFunction(x.dynamics, model)
        self._observation = CachedFunction([model.rvs_to_values[observed], *x.measurement], model)
        self._prior = CachedFunction([law for K in sampled for law in inputs_of(K)], model)
        self._known = CachedFunction([K for K in x.regimes if K not in sampled], model)
        self._observed_by = _choosers(x.measurement)
        self._moved_by = _choosers(x.dynamics)
        self.reset()

    def reset(self) -> None:
        for function in self._dynamics, self._observation, self._prior, self._known:
            function.clear()
        self._reduced: dict[tuple[int, ...], tuple[list[object], Reduced]] = {}

    # What the point says now.

    def paths(self, point: Point) -> list[Ints]:
        known, paths = iter(self._known(point)), []
        for j, count in enumerate(self.counts):
            path = np.array(point[self.names[j]] if j in self.names else next(known), np.int64)
            if path.shape != self.shape[:1] or path.min() < 0 or path.max() >= count:
                raise ValueError(
                    f"{self.names.get(j, 'the given regimes')} must hold integers from 0 to "
                    f"{count - 1}, one for each of the {self.shape[0]} dates"
                )
            paths.append(path)
        return paths

    def laws(self, point: Point) -> dict[int, tuple[Floats, Floats]]:
        values = self._prior(point)
        return {j: (values[2 * i], values[2 * i + 1]) for i, j in enumerate(self.names)}

    def given(self, point: Point, joint: Joint) -> tuple[Dynamics, Reduced, Ints]:
        """The dynamics, the reduced data and the path, for the free variables given the others."""
        paths, (y, *matrices) = self.paths(point), self._observation(point)
        free = joint.free if self._observed_by.intersection(joint.free) else ()
        fixed = [paths[j].tobytes() for j in sorted(self._observed_by.difference(free))]
        version = [self._observation.version, *fixed]
        if free not in self._reduced or self._reduced[free][0] != version:
            self.check_data(y)
            measurement = Measurement(*(plain(joint.matrix(X, paths)) for X in matrices))
            self._reduced[free] = version, reduce_all(plain(y), measurement)
        dynamics = Dynamics(*map(plain, joint.dynamics(Dynamics(*self._dynamics(point)), paths)))
        return dynamics, self._reduced[free][1], joint.merge(paths, self.shape[0])

    def _impossible(self) -> ValueError:
        return ValueError(
            f"{self.observed_name} has no density at the current point: a covariance is not "
            "positive semidefinite, a stationary state has an explosive transition, or some date's "
            "values have a singular covariance given the earlier ones. Add noise to obs_cov or "
            "state_cov, or give other initial values"
        )

    # The states.

    def update_state(self, point: Point, rng: np.random.Generator) -> Point:
        if not self.has_state:
            return point
        dynamics, data, regime = self.given(point, Joint.first(self.counts))
        _, n, q, width = data.rows.shape
        state = draw_states(dynamics, data, regime, rng.standard_normal((n, width - 2 + q)))
        if state is None:
            raise self._impossible()
        return point | {self.state_name: state}

    # The hyperparameters.

    def reduced_logp(self, moving: Collection[str], model: pm.Model) -> ReducedLogp | None:
        observed = model[self.observed_name]
        x = inputs_of(observed)
        if (joint := self.summed).free:
            dynamics = joint.dynamics(x.dynamics, x.regimes)
            matrices = *dynamics, *joint.measurement(x.measurement, x.regimes)
            prior = joint.prior({j: inputs_of(x.regimes[j]) for j in joint.free})
            logp = SummedMarginal().value(*matrices, model.rvs_to_values[observed], *prior)
            # The caller adds the paths' own prior, which the sum already holds.
            paths_prior = model.logp(vars=[x.regimes[j] for j in joint.free])
            return model.replace_rvs_by_values([logp])[0] - paths_prior, []
        if not set(moving).isdisjoint(self._observation.names):
            return None
        dynamics, _, regime = given_regimes(x, self.counts, self.shape[0])
        data = Reduced(*(pt.tensor(dtype="float64", shape=(None,) * ndim) for ndim in (4, 2)))
        logp = ReducedMarginal().value(*dynamics, *data, regime)
        return model.replace_rvs_by_values([logp])[0], list(data)

    def draw_statistics(self, point: Point, rng: np.random.Generator) -> list[np.ndarray]:
        if self.summed.free:
            self.check_data(self._observation(point)[0])
            return []
        return list(self.given(point, Joint.first(self.counts))[1])

    def draw_state_given_statistics(self, point: Point, rng: np.random.Generator) -> Point:
        if self.summed.free:
            point = self._draw_whole(point, rng, self.summed)
        return self.update_state(point, rng)

    # The regimes.

    def update_regimes(self, point: Point, rng: np.random.Generator, block_moves: bool) -> Point:
        if self.summed.free:
            point = self._draw_whole(point, rng, self.summed)
        for j in self.names:
            if self.carries_over:
                if block_moves:
                    point = self._draw_given_states(point, rng, j)
                point = self._sweep(point, rng, j, block_moves)
            elif j not in self.summed.free:
                point = self._draw_whole(point, rng, Joint(self.counts, (j,)))
        return self.update_state(point, rng)

    def _draw_given_states(self, point: Point, rng: np.random.Generator, j: int) -> Point:
        """Redraw the whole path of a Markov chain that only chooses how the states are observed.

        Given the states it is a hidden Markov chain. That lets long spells come and go at once,
        which a sweep does date by date. Any other variable is left as it is.
        """
        if j in self._moved_by or len(self.laws(point)[j][1]) == 1:
            return point
        joint = Joint(self.counts, (j,))
        if not self.given(point, joint)[1].rows[..., -1].all():  # the states would pin it down
            return point
        x = self.update_state(point, rng)[self.state_name][None]
        zero = np.zeros((1, 1, x.shape[2], x.shape[2]))
        return self._draw_whole(point, rng, joint, Dynamics(x, zero, zero, x[:, :1].copy(), zero))

    def _draw_whole(
        self, point: Point, rng: np.random.Generator, joint: Joint, fixed: Dynamics | None = None
    ) -> Point:
        """Draw a path at once, under the model's dynamics or others that carry nothing over."""
        dynamics, data, regime = self.given(point, joint)
        log_first, log_table = joint.log_prior(self.laws(point))
        value, _, filtered = filter_regimes(fixed or dynamics, data, log_first, log_table)
        if value == -np.inf:
            raise self._impossible()
        regime = draw_regimes(filtered, log_table, rng.random(len(regime)))
        return point | {self.names[j]: digit[regime] for j, digit in joint.digits.items()}

    def _sweep(self, point: Point, rng: np.random.Generator, j: int, block_moves: bool) -> Point:
        joint = Joint(self.counts, (j,))
        (dynamics, data, regime), prior = (
            self.given(point, joint),
            joint.log_prior(self.laws(point)),
        )
        # Block moves pay where one date's regime can do the work of another's: in a Markov chain,
        # through the state equation, or through values without noise, which pin the state down.
        block_moves = bool(block_moves) and (
            len(prior[1]) > 1 or j in self._moved_by or not data.rows[..., -1].all()
        )
        future, is_regular = look_back(dynamics, data.rows, regime)
        arguments = dynamics, data, future, *prior, regime, rng.random(len(regime)), block_moves
        if not (is_regular and sweep(*arguments)[1]):
            raise self._impossible()
        if block_moves:
            regime = leap(dynamics, data, *prior, regime, rng.random((LEAPS, UNIFORMS)))
        return point | {self.names[j]: regime}

    def scatter_regimes(self, point: Point, rng: np.random.Generator) -> Point:
        for j, law in self.laws(point).items():
            if not point[self.names[j]].any():
                moved = point | {self.names[j]: walk(*map(plain, law), rng.random(self.shape[0]))}
                if log_likelihood(*self.given(moved, Joint(self.counts, (j,))), VALUE)[0] > -np.inf:
                    point = moved
        return point

    def count_breaks(self, point: Point) -> int:
        """Switches of a Markov chain; otherwise the dates that are not in regime 0."""
        paths = ((point[self.names[j]], len(law[1]) > 1) for j, law in self.laws(point).items())
        return sum(int(np.count_nonzero(np.diff(K) if is_markov else K)) for K, is_markov in paths)


def _choosers(matrices: Dynamics | Measurement) -> set[int]:
    """The regime variables that some of these matrices depend on."""
    count = matrices[0].ndim - 2
    return {j for X in matrices for j in range(count) if pt.as_tensor(X).type.shape[j] > 1}


make_engine.register(StateSpaceRV, StateSpaceEngine)
