"""Explicit SIMD vectors for Numba.

A vector is an LLVM value of any number of lanes. LLVM splits it over the registers that the host
has, so the same kernels are right on any CPU. ``+ - * > >= == |`` work lane by lane, and a scalar
on the right is broadcast. Memory is reached through raw pointers, with no bounds checks.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

# What the kernels' annotations mean; Numba infers the real types.
Vector = Any
Pointer = Any
Network = Sequence[tuple[int, int]]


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


def _larger(builder: Any, new: Any, old: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", new, old), new, old)


def _smaller(builder: Any, new: Any, old: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", new, old), new, old)


def _comparison(symbol: str) -> Callable[..., Any]:
    return lambda builder, left, right: builder.fcmp_ordered(symbol, left, right)


# Like x86's own instructions, these two return their second argument if either is NaN.
larger = _lanewise(lambda new, old: None, _larger)
smaller = _lanewise(lambda new, old: None, _smaller)
_lanewise(operator.add, ir.IRBuilder.fadd)
_lanewise(operator.sub, ir.IRBuilder.fsub)
_lanewise(operator.mul, ir.IRBuilder.fmul)
_lanewise(operator.or_, ir.IRBuilder.or_)
_lanewise(operator.gt, _comparison(">"), compares=True)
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
def multiply_add(_: Any, vector: Any, scale: Any, offset: Any) -> Any:
    """``vector * scale + offset``, in one instruction where the CPU has it."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = context.get_value_type(vector)
        name = f"llvm.fmuladd.v{vector.lanes}f{vector.dtype.bitwidth}"
        fused = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(kind, [kind] * 3), name
        )
        pairs = zip(args, signature.args, strict=True)
        return builder.call(fused, [_spread(context, builder, *pair, vector) for pair in pairs])

    return vector(vector, scale, offset), emit


def _address(builder: Any, base: Any, offset: Any, kind: Any) -> Any:
    return builder.bitcast(builder.gep(base, [offset]), kind.as_pointer())


@intrinsic
def load(_: Any, base: Any, offset: Any, like: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(builder, args[0], args[1], args[2].type), align=1)

    return like(base, types.int64, like), emit


@intrinsic
def store(_: Any, base: Any, offset: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _address(builder, args[0], args[1], args[2].type), align=1)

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
def take_ticket(_: Any, counter: Any) -> Any:
    """Atomically increment a shared counter, and return what it held."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.atomic_rmw("add", args[0], ir.IntType(64)(1), "monotonic")

    return types.int64(counter), emit


def comparator_network(network: Network, block: int) -> Any:
    """Make ``apply(first, second, like)``, which runs a network on two blocks of vectors in place.

    Wires below ``block`` are in ``first`` and the others in ``second``. Each comparator moves the
    larger value to its first wire. The network is unrolled, so the values stay in registers.
    """

    @intrinsic
    def apply(_: Any, first: Any, second: Any, like: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
            places = {
                wire: _address(
                    builder,
                    args[wire // block],
                    ir.IntType(64)(wire % block * like.lanes),
                    args[2].type,
                )
                for wire in sorted({wire for pair in network for wire in pair})
            }
            held = {wire: builder.load(place, align=1) for wire, place in places.items()}
            for high, low in network:
                a, b = held[high], held[low]
                held[high], held[low] = _larger(builder, a, b), _smaller(builder, a, b)
            for wire, place in places.items():
                builder.store(held[wire], place, align=1)

        return types.void(first, second, like), emit

    return apply
