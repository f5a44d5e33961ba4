"""Workers that a Python function writes as it runs, so that its own loops come out unrolled.

Arithmetic on a ``Value`` appends an instruction, and ``Code.range`` opens a loop of the worker's.
Numba compiles and caches the result. It has no types to infer, so that is quick.
"""

import ctypes
import functools
import math
import types
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from .launch import compile_worker
from .power import emit_logarithm, emit_power_of_two
from .tasks import emit_next_task, emit_thread_number
from .vectors import call_llvm, emit_larger, emit_smaller, suffix_of

INTEGER = ir.IntType(64)
_WORD = ir.IntType(32)
# In bytes. The CPU does not fetch far enough ahead by itself: this halves the time of large maps.
AHEAD = 4096
# The only lanes of 16 bits that are ever converted are bfloat16.
_HALF = ir.IntType(16)
_LANES = {"float32": ir.FloatType(), "float64": ir.DoubleType(), "bfloat16": _HALF}


def vector_of(dtype: str, lanes: int) -> Any:
    return ir.VectorType(_LANES.get(dtype) or ir.IntType(8 * np.dtype(dtype).itemsize), lanes)


def _lane_of(kind: Any) -> Any:
    return getattr(kind, "element", kind)


def _is_float(kind: Any) -> bool:
    return not isinstance(_lane_of(kind), ir.IntType)


def bytes_of(kind: Any) -> int:
    """Of one lane."""
    lane = _lane_of(kind)
    return 4 << isinstance(lane, ir.DoubleType) if _is_float(lane) else lane.width // 8


def _operator(on_floats: str, on_integers: str) -> Any:
    def apply(self: "Value", other: Any) -> "Value":
        emit = getattr(self.code.builder, on_floats if _is_float(self.kind) else on_integers)
        return self.emitted(lambda _, *operands: emit(*operands), other)

    return apply


def _comparison(symbol: str) -> Any:
    def apply(self: "Value", other: Any) -> "Value":
        compare = ir.IRBuilder.fcmp_ordered if _is_float(self.kind) else ir.IRBuilder.icmp_signed
        return self.emitted(lambda builder, *operands: compare(builder, symbol, *operands), other)

    return apply


class Value:
    """A number or a vector of the worker's. Other operands are converted to its kind."""

    def __init__(self, code: "Code", llvm: Any) -> None:
        self.code = code
        self.llvm = llvm
        self.kind = llvm.type

    def emitted(self, emit: Callable[..., Any], *others: Any) -> "Value":
        operands = [self.code.as_kind(other, self.kind).llvm for other in others]
        return Value(self.code, emit(self.code.builder, self.llvm, *operands))

    __add__ = _operator("fadd", "add")
    __sub__ = _operator("fsub", "sub")
    __mul__ = _operator("fmul", "mul")
    __truediv__ = _operator("fdiv", "")
    __floordiv__ = _operator("", "udiv")
    __mod__ = _operator("", "urem")
    __and__ = _operator("", "and_")
    __or__ = _operator("", "or_")
    __gt__ = _comparison(">")
    __ge__ = _comparison(">=")
    __lt__ = _comparison("<")
    equals = _comparison("==")

    def __bool__(self) -> bool:
        raise TypeError("a Value is not known until the worker runs; use where")

    def at_least(self, old: Any) -> "Value":
        """Of floats. It is ``old`` if either is NaN, as is ``at_most``."""
        return self.emitted(emit_larger, old)

    def at_most(self, old: Any) -> "Value":
        """Of floats, or of integers that are not negative."""
        return self.emitted(emit_smaller, old)

    def times_plus(self, scale: Any, offset: Any) -> "Value":
        name = f"fmuladd.{suffix_of(self.kind)}"
        return self.emitted(lambda b, *all: call_llvm(b, name, self.kind, *all), scale, offset)

    def power_of_two(self, factor: Any) -> "Value":
        return self.emitted(emit_power_of_two, factor)

    def logarithm(self) -> "Value":
        return self.emitted(emit_logarithm)

    def where(self, mask: "Value", otherwise: Any) -> "Value":
        return self.emitted(lambda builder, *both: builder.select(mask.llvm, *both), otherwise)

    def plus_where(self, mask: "Value", more: "Value", scale: Any = None) -> "Value":
        """AVX-512 adds under a mask at no cost, where AVX2 is quicker to add a zero."""
        has_masks = self.kind.count * bytes_of(self.kind) == 64
        more = more if has_masks else more.where(mask, 0)
        total = self + more if scale is None else more.times_plus(scale, self)
        return total.where(mask, self) if has_masks else total

    def any(self) -> "Value":
        bits = ir.IntType(self.kind.count)
        return self.emitted(lambda b, mask: b.icmp_unsigned("!=", b.bitcast(mask, bits), bits(0)))

    def shuffled(self, other: "Value", lanes: Sequence[int]) -> "Value":
        """These lanes of both vectors, end to end."""
        places = ir.Constant(vector_of("int32", len(lanes)), list(lanes))
        return self.emitted(lambda builder, *both: builder.shuffle_vector(*both, places), other)

    def lane(self, number: int) -> "Value":
        return self.emitted(
            lambda builder, vector: builder.extract_element(vector, INTEGER(number))
        )

    def _cast(self, how: Callable[..., Any], dtype: str) -> "Value":
        return self.emitted(
            lambda builder, own: how(builder, own, vector_of(dtype, own.type.count))
        )

    def _from_bfloat16(self) -> "Value":
        bits = self._cast(ir.IRBuilder.zext, "int32") * (1 << 16)
        return bits._cast(ir.IRBuilder.bitcast, "float32")

    def _to_bfloat16(self) -> "Value":
        """To the nearest, and from a tie to the even one, as torch rounds."""
        bits = self._cast(ir.IRBuilder.bitcast, "int32")
        rounded = (bits + (bits // (1 << 16) & 1) + 0x7FFF) // (1 << 16)
        return rounded.where(self.equals(self), 0x7FC0)._cast(ir.IRBuilder.trunc, "bfloat16")

    def _pointer(self, kind: Any) -> Any:
        return self.code.builder.inttoptr(self.llvm, kind.as_pointer())

    def load(self, kind: Any, mask: "Value | None" = None, otherwise: Any = 0) -> "Value":
        """From this address. Lanes outside the mask are not touched."""
        builder = self.code.builder
        if mask is None:
            return Value(self.code, builder.load(self._pointer(kind), align=1))
        operands = (
            self._pointer(kind),
            _WORD(1),
            mask.llvm,
            self.code.as_kind(otherwise, kind).llvm,
        )
        return Value(
            self.code, call_llvm(builder, f"masked.load.{suffix_of(kind)}.p0", kind, *operands)
        )

    def store(self, value: "Value", mask: "Value | None" = None) -> None:
        builder, pointer = self.code.builder, self._pointer(value.kind)
        if mask is None:
            builder.store(value.llvm, pointer, align=1)
            return
        name = f"masked.store.{suffix_of(value.kind)}.p0"
        call_llvm(builder, name, ir.VoidType(), value.llvm, pointer, _WORD(1), mask.llvm)

    def prefetch(self) -> None:
        """Ask for the cache line at this address, which need not exist."""
        operands = (self._pointer(ir.IntType(8)), _WORD(0), _WORD(3), _WORD(1))
        call_llvm(self.code.builder, "prefetch.p0", ir.VoidType(), *operands)


def totals_of(vectors: list[Value]) -> list[Value]:
    """Of each one's lanes. Every round folds two vectors into one, so they share the shuffles."""
    lanes, count = vectors[0].kind.count, len(vectors)
    for _ in range(lanes.bit_length() - 1):
        pairs = zip(vectors[::2], [*vectors[1::2], vectors[-1]], strict=False)
        evens, odds = range(0, 2 * lanes, 2), range(1, 2 * lanes, 2)
        vectors = [a.shuffled(b, evens) + a.shuffled(b, odds) for a, b in pairs]
    return [vectors[n // lanes].lane(n % lanes) for n in range(count)]


class Variable:
    """What a loop of the worker's changes. It ends up in a register."""

    def __init__(self, first: Value) -> None:
        self.code = first.code
        self._slot = cgutils.alloca_once(self.code.builder, first.kind)
        self.value = first

    @property
    def value(self) -> Value:
        return Value(self.code, self.code.builder.load(self._slot))

    @value.setter
    def value(self, new: Value) -> None:
        self.code.builder.store(new.llvm, self._slot)


class Code:
    """``job`` has each field of the worker's job as a ``Value``."""

    def __init__(self, builder: Any, record: Any, job_type: Any) -> None:
        self.builder = builder
        start = Value(self, builder.ptrtoint(record, INTEGER))
        self.job = types.SimpleNamespace()
        self._places = {}
        for name, kind in job_type._fields_:
            self._places[name] = start + getattr(job_type, name).offset
            is_real = kind is ctypes.c_double
            setattr(
                self.job, name, self._places[name].load(ir.DoubleType() if is_real else INTEGER)
            )
        self.thread = self.job.counters.emitted(emit_thread_number)

    def as_kind(self, value: Any, kind: Any) -> Value:
        """A number is converted, and spread over a vector's lanes."""
        if not isinstance(value, Value):
            is_vector = isinstance(kind, ir.VectorType)
            # With all bits set, bfloat16 is NaN.
            value = -1 if math.isnan(value) and not _is_float(kind) else value
            return Value(
                self, ir.Constant(kind, [kind.element(value)] * kind.count if is_vector else value)
            )
        if value.kind == kind:
            return value
        builder = self.builder
        if isinstance(kind, ir.VectorType) and not isinstance(value.kind, ir.VectorType):
            empty = ir.Constant(kind, ir.Undefined)
            first = builder.insert_element(
                empty, self.as_kind(value, kind.element).llvm, INTEGER(0)
            )
            return Value(self, first).shuffled(Value(self, empty), [0] * kind.count)
        if _lane_of(value.kind) == _HALF:
            return value._from_bfloat16()
        if _lane_of(kind) == _HALF:
            return value._to_bfloat16()
        if _is_float(kind):
            return Value(self, builder.fptrunc(value.llvm, kind))
        resize = builder.trunc if bytes_of(kind) < bytes_of(value.kind) else builder.sext
        return Value(self, resize(value.llvm, kind))

    def counting(self, lanes: int) -> Value:
        """Each lane has its own number."""
        return Value(self, ir.Constant(vector_of("int32", lanes), list(range(lanes))))

    def range(self, start: Any, stop: Any, step: Any = 1) -> Iterator[Value]:
        """A loop of the worker's, so Python runs its body once."""
        bounds = [self.as_kind(each, INTEGER).llvm for each in (start, stop, step)]
        with cgutils.for_range_slice(self.builder, *bounds) as (place, _):
            yield Value(self, place)

    def tasks(self) -> Iterator[Value]:
        """The loop over those of ``job.tasks`` that this thread takes."""
        builder, job = self.builder, self.job
        taking, working, done = (builder.append_basic_block() for _ in range(3))
        builder.branch(taking)
        builder.position_at_end(taking)
        task = job.counters.emitted(emit_next_task, job.tasks, self.thread)
        is_left = task < job.tasks
        if "unusual" in self._places:
            flag = builder.load_atomic(self._places["unusual"]._pointer(INTEGER), "monotonic", 8)
            is_left &= Value(self, flag).equals(0)
        builder.cbranch(is_left.llvm, working, done)
        builder.position_at_end(working)
        yield task
        builder.branch(taking)
        builder.position_at_end(done)

    def give_up(self, condition: Value) -> None:
        """If it holds, set the job's ``unusual``. No thread then takes another task."""
        with self.builder.if_then(condition.llvm, likely=False):
            self._places["unusual"].store(self.as_kind(1, INTEGER))


_WRITERS: dict[str, Callable[[Any, Any], None]] = {}


@intrinsic(prefer_literal=True)
def _written(_: Any, job: Any, name: Any) -> Any:
    write = _WRITERS[name.literal_value]
    return numba.void(job, name), lambda c, builder, _, args: write(builder, args[0])


@functools.cache
def worker_from(describe: Callable[[Code, Any], None], job_type: Any, form: tuple[Any, ...]) -> Any:
    """The worker that ``describe(code, form)`` writes. ``form`` holds numbers and words."""
    name = "_".join(map(str, (describe.__name__, *form)))
    name = name.replace("-", "minus").replace("True", "1").replace("False", "0")
    _WRITERS[name] = lambda builder, record: describe(Code(builder, record, job_type), form)

    # It closes over a name alone, which gives the same key in Numba's cache in every process.
    def worker(job: Any) -> None:
        _written(job, name)

    return compile_worker(worker, job_type, name)
