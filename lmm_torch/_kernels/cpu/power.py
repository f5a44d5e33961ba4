"""A vectorised power of two and logarithm, for a temperature."""

import functools
import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba.extending import intrinsic
from numpy.polynomial import Chebyshev, Polynomial

from .vectors import call_llvm, suffix_of

# A soft term counts if its weight is above 2 to this power, which is exp(-80).
FAINTEST = -80 / math.log(2)


def _every(kind: Any, value: float) -> Any:
    return ir.Constant(kind, [ir.Constant(kind.element, value)] * kind.count)


def _fused(builder: Any, *operands: Any) -> Any:
    kind = operands[0].type
    return call_llvm(builder, f"fmuladd.{suffix_of(kind)}", kind, *operands)


def _series(builder: Any, terms: list[Any], x: Any) -> Any:
    total = _every(x.type, terms[-1])
    for term in terms[-2::-1]:
        total = _fused(builder, total, x, _every(x.type, term))
    return total


def _slope_of_power(x: Any) -> Any:
    """``(2**x - 1) / x``. Fitting this makes ``2**0`` exactly 1."""
    return sum(math.log(2) ** n * x ** (n - 1) / math.factorial(n) for n in range(20, 0, -1))


@functools.cache
def _terms_of_power(degree: int) -> list[Any]:
    fit = Chebyshev.interpolate(_slope_of_power, degree, (-0.5, 0.5))
    return [1.0, *fit.convert(kind=Polynomial).coef.tolist()]


def _layout(kind: Any) -> tuple[int, int]:
    """The bits of a float, and of its mantissa."""
    return (32, 23) if isinstance(kind.element, ir.FloatType) else (64, 52)


def emit_power_of_two(builder: Any, vector: Any, factor: Any) -> Any:
    """``2 ** (vector * factor)`` to a few last places; rubbish where that is no normal number."""
    kind = vector.type
    width, mantissa = _layout(kind)
    integers = ir.VectorType(ir.IntType(width), kind.count)
    # Adding this rounds to a whole number, and leaves that in the lowest bits.
    magic = _every(kind, 1.5 * 2**mantissa)
    shifted = _fused(builder, vector, factor, magic)
    rest = _fused(builder, vector, factor, builder.fsub(magic, shifted))
    series = _series(builder, _terms_of_power(4 if width == 32 else 10), rest)
    whole = builder.shl(builder.bitcast(shifted, integers), _every(integers, mantissa))
    return builder.bitcast(builder.add(builder.bitcast(series, integers), whole), kind)


def emit_logarithm(builder: Any, vector: Any) -> Any:
    """The natural one, of normal positive numbers."""
    kind = vector.type
    width, mantissa = _layout(kind)
    integers = ir.VectorType(ir.IntType(width), kind.count)
    root_half = int(np.array(0.5**0.5, f"f{width // 8}").view(f"i{width // 8}"))
    bits, places = builder.bitcast(vector, integers), _every(integers, mantissa)
    whole = builder.ashr(builder.sub(bits, _every(integers, root_half)), places)
    rest = builder.bitcast(builder.sub(bits, builder.shl(whole, places)), kind)
    # The rest is near 1, and its logarithm is twice the inverse tanh of this.
    ratio = builder.fdiv(builder.fsub(rest, _every(kind, 1)), builder.fadd(rest, _every(kind, 1)))
    terms = [2 / (2 * n + 1) for n in range(5 if width == 32 else 11)]
    series = _series(builder, terms, builder.fmul(ratio, ratio))
    whole = builder.sitofp(whole, kind)
    return _fused(builder, whole, _every(kind, math.log(2)), builder.fmul(series, ratio))


@intrinsic
def power_of_two(_: Any, vector: Any, factor: Any) -> Any:
    return vector(vector, vector), lambda c, builder, _, args: emit_power_of_two(builder, *args)


@intrinsic
def logarithm(_: Any, vector: Any) -> Any:
    return vector(vector), lambda c, builder, _, args: emit_logarithm(builder, *args)
