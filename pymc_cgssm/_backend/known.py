"""Integers that are part of a kernel's type, so that the compiler can fold them into the code."""

import operator
from dataclasses import dataclass
from functools import cached_property

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.pythonapi import NativeValue, _UnboxContext
from numba.core.typing import Signature
from numba.extending import lower_builtin, models, register_model, type_callable, unbox

from pymc_cgssm._backend.lanes import Values


class KnownType(types.Type):
    """The Numba type of `Known`."""

    def __init__(self, values: tuple[int, ...]) -> None:
        self.values = values
        super().__init__(f"Known{values}")


@dataclass(frozen=True)
class Known:
    """A short sequence with `len` and indexing. A kernel is compiled for each that it is given."""

    values: tuple[int, ...]

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, index: int) -> int:
        return self.values[index]

    @cached_property
    def _numba_type_(self) -> KnownType:
        return KnownType(self.values)


register_model(KnownType)(models.OpaqueModel)


@unbox(KnownType)
def _unbox(_: KnownType, __: ir.Value, c: _UnboxContext) -> NativeValue:
    return NativeValue(c.context.get_dummy_value())


@lower_builtin(len, KnownType)
def _length(context: BaseContext, builder: ir.IRBuilder, sig: Signature, args: Values) -> ir.Value:
    return cgutils.intp_t(len(sig.args[0].values))


@lower_builtin(operator.getitem, KnownType, types.intp)
def _entry(context: BaseContext, builder: ir.IRBuilder, sig: Signature, args: Values) -> ir.Value:
    found = cgutils.intp_t(0)
    for place, value in enumerate(sig.args[0].values):
        is_meant = builder.icmp_signed("==", args[1], cgutils.intp_t(place))
        found = builder.select(is_meant, cgutils.intp_t(value), found)
    return found


type_callable(len)(lambda _: lambda x: types.intp if isinstance(x, KnownType) else None)
type_callable(operator.getitem)(
    lambda _: lambda x, index: types.intp if isinstance(x, KnownType) else None
)
