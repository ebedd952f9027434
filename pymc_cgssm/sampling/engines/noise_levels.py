"""The size of a changing noise, as one more scale for the interleaved step.

Where each series is a factor, its noise can do the work of the factor's cycle or irregular. Moved
in turn, they would trade it only slowly. So that step also shifts each group's whole path.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_cgssm._backend.jit import Floats
from pymc_cgssm._backend.random_variables import inputs_of
from pymc_cgssm.sampling.engines.cached import Point
from pymc_cgssm.sampling.engines.volatile import VolatileSeriesEngine

NAMES = "log noise", "log noise before", "first level before"
"""The first moves. They are inputs of the step's tape, and no variables of the model."""


class NoiseLevels:
    """The graphs and the values of those inputs, each (g,)."""

    def __init__(self, engine: VolatileSeriesEngine, model: pm.Model) -> None:
        self.engine, self._members = engine, engine.members * np.ones(engine.k)
        shape = self._members.shape[:1]
        self.inputs = [pt.tensor(name, shape=shape, dtype="float64") for name in NAMES]
        shift, first = self.inputs[0] - self.inputs[1], self.inputs[2]
        (init_sd,) = model.replace_rvs_by_values([inputs_of(model[engine.path_name]).init_sd])
        self.log_prior = -0.5 * ((first + shift) / init_sd) ** 2
        self.variance = pt.concatenate([pt.exp(2 * shift), np.ones(1)])[engine.groups]
        """(k,): the factor on each series' noise."""

    def at(self, point: Point) -> Point:
        if not self.engine.has_own_factors(point):
            raise ValueError("the loadings are no longer diagonal, so build the steps again")
        precision: Floats = self._members @ np.einsum("tii->i", self.engine.evidence(point).A)
        size = -0.5 * np.log(precision / (self._members @ self.engine.counts).clip(min=1) + 1e-300)
        return dict(zip(NAMES, (size, size, point[self.engine.path_name][0, :, 0]), strict=True))

    def applied(self, point: Point) -> Point:
        """Shift the path as the inputs in a point say, and drop those."""
        path = np.array(point[self.engine.path_name])
        path[..., 0] += point[NAMES[0]] - point[NAMES[1]]
        return {key: x for key, x in point.items() if key not in NAMES} | {
            self.engine.path_name: path
        }
