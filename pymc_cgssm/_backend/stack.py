"""Small arrays of lanes whose size the compiler knows, so that it can keep them in registers."""

import math

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Context, Signature
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array

from pymc_cgssm._backend.known import KnownType
from pymc_cgssm._backend.lanes import NARROW, Emitter, Intrinsic, Lanes, Values


def _zeros(ndim: int) -> Emitter:
    @intrinsic
    def zeros(_: Context, like: KnownType) -> Intrinsic:
        result, m = types.Array(Lanes(NARROW), ndim, "C"), len(like.values)

        def emit(context: BaseContext, builder: ir.IRBuilder, *_: Signature | Values) -> ir.Value:
            entry, size = context.get_data_type(result.dtype), 8 * NARROW
            data = cgutils.alloca_once(builder, entry, size=m**ndim)
            for index in range(m**ndim):
                builder.store(entry(None), builder.gep(data, [cgutils.intp_t(index)]))
            view = context.make_array(result)(context, builder)
            shape = [cgutils.intp_t(m)] * ndim
            strides = [cgutils.intp_t(size * m**axis) for axis in range(ndim)][::-1]
            populate_array(view, data, shape, strides, cgutils.intp_t(size), None)
            return view._getvalue()

        return result(like), emit

    return zeros


local_vector = _zeros(1)
"""Zeros (m,), for a `Known` of length m. They last until the function that made them returns."""
local_matrix = _zeros(2)
"""Likewise (m, m)."""


def aligned_zeros(*shape: int) -> np.ndarray:
    """Zeros (*shape, NARROW), placed so that a kernel may view them with `borrow_lanes`."""
    size = math.prod(shape) * NARROW
    room = np.zeros(size + NARROW)
    start = -(room.ctypes.data // 8) % NARROW
    return room[start : start + size].reshape(*shape, NARROW)


@intrinsic
def borrow_lanes(_: Context, array: types.Array) -> Intrinsic:
    """`as_lanes` for helpers that count no references. The array must outlive the view."""
    result = types.Array(Lanes(NARROW), array.ndim - 1, "C")

    def emit(context: BaseContext, builder: ir.IRBuilder, sig: Signature, args: Values) -> ir.Value:
        source = context.make_array(array)(context, builder, args[0])
        view = context.make_array(result)(context, builder)
        shape, strides = (cgutils.unpack_tuple(builder, x) for x in (source.shape, source.strides))
        data = builder.bitcast(source.data, view.data.type)
        populate_array(view, data, shape[:-1], strides[:-1], cgutils.intp_t(8 * NARROW), None)
        return view._getvalue()

    return (result(array), emit) if array.dtype == types.float64 and array.layout == "C" else None
