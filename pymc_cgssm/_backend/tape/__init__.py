"""A PyTensor mode for the small graphs that the steps evaluate: fast, with nothing to compile.

The priors and the parameter table of a model are a few hundred scalar operations. Compiling them
with Numba or C takes 15 to 40 seconds for each new model, and PyTensor's interpreter takes longer
over them than the Kalman filter does. So the first call unrolls them into a tape of scalar
instructions, which one cached kernel runs. Any Op that the tape does not know, or that works on
long arrays or on numbers that a float64 cannot hold, runs through its own `perform`. A graph that
cannot be run in that way goes to PyTensor's own back end.
"""

from collections.abc import Callable

from pytensor.compile import Mode
from pytensor.graph import FunctionGraph, Variable
from pytensor.link.basic import JITLinker

from pymc_cgssm._backend.tape.function import REWRITES, Function
from pymc_cgssm._backend.tape.program import Program

__all__ = ["TAPE", "Function", "TapeLinker"]


class TapeLinker(JITLinker):
    """Links a graph into a `Program`."""

    def fgraph_convert(self, fgraph: FunctionGraph, *args: object, **kwargs: object) -> Program:
        return Program(fgraph)

    def jit_compile(self, fn: Program) -> Callable[..., list | None]:
        return lambda *inputs: fn(*inputs) or None  # what PyTensor expects without outputs

    def create_thunk_inputs(self, storage_map: dict[Variable, list]) -> list[list]:
        return [storage_map[x] for x in self.fgraph.inputs]


TAPE = Mode(TapeLinker(), REWRITES)
