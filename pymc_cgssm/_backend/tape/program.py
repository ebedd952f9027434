"""Run a graph as scalar instructions, with calls to whole Ops in between."""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph import Apply, Constant, FunctionGraph, Variable, clone_replace
from pytensor.tensor.elemwise import Elemwise

from pymc_cgssm._backend.jit import Floats, Ints
from pymc_cgssm._backend.tape.machine import run_tape
from pymc_cgssm._backend.tape.unroll import (
    Recorder,
    is_arithmetic,
    may_unroll,
    name_of,
    perform,
    unroll,
)

LONG = 1024
"""An array with more entries than this stays an array."""

Arrays = Sequence[np.ndarray]
_UFUNCS = {"Add": np.add, "Sub": np.subtract, "Mul": np.multiply, "TrueDiv": np.divide}
_UFUNCS |= {"Exp": np.exp, "Log": np.log}  # type: ignore[dict-item]
_NARROW = {"bool", "int8", "int16", "int32", "uint8", "uint16", "uint32", "float32", "float64"}


class Tape(NamedTuple):
    """A graph that is nothing but instructions, so that a kernel can run it."""

    instructions: Ints
    registers: Floats
    inputs: list[Ints]
    outputs: list[Ints]


class Program:
    """A graph as a function, unrolled for the shapes of its inputs at the first call.

    The last inputs may be given here, once and for all. If the tape fails where PyTensor's own
    back end does not, as when a shape depends on values, that back end takes over.
    """

    def __init__(self, fgraph: FunctionGraph, constants: Arrays = ()) -> None:
        self._fgraph, self._constants = fgraph, constants
        self._shapes: list[tuple[int, ...]] | None = None
        self._compiled: Callable[..., list[np.ndarray]] | None = None
        self.is_on_tape = True

    def __reduce__(self) -> tuple[type, tuple[FunctionGraph, Arrays]]:
        return Program, (self._fgraph, self._constants)

    def __deepcopy__(self, memo: dict[int, object]) -> "Program":
        return Program(self._fgraph, self._constants)

    def __call__(self, *inputs: np.ndarray) -> list[np.ndarray]:
        if self.is_on_tape:
            shapes = [getattr(x, "shape", ()) for x in inputs]
            try:
                with np.errstate(all="ignore"):
                    if shapes != self._shapes:
                        self._run = _Builder(self._fgraph, inputs, self._constants, LONG).finish()
                        self._shapes = shapes
                    return self._run(inputs)
            except MemoryError:
                raise
            except Exception:  # if the graph itself is at fault, PyTensor will say so
                pass
        if self._compiled is None:
            self._compiled = self.compile()
        outputs = self._compiled(*inputs)
        self.is_on_tape = False
        return outputs

    def compile(self, **options: object) -> Callable[..., list[np.ndarray]]:
        """The same function from `pytensor.function`."""
        given = self._fgraph.inputs
        inputs = [x.type() for x in given[: len(given) - len(self._constants)]]
        rest = zip(given[len(inputs) :], self._constants, strict=True)
        constants = [x.type.make_constant(value) for x, value in rest]
        swaps = dict(zip(given, inputs + constants, strict=True))
        outputs = clone_replace(self._fgraph.outputs, swaps)
        options = {"on_unused_input": "ignore", "accept_inplace": True} | options
        return pytensor.function(inputs, outputs, **options)

    def as_tape(self, inputs: Arrays, longest: int) -> Tape | None:
        """The graph for inputs of these shapes, or None if some Op has to be called."""
        try:
            with np.errstate(all="ignore"):
                builder = _Builder(self._fgraph, inputs, self._constants, longest)
        except Exception:
            return None
        if builder.stages:
            return None
        ends = self._fgraph.inputs[: len(inputs)], self._fgraph.outputs
        cells = [[builder.cells_of(x) for x in end] for end in ends]
        return Tape(builder.take_instructions(), np.array(builder.tape.values), *cells)


def _performer(node: Apply) -> Callable[[Arrays], list[np.ndarray]]:
    """`perform`, less its checks and its limit on the number of terms where the Op is plain."""
    ufunc = _UFUNCS.get(name_of(getattr(node.op, "scalar_op", None)))
    if ufunc and isinstance(node.op, Elemwise) and all(x.dtype == "float64" for x in node.inputs):
        return lambda inputs: [
            np.asarray(reduce(ufunc, inputs) if ufunc.nin > 1 else ufunc(*inputs))
        ]
    is_softplus = name_of(getattr(node.op, "scalar_op", None)) == "Softplus"
    if is_softplus and is_arithmetic(node):  # which PyTensor would work out value by value
        return lambda inputs: [np.asarray(np.logaddexp(0.0, inputs[0], dtype=float))]
    if name_of(node.op) == "IfElse":
        n = node.op.n_outs
        return lambda inputs: [x.copy() for x in (inputs[1 : n + 1] if inputs[0] else inputs[-n:])]
    if isinstance(node.op, Elemwise):  # or NumPy works on integers, whose reciprocal is 0
        node.op.prepare_node(node, None, None, "py")
    return partial(perform, node)


def _in_order(fgraph: FunctionGraph) -> list[Apply]:
    """The nodes, sorted so that the few long runs of instructions are not cut up by calls."""
    depth: dict[Apply, int] = {}
    order = fgraph.toposort()
    for node in order:
        below = max((depth.get(x.owner, 0) for x in node.inputs), default=0)
        depth[node] = below + below % 2 if may_unroll(node) else below + 1 + below % 2
    return sorted(order, key=depth.__getitem__)


class _Builder:
    """Runs the graph once, deciding where each variable will live.

    A variable is constant, or has an array of register numbers, or a slot that holds its array.
    """

    def __init__(
        self, fgraph: FunctionGraph, inputs: Arrays, constants: Arrays, longest: int
    ) -> None:
        self.fgraph, self.longest, self.tape = fgraph, longest, Recorder()
        self.constant = {x: x.data for x in fgraph.variables if isinstance(x, Constant)}
        self.constant |= zip(fgraph.inputs[len(inputs) :], constants, strict=True)
        self.slot = {x: index for index, x in enumerate(fgraph.inputs[: len(inputs)])}
        self.slots, self.inputs = list(inputs), len(inputs)
        self.cells: dict[Variable, Ints] = {}
        self.loads: list[Variable] = []
        self.stages: list[Callable[[list[np.ndarray], Floats], None]] = []
        for node in _in_order(fgraph):
            self._add(node)

    def _array(self, x: Variable) -> np.ndarray:
        """An array with the shape of x."""
        if x in self.slot:
            return self.slots[self.slot[x]]
        return self.cells[x] if x in self.cells else self.constant[x]

    def _fits(self, x: Variable, node: Apply) -> bool:
        """Whether registers can hold x without loss, for this node's use."""
        dtype, array = getattr(x.type, "dtype", None), self._array(x)
        if dtype is None or np.size(array) > self.longest:
            return dtype is None and x in self.constant  # a slice, for instance
        if dtype in ("int64", "uint64") and x not in self.cells:
            is_small = x in self.constant and np.all(np.abs(np.asarray(array, float)) < 2**53)
            return bool(is_small) or is_arithmetic(node)
        return x in self.cells or (dtype in _NARROW and isinstance(array, np.ndarray | np.generic))

    def _add(self, node: Apply) -> None:
        if name_of(node.op) in ("Shape", "Shape_i") or all(x in self.constant for x in node.inputs):
            values = _performer(node)([self._array(x) for x in node.inputs])
            self.constant |= zip(node.outputs, values, strict=True)
            return
        if may_unroll(node) and all(self._fits(x, node) for x in node.inputs):
            known = [self.constant.get(x, ...) for x in node.inputs]
            is_short = not isinstance(node.op, Elemwise) or self._size(node) <= self.longest
            if is_short and (cells := unroll(node, self.tape, self.cells_of, known)) is not None:
                self.cells |= zip(node.outputs, map(np.asarray, cells), strict=True)
                return
        self._add_call(node)

    def _size(self, node: Apply) -> int:
        shapes = {np.shape(self._array(x)) for x in node.inputs}
        return math.prod(reduce(np.broadcast_shapes, shapes))

    def _add_call(self, node: Apply) -> None:
        registers = self._flush()
        readers, run = [self._reader(x) for x in node.inputs], _performer(node)
        first, last = len(self.slots), len(self.slots) + len(node.outputs)
        self.slots += run([read(self.slots, registers) for read in readers])
        self.slot |= zip(node.outputs, range(first, last), strict=True)
        shapes = [getattr(value, "shape", ()) for value in self.slots[first:]]

        def call(slots: list[np.ndarray], registers: Floats) -> None:
            slots[first:last] = run([read(slots, registers) for read in readers])
            if shapes != [getattr(value, "shape", ()) for value in slots[first:last]]:
                raise ValueError(f"the shape of {node.op} depends on values")

        self.stages.append(call)

    def cells_of(self, x: Variable) -> Ints:
        """The registers of x, arranging for it to be put there if need be."""
        if x in self.constant:
            return self.tape.constant(self.constant[x])
        if x not in self.cells:
            self.cells[x] = self.tape.variable(self._array(x))
            self.loads.append(x)
        return self.cells[x]

    def take_instructions(self) -> Ints:
        instructions = np.array(self.tape.instructions, dtype=np.int64).reshape(-1, 5)
        self.tape.instructions = []
        return instructions

    def _flush(self) -> Floats:
        """Close the current run of instructions and its loads; return the registers after it."""
        registers = np.array(self.tape.values)
        if not (self.loads or self.tape.instructions):
            return registers
        sources = [self.slot[x] for x in self.loads]
        targets = np.concatenate([[], *(self.cells[x].ravel() for x in self.loads)]).astype(int)
        instructions, self.loads = self.take_instructions(), []

        def run(slots: list[np.ndarray], registers: Floats) -> None:
            if sources:
                registers[targets] = np.concatenate([slots[i] for i in sources], None, dtype=float)
            if len(instructions):
                run_tape(instructions, registers)

        self.stages.append(run)
        run(self.slots, registers)
        self.tape.values = registers.tolist()
        return registers

    def _reader(self, x: Variable) -> Callable[[list[np.ndarray], Floats], np.ndarray]:
        if x in self.slot:
            index = self.slot[x]
            return lambda slots, registers: slots[index]
        if x in self.constant:
            value = self.constant[x]
            return lambda slots, registers: value
        cells, dtype = np.array(self.cells[x], dtype=np.intp, order="C"), np.dtype(x.dtype)
        convert = np.asarray if isinstance(x.type, pt.TensorType) else lambda v, t: t.type(v)
        return lambda slots, registers: convert(registers[cells], dtype)

    def _is_borrowed(self, x: Variable) -> bool:
        """Whether the array of x may be that of an input or of a constant."""
        if x in self.constant or x.owner is None:
            return True
        views = x.owner.op.view_map.get(x.index, ()) if x in self.slot else ()
        return any(self._is_borrowed(x.owner.inputs[i]) for i in views)

    def finish(self) -> Callable[[Arrays], list[np.ndarray]]:
        registers, stages, outputs = self._flush(), self.stages, self.fgraph.outputs
        readers, spare = [self._reader(x) for x in outputs], self.slots[self.inputs :]
        spare = [np.empty(0)] * len(spare)
        tensors = [(i, x) for i, x in enumerate(outputs) if isinstance(x.type, pt.TensorType)]
        borrowed = [i for i, x in tensors if self._is_borrowed(x)]

        def run(inputs: Arrays) -> list[np.ndarray]:
            slots = [*inputs, *spare]
            for stage in stages:
                stage(slots, registers)
            results = [read(slots, registers) for read in readers]
            for i in borrowed:
                results[i] = np.array(results[i])
            return results

        return run
