"""Unroll a graph into scalar instructions, with calls to whole Ops in between."""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply, Constant, FunctionGraph
from pytensor.tensor.elemwise import CAReduce, Elemwise

from pymc_cgssm._backend.tape.machine import OPERATIONS, run_tape

LONG = 1024
"""An array with more entries than this stays an array."""

# Ops that only move entries about, and which of their inputs hold those entries.
_MOVERS: dict[str, slice] = {
    **dict.fromkeys(("DimShuffle", "Subtensor", "Reshape", "Alloc", "Split"), slice(1)),
    **dict.fromkeys(("SpecifyShape", "ViewOp", "DeepCopyOp", "AdvancedSubtensor"), slice(1)),
    **dict.fromkeys(("ScalarFromTensor", "TensorFromScalar"), slice(1)),
    **dict.fromkeys(("MakeVector", "Join"), slice(None)),
}
_MIRRORED = {"GT": "LT", "GE": "LE"}
_CHOICES = ("LT", "LE", "GT", "GE", "EQ", "NEQ", "Switch")
_LOGICAL = ("AND", "OR", "Invert")
_UFUNCS: dict[str, np.ufunc] = {
    "Add": np.add,
    "Sub": np.subtract,
    "Mul": np.multiply,
    "Exp": np.exp,
}


class Program:
    """A graph as a function. It is unrolled for the shapes of its inputs, at the first call."""

    def __init__(self, fgraph: FunctionGraph) -> None:
        self._fgraph, self._shapes = fgraph, None

    def __call__(self, *inputs: Any) -> list[Any] | None:
        shapes: Any = [getattr(x, "shape", ()) for x in inputs]
        with np.errstate(all="ignore"):
            if shapes != self._shapes:
                self._run, self._shapes = _Builder(self._fgraph, inputs).finish(), shapes
            return self._run(inputs) or None  # what PyTensor expects of a graph without outputs


def _perform(node: Apply, inputs: Sequence[Any]) -> list[Any]:
    outputs: list[list[Any]] = [[None] for _ in node.outputs]
    node.op.perform(node, list(inputs), outputs)
    return [slot[0] for slot in outputs]


def _performer(node: Apply) -> Callable[[Sequence[Any]], list[Any]]:
    """`_perform`, less the checks of a plain Elemwise, which the example values have passed."""
    ufunc = _UFUNCS.get(_name(getattr(node.op, "scalar_op", None)))
    is_plain = isinstance(node.op, Elemwise) and all(x.dtype == "float64" for x in node.inputs)
    if is_plain and ufunc is not None and ufunc.nin == len(node.inputs):
        return lambda inputs: [ufunc(*inputs)]
    return partial(_perform, node)


class _Builder:
    """Walks the graph once with example values, deciding where each variable will live.

    A variable is constant, or has an array of register numbers, or a slot that holds its array.
    """

    def __init__(self, fgraph: FunctionGraph, inputs: Sequence[Any]) -> None:
        self.fgraph = fgraph
        self.example = dict(zip(fgraph.inputs, inputs, strict=True))
        self.example |= {x: x.data for x in fgraph.variables if isinstance(x, Constant)}
        self.slot = {x: index for index, x in enumerate(fgraph.inputs)}
        self.cells: dict[Any, np.ndarray] = {}
        self.initial: list[float] = [0.0]
        self.stages: list[Callable[[list[Any], np.ndarray], None]] = []
        self.loads: list[Any] = []
        self.pending: list[np.ndarray] = []
        self.slots = len(inputs)
        for node in self._in_order():
            self._add(node)

    def _in_order(self) -> list[Apply]:
        """Sorted so that the few long runs of instructions are not cut up by calls."""
        depth: dict[Any, int] = {}
        order = self.fgraph.toposort()
        for node in order:
            is_call = not (isinstance(node.op, Elemwise | CAReduce) or _name(node.op) in _MOVERS)
            below = max((depth.get(x.owner, 0) for x in node.inputs), default=0)
            depth[node] = (
                (below + 1 if below % 2 == 0 else below + 2) if is_call else below + below % 2
            )
        return sorted(order, key=depth.__getitem__)

    def is_constant(self, x: Any) -> bool:
        return x not in self.cells and x not in self.slot

    def _add(self, node: Apply) -> None:
        values = [self.example[x] for x in node.inputs]
        self.example |= zip(node.outputs, _perform(node, values), strict=True)
        is_known = all(map(self.is_constant, node.inputs)) and _name(node.op) != "DeepCopyOp"
        if is_known or _name(node.op) in ("Shape", "Shape_i"):
            return
        is_short = all(np.size(self.example[x]) <= LONG for x in (*node.inputs, *node.outputs))
        if is_short and (cells := self._unroll(node)) is not None:
            self.cells |= zip(node.outputs, map(np.asarray, cells), strict=True)
            return
        self._flush()
        readers, first = [self._reader(x) for x in node.inputs], self.slots
        self.slots = last = first + len(node.outputs)
        self.slot |= zip(node.outputs, range(first, last), strict=True)
        shapes, perform = [np.shape(self.example[x]) for x in node.outputs], _performer(node)

        def call(slots: list[Any], registers: np.ndarray) -> None:
            slots[first:last] = perform([read(slots, registers) for read in readers])
            if shapes != [getattr(value, "shape", ()) for value in slots[first:last]]:
                raise ValueError(
                    f"the shape of {node.op} depends on values, which is not supported"
                )

        self.stages.append(call)

    def _unroll(self, node: Apply) -> list[np.ndarray] | None:
        """The registers of the node's outputs, or None if it has to be called."""
        op, name, out = node.op, _name(node.op), node.outputs[0]
        if isinstance(op, Elemwise) and len(node.outputs) == 1:
            return self._elementwise(node)
        if isinstance(op, CAReduce) and self._is_instruction(node):
            cells, shape = self._cells(node.inputs[0]), np.shape(self.example[out])
            axes = range(cells.ndim) if op.axis is None else op.axis
            if cells.size:
                terms = np.moveaxis(cells, axes, range(len(axes))).reshape(-1, *shape)
                return [reduce(lambda a, b: self._emit(_name(op.scalar_op), a, b), terms)]
        carried = _MOVERS.get(name)
        if name == "Join":  # older versions take the axis as their first input
            carried = slice(len(node.inputs) - sum(x.ndim > 0 for x in node.inputs), None)
        if name == "IncSubtensor" and all(map(self.is_constant, node.inputs[2:])):
            base, update = map(self._cells, node.inputs[:2])
            indices = [self.example[x] for x in node.inputs[2:]]
            if op.set_instead_of_inc:
                return _perform(node, [base, update, *indices])
            spread = _perform(node, [np.zeros_like(base), update, *indices])[0]
            return [self._emit("Add", base, spread)]  # register 0 holds zero
        if carried is None:
            return None
        moved = range(len(node.inputs))[carried]
        if not all(i in moved or self.is_constant(x) for i, x in enumerate(node.inputs)):
            return None
        if name in ("MakeVector", "Join"):  # these would cast register numbers to their own dtype
            parts = [self._cells(node.inputs[i]) for i in moved]
            axis = getattr(op, "axis", None) if moved[0] == 0 else int(self.example[node.inputs[0]])
            return [np.array(parts) if name == "MakeVector" else np.concatenate(parts, axis)]
        if name in ("ScalarFromTensor", "TensorFromScalar"):
            return [self._cells(node.inputs[0])]
        return _perform(
            node, [self._cells(node.inputs[0]), *map(self.example.get, node.inputs[1:])]
        )

    def _elementwise(self, node: Apply) -> list[np.ndarray] | None:
        scalar, out = node.op.scalar_op, node.outputs[0]
        name, shape = _name(scalar), np.shape(self.example[out])
        if name in ("Identity", "Second") or (name == "Cast" and out.dtype == "float64"):
            return [np.broadcast_to(self._cells(node.inputs[-1]), shape)]
        if not self._is_instruction(node):
            return None
        arguments = [self._cells(x) for x in node.inputs]
        if name in _MIRRORED:
            return [self._emit(_MIRRORED[name], *arguments[::-1])]
        if name in ("Add", "Mul", "AND", "OR"):
            return [reduce(lambda a, b: self._emit(name, a, b), arguments)]
        return [self._emit(name, *arguments)]

    @staticmethod
    def _is_instruction(node: Apply) -> bool:
        """Whether float64 registers give what the node's scalar Op would in its own dtype."""
        name = _name(node.op.scalar_op)
        if name in _LOGICAL:
            return all(x.dtype == "bool" for x in node.inputs)
        return name in _CHOICES or (name in OPERATIONS and node.outputs[0].dtype == "float64")

    def _allocate(self, values: Any) -> np.ndarray:
        first = len(self.initial)
        self.initial += np.ravel(values).astype(float).tolist()
        return np.arange(first, len(self.initial)).reshape(np.shape(values))

    def _cells(self, x: Any) -> np.ndarray:
        """The registers of x, arranging for it to be put there if need be."""
        if x in self.cells:
            return self.cells[x]
        cells = self._allocate(self.example[x])
        if x in self.slot:
            self.cells[x] = cells
            self.loads.append(x)
        return cells

    def _emit(self, name: str, *arguments: np.ndarray) -> np.ndarray:
        arguments = np.broadcast_arrays(*arguments, *[0] * (3 - len(arguments)))
        target = self._allocate(np.zeros(arguments[0].shape))
        columns = [np.full(target.shape, OPERATIONS.index(name)), target, *arguments]
        self.pending.append(np.stack(columns, axis=-1).reshape(-1, 5))
        return target

    def _flush(self) -> None:
        """Close the current run of instructions, with the loads that it needs."""
        if not (self.loads or self.pending):
            return
        sources = [self.slot[x] for x in self.loads]
        targets = np.concatenate([[], *(self.cells[x].ravel() for x in self.loads)]).astype(int)
        instructions = np.concatenate([np.empty((0, 5)), *self.pending]).astype(np.int64)
        self.loads, self.pending = [], []

        def run(slots: list[Any], registers: np.ndarray) -> None:
            if sources:
                registers[targets] = np.concatenate([slots[i] for i in sources], axis=None)
            run_tape(instructions, registers)

        self.stages.append(run)

    def _reader(self, x: Any) -> Callable[[list[Any], np.ndarray], Any]:
        if x in self.slot:
            index = self.slot[x]
            return lambda slots, registers: slots[index]
        if x not in self.cells:
            value = self.example[x]
            return lambda slots, registers: value
        cells, dtype = np.array(self.cells[x], dtype=np.intp, order="C"), np.dtype(x.dtype)
        convert = np.asarray if isinstance(x.type, pt.TensorType) else lambda v, t: t.type(v)
        return lambda slots, registers: convert(registers[cells], dtype)

    def finish(self) -> Callable[[Sequence[Any]], list[Any]]:
        self._flush()
        readers, stages = [self._reader(x) for x in self.fgraph.outputs], self.stages
        registers, spare = np.array(self.initial), [None] * (self.slots - len(self.fgraph.inputs))

        def run(inputs: Sequence[Any]) -> list[Any]:
            slots = [*inputs, *spare]
            for stage in stages:
                stage(slots, registers)
            return [read(slots, registers) for read in readers]

        return run


def _name(op: Any) -> str:
    return type(op).__name__
