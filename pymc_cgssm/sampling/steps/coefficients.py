"""The step for regression coefficients, their selection, and fixed seasonal patterns."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import logit

from pymc_cgssm.kernels.factor.factors import regression_evidence
from pymc_cgssm.kernels.factor.selection import draw_coefficients
from pymc_cgssm.model.factor.dynamic_factor import FactorInputs
from pymc_cgssm.model.graphs import free_parents
from pymc_cgssm.sampling.engines.base import refuse_other_users
from pymc_cgssm.sampling.engines.factor import FactorEngine
from pymc_cgssm.sampling.engines.watch import Point, Watch
from pymc_cgssm.sampling.steps.base import GibbsStep


class Coefficients(GibbsStep):
    """Draws `SpikeSlab` coefficients and the harmonics of a fixed `Seasonal`.

    Inclusion is drawn with the coefficients and the states integrated out; then the coefficients
    and the states are drawn jointly.

    Parameters
    ----------
    vars : the slabs, indicators and harmonics; by default all in the model.
    """

    name = "coefficients"
    role = "coefficients"

    def prepare(self, model: pm.Model) -> None:
        super().prepare(model)
        self._updates = [_Update(engine, self.var_names, model) for engine in self.engines]

    def begin_chain(self) -> None:
        super().begin_chain()
        for update in self._updates:
            update.prior.forget()

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        self.begin_step()
        for update in self._updates:
            point = update(point, self.rng)
        return point, [{}]


class _Update:
    """All such coefficients of one model, as one block (k, q)."""

    def __init__(self, engine: FactorEngine, moving: list[str], model: pm.Model) -> None:
        self.engine, observed = engine, model[engine.observed_name]
        x = FactorInputs(*observed.owner.inputs[:-1])
        k, first = x.regime.type.shape[1], 0
        elsewhere = free_parents([x.regressors, x.offset, x.loadings, x.noise, x.weights], model)
        self._columns: list[int] = []
        self._parts: list[tuple[slice, str, str | None]] = []
        sds, chances = [], []
        for q, slab, included in engine.block.terms:
            if slab in moving:
                for rv in (model[name] for name in (slab, included) if name):
                    refuse_other_users(rv, [observed], model)
                    if rv in elsewhere:
                        raise ValueError(f"{rv.name} may serve as regression coefficients only")
                own = slice(len(self._columns), len(self._columns) + q)
                self._parts.append((own, slab, included))
                self._columns += range(first, first + q)
                sds.append(_parameter(model[slab], k, q))
                is_drawn = included in moving
                fixed = model[included].reshape((k, q)) if included else pt.ones((k, q))
                chances.append(_parameter(model[included], k, q) if is_drawn else 1.0 * fixed)
            elif included in moving:
                raise ValueError(f"the Coefficients step needs {slab} along with {included}")
            first += q
        self.prior = Watch([pt.concatenate(part, axis=1) for part in (sds, chances)], model)

    def __call__(self, point: Point, rng: np.random.Generator) -> Point:
        engine = self.engine
        evidence = engine.lend_for_states(point, rng)
        X, coefficients = (array[:, self._columns] for array in engine.terms(point))
        evidence = evidence._replace(centre=evidence.centre + X @ coefficients.T)
        M, s = regression_evidence(
            engine.table(point), engine.structure, engine.regime(point), evidence, X.copy("C")
        )
        sd, chance = self.prior(point)
        included = np.ones(sd.shape, dtype=np.int64)
        for own, _, name in self._parts:
            if name:
                included[:, own] = point[name]
        uniforms, normals = rng.random((*s.shape, 3)), rng.standard_normal(s.shape)
        grouped = (np.ascontiguousarray(a).reshape(s.shape) for a in (sd, logit(chance), included))
        drawn = map(draw_coefficients, M, s, *grouped, uniforms, normals)
        included, slabs = (np.reshape(part, sd.shape) for part in zip(*drawn, strict=True))
        point = point.copy()
        for own, *names in self._parts:
            for name, values in zip(names, (slabs, included), strict=True):
                if name:
                    point[name] = values[:, own].reshape(point[name].shape).copy()
        return engine.settle(point, rng)


def _parameter(rv: Any, k: int, q: int) -> Any:
    """A normal's sd, or a Bernoulli's probability, as (k, q)."""
    return pt.broadcast_to(rv.owner.op.dist_params(rv.owner)[-1], (k, q)).astype("float64")
