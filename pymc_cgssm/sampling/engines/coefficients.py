"""The update of the factors' normal coefficients and their inclusion, with the states."""

from collections.abc import Collection

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy.special import logit

from pymc_cgssm._backend.jit import Floats, Ints
from pymc_cgssm.kernels.factor.factors import regression_evidence
from pymc_cgssm.kernels.factor.selection import draw_coefficients
from pymc_cgssm.model.factor.conditionals import conjugate_terms
from pymc_cgssm.sampling.engines.cached import CachedFunction, Point
from pymc_cgssm.sampling.engines.factor import FactorEngine


class CoefficientUpdate:
    """All such coefficients of one model, as one block (k, q)."""

    def __init__(self, engine: FactorEngine, moving: Collection[str], model: pm.Model) -> None:
        self.engine = engine
        self.is_collapsed = True
        """Whether to draw them with the states integrated out, which another step may do."""
        self._columns: list[int] = []
        self._parts: list[tuple[slice, str, str | None]] = []
        sds, chances = [], []
        for first, stop, normal, included in conjugate_terms(model[engine.observed_name], model):
            if normal in moving:
                shape, is_drawn = (engine.k, stop - first), included in moving
                own = slice(len(self._columns), len(self._columns) + shape[1])
                self._parts.append((own, normal, included if is_drawn else None))
                self._columns += range(first, stop)
                sds.append(parameter_of(model[normal], shape))
                fixed = model[included].reshape(shape) if included else pt.ones(shape)
                chance = parameter_of(model[included], shape) if is_drawn else fixed
                chances.append(chance.astype("float64"))
            elif included in moving:
                raise ValueError(f"the Coefficients step needs {normal} along with {included}")
        self._prior = CachedFunction([pt.concatenate(x, axis=1) for x in (sds, chances)], model)

    def reset(self) -> None:
        self._prior.clear()

    def __call__(self, point: Point, rng: np.random.Generator, tune: bool) -> Point:
        engine, (sd, chance) = self.engine, self._prior(point)
        included = (chance > 0).astype(np.int64)
        for own, _, name in self._parts:
            if name:
                included[:, own] = point[name]
        if not self.is_collapsed:
            point = engine.keep_state(point, rng)
            return self._draw_given_state(point, rng, sd, included) if engine.is_tied else point
        evidence = engine.draw_state_evidence(point, rng)
        X, coefficients = (array[:, self._columns] for array in engine.terms(point))
        evidence = evidence._replace(centre=evidence.centre + X @ coefficients.T)
        M, s = regression_evidence(
            engine.table(point), engine.structure, engine.regime(point), evidence, X.copy("C")
        )
        uniforms, normals = rng.random((*s.shape, 3)), rng.standard_normal(s.shape)
        log_odds = logit(chance)
        if engine.is_corrected:  # one indicator, since a scan of all is not reversible
            is_held = np.arange(sd.size).reshape(sd.shape) != rng.integers(sd.size)
            log_odds = np.where(is_held, np.inf, log_odds)
        grouped = (np.ascontiguousarray(a).reshape(s.shape) for a in (sd, log_odds, included))
        drawn = map(draw_coefficients, M, s, *grouped, uniforms, normals)
        included, normals = (np.reshape(part, sd.shape) for part in zip(*drawn, strict=True))
        point = engine.draw_state_given_statistics(self._write(point, normals, included), rng)
        if len(M) > 1 and engine.is_tied:
            point = self._draw_given_state(point, rng, sd, included)
        return point

    def _write(self, point: Point, normals: Floats, included: Ints) -> Point:
        point = point.copy()
        for own, *names in self._parts:
            for name, values in zip(names, (normals, included), strict=True):
                if name:
                    point[name] = values[:, own].reshape(point[name].shape).copy()
        return point

    def _draw_given_state(
        self, point: Point, rng: np.random.Generator, sd: Floats, included: Ints
    ) -> Point:
        """Draw all factors' coefficients together, given the states and the inclusion.

        Where the states have little noise, the variable that splits the factors holds the
        coefficients back. That is just where the states themselves do not.
        """
        engine = self.engine
        (A, b, centre), f = engine.evidence(point), engine.factors(point, rng)
        X, coefficients = (array[:, self._columns] for array in engine.terms(point))
        score = b - np.einsum("tij,tj->ti", A, f - X @ coefficients.T - centre)
        rows = [X.T @ (A[:, i, :, None] * X[:, None]).reshape(len(X), -1) for i in range(engine.k)]
        normals = draw_coefficients(
            np.vstack(rows),
            (score.T @ X).ravel(),
            sd.flatten(),
            np.full(sd.size, np.inf),
            included.flatten(),
            np.zeros((sd.size, 3)),
            rng.standard_normal(sd.size),
        )[1]
        point = self._write(point, normals.reshape(sd.shape), included)
        return engine.keep_factors(point, point[engine.state_name].astype(float))


def parameter_of(rv: TensorVariable, shape: tuple[int, int]) -> TensorVariable:
    """A normal's sd, or a Bernoulli's probability."""
    return pt.broadcast_to(rv.owner.op.dist_params(rv.owner)[-1], shape).astype("float64")
