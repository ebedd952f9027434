"""An exact move along the ridge between a factor's scale and all that is measured in it.

Factor i's states and coefficients grow by c and its loadings shrink by c, while its scale
parameters grow by c and κ_i by c². Only the anchors and the priors then notice the move.
"""

from typing import NamedTuple

import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable

from pymc_cgssm._backend.jit import Floats
from pymc_cgssm._backend.random_variables import impossible_as_minus_inf, inputs_of
from pymc_cgssm.kernels.factor.system import DAMPING, FREQUENCY, is_possible
from pymc_cgssm.kernels.own.paths import innovations, variances
from pymc_cgssm.model.graphs import children, free_parents, role_of, shape_of
from pymc_cgssm.sampling.engines.cached import CachedFunction, Point
from pymc_cgssm.sampling.engines.factor import FactorEngine
from pymc_cgssm.sampling.engines.mixing import Moments

ACCEPTANCE = 0.3
"""The rate sought. Proposals have a hump on either side, so none is wasted on a tiny step."""


class _Values(NamedTuple):
    table: Floats
    coefficients: Floats
    kappa: Floats
    log_prior: Floats


class Rescaling:
    """The move for one `DynamicFactor`. It finds the ridge in the model's graph by itself."""

    def __init__(self, engine: FactorEngine, loadings: TensorVariable, model: pm.Model) -> None:
        y, self.engine = model[engine.observed_name], engine
        equation, kappa = inputs_of(y), inputs_of(loadings).kappa
        x = equation.factors
        self._k, own = engine.k, [y, x.state, loadings]
        self._turning = np.unique(engine.structure.states[:, [DAMPING, FREQUENCY]])
        pinned = free_parents(
            [x.regressors, equation.weights, equation.offset, equation.noise], model
        )

        def movable(*outputs: TensorVariable) -> list[TensorVariable]:
            return [
                rv
                for rv in free_parents(outputs, model)
                if rv.dtype == "float64"
                and rv not in pinned
                and all(user in own or _is_prior(user, model) for user in children(rv, model))
            ]

        rows = [
            rv
            for rv in movable(x.coefficients)
            if model.rvs_to_transforms[rv] is None
            and (self._k == 1 or shape_of(rv)[:1] == (self._k,))
        ]
        self._rows = [model.rvs_to_values[rv].name for rv in rows]
        scales = [rv for rv in movable(x.table, kappa) if rv not in rows]
        names = [model.rvs_to_values[rv].name for rv in scales]
        self._shifts = self._find_ridge(names, CachedFunction([x.table, kappa], model), model)
        moved = rows + [rv for rv, name in zip(scales, names, strict=True) if name in self._shifts]
        terms = dict.fromkeys(moved + [user for rv in moved for user in children(rv, model)])
        log_prior = model.logp([term for term in terms if term not in own])
        self._evaluate = CachedFunction(
            [x.table, x.coefficients, kappa, impossible_as_minus_inf(log_prior)], model
        )
        self.reset()

    def reset(self) -> None:
        """Forget the tuning."""
        self._log_width, self._turns = np.full(self._k, -1.5), 0

    def _find_ridge(
        self, names: list[str], evaluate: CachedFunction, model: pm.Model
    ) -> dict[str, Floats]:
        """How far each value (k, ...) must shift to add 1 to a factor's log scales, 2 to log κ.

        This is a least squares fit to differences. TensorVariable answer gives an exact move.
        """
        start = model.initial_point(0)

        def logs(point: Point) -> tuple[Floats, Floats]:
            table, kappa = evaluate(point)
            sizes = np.abs(np.column_stack([table, np.sqrt(kappa)]))
            return np.log(sizes + 1e-300).ravel(), table[:, self._turning]

        (base, turning), slopes = logs(start), []
        for name in names:
            for bump in np.eye(start[name].size):
                value = start[name] + 1e-3 * bump.reshape(start[name].shape)
                moved, turned = logs(start | {name: np.asarray(value)})
                slopes.append((moved - base) / 1e-3 * np.array_equal(turned, turning))
        if not slopes:
            return {}
        wanted = np.repeat(np.eye(self._k), len(base) // self._k, axis=0)
        ridge = np.linalg.lstsq(np.nan_to_num(slopes).T, wanted, rcond=1e-6)[0].round(6)
        parts = np.split(ridge, np.cumsum([start[name].size for name in names])[:-1])
        return {
            name: part.T.reshape(self._k, *start[name].shape)
            for name, part in zip(names, parts, strict=True)
            if part.any()
        }

    def _moved(self, point: Point, log_c: Floats) -> tuple[Point, float]:
        """The point after the move, and the log Jacobian."""
        point, jacobian = point.copy(), 0.0
        for name, shift in self._shifts.items():
            step = log_c @ shift.reshape(self._k, -1)
            point[name] = np.asarray(point[name] + step.reshape(point[name].shape))
        for name in self._rows:
            rows = point[name].reshape(self._k, -1) * np.exp(log_c)[:, None]
            point[name] = rows.reshape(point[name].shape)
            jacobian += rows.shape[1] * log_c.sum()
        return point, jacobian

    def _values(self, point: Point) -> _Values:
        return _Values(*map(np.array, self._evaluate(point)))

    def __call__(
        self, point: Point, state: Floats, moments: Moments, rng: np.random.Generator, tune: bool
    ) -> tuple[Point, Floats]:
        """The point with its scale parameters moved, and c (k,). The caller moves the rest."""
        structure, regime, first = (
            self.engine.structure,
            self.engine.regime(point),
            self._values(point),
        )
        squares = innovations(first.table, structure, state) ** 2
        is_random = variances(first.table, structure, regime) > 0
        squares, factor = squares[is_random], np.nonzero(is_random)[1]
        power = is_random.sum(axis=(0, 2)) - moments.others

        def log_density(log_c: Floats) -> float:
            moved, jacobian = self._moved(point, log_c)
            new, c = self._values(moved), np.exp(log_c)
            scaled = c[:, None] * first.coefficients
            if not (
                is_possible(new.table, structure)
                and (new.table[:, self._turning] == first.table[:, self._turning]).all()
                and (np.abs(new.coefficients - scaled) <= 1e-10 * np.abs(scaled)).all()
                and ((Q := variances(new.table, structure, regime)) > 0).tobytes()
                == is_random.tobytes()
            ):
                return -np.inf
            Q = Q[is_random]
            total = new.log_prior + jacobian + power @ log_c
            total -= (np.log(Q) + squares * (c * c)[factor] / Q).sum() / 2
            return float(total + moments.mixed(np.diag(c)).assess(new.kappa)[0])

        log_c = np.zeros(self._k)
        current = log_density(log_c)
        self._turns += tune
        for i in range(self._k):
            proposal = log_c.copy()
            hump = (1 if rng.random() < 0.5 else -1) + 0.3 * rng.standard_normal()
            proposal[i] += np.exp(self._log_width[i]) * hump
            with np.errstate(all="ignore"):
                proposed = log_density(proposal)
            if taken := proposed - current > -rng.exponential():
                log_c, current = proposal, proposed
            if tune:
                change = 2 * (taken - ACCEPTANCE) / np.sqrt(self._turns)
                self._log_width[i] = min(self._log_width[i] + change, 1.0)
        return self._moved(point, log_c)[0], np.exp(log_c)


def _is_prior(user: TensorVariable, model: pm.Model) -> bool:
    """Whether a term of logp is cheap, and belongs to no other state space model."""
    return user not in model.observed_RVs and role_of(user) != "state"
