"""Random arrays with one joint density, as PyMC's private dispatchers want them."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, TypeVar

import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable, _support_point
from pymc.logprob.abstract import _logprob
from pymc.logprob.utils import local_check_parameter_to_ninf_switch
from pymc.pytensorf import normalize_rng_param
from pytensor.graph import Apply, Constant, FunctionGraph, Variable
from pytensor.graph.rewriting.basic import in2out
from pytensor.graph.traversal import walk
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.shape import Shape

Inputs = TypeVar("Inputs", bound=tuple)
Draw = tuple[Variable, TensorVariable]
"""The next generator, and what was drawn."""


def _map_leaves(function: Callable[..., object], tree: object) -> Any:
    if not isinstance(tree, tuple):
        return function(tree)
    return getattr(tree, "_make", tuple)(_map_leaves(function, branch) for branch in tree)


class JointRV(SymbolicRandomVariable):
    """A random array. Its inputs are a named tuple of tensors, which may hold further tuples.

    PyMC keeps an Op when it clones a model, so all that is fixed about a variable belongs here.
    """

    title: ClassVar[str]
    """The distribution's name in printouts."""
    positions: tuple
    """The tuple of inputs, with each tensor's place among the inputs of the node."""

    @classmethod
    def build(
        cls, inputs: Inputs, sample: Callable[[Inputs, Variable], Draw], **attributes: object
    ) -> TensorVariable:
        """The variable that `sample(inputs, rng)` draws. Its Op gets the attributes."""
        flat: list[Variable] = []

        def place(x: TensorVariable) -> int:
            flat.append(pt.as_tensor(x))
            return len(flat) - 1

        positions = _map_leaves(place, inputs)
        flat.append(normalize_rng_param(None))
        dummies = [x.type() for x in flat]
        next_rng, value = sample(_map_leaves(dummies.__getitem__, positions), dummies[-1])
        shapes = [
            "(" + ",".join(f"i{index}_{axis}" for axis in range(x.ndim)) + ")"
            for index, x in enumerate([*dummies[:-1], value])
        ]
        signature = f"{','.join(shapes[:-1])},[rng]->[rng],{shapes[-1]}"
        op = cls(inputs=dummies, outputs=[next_rng, value], extended_signature=signature)
        op.__dict__.update(attributes, positions=positions)
        return op(*flat)

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if title := vars(cls).get("title"):
            cls.name, cls._print_name = title, (title, f"\\operatorname{{{title}}}")

    def dist_params(self, node: Apply) -> tuple[Variable, ...]:
        """For printouts: the named variables that this one is made of, not its packed inputs."""

        def is_named(x: Variable) -> bool:  # PyTensor names a transpose itself
            return bool(x.name) and not (x.owner and isinstance(x.owner.op, DimShuffle))

        def expand(x: Variable) -> list[Variable]:
            is_end = is_named(x) or x.owner is None or isinstance(x.owner.op, Shape)
            return [] if is_end else x.owner.inputs

        found = walk(node.inputs[:-1], expand)
        return tuple(x for x in found if is_named(x) and not isinstance(x, Constant))

    def logp(self, value: TensorVariable, x: Any) -> TensorVariable:
        """The log-density of the value, given the tuple of inputs."""
        raise NotImplementedError

    def start(self, shape: tuple[int, ...], x: Any) -> TensorVariable:
        """Where sampling starts."""
        return pt.zeros(shape)


def inputs_of(rv: TensorVariable) -> Any:
    """The tuple of inputs of a `JointRV`, as they are now."""
    return _map_leaves(rv.owner.inputs.__getitem__, rv.owner.op.positions)


@_logprob.register(JointRV)
def _logp(op: JointRV, values: Sequence[Variable], *inputs: Variable, **_: object) -> Variable:
    return op.logp(values[0], _map_leaves(inputs.__getitem__, op.positions))


@_support_point.register(JointRV)
def _start(op: JointRV, rv: TensorVariable, *inputs: Variable) -> TensorVariable:
    return op.start(rv.type.shape, _map_leaves(inputs.__getitem__, op.positions)).astype(rv.dtype)


def impossible_as_minus_inf(logp: TensorVariable) -> TensorVariable:
    """logp with -inf in place of the errors that it raises for impossible parameters."""
    graph = FunctionGraph(outputs=[logp], clone=True, copy_inputs=False)
    in2out(local_check_parameter_to_ninf_switch).rewrite(graph)
    return graph.outputs[0]
