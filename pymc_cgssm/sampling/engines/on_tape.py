"""Parts of a model as a tape, for a kernel that moves some variables in its registers."""

from collections.abc import Sequence

import numpy as np
import pymc as pm
from pytensor.graph import Variable

from pymc_cgssm._backend.jit import Ints
from pymc_cgssm._backend.tape import Function
from pymc_cgssm.sampling.engines.cached import CachedFunction, Point
from pymc_cgssm.sampling.engines.target import hoist

LONGEST = 20_000
"""The most entries of an array on the tape."""


class NotElementaryError(ValueError):
    """The graph holds an Op that a tape cannot run."""


class OnTape:
    """Tensors of value variables. What does not depend on those that move is worked out apart."""

    def __init__(
        self, outputs: Sequence[Variable], moving: Sequence[Variable], model: pm.Model, start: Point
    ) -> None:
        self.names = [var.name for var in moving]
        outputs, stand_ins = hoist(outputs, moving)
        self.fixed = CachedFunction(list(stand_ins), model)
        function = Function([*moving, *stand_ins.values()], outputs)
        if (tape := function.as_tape(self._inputs(start), LONGEST)) is None:
            raise NotElementaryError
        self.tape, self._cells = tape, tape.inputs[: len(moving)]

    def entries_of(self, variables: Sequence[Variable]) -> Ints:
        """The registers of some moving variables."""
        cells = [self._cells[self.names.index(var.name)] for var in variables]
        return np.concatenate([np.empty(0, np.int64), *cells], axis=None)

    def _inputs(self, point: Point) -> list[np.ndarray]:
        return [*map(point.__getitem__, self.names), *self.fixed(point)]

    def load(self, point: Point) -> None:
        for cells, value in zip(self.tape.inputs, self._inputs(point), strict=True):
            self.tape.registers[cells] = value

    def values(self) -> Point:
        """The moving variables, as the registers have them."""
        registers, pairs = self.tape.registers, zip(self.names, self._cells, strict=True)
        return {name: np.array(registers[cells]) for name, cells in pairs}
