"""Explicit SIMD vectors for Numba.

A vector is an LLVM value of any number of lanes. LLVM splits it over the registers that the host
has, so the same kernels are right on any CPU. Operators work lane by lane, and a scalar on the
right is broadcast. Memory is reached through raw pointers, with no bounds checks.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import (
    intrinsic,
    lower_builtin,
    models,
    overload,
    register_model,
    type_callable,
)

from .launch import INLINE

# What the kernels' annotations mean; Numba infers the real types.
Vector = Any
Pointer = Any


class VectorType(types.Type):
    def __init__(self, dtype: Any, lanes: int) -> None:
        self.dtype, self.lanes = dtype, lanes
        super().__init__(f"vector({dtype}, {lanes})")


@register_model(VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: VectorType) -> None:
        lane = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(lane, kind.lanes))


def _spread(context: Any, builder: Any, value: Any, source: Any, kind: VectorType) -> Any:
    if isinstance(source, VectorType):
        return value
    empty = ir.Constant(context.get_value_type(kind), ir.Undefined)
    lane = context.cast(builder, value, source, kind.dtype)
    first = builder.insert_element(empty, lane, ir.IntType(32)(0))
    zeros = ir.Constant(ir.VectorType(ir.IntType(32), kind.lanes), None)
    return builder.shuffle_vector(first, empty, zeros)


def suffix_of(kind: Any) -> str:
    return f"v{kind.count}{kind.element.intrinsic_name}"


def call_llvm(builder: Any, name: str, result: Any, *args: Any) -> Any:
    """One of LLVM's own functions."""
    kind = ir.FunctionType(result, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}"), args)


def _lanewise(function: Any, emit: Callable[..., Any], compares: bool = False) -> Any:
    """Teach Numba a function of a vector and a vector or scalar."""

    def typer(left: Any, right: Any) -> Any:
        if not isinstance(left, VectorType):
            return None
        return VectorType(types.boolean, left.lanes) if compares else left

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind, other = signature.args
        return emit(builder, args[0], _spread(context, builder, args[1], other, kind))

    type_callable(function)(lambda context: typer)
    for other in (VectorType, types.Number):
        lower_builtin(function, VectorType, other)(lower)
    return function


def _emit_first_if(symbol: str) -> Callable[..., Any]:
    """Pixels that are integers have no sign."""

    def emit(builder: Any, new: Any, old: Any) -> Any:
        is_integer = isinstance(getattr(new.type, "element", new.type), ir.IntType)
        compare = builder.icmp_unsigned if is_integer else builder.fcmp_ordered
        return builder.select(compare(symbol, new, old), new, old)

    return emit


emit_larger = _emit_first_if(">")
emit_smaller = _emit_first_if("<")


def or_for_integers(on_integers: Callable[..., Any]) -> Callable[[Callable[..., Any]], Any]:
    """``inlined``, with another function in its place if the first argument has integer lanes."""

    def decorate(on_floats: Callable[..., Any]) -> Any:
        def pick(*arguments: Any) -> Any:
            return on_integers if isinstance(arguments[0].dtype, types.Integer) else on_floats

        overload(on_floats, jit_options=INLINE, strict=False)(pick)
        return on_floats

    return decorate


def _by_type(on_floats: Callable[..., Any], on_integers: Callable[..., Any]) -> Callable[..., Any]:
    def emit(builder: Any, left: Any, right: Any) -> Any:
        is_integer = isinstance(left.type.element, ir.IntType)
        return (on_integers if is_integer else on_floats)(builder, left, right)

    return emit


def _comparison(symbol: str) -> Callable[..., Any]:
    return _by_type(
        lambda builder, left, right: builder.fcmp_ordered(symbol, left, right),
        lambda builder, left, right: builder.icmp_signed(symbol, left, right),
    )


# Like x86's own instructions, these two return their second argument if either is NaN.
larger = _lanewise(lambda new, old: None, emit_larger)
smaller = _lanewise(lambda new, old: None, emit_smaller)
_lanewise(operator.add, _by_type(ir.IRBuilder.fadd, ir.IRBuilder.add))
_lanewise(operator.sub, _by_type(ir.IRBuilder.fsub, ir.IRBuilder.sub))
_lanewise(operator.mul, ir.IRBuilder.fmul)
_lanewise(operator.truediv, ir.IRBuilder.fdiv)
_lanewise(operator.and_, ir.IRBuilder.and_)
_lanewise(operator.or_, ir.IRBuilder.or_)
_lanewise(operator.xor, ir.IRBuilder.xor)
_lanewise(operator.gt, _comparison(">"), compares=True)
_lanewise(operator.lt, _comparison("<"), compares=True)
_lanewise(operator.ge, _comparison(">="), compares=True)
_lanewise(operator.eq, _comparison("=="), compares=True)
above_or_nan = _lanewise(
    lambda value, limit: None,
    lambda builder, value, limit: builder.fcmp_unordered(">", value, limit),
    compares=True,
)


@intrinsic(prefer_literal=True)
def broadcast(_: Any, value: Any, lanes: Any) -> Any:
    """A vector of a compile-time number of lanes."""
    kind = VectorType(types.unliteral(value), lanes.literal_value)
    return kind(value, lanes), lambda c, b, _, args: _spread(c, b, args[0], value, kind)


@intrinsic
def fill(_: Any, like: Any, value: Any) -> Any:
    """A vector of the type of ``like``."""
    return like(like, value), lambda c, b, _, args: _spread(c, b, args[1], value, like)


@intrinsic
def lanes_of(_: Any, like: Any) -> Any:
    return types.int64(like), lambda *_: ir.IntType(64)(like.lanes)


@intrinsic
def choose(_: Any, mask: Any, chosen: Any, otherwise: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value = _spread(context, builder, args[1], chosen, otherwise)
        return builder.select(args[0], value, args[2])

    return otherwise(mask, chosen, otherwise), emit


@intrinsic
def any_lane(_: Any, mask: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits = ir.IntType(mask.lanes)
        return builder.icmp_unsigned("!=", builder.bitcast(args[0], bits), bits(0))

    return types.boolean(mask), emit


@intrinsic
def largest_lane(_: Any, vector: Any) -> Any:
    """Of floats that are not NaN, or of signed integers."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = args[0].type
        is_integer = isinstance(kind.element, ir.IntType)
        name = f"vector.reduce.{'smax' if is_integer else 'fmax'}.{suffix_of(kind)}"
        largest = call_llvm(builder, name, kind.element, args[0])
        if not is_integer:
            largest.fastmath.add("nnan")
        return largest

    return vector.dtype(vector), emit


@intrinsic
def multiply_add(_: Any, vector: Any, scale: Any, offset: Any) -> Any:
    """``vector * scale + offset``, in one instruction where the CPU has it."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pairs = zip(args, signature.args, strict=True)
        spread = [_spread(context, builder, *pair, vector) for pair in pairs]
        return call_llvm(builder, f"fmuladd.{suffix_of(spread[0].type)}", spread[0].type, *spread)

    return vector(vector, scale, offset), emit


def address(builder: Any, base: Any, offset: Any, kind: Any) -> Any:
    return builder.bitcast(builder.gep(base, [offset]), kind.as_pointer())


@intrinsic
def load(_: Any, base: Any, offset: Any, like: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(address(builder, args[0], args[1], args[2].type), align=1)

    return like(base, types.int64, like), emit


@intrinsic
def store(_: Any, base: Any, offset: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], address(builder, args[0], args[1], args[2].type), align=1)

    return types.void(base, types.int64, vector), emit


@intrinsic
def pointer(_: Any, address: Any, like: Any) -> Any:
    """Read an integer as a pointer to numbers of the type of ``like``, a scalar or a vector."""
    kind = types.CPointer(like.dtype if isinstance(like, VectorType) else like)
    return kind(address, like), lambda c, b, _, args: b.inttoptr(args[0], c.get_value_type(kind))


@intrinsic
def advance(_: Any, base: Any, offset: Any) -> Any:
    return base(base, types.int64), lambda c, builder, _, args: builder.gep(args[0], [args[1]])


@intrinsic
def load_where(_: Any, mask: Any, base: Any, offset: Any, otherwise: Any) -> Any:
    """Lanes outside the mask touch no memory."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = args[3].type
        place, name = address(builder, args[1], args[2], kind), f"masked.load.{suffix_of(kind)}.p0"
        return call_llvm(builder, name, kind, place, ir.IntType(32)(1), args[0], args[3])

    return otherwise(mask, base, types.int64, otherwise), emit


@intrinsic
def store_where(_: Any, mask: Any, base: Any, offset: Any, vector: Any) -> Any:
    """A whole vector takes a plain store, since AVX2's masked one is slow on AMD's CPUs."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        kind, bits = args[3].type, ir.IntType(mask.lanes)
        place, name = address(builder, args[1], args[2], kind), f"masked.store.{suffix_of(kind)}.p0"
        is_whole = builder.icmp_signed("==", builder.bitcast(args[0], bits), bits(-1))
        with builder.if_else(is_whole, likely=True) as (whole, partial):
            with whole:
                builder.store(args[3], place, align=1)
            with partial:
                call_llvm(builder, name, ir.VoidType(), args[3], place, ir.IntType(32)(1), args[0])

    return types.void(mask, base, types.int64, vector), emit


@intrinsic
def lanes_between(_: Any, like: Any, start: Any, stop: Any) -> Any:
    """The mask of the lanes from ``start`` up to ``stop``, which may lie beyond the vector."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        wide, below = ir.IntType(128 if like.lanes == 64 else 64), []
        for end in args[1:]:
            end = call_llvm(builder, "smax.i64", end.type, end, end.type(0))
            end = call_llvm(builder, "smin.i64", end.type, end, end.type(like.lanes))
            below.append(builder.sub(builder.shl(wide(1), builder.zext(end, wide)), wide(1)))
        bits = builder.trunc(builder.and_(below[1], builder.not_(below[0])), ir.IntType(like.lanes))
        return builder.bitcast(bits, ir.VectorType(ir.IntType(1), like.lanes))

    return VectorType(types.boolean, like.lanes)(like, types.int64, types.int64), emit


@intrinsic
def bits_of(_: Any, mask: Any) -> Any:
    """A mask as a number, with its first lane lowest."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.zext(builder.bitcast(args[0], ir.IntType(mask.lanes)), ir.IntType(64))

    return types.int64(mask), emit


@intrinsic
def count_bits(_: Any, bits: Any) -> Any:
    return types.int64(types.int64), lambda c, b, _, args: b.ctpop(args[0])


@intrinsic
def lowest_bit(_: Any, bits: Any) -> Any:
    return types.int64(types.int64), lambda c, b, _, args: b.cttz(args[0], ir.IntType(1)(0))


@intrinsic
def as_integers(_: Any, vector: Any, like: Any) -> Any:
    """Whole numbers as integers of the type of ``like``."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if isinstance(vector.dtype, types.Float):
            return builder.fptosi(args[0], args[1].type)
        resize = builder.trunc if like.dtype.bitwidth < vector.dtype.bitwidth else builder.sext
        return resize(args[0], args[1].type)

    return like(vector, like), emit
