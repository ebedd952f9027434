"""The update of sampled loadings and their precision."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_cgssm._backend.jit import Floats
from pymc_cgssm._backend.random_variables import inputs_of
from pymc_cgssm.kernels.factor.evidence import Evidence
from pymc_cgssm.kernels.factor.loadings import draw_rows
from pymc_cgssm.kernels.factor.projection import Series, data_pass
from pymc_cgssm.model.factor.conditionals import conjugate_terms
from pymc_cgssm.model.factor.loadings import Triangular
from pymc_cgssm.sampling.engines.cached import CachedFunction, Point
from pymc_cgssm.sampling.engines.data_pass import NOTHING
from pymc_cgssm.sampling.engines.factor import SeriesEngine
from pymc_cgssm.sampling.engines.mixing import (
    FactorPrior,
    Moments,
    Quadratics,
    draw_mixture,
    prior_gram,
)
from pymc_cgssm.sampling.engines.rescaling import Rescaling

BLOCK_VALUES = 2**16
"""About how many values are drawn from and then reduced, while they are in the cache."""


class LoadingsUpdate:
    """The group moves, then the loadings given the factors, then κ if it is given."""

    def __init__(
        self,
        engine: SeriesEngine,
        rv: TensorVariable,
        kappa: TensorVariable | None,
        group_moves: bool,
        model: pm.Model,
    ) -> None:
        self.engine, self._name = engine, model.rvs_to_values[rv].name
        self._pattern: Triangular = model.rvs_to_transforms[rv]
        self._drawn_units = self._pattern.units.copy()
        self._drawn_units[self._pattern.anchors] = 0.0
        self._kappa = CachedFunction([inputs_of(rv).kappa], model)
        self._kappa_name = None if kappa is None else model.rvs_to_values[kappa].name
        self._gamma = CachedFunction(
            [] if kappa is None else kappa.owner.op.dist_params(kappa.owner), model
        )
        self._rescaling = Rescaling(engine, rv, model) if group_moves else None
        self._coefficients = _NormalCoefficients(engine, model)

    def reset(self) -> None:
        if self._rescaling is not None:
            self._rescaling.reset()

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
        engine.loadings.store(point, [loadings])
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
        sd = self._coefficients.sd(point)
        dynamics = FactorPrior(gram, np.where(sd > 0, 0.0, coefficients), sd)
        T = draw_mixture(moments, dynamics.quadratics, self._kappa(point)[0], len(f), rng)
        return self._coefficients.write(point, dynamics.draw_coefficients(T, rng), sd > 0), T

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


class _NormalCoefficients:
    """The coefficients that have a zero-mean normal prior, and can follow the factors."""

    def __init__(self, engine: SeriesEngine, model: pm.Model) -> None:
        y = model[engine.observed_name]
        self._terms = conjugate_terms(y, model)
        sd = pt.zeros((engine.k, inputs_of(y).factors.regressors.type.shape[1]), "float64")
        for term in self._terms:
            rv = model[term.normal]
            sigma = rv.owner.op.dist_params(rv.owner)[-1]
            sd = sd[:, term.columns].set(sigma * model[term.included] if term.included else sigma)
        self._sd = CachedFunction([sd], model)

    def sd(self, point: Point) -> Floats:
        """Their prior sd (k, q); 0 for those that are left out or must stay as they are."""
        return self._sd(point)[0]

    def write(self, point: Point, coefficients: Floats, is_drawn: np.ndarray) -> Point:
        point = point.copy()
        for name, columns in ((term.normal, term.columns) for term in self._terms):
            values = np.where(is_drawn[:, columns], coefficients[:, columns], point[name])
            point[name] = values.reshape(point[name].shape)
        return point
