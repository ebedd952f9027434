"""Prepare a `Volatility` for `kernels.volatility`, and run its updates."""

from collections.abc import Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_cgssm._backend.jit import Floats
from pymc_cgssm._backend.random_variables import inputs_of
from pymc_cgssm._backend.shortcuts import log_densities
from pymc_cgssm.kernels.factor import system
from pymc_cgssm.kernels.factor.system import ONE, ZERO, Structure
from pymc_cgssm.kernels.volatility.marginal import move_without_states
from pymc_cgssm.kernels.volatility.mixture import Mixture
from pymc_cgssm.kernels.volatility.path import update_paths
from pymc_cgssm.kernels.volatility.prior import (
    DAMPING,
    FREQUENCIES,
    INIT,
    SCALE,
    SEASON,
    SIZE,
    Prior,
)
from pymc_cgssm.model.factor.volatility import VolatilityRV
from pymc_cgssm.sampling.engines.base import refuse_other_users
from pymc_cgssm.sampling.engines.cached import CachedFunction, Point
from pymc_cgssm.sampling.engines.lanes import Lanes, suits_lanes
from pymc_cgssm.sampling.engines.log_chi_square import mixture_for
from pymc_cgssm.sampling.engines.on_tape import NotElementaryError, OnTape
from pymc_cgssm.sampling.engines.volatile import VolatileEngine

ROUNDS, CLUSTER_ROUNDS = 2, 8
"""Updates in a step. The parameters of clusters need many."""
WAIT = 5
"""Tuning steps in which the events find the spikes first. A spell gives one up only slowly."""


class VolatilityUpdate:
    """That of one path, and of its `own` parameters, which serve nothing else."""

    def __init__(
        self, engine: VolatileEngine, own: Sequence[TensorVariable], model: pm.Model, start: Point
    ) -> None:
        rv, self.engine = model[engine.path_name], engine
        refuse_other_users(rv, [model[engine.observed_name]], model)
        outputs = model.replace_rvs_by_values([_table(rv), inputs_of(rv).break_rate])
        moving, self._walk = [model.rvs_to_values[x] for x in own], None
        try:
            self._on_tape = OnTape(outputs + log_densities(own, model), moving, model, start)
        except NotElementaryError:
            moving, self._walk = [], _Walk(own, rv, model)
            self._on_tape = OnTape(outputs, moving, model, start)
        tape, entries, op = self._on_tape.tape, self._on_tape.entries_of(moving), rv.owner.op
        table, rate = (np.array(x, order="C") for x in tape.outputs[:2])
        terms = np.concatenate([entries[:0], *tape.outputs[2:]], axis=None)
        spans = np.diff(op.position, prepend=op.position[0] - 1.0)
        cells, steps = (table, rate, terms, entries), np.zeros(len(entries))
        self._prior = Prior(tape.registers, tape.instructions, *cells, steps, steps.copy(), spans)
        self._paths = Lanes(_structure(op), *table.shape)
        self._states, self.rounds = None, CLUSTER_ROUNDS if "cluster" in op.parts else ROUNDS
        if suits_lanes(engine.structure):
            self._states = Lanes(engine.structure, *engine.table(start).shape)
        self.reset()

    def reset(self) -> None:
        self._on_tape.fixed.clear()
        self._mixture: Mixture | None = None
        self._wait = WAIT
        self._prior.log_step[:] = self._prior.turns[:] = 0.0

    def __call__(self, point: Point, rng: np.random.Generator, tune: bool) -> Point:
        engine, prior, paths, states = self.engine, self._prior, self._paths, self._states
        self._wait -= 1
        if tune and self._wait >= 0:
            return engine.keep_state(point, rng)
        point = self._walk(point, rng) if self._walk else point
        counts, squares = engine.residuals(point, engine.factors(point, rng))
        counts, squares = (np.array(x, float, order="C") for x in (counts, squares))
        mixture, series = self._mixture_for(counts), states and engine.as_factors(point)
        path = np.array(point[engine.path_name], float, order="C")
        self._on_tape.load(point)
        for _ in range(self.rounds):
            if states and series:
                squares = move_without_states(prior, series, states.factors, states.form, path, rng)
            data = mixture, counts, squares, path
            path = update_paths(prior, paths.factors, paths.form, *data, rng, tune)
        point = point | self._on_tape.values() | {engine.path_name: path}
        if series:
            return engine.keep_state(point, rng)
        engine.evidence(point)
        return engine.keep_factors(point)

    def _mixture_for(self, counts: Floats) -> Mixture:
        if self._mixture is None or not np.array_equal(self._mixture.counts, counts[counts > 0]):
            self._mixture = mixture_for(counts[counts > 0])
        return self._mixture


class _Walk:
    """Random-walk steps of all sizes, given the path, for parameters that no tape can hold."""

    def __init__(
        self, own: Sequence[TensorVariable], path: TensorVariable, model: pm.Model
    ) -> None:
        self._names = [model.rvs_to_values[rv].name for rv in own]
        self._logp = CachedFunction([model.logp([*own, path])], model)

    def __call__(self, point: Point, rng: np.random.Generator) -> Point:
        (now,) = self._logp(point)
        for name in CLUSTER_ROUNDS * self._names:
            for index in range(np.size(point[name])):
                value = np.array(point[name])
                value.flat[index] += rng.standard_normal() * np.exp(rng.uniform(-4, 1))
                (new,) = self._logp(point | {name: value})
                if new - now > -rng.exponential():
                    point, now = point | {name: value}, new
        return point


def _table(rv: TensorVariable) -> TensorVariable:
    """The path's parameters (g, columns), for `_structure`."""
    x, g = inputs_of(rv), rv.type.shape[1]
    scale = x.clusters * pt.sqrt(1 - x.damping**2)
    columns = [np.zeros(g), np.ones(g), x.init_sd, x.break_size, x.damping, scale, x.season_sd]
    return pt.stack([*columns, *np.outer(rv.owner.op.frequencies, np.ones(g))], axis=1)


def _structure(op: VolatilityRV) -> Structure:
    """The path as a model of the factors' kind."""
    states = [[system.WALK, 0, 1, ONE, ZERO, ZERO, INIT]]
    if "cluster" in op.parts:
        states += [[system.COSINE, 1, 1, DAMPING, ZERO, SCALE, system.STATIONARY]]
    for column in range(FREQUENCIES, FREQUENCIES + len(op.frequencies)):
        first, shared = len(states), [ONE, column, ZERO, SEASON]
        states += [[system.COSINE, first + 1, 1, *shared], [system.SINE, first, 0, *shared]]
    events = np.full((2, len(states)), ZERO, dtype=np.int64)
    events[1, 0] = SIZE
    return Structure.on(np.array(states, dtype=np.int64), events, op.position)
