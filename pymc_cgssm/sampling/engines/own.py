"""The updates of each series' own dynamics.

Given the factors the series are independent, and their own states are integrated out of every
update but the last, which draws them. The factors then stay as they are: only the reduced data
change.
"""

from collections.abc import Collection

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import logit

from pymc_cgssm._backend.jit import Floats, Ints
from pymc_cgssm._backend.random_variables import inputs_of
from pymc_cgssm.kernels.factor.selection import draw_coefficients
from pymc_cgssm.kernels.factor.system import Structure, is_possible_with
from pymc_cgssm.kernels.own import series
from pymc_cgssm.kernels.own.series import Residuals, System
from pymc_cgssm.model.factor.conditionals import own_conjugate_terms
from pymc_cgssm.model.factor.own import OwnLikelihood
from pymc_cgssm.model.roles import once_per_model
from pymc_cgssm.sampling.engines.base import ReducedLogp, engines, refuse_other_users
from pymc_cgssm.sampling.engines.cached import CachedFunction, Point
from pymc_cgssm.sampling.engines.factor import SeriesEngine


class OwnEngine:
    """What the updates of one model's own dynamics share.

    To a `Target` it is an engine whose state is the own state.
    """

    is_corrected = False

    def __init__(self, shared: SeriesEngine, model: pm.Model) -> None:
        y = model[shared.observed_name]
        x = inputs_of(y)
        own, offset = x.own
        self.shared, self.kinds = shared, y.owner.op.own_kinds
        self.structure = Structure(*(np.array(array.data) for array in own.structure))
        self.has_states = len(self.structure.states) > 0
        self.draws_regimes = own.regime in model.free_RVs
        self.observed_name, self.regime_name, self.state_name = (
            y.name,
            own.regime.name,
            own.state.name,
        )
        self.inputs: set[str] = set()
        """None, for `check_order`: the own states are in logp, so any step may follow ours."""
        if self.has_states and own.state not in model.free_RVs:
            raise ValueError(f"the own states of {y.name} cannot be fixed; use `offset` for that")
        if self.has_states:
            refuse_other_users(own.state, [y], model)
        if self.draws_regimes:
            refuse_other_users(own.regime, [y, own.state], model)
        self._data = CachedFunction([model.rvs_to_values[y], x.weights, offset], model)
        self._table = CachedFunction([own.table], model)
        self._fixed_regime = CachedFunction([] if self.draws_regimes else [own.regime], model)
        self.terms = CachedFunction([own.regressors, own.coefficients], model)

    def reset(self) -> None:
        self.shared.reset()

    def system(self, point: Point) -> System:
        """The own state equations, with a copy of the regimes."""
        regime = point[self.regime_name] if self.draws_regimes else self._fixed_regime(point)[0]
        table, regime = np.ascontiguousarray(self._table(point)[0]), np.array(regime, np.int64)
        if not is_possible_with(regime, table, self.structure):
            raise ValueError(
                f"the own dynamics of {self.shared.observed_name} have impossible parameters or "
                "regimes at the current point. Damping lies below 1, no scale is negative, and "
                f"regimes run from 0 to {len(self.structure.events) - 1}"
            )
        return System(table, self.structure, regime)

    def residuals(self, point: Point, f: Floats) -> Residuals:
        """The data less the offset, the factors f (n, k) and the own regressions."""
        (y, weights, offset), (X, coefficients) = self._data(point), self.terms(point)
        (loadings,), (noise,) = self.shared.loadings(point), self.shared.noise(point)
        values = y - offset - f @ loadings.T - X @ coefficients.T
        precision = np.where(np.isnan(y), 0.0, (weights if weights.size else 1.0) / noise**2)
        return Residuals(np.where(precision > 0, values, 0.0), precision)

    def finish(
        self, point: Point, data: Residuals, state: Floats | None, rng: np.random.Generator
    ) -> Point:
        """Draw the own states, and keep the factors: those of `state`, or else the last drawn."""
        if self.has_states:
            point = point | {self.state_name: series.draw_states(self.system(point), data, rng)}
        self.shared.evidence(point)
        return self.shared.keep_factors(point, state)

    # For a step that moves the own hyperparameters.

    def reduced_logp(self, moving: Collection[str], model: pm.Model) -> ReducedLogp:
        x = inputs_of(model[self.observed_name])
        own, (values, weights) = x.own.dynamics, pt.dmatrices(2)
        precision = weights / x.noise**2
        logp = OwnLikelihood().value(own.table, precision, values, own.regime, *own.structure)
        logp -= ((weights > 0).sum(axis=0) * pt.log(x.noise)).sum()
        return model.replace_rvs_by_values([logp])[0], [values, weights]

    def draw_statistics(self, point: Point, rng: np.random.Generator) -> list[np.ndarray]:
        self._factors = self.shared.factors(point, rng)
        values, precision = self.residuals(point, self._factors)
        return [values, precision * self.shared.noise(point)[0] ** 2]

    def draw_state_given_statistics(self, point: Point, rng: np.random.Generator) -> Point:
        return self.finish(point, self.residuals(point, self._factors), None, rng)

    def update_state(self, point: Point, rng: np.random.Generator) -> Point:
        return self.finish(point, self.residuals(point, self.shared.factors(point, rng)), None, rng)


@once_per_model
def own_engines(model: pm.Model) -> list[OwnEngine]:
    """One for each `DynamicFactor` that has own dynamics."""
    whole = [engine for engine in engines(model) if isinstance(engine, SeriesEngine)]
    return [OwnEngine(e, model) for e in whole if inputs_of(model[e.observed_name]).own]


class RegimeOdds:
    """The prior log odds (n, columns, R) of each event against none, for free regimes."""

    def __init__(self, name: str, model: pm.Model) -> None:
        self._axis = 2 if model[name].owner.op.simultaneous else (1, 2)
        self._prior = CachedFunction(inputs_of(model[name]), model)

    def __call__(self, point: Point) -> Floats:
        probability, classes = self._prior(point)
        quiet = np.maximum(1 - probability.sum(self._axis, keepdims=True), 1e-300)
        odds = np.pad(probability / quiet, [(0, 0), (0, 0), (1, 0)], constant_values=1.0)
        with np.errstate(divide="ignore"):
            log_odds = np.log(odds)[classes]
        log_odds[0, :, 1:] = -np.inf
        return log_odds


class OwnCoefficients:
    """The series' normal coefficients, as one block (p, q)."""

    def __init__(self, engine: OwnEngine, moving: Collection[str], model: pm.Model) -> None:
        self._engine, p = engine, engine.shared.shape[1]
        self.columns: list[int] = []
        self._parts: list[tuple[slice, str, str | None]] = []
        priors = [pt.zeros((3, p, 0), "float64")]
        for first, stop, normal, included in own_conjugate_terms(
            model[engine.shared.observed_name], model
        ):
            if normal in moving:
                place = slice(len(self.columns), len(self.columns) + stop - first)
                self._parts.append((place, normal, included if included in moving else None))
                self.columns += range(first, stop)
                rv, chance = (
                    model[normal],
                    pt.constant(1.0) if included is None else model[included],
                )
                if included in moving:
                    chance = chance.owner.op.dist_params(chance.owner)[0]
                prior = [*rv.owner.op.dist_params(rv.owner), chance]
                prior = [pt.broadcast_to(x, rv.shape).reshape((p, stop - first)) for x in prior]
                priors.append(pt.stack([x.astype("float64") for x in prior]))
            elif included in moving:
                raise ValueError(f"the step for {included} needs {normal} too")
        self._prior = CachedFunction(
            [pt.concatenate(priors, axis=2)] if self.columns else [], model
        )

    def now(self, point: Point) -> tuple[Floats, Floats, Floats, Floats]:
        """The regressors (n, q); and the coefficients, their prior mean and sd, each (p, q).

        The sd is 0 for a coefficient that is left out.
        """
        X, coefficients = (array[:, self.columns] for array in self._engine.terms(point))
        mean, sd, _ = self._prior(point)[0]
        return X, coefficients, mean, sd * self._included(point)

    def _included(self, point: Point) -> Ints:
        included = (self._prior(point)[0][2] > 0).astype(np.int64)
        for place, _, name in self._parts:
            if name:
                included[:, place] = point[name].reshape(len(included), -1)
        return included

    def shifted(self, point: Point, change: Floats) -> Point:
        """The point with change (p, q) added to the coefficients."""
        return point | {
            name: point[name] + change[:, place].reshape(point[name].shape)
            for place, name, _ in self._parts
        }

    def draw(self, point: Point, data: Residuals, rng: np.random.Generator) -> Point:
        """Draw inclusion and coefficients given the factors, with the own states integrated out."""
        (X, coefficients, mean, _), (_, sd, chance) = self.now(point), self._prior(point)[0]
        data = data._replace(values=data.values + X @ (coefficients - mean).T)
        M, s = series.regression_evidence(self._engine.system(point), data, X)
        prior = (np.ascontiguousarray(x) for x in (sd, logit(chance), self._included(point)))
        uniforms, normals = rng.random((*s.shape, 3)), rng.standard_normal(s.shape)
        drawn = map(draw_coefficients, M, s, *prior, uniforms, normals)
        included, deviation = map(np.array, zip(*drawn, strict=True))
        point = point.copy()
        for place, *names in self._parts:
            for name, values in zip(names, (mean + deviation, included), strict=True):
                if name:
                    point[name] = values[:, place].reshape(point[name].shape).copy()
        return point
