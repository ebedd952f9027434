"""Questions about, and small pieces of, PyTensor graphs."""

from collections.abc import Callable, Iterable
from typing import TypeAlias

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from numpy.typing import ArrayLike
from pytensor.compile import Mode, SharedVariable
from pytensor.graph import Constant, Variable
from pytensor.graph.traversal import ancestors, graph_inputs
from pytensor.scalar import Cast, float64
from pytensor.tensor import TensorVariable
from pytensor.tensor.basic import Alloc
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.shape import SpecifyShape

Numeric: TypeAlias = ArrayLike | TensorVariable
"""Numbers, or any expression of PyMC variables."""
LABELLED = pd.Series | pd.DataFrame | xr.DataArray
INTERPRETED = Mode(linker="py", optimizer="fast_compile")
"""For graphs so small, or run so seldom, that compiling them would cost more than it saves."""


def has_named_dims(x: object) -> bool:
    """Whether x comes from `pymc.dims`. Under PyTensor 2, importing its class would warn."""
    return isinstance(x, Variable) and hasattr(x.type, "dims")


def as_float(value: Numeric, argument: str, first: str | None = None) -> TensorVariable:
    """A float64 tensor. Constants must be finite numbers.

    A `pymc.dims` variable that has the dimension `first` becomes a matrix with that axis in front.
    """
    if isinstance(value, Variable) and has_named_dims(value):
        has_first = first in value.dims
        value = (value.transpose(first, ...) if has_first else value).values
        value = value[:, None] if has_first and value.ndim == 1 else value
    if isinstance(value, list | tuple) and any(isinstance(v, Variable) for v in value):
        value = pt.stack([as_float(v, argument) for v in value])
    if not isinstance(value, Variable):
        try:
            value = np.array(value, dtype=float)
        except (TypeError, ValueError) as error:
            raise TypeError(f"`{argument}` must be numbers or a PyMC variable: {error}") from None
        if not np.isfinite(value).all():
            raise ValueError(f"`{argument}` holds NaN or infinity; give finite numbers")
    value = pt.as_tensor(value).astype("float64")
    if value.owner and all(isinstance(root, Constant) for root in graph_inputs([value])):
        return pt.constant(value.eval(mode=Mode("py", None)))
    return value


def require(
    value: TensorVariable, test: Callable[[np.ndarray], np.ndarray], argument: str, rule: str
) -> None:
    """Raise if a constant argument breaks a rule. Random ones give logp = -inf instead."""
    if isinstance(value, Constant) and not np.all(passed := test(value.data)):
        found = np.broadcast_to(value.data, np.shape(passed))[~passed].flat[0]
        raise ValueError(f"`{argument}` must be {rule}, but holds {found:g}")


def shape_of(x: TensorVariable) -> tuple[int, ...]:
    """The shape that a tensor has now."""
    if None not in x.type.shape:
        return tuple(x.type.shape)
    if isinstance(x, SharedVariable):
        return tuple(x.get_value(borrow=True).shape)
    return tuple(int(size) for size in pytensor.function([], x.shape, mode=INTERPRETED)())


def broadcast(
    x: TensorVariable, shape: tuple[int, ...], argument: str, meaning: str
) -> TensorVariable:
    """x with the given static shape, or an error that says which shape was wanted."""
    found = shape_of(x)
    pairs = zip(found[::-1], shape[::-1], strict=False)
    if len(found) > len(shape) or any(size not in (1, wanted) for size, wanted in pairs):
        raise ValueError(f"`{argument}` has shape {found}, which does not fit {meaning} = {shape}")
    if isinstance(x, Constant):
        return pt.constant(np.array(np.broadcast_to(x.data, shape)))
    x = x if x.type.shape == found else pt.specify_shape(x, found)
    return x if found == shape else pt.broadcast_to(x, shape)


def depends_on(outputs: Iterable[TensorVariable], inputs: Iterable[TensorVariable]) -> bool:
    """Whether any of the inputs is used in working out the outputs."""
    return not set(inputs).isdisjoint(ancestors(list(outputs)))


def free_parents(outputs: Iterable[TensorVariable], model: pm.Model) -> list[TensorVariable]:
    """The model's free variables that the outputs use directly."""
    found = set(ancestors(list(outputs), blockers=model.basic_RVs))
    return [rv for rv in model.free_RVs if rv in found]


def children(rv: TensorVariable, model: pm.Model) -> list[TensorVariable]:
    """The random variables and potentials that use rv directly."""
    users = [(other, other.owner.inputs) for other in model.basic_RVs]
    users += [(potential, [potential]) for potential in model.potentials]
    return [user for user, inputs in users if rv in free_parents(inputs, model)]


def unwrap(x: TensorVariable) -> TensorVariable:
    """x without the Ops that only assert or broadcast its shape, or widen its floats."""
    while x.owner and (
        isinstance(x.owner.op, SpecifyShape | Alloc | DimShuffle)
        or (
            getattr(x.owner.op, "scalar_op", None) == Cast(float64)
            and x.owner.inputs[0].dtype == "float32"
        )
    ):
        x = x.owner.inputs[0]
    return x


def role_of(rv: TensorVariable) -> str | None:
    """The role that a variable has in any model, by its Op: "regime", "state" or None."""
    return getattr(rv.owner.op, "role", None) if rv.owner else None
