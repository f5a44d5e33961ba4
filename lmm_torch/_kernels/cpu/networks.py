"""Comparator networks, unrolled so that their values stay in registers."""

import functools
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from ..sorting import Network, merging, sorting
from .vectors import address, emit_larger, emit_smaller

BLOCK = 8


def _run(builder: Any, network: Network, held: dict[int, Any]) -> None:
    for high, low in network:
        a, b = held[high], held[low]
        held[high], held[low] = emit_larger(builder, a, b), emit_smaller(builder, a, b)


def _on_blocks(network: Network) -> Any:
    """Make ``apply(first, second, like)``, which works on two blocks of vectors in place."""

    @intrinsic
    def apply(_: Any, first: Any, second: Any, like: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
            places = {
                wire: address(
                    builder,
                    args[wire // BLOCK],
                    ir.IntType(64)(wire % BLOCK * like.lanes),
                    args[2].type,
                )
                for wire in sorted({wire for pair in network for wire in pair})
            }
            held = {wire: builder.load(place, align=1) for wire, place in places.items()}
            _run(builder, network, held)
            for wire, place in places.items():
                builder.store(held[wire], place, align=1)

        return types.void(first, second, like), emit

    return apply


sort_block = _on_blocks(sorting(list(range(BLOCK))))
merge_blocks = _on_blocks(merging(list(range(2 * BLOCK))))


def _keep_highest(builder: Any, held: dict[int, Any]) -> None:
    """Of two sorted blocks, put the highest in the first, in order: half of a bitonic merge."""
    for wire in range(BLOCK):
        held[wire] = emit_larger(builder, held[wire], held[2 * BLOCK - 1 - wire])
    for gap in (4, 2, 1):
        _run(builder, [(wire, wire + gap) for wire in range(BLOCK) if not wire & gap], held)


@intrinsic
def highest_block(_: Any, kept: Any, incoming: Any) -> Any:
    """The highest of two tuples of ``BLOCK`` vectors, in order. ``kept`` must be in order too."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        wires = range(2 * BLOCK)
        held = {wire: builder.extract_value(args[wire // BLOCK], wire % BLOCK) for wire in wires}
        _run(builder, sorting(list(wires[BLOCK:])), held)
        _keep_highest(builder, held)
        return context.make_tuple(builder, kept, [held[wire] for wire in range(BLOCK)])

    return kept(kept, incoming), emit


@functools.cache
def median_of(size: int) -> Any:
    """Make ``median(base, offsets, like)`` of ``size`` vectors.

    It is a whole sort, of which the compiler drops all that the middle does not depend on.
    """
    wires = list(range(1 << (size - 1).bit_length()))
    network = [(high, low) for high, low in sorting(wires) if low < size]

    @intrinsic
    def median(_: Any, base: Any, offsets: Any, like: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            held = {}
            for wire in range(size):
                offset = builder.load(builder.gep(args[1], [ir.IntType(64)(wire)]))
                held[wire] = builder.load(address(builder, args[0], offset, args[2].type), align=1)
            _run(builder, network, held)
            return held[size // 2]

        return like(base, offsets, like), emit

    return median
