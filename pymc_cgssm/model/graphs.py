"""Questions about, and small pieces of, PyTensor graphs."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.pytensorf import normalize_rng_param
from pytensor.compile import Mode, SharedVariable
from pytensor.graph import Constant, Variable
from pytensor.graph.traversal import ancestors, graph_inputs

LABELLED = pd.Series | pd.DataFrame | xr.DataArray
INTERPRETED = Mode(linker="py", optimizer="fast_compile")
"""For graphs so small, or run so seldom, that compiling them would cost more than it saves."""


def as_float(value: Any, argument: str) -> Any:
    """A float64 tensor. Constants must be finite numbers."""
    if isinstance(value, list | tuple) and any(isinstance(v, Variable) for v in value):
        value = pt.stack(value)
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


def require(value: Any, test: Callable[[np.ndarray], Any], argument: str, rule: str) -> None:
    """Raise if a constant argument breaks a rule. Random ones give logp = -inf instead."""
    if isinstance(value, Constant) and not np.all(passed := test(value.data)):
        found = np.broadcast_to(value.data, np.shape(passed))[~passed].flat[0]
        raise ValueError(f"`{argument}` must be {rule}, but holds {found:g}")


def shape_of(x: Any) -> tuple[int, ...]:
    """The shape that a tensor has now."""
    if None not in x.type.shape:
        return tuple(x.type.shape)
    if isinstance(x, SharedVariable):
        return tuple(x.get_value(borrow=True).shape)
    return tuple(int(size) for size in pytensor.function([], x.shape, mode=INTERPRETED)())


def broadcast(x: Any, shape: tuple[int, ...], argument: str, meaning: str) -> Any:
    """x with the given static shape, or an error that says which shape was wanted."""
    found = shape_of(x)
    pairs = zip(found[::-1], shape[::-1], strict=False)
    if len(found) > len(shape) or any(size not in (1, wanted) for size, wanted in pairs):
        raise ValueError(f"`{argument}` has shape {found}, which does not fit {meaning} = {shape}")
    if isinstance(x, Constant):
        return pt.constant(np.array(np.broadcast_to(x.data, shape)))
    x = x if x.type.shape == found else pt.specify_shape(x, found)
    return x if found == shape else pt.broadcast_to(x, shape)


def depends_on(outputs: Iterable[Any], inputs: Iterable[Any]) -> bool:
    """Whether any of the inputs is used in working out the outputs."""
    return not set(inputs).isdisjoint(ancestors(list(outputs)))


def free_parents(outputs: Iterable[Any], model: pm.Model) -> list[Any]:
    """The model's free variables that the outputs use directly."""
    found = set(ancestors(list(outputs), blockers=model.basic_RVs))
    return [rv for rv in model.free_RVs if rv in found]


def children(rv: Any, model: pm.Model) -> list[Any]:
    """The random variables and potentials that use rv directly."""
    users = [(other, other.owner.inputs) for other in model.basic_RVs]
    users += [(potential, [potential]) for potential in model.potentials]
    return [user for user, inputs in users if rv in free_parents(inputs, model)]


def set_role(rv: Any, role: str) -> None:
    """Mark which of our steps `pm.sample` should give a variable to."""
    rv.tag.cgssm_role = role


def role_of(rv: Any) -> str | None:
    """The mark left by `set_role`."""
    return getattr(rv.tag, "cgssm_role", None)


def claim_hyperparameters(rv: Any, model: pm.Model) -> None:
    """Give the continuous variables above rv, unless they have a step already, to our NUTS."""
    for parent in set(ancestors([rv])).intersection(model.free_RVs):
        if role_of(parent) is None and parent.dtype.startswith("float"):
            set_role(parent, "hyperparameter")


class JointRV(SymbolicRandomVariable):
    """A random array with one joint log-density. Its inputs are parameters, then a generator."""

    @classmethod
    def build(cls, parameters: Sequence[Any], sample: Callable[..., tuple[Any, Any]]) -> Any:
        """The variable that `sample(*parameters, rng) -> (next_rng, draw)` describes."""
        inputs = [*map(pt.as_tensor, parameters), normalize_rng_param(None)]
        dummies = [x.type() for x in inputs]
        next_rng, value = sample(*dummies)
        shapes = [
            "(" + ",".join(f"i{index}_{axis}" for axis in range(x.ndim)) + ")"
            for index, x in enumerate([*dummies[:-1], value])
        ]
        signature = f"{','.join(shapes[:-1])},[rng]->[rng],{shapes[-1]}"
        op = cls(inputs=dummies, outputs=[next_rng, value], extended_signature=signature)
        return op(*inputs)
