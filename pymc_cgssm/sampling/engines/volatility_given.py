"""A `Volatility` as a model of the factors' kind: its structure, and its table at a point."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_cgssm._backend.jit import Floats
from pymc_cgssm._backend.random_variables import inputs_of
from pymc_cgssm.kernels.factor import system
from pymc_cgssm.kernels.factor.system import ONE, ZERO, Structure
from pymc_cgssm.model.factor.volatility import VolatilityRV
from pymc_cgssm.model.graphs import shape_of
from pymc_cgssm.sampling.engines.cached import CachedFunction, Point
from pymc_cgssm.sampling.engines.volatile import VolatileEngine

# Columns of the parameter table. The season's frequencies follow.
INIT, SIZE, DAMPING, SCALE, SEASON, FREQUENCIES = range(2, 8)


class Parameters(NamedTuple):
    """What a point says of the path's prior."""

    point: Point
    table: Floats  # (g, columns)
    rate: Floats  # (g,)
    log_prior: float
    """That of the parameters that move; -inf if they are impossible."""


def _structure(op: VolatilityRV) -> Structure:
    states = [[system.WALK, 0, 1, ONE, ZERO, ZERO, INIT]]
    if "cluster" in op.parts:
        states += [[system.COSINE, 1, 1, DAMPING, ZERO, SCALE, system.STATIONARY]]
    for column in range(FREQUENCIES, FREQUENCIES + len(op.frequencies)):
        first, shared = len(states), [ONE, column, ZERO, SEASON]
        states += [[system.COSINE, first + 1, 1, *shared], [system.SINE, first, 0, *shared]]
    events = np.full((2, len(states)), ZERO, dtype=np.int64)
    events[1, 0] = SIZE
    return Structure.on(np.array(states, dtype=np.int64), events, op.position)


class Given:
    """The prior of one path, and the `entries` of its parameters that are among `moving`."""

    def __init__(
        self, engine: VolatileEngine, moving: Sequence[TensorVariable], model: pm.Model
    ) -> None:
        rv, observed = model[engine.path_name], model[engine.observed_name]
        own = [x for x in inputs_of(observed).volatility.exact_roles(model) if x in moving]
        x, op, g = inputs_of(rv), rv.owner.op, rv.type.shape[1]
        scale = x.clusters * pt.sqrt(1 - x.damping**2)
        columns = [np.zeros(g), np.ones(g), x.init_sd, x.break_size, x.damping, scale, x.season_sd]
        table = pt.stack([*columns, *np.outer(op.frequencies, np.ones(g))], axis=1)
        prior = model.logp(own) if own else pt.constant(0.0)
        self._evaluate = CachedFunction([table, x.break_rate, prior], model)
        self.parts, self.structure = op.parts, _structure(op)
        self.spans = np.diff(op.position, prepend=op.position[0] - 1)
        self.entries = [
            (model.rvs_to_values[rv].name, i) for rv in own for i in range(math.prod(shape_of(rv)))
        ]
        self.reset()

    def reset(self) -> None:
        self._evaluate.clear()
        self._of_clusters: list[int] | None = None

    def at(self, point: Point) -> Parameters:
        table, rate, prior = self._evaluate(point)
        is_possible = (0 <= rate.min() <= rate.max() < 1) and table.min() >= 0
        return Parameters(
            point, np.array(table), rate.copy(), float(prior) if is_possible else -np.inf
        )

    def moved(self, now: Parameters, entry: int, step: float) -> Parameters:
        """The same with a step added to one entry."""
        name, index = self.entries[entry]
        value = np.array(now.point[name])
        value.flat[index] += step
        return self.at(now.point | {name: value})

    def of_clusters(self, now: Parameters) -> list[int]:
        """The entries that seemed, when first asked, to set the clusters alone."""
        if self._of_clusters is None:
            every = range(len(self.entries))
            self._of_clusters = [i for i in every if only_clusters(now, self.moved(now, i, 0.01))]
        return self._of_clusters


def only_clusters(old: Parameters, new: Parameters) -> bool:
    """Whether the two differ in the size or the memory of the clusters, and in nothing else."""
    differs = (old.table != new.table).any(axis=0)
    return 0 < differs.sum() == differs[[DAMPING, SCALE]].sum() and (old.rate == new.rate).all()
