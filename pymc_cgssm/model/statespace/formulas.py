"""The matrices as formulas in the model's variables, so that a saved fit can work them out again.

Keeping their draws would take draws × dates × regimes numbers for a matrix such as `X @ beta`, and
would fill the posterior with variables that the user never named. So the record holds a list of
*terms*. Each is a constant, a named variable, or one of a few operations on earlier terms. Only
what those cannot express is kept in the posterior, as a Deterministic.
"""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Constant, Variable
from scipy import special

from pymc_cgssm._backend.jit import Floats
from pymc_cgssm.kernels.statespace.stationary import stationary_law
from pymc_cgssm.model.graphs import shape_of
from pymc_cgssm.model.record import store
from pymc_cgssm.model.statespace.matrices import folded

Term = dict[str, Any]
"""An entry of the record: see docs/format.md."""

_ELEMENTWISE: dict[str, Callable[..., Floats]] = {
    "Add": lambda *x: reduce(np.add, x),
    "Mul": lambda *x: reduce(np.multiply, x),
    "Sub": np.subtract,
    "TrueDiv": np.divide,
    "Neg": np.negative,
    "Pow": np.power,
    "Sqr": np.square,
    "Sqrt": np.sqrt,
    "Reciprocal": np.reciprocal,
    "Abs": np.abs,
    "Exp": np.exp,
    "Expm1": np.expm1,
    "Log": np.log,
    "Log1p": np.log1p,
    "Sigmoid": special.expit,
    "Softplus": lambda x: np.logaddexp(0.0, x),
    "Tanh": np.tanh,
    "Sin": np.sin,
    "Cos": np.cos,
    "Maximum": np.maximum,
    "Minimum": np.minimum,
}
_UNCHANGED = ("SpecifyShape", "ViewOp", "Identity", "Cast")
_SUBTENSORS = ("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1")
_INCREMENTS = ("IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1")


class Formulas:
    """Writes tensors of the current model as terms."""

    def __init__(self, name: str) -> None:
        self.name, self.model = name, pm.modelcontext(None)
        self.terms: list[Term] = []
        self._places: dict[Variable, int] = {}

    def add(self, x: Variable) -> int:
        """The place among `terms` of the one for x."""
        if x not in self._places:
            term = self._term(x)
            self._places[x] = term if isinstance(term, int) else self._append(term)
        return self._places[x]

    def _append(self, term: Term) -> int:
        self.terms.append(term)
        return len(self.terms) - 1

    def _of(self, operation: str, inputs: Sequence[Variable], **settings: object) -> Term:
        return {"operation": operation, "of": [self.add(x) for x in inputs], **settings}

    def _term(self, x: Variable) -> Term | int:
        is_named = self.model.named_vars.get(x.name) is x
        x = x if is_named else folded(x)
        if not is_named and x.owner and x.dtype.startswith("float"):
            found = self._operation(x)
            if found is not None:
                return found
        return store(f"{self.name}_term_{len(self.terms)}", x) | {"shape": shape_of(x)}

    def _operation(self, x: Variable) -> Term | int | None:
        op, inputs = x.owner.op, x.owner.inputs
        inner = op.scalar_op if isinstance(op, pt.elemwise.Elemwise) else getattr(op, "core_op", op)
        name = type(inner).__name__
        if name in _UNCHANGED:
            return self.add(inputs[0])
        if name in _ELEMENTWISE or name == "Stationary":
            return self._of(name, inputs) | ({"output": x.index} if name == "Stationary" else {})
        if name == "CumOp" and inner is op and op.mode == "add" and op.axis is not None:
            return self._of("Cumsum", inputs, axis=op.axis % x.ndim)
        if name == "Dot" and all(factor.ndim == x.ndim >= 2 for factor in inputs):
            return self._of(name, inputs)
        if inner is not op:
            return None
        if name == "DimShuffle":
            return self._of(name, inputs, order=list(op.new_order))
        if name == "Sum":
            axes = range(inputs[0].ndim) if op.axis is None else op.axis
            return self._of(name, inputs, axes=[int(axis) for axis in axes])
        if name in ("Alloc", "Reshape"):
            return self._of(name, inputs[:1], shape=shape_of(x))
        if name == "Join":  # older versions take the axis as their first input
            axis = op.axis if inputs[0].ndim else int(folded(inputs[0]).data)
            return self._of(name, [part for part in inputs if part.ndim], axis=axis % x.ndim)
        if name == "MakeVector":
            return self._take(x, len(inputs))
        if name in (*_SUBTENSORS, "AllocDiag"):
            return self._take(x, 1)
        if name in _INCREMENTS and op.set_instead_of_inc:
            return self._take(x, 2)
        return None

    def _take(self, x: Variable, count: int) -> Term | None:
        """For an Op that only moves the entries of its leading inputs, where each one comes from.

        The entries are numbered from 1, and 0 stands for a zero.
        """
        sources, numbered, first = x.owner.inputs[:count], [], 1
        for source in sources:
            size = math.prod(shape := shape_of(source))
            numbers = np.arange(first, first + size).reshape(shape)
            numbered.append(pt.constant(numbers.astype(source.dtype)))
            first += size
        node = x.owner.clone_with_new_inputs([*numbered, *x.owner.inputs[count:]], strict=False)
        index = folded(node.outputs[0])
        return self._of("Take", [index, *sources]) if isinstance(index, Constant) else None


def evaluate(terms: Sequence[Term], read: Callable[[str], Floats]) -> list[Floats]:
    """The value (draws or 1, ...) of each term, given `read` for those of the named variables."""
    values: list[Floats] = []
    for term in terms:
        if "operation" in term:
            with np.errstate(all="ignore"):
                values.append(_apply(term, [values[place] for place in term["of"]]))
        else:
            value = read(term["variable"]) if "variable" in term else np.array([term["value"]])
            values.append(value.astype(float).reshape(len(value), *term["shape"]))
    return values


def _apply(term: Term, inputs: list[Floats]) -> Floats:
    name, x = term["operation"], inputs[0]
    if name in _ELEMENTWISE:
        return _ELEMENTWISE[name](*inputs)
    match name:
        case "Dot":
            return x @ inputs[1]
        case "Sum":
            return x.sum(tuple(1 + axis for axis in term["axes"]))
        case "Cumsum":
            return x.cumsum(1 + term["axis"])
        case "Reshape":
            return x.reshape(len(x), *term["shape"])
        case "Alloc":
            padding = (1,) * (len(term["shape"]) + 1 - x.ndim)
            x = x.reshape(len(x), *padding, *x.shape[1:])
            return np.broadcast_to(x, (len(x), *term["shape"]))
        case "DimShuffle":
            kept = [1 + axis for axis in term["order"] if axis != "x"]
            shape = [1 if axis == "x" else x.shape[1 + axis] for axis in term["order"]]
            return np.moveaxis(x, kept, range(1, 1 + len(kept))).reshape(len(x), *shape)
        case "Join":
            return np.concatenate(_for_all_draws(inputs), 1 + term["axis"])
        case "Take":
            parts = _for_all_draws([np.zeros(1), *inputs[1:]])
            entries = np.hstack([part.reshape(len(part), -1) for part in parts])
            return entries[:, x[0].astype(int)]
        case "Stationary":
            parts = _for_all_draws(inputs)
            law = stationary_law(*(np.array(y, order="C").reshape(-1, *y.shape[2:]) for y in parts))
            return law[term["output"]].reshape(parts[term["output"]].shape)
    raise ValueError(f"this fit uses the operation {name!r}, which is unknown. Upgrade pymc_cgssm")


def _for_all_draws(values: list[Floats]) -> list[Floats]:
    draws = max(map(len, values))
    return [np.broadcast_to(x, (draws, *x.shape[1:])) for x in values]
