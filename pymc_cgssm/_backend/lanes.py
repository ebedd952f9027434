"""A Numba number that holds several floats, on which each operation is one SIMD instruction.

A kernel written for floats compiles for lanes unchanged, and then runs its recursion on several
independent problems at once. For that a float widens to lanes where the two meet, and a comparison
holds if it holds in any lane: a kernel may branch only to skip work, or between exact forms.

The instructions are LLVM's portable ones, which it fits to the processor at hand.
"""

import math
import operator
from collections.abc import Callable, Sequence

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.datamodel import DataModelManager
from numba.core.typeconv import Conversion
from numba.core.typing import Context, Signature, signature
from numba.extending import intrinsic, lower_cast, models, overload, register_model
from numba.np.arrayobj import populate_array

from pymc_cgssm._backend.jit import inlined

NARROW = 4
"""Lanes of an array's entries. Numba aligns its arrays for no more."""
WIDE = 8
"""Lanes of `load` and `store`."""
_INT = ir.IntType(32)

Values = Sequence[ir.Value]
Emitter = Callable[..., ir.Value]
Intrinsic = tuple[Signature, Emitter] | None
"""What Numba wants of an intrinsic: its signature and its code, or None for other types."""


class Lanes(types.Type):
    """The Numba type."""

    def __init__(self, width: int) -> None:
        self.width = width
        super().__init__(f"Lanes{width}")

    def unify(self, context: Context, other: types.Type) -> "Lanes | None":
        return self if isinstance(other, types.Float) else None

    def can_convert_from(self, context: Context, other: types.Type) -> Conversion | None:
        return Conversion.safe if isinstance(other, types.Float) else None


@register_model(Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, lanes: Lanes) -> None:
        super().__init__(manager, lanes, ir.VectorType(ir.DoubleType(), lanes.width))


def _repeat(builder: ir.IRBuilder, value: ir.Value, width: int) -> ir.Value:
    one = builder.insert_element(ir.VectorType(value.type, width)(None), value, _INT(0))
    return builder.shuffle_vector(one, one, ir.VectorType(_INT, width)(None))


@lower_cast(types.Float, Lanes)
def _widen(
    context: BaseContext, builder: ir.IRBuilder, source: types.Float, target: Lanes, value: ir.Value
) -> ir.Value:
    return _repeat(builder, context.cast(builder, value, source, types.float64), target.width)


def _call(builder: ir.IRBuilder, name: str, result: ir.Type, *arguments: ir.Value) -> ir.Value:
    signature = ir.FunctionType(result, [x.type for x in arguments])
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}")
    return builder.call(function, arguments)


def _among(*given: types.Type) -> Lanes | None:
    return next((x for x in given if isinstance(x, Lanes)), None)


def _define_binary(functions: list[Callable], emit: Emitter, result: types.Type = None) -> None:
    @intrinsic
    def instruction(_: Context, a: types.Type, b: types.Type) -> Intrinsic:
        lanes = _among(a, b)
        return signature(result or lanes, lanes, lanes), lambda _, builder, __, x: emit(builder, *x)

    for function in functions:
        overload(function)(lambda a, b: _among(a, b) and (lambda a, b: instruction(a, b)))


def _define_unary(function: Callable, emit: Emitter) -> None:
    @intrinsic
    def instruction(_: Context, a: types.Type) -> Intrinsic:
        return a(a), lambda _, builder, __, x: emit(builder, *x)

    overload(function)(lambda a: _among(a) and (lambda a: instruction(a)))


def _arithmetic(name: str) -> Emitter:
    return lambda builder, a, b: getattr(builder, name)(a, b, flags=("contract", "nsz"))


def _in_any_lane(relation: str) -> Emitter:
    def emit(builder: ir.IRBuilder, a: ir.Value, b: ir.Value) -> ir.Value:
        bits = builder.bitcast(builder.fcmp_unordered(relation, a, b), ir.IntType(a.type.count))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return emit


def _pick(relation: str) -> Emitter:
    return lambda builder, a, b: builder.select(builder.fcmp_ordered(relation, a, b), a, b)


def _lane_by_lane(name: str) -> Emitter:
    return lambda builder, a: _call(builder, f"{name}.v{a.type.count}f64", a.type, a)


_define_binary([operator.add, operator.iadd], _arithmetic("fadd"))
_define_binary([operator.sub, operator.isub], _arithmetic("fsub"))
_define_binary([operator.mul, operator.imul], _arithmetic("fmul"))
_define_binary([operator.truediv], _arithmetic("fdiv"))
_define_binary([max], _pick(">"))
_define_binary([min], _pick("<"))
_define_binary([operator.ne], _in_any_lane("!="), types.boolean)
_define_binary([operator.lt], _in_any_lane("<"), types.boolean)
_define_binary([operator.gt], _in_any_lane(">"), types.boolean)
_define_unary(operator.neg, lambda builder, a: builder.fneg(a))
_define_unary(math.sqrt, _lane_by_lane("sqrt"))
_define_unary(math.log, _lane_by_lane("log"))


@intrinsic
def times(_: Context, a: types.Type, b: types.Type) -> Intrinsic:
    """a b, which the compiler drops if it knows that a or b is 0."""
    lanes, flags = _among(a, b), ("contract", "nsz", "nnan")
    return signature(lanes, lanes, lanes), lambda _, builder, __, x: builder.fmul(*x, flags=flags)


@intrinsic
def if_positive(_: Context, x: types.Type, a: types.Type, b: types.Type) -> Intrinsic:
    """a if x > 0 else b, for floats or in each lane. NaN is not positive."""
    number = _among(x, a, b) or types.float64

    def emit(context: BaseContext, builder: ir.IRBuilder, sig: Signature, x: Values) -> ir.Value:
        return builder.select(builder.fcmp_ordered(">", x[0], x[0].type(None)), x[1], x[2])

    return number(number, number, number), emit


@intrinsic
def if_number(_: Context, x: types.Type, a: types.Type) -> Intrinsic:
    """a in each lane where x is not NaN, else 0."""

    def emit(context: BaseContext, builder: ir.IRBuilder, sig: Signature, x: Values) -> ir.Value:
        return builder.select(builder.fcmp_ordered("ord", x[0], x[0]), x[1], x[0].type(None))

    return x(x, x), emit


@intrinsic
def lane_of(_: Context, x: types.Type, index: types.Type) -> Intrinsic:
    """One lane's float."""
    return types.float64(x, types.intp), lambda _, builder, __, x: builder.extract_element(*x)


@intrinsic
def lane_sum(_: Context, x: types.Type) -> Intrinsic:
    """The sum of the lanes, added in pairs."""

    def emit(context: BaseContext, builder: ir.IRBuilder, sig: Signature, args: Values) -> ir.Value:
        (value,), half = args, x.width // 2
        while half:
            partners = ir.VectorType(_INT, x.width)([i ^ half for i in range(x.width)])
            value = builder.fadd(value, builder.shuffle_vector(value, value, partners))
            half //= 2
        return builder.extract_element(value, _INT(0))

    return types.float64(x), emit


@intrinsic
def as_lanes(_: Context, array: types.Type) -> Intrinsic:
    """View a new float64 array (..., NARROW) as lanes (...)."""
    result = types.Array(Lanes(NARROW), array.ndim - 1, "C")

    def emit(context: BaseContext, builder: ir.IRBuilder, sig: Signature, args: Values) -> ir.Value:
        source = context.make_array(array)(context, builder, args[0])
        view, size = context.make_array(result)(context, builder), source.itemsize.type(8 * NARROW)
        shape, strides = (cgutils.unpack_tuple(builder, x) for x in (source.shape, source.strides))
        data = builder.bitcast(source.data, view.data.type)
        populate_array(view, data, shape[:-1], strides[:-1], size, source.meminfo)
        context.nrt.incref(builder, result, view._getvalue())
        return view._getvalue()

    return (result(array), emit) if array.dtype == types.float64 and array.layout == "C" else None


def _address(
    context: BaseContext, builder: ir.IRBuilder, sig: Signature, args: Values, width: int = WIDE
) -> ir.Value:
    array = context.make_array(sig.args[0])(context, builder, args[0])
    start = builder.gep(array.data, [args[1]])
    entry = context.get_data_type(sig.args[0].dtype)
    return builder.bitcast(start, ir.VectorType(entry, width).as_pointer())


def _loader(width: int) -> Emitter:
    def emit(context: BaseContext, builder: ir.IRBuilder, sig: Signature, args: Values) -> ir.Value:
        value = builder.load(_address(context, builder, sig, args, width), align=1)
        return builder.fpext(value, ir.VectorType(ir.DoubleType(), width))

    @intrinsic
    def load(_: Context, array: types.Type, start: types.Type) -> Intrinsic:
        return signature(Lanes(width), array, types.intp), emit

    return load


load = _loader(WIDE)
"""The WIDE floats from `start` on, of a contiguous array that is long enough."""
load_narrow = _loader(NARROW)


@intrinsic
def store(_: Context, array: types.Type, start: types.Type, value: types.Type) -> Intrinsic:
    """The reverse of `load`, into float64."""

    def emit(context: BaseContext, builder: ir.IRBuilder, sig: Signature, args: Values) -> None:
        builder.store(args[2], _address(context, builder, sig, args), align=1)

    return types.void(array, types.intp, Lanes(WIDE)), emit


@intrinsic
def prefetch(_: Context, array: types.Type, start: types.Type) -> Intrinsic:
    """Ask the cache for the memory at `start`, which may lie beyond the array."""

    def emit(context: BaseContext, builder: ir.IRBuilder, sig: Signature, args: Values) -> None:
        where = builder.bitcast(_address(context, builder, sig, args), cgutils.voidptr_t)
        _call(builder, "prefetch.p0", ir.VoidType(), where, _INT(0), _INT(3), _INT(1))

    return types.void(array, types.intp), emit


_ROUNDER = 1.5 * 2**52 + 1023
"""Adding it leaves a small number's nearest integer, with the exponent's bias, in the last bits."""


@intrinsic
def _last_bits_as_exponent(_: Context, x: types.Type) -> Intrinsic:
    def emit(context: BaseContext, builder: ir.IRBuilder, sig: Signature, args: Values) -> ir.Value:
        bits = ir.VectorType(ir.IntType(64), x.width) if _among(x) else ir.IntType(64)
        return builder.bitcast(builder.shl(builder.bitcast(args[0], bits), bits(52)), args[0].type)

    return x(x), emit


@inlined
def exp_below_zero(x: float) -> float:
    """exp(x) for x <= 0, as 2^j exp(r) with a small r; 0 below -64. It runs on lanes."""
    rounded = x * (1 / math.log(2.0)) + _ROUNDER
    r = x - (rounded - _ROUNDER) * math.log(2.0)
    square = r * r
    low = (1.0 + r) + square * (1 / 2 + r * (1 / 6))
    middle = (1 / 24 + r * (1 / 120)) + square * (1 / 720 + r * (1 / 5040))
    high = (1 / 40320 + r * (1 / 362880)) + square * (1 / 3628800 + r * (1 / 39916800))
    value = low + (square * square) * (middle + (square * square) * high)
    return if_positive(x + 64.0, value * _last_bits_as_exponent(rounded), 0.0)
