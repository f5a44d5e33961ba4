"""How a worker's threads share its tasks, through the counters that ``launch.run`` gives a job.

A thread starts with the share that torch's own operations give it, whose pixels may still be in its
cache, and then helps the others.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .launch import FIRST_SHARE, NUMBERING, THREAD_COUNT, WORDS_PER_SHARE

_INTEGER = ir.IntType(64)


def _word(builder: Any, counters: Any, place: Any) -> Any:
    start = builder.inttoptr(counters, _INTEGER.as_pointer())
    return builder.gep(start, [_INTEGER(place) if isinstance(place, int) else place])


def _counted(builder: Any, word: Any) -> Any:
    return builder.atomic_rmw("add", word, _INTEGER(1), "monotonic")


def emit_thread_number(builder: Any, counters: Any) -> Any:
    """OpenMP's, or else in the order of arrival."""
    number = cgutils.alloca_once_value(builder, _counted(builder, _word(builder, counters, 1)))
    numbering = builder.load(_word(builder, counters, NUMBERING))
    with builder.if_then(builder.icmp_unsigned("!=", numbering, _INTEGER(0))):
        function = builder.inttoptr(numbering, ir.FunctionType(ir.IntType(32), []).as_pointer())
        builder.store(builder.sext(builder.call(function, []), _INTEGER), number)
    return builder.load(number)


def emit_next_task(builder: Any, counters: Any, tasks: Any, thread: Any) -> Any:
    """``tasks`` if none is left."""
    threads = builder.load(_word(builder, counters, THREAD_COUNT))
    found = cgutils.alloca_once(builder, _INTEGER)
    builder.store(tasks, found)
    with cgutils.for_range(builder, threads) as loop:
        owner = builder.urem(builder.add(thread, loop.index), threads)
        ends = (owner, builder.add(owner, _INTEGER(1)))
        first, stop = (builder.udiv(builder.mul(each, tasks), threads) for each in ends)
        place = builder.add(builder.mul(owner, _INTEGER(WORDS_PER_SHARE)), _INTEGER(FIRST_SHARE))
        task = builder.add(first, _counted(builder, _word(builder, counters, place)))
        with builder.if_then(builder.icmp_signed("<", task, stop)):
            builder.store(task, found)
            loop.do_break()
    return builder.load(found)


@intrinsic
def thread_number(_: Any, counters: Any) -> Any:
    return types.int64(counters), lambda c, builder, _, args: emit_thread_number(builder, *args)


@intrinsic
def next_task(_: Any, counters: Any, tasks: Any, thread: Any) -> Any:
    signature = types.int64(types.int64, types.int64, types.int64)
    return signature, lambda c, builder, _, args: emit_next_task(builder, *args)


@intrinsic
def next_ticket(_: Any, counters: Any) -> Any:
    """0, 1, 2 and so on across all threads, for workers that do not count their tasks."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _counted(builder, _word(builder, args[0], 0))

    return types.int64(counters), emit
