"""A PyTensor mode for the small graphs that the steps evaluate: fast, with nothing to compile.

The priors and the parameter table of a model are a few hundred scalar operations. Compiling them
with Numba or C takes 15 to 40 seconds for each new model, and PyTensor's interpreter takes longer
over them than the Kalman filter does. So the first call unrolls them into a tape of scalar
instructions, which one cached kernel runs. Any Op that the tape does not know, or that works on
long arrays, runs through its own `perform`.
"""

from collections.abc import Callable
from typing import Any

from pytensor.compile import Mode
from pytensor.graph import FunctionGraph
from pytensor.graph.rewriting.db import RewriteDatabaseQuery
from pytensor.link.basic import JITLinker

from pymc_cgssm._backend.tape.program import Program


class TapeLinker(JITLinker):
    """Links a graph into a `Program`."""

    def fgraph_convert(self, fgraph: FunctionGraph, *args: Any, **kwargs: Any) -> Program:
        return Program(fgraph)

    def jit_compile(self, fn: Callable[..., Any]) -> Callable[..., Any]:
        return fn

    def create_thunk_inputs(self, storage_map: dict[Any, list[Any]]) -> list[list[Any]]:
        return [storage_map[x] for x in self.fgraph.inputs]


# Stabilising rewrites are kept, since priors rely on them. Fusion and in-place Ops are of no use.
_REWRITES = ["fast_compile", "canonicalize", "stabilize"]
TAPE = Mode(TapeLinker(), RewriteDatabaseQuery(_REWRITES, exclude=["cxx_only", "BlasOpt"]))
