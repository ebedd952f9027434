"""A PyTensor Op around a Numba kernel: native in the Numba back end, a plain call in the others."""

import hashlib
import inspect
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph import Apply, Op, Variable
from pytensor.link.numba.dispatch.basic import register_funcify_and_cache_key

from pymc_cgssm._backend.cache import source_digest
from pymc_cgssm._backend.compat import Differentiable


class KernelOp(Differentiable, Op):
    """Subclasses give a jitted `function` that returns fresh arrays, and declare its types."""

    __props__: ClassVar[tuple[str, ...]] = ()
    function: ClassVar[Callable[..., Any]]
    input_dtypes: ClassVar[Sequence[str | None]]
    """None leaves an input's dtype as it is."""
    output_ndims: ClassVar[Sequence[int]]

    def make_node(self, *inputs: pt.TensorLike) -> Apply:
        tensors = [pt.as_tensor(x) for x in inputs]
        tensors = [x.astype(t or x.dtype) for x, t in zip(tensors, self.input_dtypes, strict=True)]
        outputs = [pt.tensor(dtype="float64", shape=(None,) * ndim) for ndim in self.output_ndims]
        return Apply(self, tensors, outputs)

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], outputs: Sequence[list]) -> None:
        results = type(self).function(*map(np.asarray, inputs))
        for slot, result in zip(outputs, results if len(outputs) > 1 else [results], strict=True):
            slot[0] = result


def is_connected(cotangent: Variable) -> bool:
    """Whether a gradient flows into this output."""
    return not isinstance(cotangent.type, DisconnectedType)


def disconnected() -> Variable:
    """The gradient of an input that no output depends on smoothly."""
    return DisconnectedType()()


def _cache_key(op_type: type[KernelOp]) -> str:
    digest = source_digest(Path(inspect.getfile(op_type)))
    return hashlib.sha256(f"{op_type.__name__}{digest}".encode()).hexdigest()


@register_funcify_and_cache_key(KernelOp)
def _funcify(op: KernelOp, **_: object) -> tuple[Callable[..., object], str]:
    return type(op).function, _cache_key(type(op))
