"""Recognise per-series noise that can be updated one series at a time."""

from typing import Any

import pymc as pm
from pytensor.graph.traversal import ancestors
from pytensor.tensor.basic import Alloc
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.shape import SpecifyShape

from pymc_cgssm.model.graphs import children, depends_on, free_parents, role_of

NOISE_INPUT = 8
"""The place of the noise among the inputs of a `FactorRV`."""


def unwrap(x: Any) -> Any:
    """x without the Ops that only assert or broadcast its shape."""
    while x.owner and isinstance(x.owner.op, SpecifyShape | Alloc | DimShuffle):
        x = x.owner.inputs[0]
    return x


def noise_variable(y: Any, model: pm.Model) -> Any | None:
    """The free variable whose entries set the noise of one series each, or of all; else None.

    Its prior must be elementwise, the noise an elementwise function of it, and nothing else may
    depend on it.
    """
    inputs = list(y.owner.inputs)
    noise = unwrap(inputs.pop(NOISE_INPUT))
    parents = free_parents([noise], model)
    vectors = [rv for rv in parents if rv.ndim > 0]
    if len(candidates := vectors or parents) != 1:
        return None
    (rv,) = candidates
    between = [
        x for x in ancestors([noise], blockers=[rv]) if x is not rv and depends_on([x], [rv])
    ]
    transform = model.rvs_to_transforms[rv]
    suitable = (
        rv.dtype == "float64"
        and rv.ndim == noise.ndim
        and rv.owner.op.ndim_supp == 0
        and getattr(transform, "name", "log") in ("log", "logodds", "interval", "log_exp_m1")
        and role_of(rv) in (None, "noise")
        and all(isinstance(x.owner.op, Elemwise) or _is_view(x) for x in between)
        and children(rv, model) == [y]
        and rv not in free_parents(inputs, model)
    )
    return rv if suitable else None


def _is_view(x: Any) -> bool:
    """Whether x is its owner's first input under another name, as a Deterministic is."""
    return type(x.owner.op).__name__ in ("ViewOp", "SpecifyShape")
