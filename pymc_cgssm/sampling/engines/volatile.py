"""The engines of factor models whose noise changes. Given its path, that is only weights."""

from abc import abstractmethod

import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable

from pymc_cgssm._backend.jit import Floats, Ints
from pymc_cgssm._backend.random_variables import inputs_of
from pymc_cgssm.kernels.factor.evidence import Evidence
from pymc_cgssm.kernels.factor.projection import Series, project
from pymc_cgssm.kernels.volatility import marginal
from pymc_cgssm.model.factor.distribution import VolatileFactorRV
from pymc_cgssm.model.factor.reduced import VolatileReducedRV
from pymc_cgssm.sampling.engines.base import make_engine
from pymc_cgssm.sampling.engines.cached import CachedFunction, Point
from pymc_cgssm.sampling.engines.factor import FactorEngine, ReducedEngine, SeriesEngine

BATCH = 2**16
"""About how many residuals are held at once."""
Steady = tuple[Evidence, Floats, Floats]
"""At h = 0: the evidence, and each date's count and sum of squares (n, g) at its centre."""


class VolatileEngine(FactorEngine):
    """Where all series share one path, a new path rescales the reduced data, and needs no pass."""

    def follow_volatility(self, observed: TensorVariable, model: pm.Model) -> None:
        """Add the path to what the reduced data depend on."""
        scale = inputs_of(observed).volatility
        self.path_name: str = scale.path.name
        self.members, self.path = np.array(scale.members.data), CachedFunction([scale.path], model)
        self._steady_key: tuple[int, ...] | None = None
        self._observation.append(self.path)

    def weights(self, point: Point) -> Floats:
        """The factor (n, p or 1) on each value's precision."""
        return np.exp(-2 * self.path(point)[0].sum(axis=-1) @ self.members)

    @abstractmethod
    def _reduce_steady(self, point: Point) -> Steady: ...

    def _steady(self, point: Point) -> Steady:
        others = [function for function in self._observation if function is not self.path]
        for function in others:
            function(point)
        if self._steady_key != (key := tuple(function.version for function in others)):
            self._steady_key, self._steady_value = key, self._reduce_steady(point)
        return self._steady_value

    def _reduce(self, point: Point) -> Evidence:
        (A, b, centre), weights = self._steady(point)[0], self.weights(point)
        return Evidence(A * weights[:, :, None], b * weights, centre)

    def residuals(self, point: Point, f: Floats) -> tuple[Floats, Floats]:
        """The count and the sum of squares (n, g) about the factors, in units of steady noise."""
        (A, b, centre), counts, squares = self._steady(point)
        shift = f - centre
        added = ((np.einsum("tij,tj->ti", A, shift) - 2 * b) * shift).sum(axis=1, keepdims=True)
        return counts, squares + added

    def as_factors(self, point: Point) -> marginal.Series | None:
        """The series, if each is a factor, whose evidence h then only rescales."""
        return None


class VolatileSeriesEngine(VolatileEngine, SeriesEngine):
    """The engine of a `DynamicFactor` with a `volatility`."""

    def __init__(self, op: VolatileFactorRV, observed: TensorVariable, model: pm.Model) -> None:
        SeriesEngine.__init__(self, op, observed, model)
        self.follow_volatility(observed, model)
        self._is_shared = self.members.shape[1] == 1

    def series(self, point: Point) -> Series:
        steady, weights = super().series(point), self.weights(point).T
        weights = steady.weights * weights if len(steady.weights) else weights
        return steady._replace(
            weights=np.array(np.broadcast_to(weights, steady.y.shape), order="C")
        )

    def _reduce_steady(self, point: Point) -> Steady:
        evidence = project(super().series(point), np.array(self.noise(point)[0]))[0]
        return evidence, *self._sum_residuals(point, evidence.centre)

    def _reduce(self, point: Point) -> Evidence:
        return (VolatileEngine if self._is_shared else SeriesEngine)._reduce(self, point)

    def residuals(self, point: Point, f: Floats) -> tuple[Floats, Floats]:
        is_large = self._is_shared and self.shape[1] > self.k
        return super().residuals(point, f) if is_large else self._sum_residuals(point, f)

    def has_own_factors(self, point: Point) -> bool:
        """Whether each series is a factor."""
        return np.array_equal(self.loadings(point)[0] != 0, np.eye(self.k, dtype=bool))

    @property
    def groups(self) -> Ints:
        """Each series' group, or -1."""
        members = self.members * np.ones(self.shape[1])
        return np.where(members.any(axis=0), members.argmax(axis=0), -1)

    def as_factors(self, point: Point) -> marginal.Series | None:
        if not self.has_own_factors(point):
            return None
        A, b, centre = self._steady(point)[0]
        information = np.einsum("tii->ti", A)
        # About the data themselves nothing has to cancel, however small the noise becomes.
        y = centre - self.shift(point) + b / information.clip(min=1e-300)
        given = self.table(point), self.regime(point)
        return marginal.Series(*given, y, information**0.5, self.groups)

    def _sum_residuals(self, point: Point, f: Floats) -> tuple[Floats, Floats]:
        series, noise = super().series(point), self.noise(point)[0]
        members = np.broadcast_to(self.members, (len(self.members), len(noise)))
        (counts, squares), width = np.zeros((2, len(members), len(f))), 1 + BATCH // len(f)
        for first in range(0, len(noise), width):
            part = slice(first, first + width)
            y, weights, offset, loadings = (x[part] for x in series)
            terms = ((y - offset[:, None] - loadings @ f.T) / noise[part, None]) ** 2
            terms = np.where(weights > 0, weights * terms, np.nan) if len(weights) else terms
            is_seen = ~np.isnan(terms)
            counts += members[:, part] @ is_seen
            squares += members[:, part] @ np.where(is_seen, terms, 0.0)
        return counts.T, squares.T


class VolatileReducedEngine(VolatileEngine, ReducedEngine):
    """The engine of a `ReducedFactor` with a `volatility`."""

    def __init__(self, op: VolatileReducedRV, observed: TensorVariable, model: pm.Model) -> None:
        ReducedEngine.__init__(self, op, observed, model)
        self.follow_volatility(observed, model)
        self._residuals = np.array(inputs_of(observed).residuals.data)

    def _reduce_steady(self, point: Point) -> Steady:
        counts, squares = self._residuals[..., None]
        return ReducedEngine._reduce(self, point), counts, squares


make_engine.register(VolatileFactorRV, VolatileSeriesEngine)
make_engine.register(VolatileReducedRV, VolatileReducedEngine)
