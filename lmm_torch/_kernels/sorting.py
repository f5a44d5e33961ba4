"""Sorting networks. Each comparator moves the larger value to its first wire."""

from collections.abc import Sequence

Network = Sequence[tuple[int, int]]


def merging(wires: list[int]) -> Network:
    """Batcher's odd-even merge of two sorted halves."""
    if len(wires) == 2:
        return [(wires[0], wires[1])]
    last = zip(wires[1:-1:2], wires[2::2], strict=True)
    return [*merging(wires[::2]), *merging(wires[1::2]), *last]


def sorting(wires: list[int]) -> Network:
    if len(wires) == 1:
        return []
    half = len(wires) // 2
    return [*sorting(wires[:half]), *sorting(wires[half:]), *merging(wires)]
