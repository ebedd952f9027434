"""The step for sampled loadings and their precision."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_cgssm._backend.jit import Floats
from pymc_cgssm.kernels.factor.evidence import Evidence
from pymc_cgssm.kernels.factor.loadings import draw_rows
from pymc_cgssm.kernels.factor.projection import Series, data_pass
from pymc_cgssm.model.factor.dynamic_factor import FactorInputs
from pymc_cgssm.model.factor.loadings import Triangular, conjugate_precision, loadings_variable
from pymc_cgssm.model.graphs import children, free_parents
from pymc_cgssm.sampling.engines.data_pass import NOTHING
from pymc_cgssm.sampling.engines.factor import FactorEngine
from pymc_cgssm.sampling.engines.mixing import (
    Dynamics,
    Moments,
    Quadratics,
    draw_mixture,
    prior_gram,
)
from pymc_cgssm.sampling.engines.rescaling import Rescaling
from pymc_cgssm.sampling.engines.watch import Point, Watch
from pymc_cgssm.sampling.steps.base import GibbsStep

BLOCK_VALUES = 2**16
"""About how many values are drawn from and then reduced, while they are in the cache."""


class LoadingsStep(GibbsStep):
    """Draws `Loadings` given the factors, and their precision if it has a Gamma prior.

    One pass over the data draws the loadings and reduces the data again.

    Parameters
    ----------
    vars : the loadings and precisions; by default all in the model.
    group_moves : first rescale and mix the factors, with the loadings moving the opposite way.
        Without this, their common scale and rotation take about p iterations to change.
    """

    name = "loadings"
    role = "loadings"

    def __init__(self, vars: Any = None, *, group_moves: bool = True, **kwargs: Any) -> None:
        self.group_moves = group_moves
        super().__init__(vars, **kwargs)

    def prepare(self, model: pm.Model) -> None:
        self._updates: list[_Update] = []
        left = [model.values_to_rvs[var] for var in self.vars]
        for engine in (e for e in self.engines if isinstance(e, FactorEngine)):
            if (rv := loadings_variable(model[engine.observed_name], model)) in left:
                kappa = conjugate_precision(rv, model)
                kappa = kappa if kappa in left else None
                self._updates.append(_Update(engine, rv, kappa, self.group_moves, model))
                left = [other for other in left if other not in (rv, kappa)]
        if left:
            raise ValueError(
                f"LoadingsStep cannot update {left[0].name}. It takes `Loadings` that serve one "
                "DynamicFactor and nothing else, with their Gamma precision. Use cg.steps()."
            )

    def begin_chain(self) -> None:
        super().begin_chain()
        for update in self._updates:
            update.restart()

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        self.begin_step()
        for update in self._updates:
            point = update(point, self.rng, self.tune)
        return point, [{}]


class _Update:
    def __init__(
        self, engine: FactorEngine, rv: Any, kappa: Any, group_moves: bool, model: pm.Model
    ) -> None:
        self.engine, self._name = engine, model.rvs_to_values[rv].name
        self._pattern: Triangular = model.rvs_to_transforms[rv]
        self._drawn_units = self._pattern.units.copy()
        self._drawn_units[self._pattern.anchors] = 0.0
        self._kappa = Watch([rv.owner.inputs[0]], model)
        self._kappa_name = None if kappa is None else model.rvs_to_values[kappa].name
        self._gamma = Watch([] if kappa is None else kappa.owner.op.dist_params(kappa.owner), model)
        self._rescaling = Rescaling(engine, rv, model) if group_moves else None
        self._slabs = _Slabs(engine, model)

    def restart(self) -> None:
        if self._rescaling is not None:
            self._rescaling.restart()

    def __call__(self, point: Point, rng: np.random.Generator, tune: bool) -> Point:
        engine, pattern = self.engine, self._pattern
        f = engine.factors(point, rng)
        series, noise = engine.series(point), np.array(engine.noise(point)[0])
        moments = self._moments(series, noise, f)
        if self._rescaling is not None and (moments.S.diagonal().all() or not moments.others):
            state = engine.keep_factors(point)[engine.state_name]
            point, c = self._rescaling(point, state, moments, rng, tune)
            f, moments = f * c, moments.mixed(np.diag(c))
            point, T = self._mix(point, f, moments, rng)
            f, moments = f @ T.T, moments.mixed(T)

        kappa = np.array(self._kappa(point)[0])
        loadings = np.empty(pattern.fixed.shape)
        anchors = moments.draw_anchors(kappa, rng) * pattern.units[pattern.anchors, None]
        loadings[pattern.anchors] = anchors
        loadings = np.where(pattern.is_free, loadings, pattern.fixed)
        evidence = self._draw_rows(series._replace(loadings=loadings), f, noise, kappa, rng)
        point = point | {self._name: loadings[pattern.is_free]}
        if self._kappa_name is not None:
            shape, scale = self._gamma(point)
            squares = (((loadings - pattern.fixed) / pattern.units[:, None]) ** 2).sum(axis=0)
            gammas = rng.standard_gamma(shape + pattern.is_free.sum(axis=0) / 2)
            point[self._kappa_name] = np.log(gammas / (1 / scale + squares / 2))
        engine.design.accept(point, [series.offset, loadings])
        engine.set_evidence(evidence)
        return engine.update_state(point, rng)

    def _moments(self, series: Series, noise: Floats, f: Floats) -> Moments:
        rows, units = self._pattern.anchors, self._pattern.units
        y = (series.y[rows] - series.offset[rows, None]) / units[rows, None]
        weights = np.where(np.isnan(y), 0.0, series.weights[rows] if len(series.weights) else 1.0)
        weights = weights * (units[rows] / noise[rows])[:, None] ** 2
        anchors = Quadratics(
            (weights[:, None] * f.T) @ f, np.where(weights > 0, weights * y, 0) @ f
        )
        others = series.loadings / units[:, None]
        diagonal = others[rows].diagonal().copy()
        others[rows] = 0.0
        return Moments(anchors, diagonal, others.T @ others, len(units) - len(rows))

    def _mix(
        self, point: Point, f: Floats, moments: Moments, rng: np.random.Generator
    ) -> tuple[Point, Floats]:
        """The point with new coefficients, and the T that goes with them."""
        engine, (X, coefficients) = self.engine, self.engine.terms(point)
        table, regime = engine.table(point), engine.regime(point)
        gram = prior_gram(table, engine.structure, regime, np.hstack([f, X]))
        if gram is None:
            return point, np.eye(f.shape[1])
        sd = self._slabs.sd(point)
        dynamics = Dynamics(gram, np.where(sd > 0, 0.0, coefficients), sd)
        T = draw_mixture(moments, dynamics.quadratics, self._kappa(point)[0], len(f), rng)
        return self._slabs.write(point, dynamics.draw_coefficients(T, rng), sd > 0), T

    def _draw_rows(
        self, series: Series, f: Floats, noise: Floats, kappa: Floats, rng: np.random.Generator
    ) -> Evidence:
        """Draw the other series' loadings in place, and reduce the data by all of them."""
        (n, k), path = f.shape, f.T.copy()
        products, normals = path[:, None] * path, rng.standard_normal(series.loadings.shape)
        A, b, width = np.zeros((n, k, k)), np.zeros((n, k)), max(BLOCK_VALUES // n, 64)
        for first in range(0, len(noise), width):
            part = slice(first, first + width)
            block = Series(*(array[part] for array in series))
            units = self._drawn_units[part]
            draw_rows(block, path, products, noise[part], units, kappa, normals[part])
            more_A, more_b, _ = data_pass(block, f, noise[part], NOTHING, NOTHING, True)
            A += more_A
            b += more_b
        return Evidence(A, b, f)


class _Slabs:
    """The coefficients that have a zero-mean normal prior, and can follow the factors."""

    def __init__(self, engine: FactorEngine, model: pm.Model) -> None:
        y = model[engine.observed_name]
        x = FactorInputs(*y.owner.inputs[:-1])
        elsewhere = free_parents([x.regressors, x.offset, x.noise, x.weights], model)
        slabs = [slab for _, slab, _ in engine.block.terms]
        sd = pt.zeros((x.regime.type.shape[1], sum(q for q, _, _ in engine.block.terms)))
        self._parts: list[tuple[str, slice]] = []
        first = 0
        for q, slab, included in engine.block.terms:
            columns, first = slice(first, first + q), first + q
            rv: Any = model[slab] if slab and slabs.count(slab) == 1 else None
            if rv in model.free_RVs and rv not in elsewhere and children(rv, model) == [y]:
                sigma = rv.owner.op.dist_params(rv.owner)[-1]
                sd = sd[:, columns].set(sigma * model[included] if included else sigma)
                self._parts.append((rv.name, columns))
        self._sd = Watch([sd], model)

    def sd(self, point: Point) -> Floats:
        """Their prior sd (k, q); 0 for those that are left out or must stay as they are."""
        return self._sd(point)[0]

    def write(self, point: Point, coefficients: Floats, is_drawn: np.ndarray) -> Point:
        point = point.copy()
        for name, columns in self._parts:
            values = np.where(is_drawn[:, columns], coefficients[:, columns], point[name])
            point[name] = values.reshape(point[name].shape)
        return point
