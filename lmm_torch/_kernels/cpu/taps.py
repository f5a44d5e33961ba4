"""Turn a bank into lists of taps, so that a probe costs only its support.

Flat stretches cost less still. One *doubling* replaces each pixel by the maximum of itself and the
pixel some way further on, so n doublings give the maxima of all runs of 2**n pixels. Two such runs,
overlapping, cover a chord of any length. A box is doubled along each axis in turn, and needs one
tap; rows go first, so that a tie falls to the first point of the window.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
# A doubling writes a whole tile, which costs about as much as this many taps.
DOUBLING_COST = 4


class Doubling(NamedTuple):
    """``level[target] = max(level[source], level[source] moved by taps along axis)``."""

    target: int
    source: int
    axis: int
    taps: int


class TapTable(NamedTuple):
    """``places`` indexes the bank, in order; ``levels`` says which copy of the tile a tap reads."""

    places: tuple[Array, ...]
    levels: Array
    doublings: list[Doubling]

    def cost(self, groups: int, depth: int) -> float:
        return len(self.levels) + DOUBLING_COST * len(self.doublings) * groups * depth


def every_point(bank: Array) -> TapTable:
    places = np.nonzero(bank != -np.inf)
    return TapTable(places, np.zeros_like(places[0]), [])


def for_two_rows(bank: Array) -> Array:
    """A bank as a row of outputs sees it, stacked on the same as the next row does."""
    both = np.full((2, *bank.shape[:3], bank.shape[3] + 1, bank.shape[4]), -np.inf, bank.dtype)
    both[0, ..., :-1, :], both[1, ..., 1:, :] = bank, bank
    return both


def _box(bank: Array) -> TapTable:
    doublings = []
    for axis in (2, 1, 0):
        covered, length = 1, bank.shape[2 + axis]
        while covered < length:
            doublings.append(Doubling(0, 0, axis, min(covered, length - covered)))
            covered += doublings[-1].taps
    return every_point(bank[:, :, :1, :1, :1])._replace(doublings=doublings)


def _chords(bank: Array) -> TapTable:
    opens = np.ones(bank.shape, bool)
    opens[..., 1:] = bank[..., 1:] != bank[..., :-1]
    starts = np.flatnonzero(opens)
    lengths = np.diff(starts, append=bank.size)
    inside = bank.flat[starts] != -np.inf
    starts, lengths = starts[inside], lengths[inside]
    levels = np.log2(lengths).astype(np.int64)
    flat, first = np.unique(np.r_[starts, starts + lengths - 2**levels], return_index=True)
    doublings = [Doubling(n + 1, n, 2, 2**n) for n in range(levels.max(initial=0))]
    return TapTable(np.unravel_index(flat, bank.shape), np.r_[levels, levels][first], doublings)


def cheapest(bank: Array, groups: int) -> TapTable:
    """The table that gives a maximum with the least work."""
    tables = [every_point(bank), _chords(bank)]
    if (bank == bank[:, :, :1, :1, :1]).all():
        tables.append(_box(bank))
    return min(tables, key=lambda table: table.cost(groups, bank.shape[1]))
