"""Turn single Ops into scalar instructions, where float64 registers give exactly their result."""

from collections.abc import Callable, Sequence
from functools import reduce

import numpy as np
from pytensor.graph import Apply, Variable
from pytensor.tensor.elemwise import CAReduce, Elemwise

from pymc_cgssm._backend.jit import Ints
from pymc_cgssm._backend.tape.machine import OPERATIONS

# Ops that only move the entries of their first input about.
_MOVERS = {"DimShuffle", "Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1", "Reshape", "Split"}
_MOVERS |= {"Alloc", "SpecifyShape"}
_COPIES = {"ViewOp", "DeepCopyOp", "ScalarFromTensor", "TensorFromScalar"}
_OTHERS = {"MakeVector", "Join", "IncSubtensor", "IfElse"}
_MIRRORED = {"GT": "LT", "GE": "LE"}
_CHOICES = ("LT", "LE", "GT", "GE", "EQ", "NEQ", "Switch")
_LOGICAL = ("AND", "OR", "Invert")


def name_of(op: object) -> str:
    """The name of an Op's class. The classes move between PyTensor's modules; their names stay."""
    return type(op).__name__


def may_unroll(node: Apply) -> bool:
    """Whether the node's Op is of a kind that `unroll` knows."""
    is_named = any(name_of(node.op) in names for names in (_MOVERS, _COPIES, _OTHERS))
    return is_named or isinstance(node.op, Elemwise | CAReduce)


def is_arithmetic(node: Apply) -> bool:
    """Whether the node turns its inputs into float64 before all else."""
    return isinstance(node.op, Elemwise) and node.outputs[0].dtype == "float64"


def perform(node: Apply, inputs: Sequence[object]) -> list[np.ndarray]:
    """The outputs of a node, from its Op's own Python code."""
    outputs: list[list] = [[None] for _ in node.outputs]
    node.op.perform(node, list(inputs), outputs)
    return [slot[0] for slot in outputs]


class Recorder:
    """Registers, and the instructions that fill them. Nothing is worked out twice."""

    def __init__(self) -> None:
        self.values: list[float] = []
        self.instructions: list[tuple[int, ...]] = []
        self._known: dict[tuple[int, ...] | str, int] = {}
        self.constant(0.0)

    def variable(self, values: np.ndarray) -> Ints:
        """New registers, which hold these values for now."""
        first = len(self.values)
        self.values += np.ravel(values).astype(float).tolist()
        return np.arange(first, len(self.values)).reshape(np.shape(values))

    def constant(self, values: np.ndarray | float) -> Ints:
        """Registers that always hold these values. Register 0 holds zero."""
        numbers = np.ravel(values).astype(float).tolist()
        cells = [self._register(number.hex(), number) for number in numbers]
        return np.array(cells, dtype=np.int64).reshape(np.shape(values))

    def emit(self, name: str, *arguments: Ints) -> Ints:
        """The registers of a scalar Op's results, for arguments that broadcast."""
        code, unused = OPERATIONS.index(name), (0,) * (3 - len(arguments))
        entries = np.broadcast(*arguments, 0)
        cells = [self._register((code, *map(int, x[:-1]), *unused), 0.0) for x in entries]
        return np.array(cells, dtype=np.int64).reshape(entries.shape)

    def _register(self, key: tuple[int, ...] | str, value: float) -> int:
        cell = self._known.setdefault(key, len(self.values))
        if cell == len(self.values):
            self.values.append(value)
            if isinstance(key, tuple):
                self.instructions.append((*key, cell))
        return cell


def unroll(
    node: Apply, tape: Recorder, cells: Callable[[Variable], Ints], known: Sequence[object]
) -> list[Ints] | None:
    """The registers of the node's outputs, or None if it has to be called.

    `cells` gives the registers of an input, and `known` the inputs' values where they are constant.
    """
    op, name, inputs = node.op, name_of(node.op), node.inputs
    if isinstance(op, Elemwise):
        return _elementwise(node, tape, cells)
    if isinstance(op, CAReduce):
        if not (_is_instruction(node) and (terms := cells(inputs[0])).size):
            return None
        axes = range(terms.ndim) if op.axis is None else op.axis
        terms = np.moveaxis(terms, axes, range(len(axes)))
        terms = terms.reshape(-1, *terms.shape[len(axes) :])
        return [reduce(lambda a, b: tape.emit(name_of(op.scalar_op), a, b), terms)]
    if name in _COPIES:
        return [cells(inputs[0])]
    if name == "MakeVector":
        return [np.array([cells(x) for x in inputs])]
    if name == "IfElse":
        test, *branches = map(cells, inputs)
        pairs = list(zip(branches[: op.n_outs], branches[op.n_outs :], strict=True))
        is_even = all(a.shape == b.shape for a, b in pairs)
        return [tape.emit("Switch", test, a, b) for a, b in pairs] if is_even else None
    if name == "Join":  # PyTensor 2 takes the axis as its first input
        axis, parts = (op.axis, inputs) if inputs[0].ndim else (known[0], inputs[1:])
        return (
            None
            if axis is ...
            else [np.concatenate([cells(x) for x in parts], np.asarray(axis).item())]
        )
    moved = 2 if name == "IncSubtensor" else 1
    if any(value is ... for value in known[moved:]):
        return None
    if name in _MOVERS:
        return perform(node, [cells(inputs[0]), *known[1:]])
    if node.outputs[0].dtype != "float64":
        return None
    base, update = cells(inputs[0]), cells(inputs[1])
    if op.set_instead_of_inc:
        return perform(node, [base.copy(), update, *known[2:]])
    spread = perform(node, [np.zeros_like(base), update, *known[2:]])[0]
    return [tape.emit("Add", base, spread)]


def _elementwise(
    node: Apply, tape: Recorder, cells: Callable[[Variable], Ints]
) -> list[Ints] | None:
    name = name_of(node.op.scalar_op)
    if name in ("Identity", "Second") or (name == "Cast" and is_arithmetic(node)):
        return [np.broadcast_arrays(*map(cells, node.inputs))[-1]]
    if not _is_instruction(node):
        return None
    arguments = [cells(x) for x in node.inputs]
    if name == "Pow" and np.all(arguments[1] == tape.constant(2.0)):
        return [tape.emit("Sqr", np.broadcast_arrays(*arguments)[0])]
    if name in _MIRRORED:
        return [tape.emit(_MIRRORED[name], *arguments[::-1])]
    if name in ("Add", "Mul", "AND", "OR"):
        return [reduce(lambda a, b: tape.emit(name, a, b), arguments)]
    return [tape.emit(name, *arguments)]


def _is_instruction(node: Apply) -> bool:
    name = name_of(node.op.scalar_op)
    if name in _LOGICAL:
        return all(x.dtype == "bool" for x in node.inputs)
    return name in _CHOICES or (name in OPERATIONS and node.outputs[0].dtype == "float64")
