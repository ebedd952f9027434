"""The step for each series' noise.

Given the factors, a series' noise depends on the data through a count and a sum of squares.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor

from pymc_cgssm._backend.jit import Floats
from pymc_cgssm.kernels.factor.evidence import Evidence
from pymc_cgssm.model.factor.noise import NOISE_INPUT, noise_variable, unwrap
from pymc_cgssm.model.graphs import INTERPRETED, shape_of
from pymc_cgssm.model.priors import RootInverseGammaRV
from pymc_cgssm.sampling.engines.data_pass import run_pass
from pymc_cgssm.sampling.engines.factor import FactorEngine
from pymc_cgssm.sampling.engines.watch import Point, Watch
from pymc_cgssm.sampling.steps.base import GibbsStep


class Noise(GibbsStep):
    """Draws the noise of all series at once, under any elementwise prior.

    A `RootInverseGamma` prior is conjugate, and then one pass over the data draws the noise and
    reduces the data again. Any other prior takes Metropolis updates between two passes.

    Parameters
    ----------
    vars : the noise variables; by default all in the model.
    """

    name = "noise"
    role = "noise"

    def prepare(self, model: pm.Model) -> None:
        self._updates: list[_Conjugate | _Metropolis] = []
        for var in self.vars:
            rv = model.values_to_rvs[var]
            owners = [e for e in self.engines if isinstance(e, FactorEngine)]
            owners = [e for e in owners if noise_variable(model[e.observed_name], model) is rv]
            if not owners:
                raise ValueError(
                    f"the Noise step needs {rv.name} to have an elementwise prior and to set the "
                    f"noise and nothing else. Sample it with cg.NUTS, as cg.steps() does."
                )
            noise = unwrap(model[owners[0].observed_name].owner.inputs[NOISE_INPUT])
            is_conjugate = (
                noise is rv
                and isinstance(rv.owner.op, RootInverseGammaRV)
                and shape_of(rv) == owners[0].shape[1:]
                and getattr(model.rvs_to_transforms[rv], "name", None) == "log"
            )
            update = _Conjugate if is_conjugate else _Metropolis
            self._updates.append(update(owners[0], rv, noise, model))

    def begin_chain(self) -> None:
        super().begin_chain()
        for update in self._updates:
            update.restart()

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        self.begin_step()
        for update in self._updates:
            engine = update.engine
            f = engine.factors(point, self.rng)
            value, noise, A, b = update(point, f, self.rng, self.tune)
            point = point | {update.name: value}
            engine.noise.accept(point, [noise])
            engine.set_evidence(Evidence(A, b, f))
            point = engine.keep_factors(point)
        return point, [{}]


Drawn = tuple[Floats, Floats, Floats, Floats]
"""The variable's new value, the noise (p,) that it stands for, and A and b about the factors."""


class _Conjugate:
    def __init__(self, engine: FactorEngine, rv: Any, noise: Any, model: pm.Model) -> None:
        self.engine, self.name = engine, model.rvs_to_values[rv].name
        self._prior = Watch(rv.owner.op.dist_params(rv.owner), model)

    def restart(self) -> None:
        self._prior.forget()

    def __call__(self, point: Point, f: Floats, rng: np.random.Generator, tune: bool) -> Drawn:
        series, (nu, s) = self.engine.series(point), self._prior(point)
        gammas = rng.standard_gamma((nu + self.engine.counts) / 2)
        noise = np.empty_like(gammas)
        A, b, _ = run_pass(series, f, noise, np.full(len(noise), s), gammas)
        return np.log(noise), noise, A, b


class _Metropolis:
    """A proposal from the likelihood where the variable is the noise itself, and random walks."""

    def __init__(self, engine: FactorEngine, rv: Any, noise: Any, model: pm.Model) -> None:
        value, transform = model.rvs_to_values[rv], model.rvs_to_transforms[rv]
        self.engine, self.name, self._shape = engine, value.name, shape_of(rv)
        priors = [model.logp([rv], jacobian=jacobian, sum=False)[0] for jacobian in (True, False)]
        self._evaluate = Watch([noise, *priors], model)
        self._encode = None
        if noise is rv:
            sd = rv.type()
            encoded = sd if transform is None else transform.forward(sd, *rv.owner.inputs)
            self._encode = pytensor.function(
                [sd, *model.value_vars],
                model.replace_rvs_by_values([encoded])[0],
                mode=INTERPRETED,
                on_unused_input="ignore",
            )
            self._names = [var.name for var in model.value_vars]
        self.restart()

    def restart(self) -> None:
        self._evaluate.forget()
        self._log_scale, self._turns = np.zeros(self._shape), 0

    def __call__(self, point: Point, f: Floats, rng: np.random.Generator, tune: bool) -> Drawn:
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
