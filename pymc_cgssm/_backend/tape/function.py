"""`pytensor.function` for the tape, with the rewriting of each form of graph done only once."""

from collections.abc import Callable, Hashable, Sequence
from functools import lru_cache

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.pytensorf import rewrite_pregrad
from pytensor.compile import SharedVariable, optdb
from pytensor.graph import Constant, FunctionGraph, Variable, clone_replace
from pytensor.graph.rewriting.db import RewriteDatabaseQuery
from pytensor.graph.traversal import toposort

from pymc_cgssm._backend.tape.program import Arrays, Program, Tape
from pymc_cgssm._backend.tape.unroll import may_unroll, name_of

# Stabilising rewrites are kept, since priors rely on them. Fusion and in-place Ops are of no use.
REWRITES = RewriteDatabaseQuery(
    ["fast_compile", "canonicalize", "stabilize", "local_check_parameter_to_ninf_switch"],
    exclude=["cxx_only", "BlasOpt"],
)
_SPECIAL = {0.0, 0.5, 1.0, 2.0, np.inf}
"""Rewrites look for these numbers, so constants that hold nothing else stay in the graph."""
_PLAIN = {"Shape", "Shape_i", "Dot", "AdvancedIncSubtensor", "AdvancedIncSubtensor1", "Assert"}


class Function:
    """Tensors as a function of some inputs, and of the current values of shared variables.

    Parameters
    ----------
    inputs, outputs : sequences of tensors
        Arguments are trusted to be arrays of the inputs' types.
    gradients : int
        For so many of the first inputs, the first output's gradient follows the outputs.
    **options
        With any of these, `pytensor.function` compiles the graph and the tape is not used.
    """

    def __init__(
        self,
        inputs: Sequence[Variable],
        outputs: Sequence[Variable],
        gradients: int = 0,
        **options: object,
    ) -> None:
        form = _Form(inputs, outputs, gradients)
        self._shared = [x.container for x in form.shared]
        fgraph = form.fgraph() if form.is_plain else _rewritten(form)
        self._program = Program(fgraph, [x.data for x in form.constants])
        self._run: Callable[..., list[np.ndarray]] = self._program
        if options:
            self._run = self._program.compile(**options)
        form.release()

    def __call__(self, *inputs: np.ndarray) -> list[np.ndarray]:
        return self._run(*inputs, *[container.storage[0] for container in self._shared])

    def as_tape(self, inputs: Arrays, longest: int) -> Tape | None:
        """The function as instructions alone, if it can be and has no shared variables."""
        return None if self._shared else self._program.as_tape(inputs, longest)


def _is_parameter(x: Constant) -> bool:
    """Whether a constant is one that differs between models of the same form."""
    if not isinstance(x.type, pt.TensorType):
        return False
    if x.data.size > 32 or x.data.dtype.kind != "f":
        return x.data.size > 32
    return not _SPECIAL.issuperset(np.abs(x.data).ravel().tolist())


class _Form:
    """A graph, equal to any other that differs only in its parameters' values."""

    def __init__(
        self, inputs: Sequence[Variable], outputs: Sequence[Variable], gradients: int
    ) -> None:
        self.inputs, self.outputs, self.gradients = list(inputs), list(outputs), gradients
        self.shared: list[SharedVariable] = []
        self.constants: list[Constant] = []
        self.is_plain = not gradients
        """Whether the graph has no need of rewriting."""
        numbers = {x: i for i, x in enumerate(inputs)}
        key: list[Hashable] = [gradients, pytensor.config.floatX, *(x.type for x in inputs)]

        def number(x: Variable) -> int:
            if x not in numbers:
                numbers[x] = len(numbers)
                key.append(self._root(x))
            return numbers[x]

        for node in toposort(outputs, blockers=inputs):
            key.append((node.op, *map(number, node.inputs), *(x.type for x in node.outputs)))
            numbers |= {x: len(numbers) + i for i, x in enumerate(node.outputs)}
            scalar = name_of(getattr(node.op, "scalar_op", None))
            self.is_plain &= may_unroll(node) or name_of(node.op) in _PLAIN
            self.is_plain &= scalar not in ("Log", "Log1p")
        key.append(tuple(map(number, outputs)))
        self._key = tuple(key)

    def _root(self, x: Variable) -> Hashable:
        if isinstance(x, SharedVariable):
            self.shared.append(x)
            return "shared", x.type
        if not isinstance(x, Constant):
            raise ValueError(f"the graph needs {x}, which is not among its inputs")
        if _is_parameter(x):
            self.constants.append(x)
            return "parameter", x.type
        return x.type, x.data.tobytes() if isinstance(x.data, np.ndarray) else repr(x.data)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Form) and self._key == other._key

    def release(self) -> None:
        """Keep the key alone, so that the cache holds on to nobody's data."""
        self.inputs = self.outputs = self.shared = self.constants = []

    def fgraph(self) -> FunctionGraph:
        """A copy of the graph, whose inputs are followed by the shared variables and parameters."""
        swaps = {x: x.type() for x in (*self.inputs, *self.shared, *self.constants)}
        inputs, outputs = list(swaps.values()), clone_replace(self.outputs, swaps)
        if self.gradients:
            outputs[0] = rewrite_pregrad(outputs[0])
            wrt = inputs[: self.gradients]
            outputs += pytensor.grad(outputs[0], wrt, disconnected_inputs="ignore")
        return FunctionGraph(inputs, outputs, clone=False)


@lru_cache(maxsize=128)
def _rewritten(form: _Form) -> FunctionGraph:
    fgraph = form.fgraph()
    optdb.query(REWRITES).rewrite(fgraph)
    return FunctionGraph(fgraph.inputs, fgraph.outputs, clone=True)  # without the rewriters' notes
