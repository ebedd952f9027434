"""The updates of each series' noise.

Given the factors, a series' noise depends on the data through a count and a sum of squares.
"""

from abc import ABC, abstractmethod

import numpy as np
import pymc as pm
import pytensor
from pytensor.tensor import TensorVariable

from pymc_cgssm._backend.jit import Floats
from pymc_cgssm._backend.random_variables import inputs_of
from pymc_cgssm.kernels.factor.evidence import Evidence
from pymc_cgssm.model.factor.conditionals import transform_name
from pymc_cgssm.model.graphs import INTERPRETED, shape_of, unwrap
from pymc_cgssm.model.priors import RootInverseGammaRV
from pymc_cgssm.sampling.engines.base import Update
from pymc_cgssm.sampling.engines.cached import CachedFunction, Point
from pymc_cgssm.sampling.engines.data_pass import run_pass
from pymc_cgssm.sampling.engines.factor import SeriesEngine
from pymc_cgssm.sampling.engines.volatile import VolatileEngine

Drawn = tuple[Floats, Floats, Floats, Floats]
"""The variable's new value, the noise (p,) that it stands for, and A and b about the factors."""


def noise_update(engine: SeriesEngine, rv: TensorVariable, model: pm.Model) -> Update:
    """The update of the variable behind an engine's noise."""
    noise = unwrap(inputs_of(model[engine.observed_name]).noise)
    is_conjugate = (
        noise is rv
        and isinstance(rv.owner.op, RootInverseGammaRV)
        and shape_of(rv) == engine.shape[1:]
        and transform_name(rv, model) == "log"
    )
    if not is_conjugate:
        return _Metropolis(engine, rv, noise, model)
    is_volatile = isinstance(engine, VolatileEngine) and model[engine.path_name] in model.free_RVs
    return (_BesideVolatility if is_volatile else _Conjugate)(engine, rv, model)


class _NoiseUpdate(ABC):
    engine: SeriesEngine
    name: str

    @abstractmethod
    def _draw(self, point: Point, f: Floats, rng: np.random.Generator, tune: bool) -> Drawn: ...

    def __call__(self, point: Point, rng: np.random.Generator, tune: bool) -> Point:
        return self._given(point, self.engine.factors(point, rng), rng, tune)

    def _given(self, point: Point, f: Floats, rng: np.random.Generator, tune: bool) -> Point:
        value, noise, A, b = self._draw(point, f, rng, tune)
        point = point | {self.name: value}
        self.engine.noise.store(point, [noise])
        self.engine.set_evidence(Evidence(A, b, f))
        return self.engine.keep_factors(point)


class _Conjugate(_NoiseUpdate):
    def __init__(self, engine: SeriesEngine, rv: TensorVariable, model: pm.Model) -> None:
        self.engine, self.name = engine, model.rvs_to_values[rv].name
        self._prior = CachedFunction(rv.owner.op.dist_params(rv.owner), model)

    def reset(self) -> None:
        self._prior.clear()

    def _draw(self, point: Point, f: Floats, rng: np.random.Generator, tune: bool) -> Drawn:
        series, (nu, s) = self.engine.series(point), self._prior(point)
        gammas = rng.standard_gamma((nu + self.engine.counts) / 2)
        noise = np.empty_like(gammas)
        A, b, _ = run_pass(series, f, noise, np.full(len(noise), s, float), gammas)
        return np.log(noise), noise, A, b


class _BesideVolatility(_Conjugate):
    """First multiplies a group's noise by exp(c), and takes c from the level of its volatility.

    The data see only the product, so without this move both would creep along that ridge.
    """

    def __init__(self, engine: SeriesEngine, rv: TensorVariable, model: pm.Model) -> None:
        assert isinstance(engine, VolatileEngine)
        super().__init__(engine, rv, model)
        self._path = engine.path_name
        self._members = np.broadcast_to(engine.members, (len(engine.members), engine.shape[1]))
        self._init_sd = CachedFunction([inputs_of(model[self._path]).init_sd], model)

    def reset(self) -> None:
        super().reset()
        self._init_sd.clear()

    def __call__(self, point: Point, rng: np.random.Generator, tune: bool) -> Point:
        f, path = self.engine.factors(point, rng), np.array(point[self._path], float)
        (nu, s), (sd,), level = self._prior(point), self._init_sd(point), path[0, :, 0]
        # The noise's prior proposes, and the level's decides.
        shape, rate = (self._members * x for x in (nu, s * np.exp(-2 * point[self.name])))
        c = -0.5 * np.log(rng.gamma(shape.sum(axis=1) / 2, 2 / rate.sum(axis=1)))
        gain = 0.5 * (level**2 - (level - c) ** 2) / sd**2
        path[..., 0] -= np.where(gain > -rng.exponential(size=len(c)), c, 0.0)
        return self._given(point | {self._path: path}, f, rng, tune)


class _Metropolis(_NoiseUpdate):
    """A proposal from the likelihood where the variable is the noise itself, and random walks."""

    def __init__(
        self, engine: SeriesEngine, rv: TensorVariable, noise: TensorVariable, model: pm.Model
    ) -> None:
        value, transform = model.rvs_to_values[rv], model.rvs_to_transforms[rv]
        self.engine, self.name, self._shape = engine, value.name, shape_of(rv)
        priors = [model.logp([rv], jacobian=jacobian, sum=False)[0] for jacobian in (True, False)]
        self._evaluate = CachedFunction([noise, *priors], model)
        self._encode = None
        if noise is rv:
            sd = rv.type.clone(dtype="float64")()
            encoded = sd if transform is None else transform.forward(sd, *rv.owner.inputs)
            self._encode = pytensor.function(
                [sd, *model.value_vars],
                model.replace_rvs_by_values([encoded])[0],
                mode=INTERPRETED,
                on_unused_input="ignore",
            )
            self._names = [var.name for var in model.value_vars]
        self.reset()

    def reset(self) -> None:
        self._evaluate.clear()
        self._log_scale, self._turns = np.zeros(self._shape), 0

    def _draw(self, point: Point, f: Floats, rng: np.random.Generator, tune: bool) -> Drawn:
        series, counts = self.engine.series(point), self.engine.counts
        squares = run_pass(series, f, np.ones(len(counts)), reduce=False)[2]
        if self._shape != counts.shape:
            counts, squares = (np.full(self._shape, x.sum()) for x in (counts, squares))

        def assess(value: Floats) -> Floats:
            """Rows: the value, its noise, its posterior, and its weight against the proposal."""
            sd, prior, bare = self._evaluate(point | {self.name: np.asarray(value)})
            likelihood = -counts * np.log(sd) - 0.5 * squares / sd**2
            return np.array([value, sd, prior + likelihood, bare + np.log(sd)])

        def accept(proposed: Floats, row: int) -> np.ndarray:
            taken = proposed[row] - now[row] > -rng.exponential(size=self._shape)
            taken &= np.isfinite(proposed[2])
            now[...] = np.where(taken, proposed, now)
            return taken

        with np.errstate(all="ignore"):
            now = assess(point[self.name])
            if self._encode is not None:
                sd = np.sqrt(squares / rng.chisquare(np.maximum(counts, 1)))
                sd = np.where(counts > 0, sd, np.nan)
                accept(assess(self._encode(sd, *(point[name] for name in self._names))), 3)
            for _ in range(1 if self._encode is not None else 3):
                scale = 1.7 * np.exp(self._log_scale) / np.sqrt(counts + 1)
                taken = accept(assess(now[0] + scale * rng.standard_normal(self._shape)), 2)
                if tune:
                    self._turns += 1
                    self._log_scale += (taken - 0.44) / np.sqrt(self._turns)
        noise = np.full(len(series.y), now[1])
        return np.array(now[0]), noise, *run_pass(series, f, noise)[:2]
