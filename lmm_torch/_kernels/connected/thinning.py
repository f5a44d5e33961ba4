"""Thinning by simple points, from each side in turn (Bertrand and Malandain, 1994).

A pixel's neighbours are the bits of one number. It is *simple* if they hold one piece of the mask,
and one of the background that touches a face. Removing it then changes no topology.
"""

import functools
import itertools
from typing import Any

import numpy as np

_REMOVABLE = 1
_NEEDED = 2
_WAITING = 2


@functools.cache
def neighbourhood(dims: int) -> tuple[Any, Any, Any, int]:
    """The offsets; for each, its neighbours in the mask and in the background; and the faces."""
    offsets = np.array([step for step in itertools.product((-1, 0, 1), repeat=dims) if any(step)])
    gaps = np.abs(offsets[:, None] - offsets)
    lengths = np.abs(offsets).sum(1)
    bits = 1 << np.arange(len(offsets))
    in_mask = (gaps.max(2) == 1) @ bits
    in_background = ((gaps.sum(2) == 1) & (lengths < 3)) @ bits
    return offsets, in_mask, in_background, int(bits[lengths == 1].sum())


def thin(
    pixels: Any, offsets: Any, in_mask: Any, in_background: Any, faces: int, sides: Any, known: Any
) -> None:
    """``pixels`` is flat, with a margin of 0. ``known`` remembers the verdict on each number."""

    def piece_of(members: int, seed: int, adjacent: Any) -> int:
        before = 0
        while seed != before:
            before = seed
            for bit in range(len(adjacent)):
                if (seed >> bit) & 1:
                    seed |= adjacent[bit] & members
        return seed

    def is_removable(at: int) -> bool:
        ones: Any = 0
        for bit in range(len(offsets)):
            ones |= np.int64(pixels[at + offsets[bit]] != 0) << bit
        if not known[ones]:
            open_faces = faces & ~ones
            is_an_end = ones & (ones - 1) == 0
            is_simple = (
                open_faces != 0
                and piece_of(ones, ones & -ones, in_mask) == ones
                and piece_of(~ones, open_faces & -open_faces, in_background) & faces == open_faces
            )
            known[ones] = _REMOVABLE if is_simple and not is_an_end else _NEEDED
        return known[ones] == _REMOVABLE

    waiting = np.empty(len(pixels), np.int64)
    exposed = np.empty(len(pixels), np.int64)
    count = 0
    for at in range(len(pixels)):
        if pixels[at]:
            for side in sides:
                if pixels[at + side] == 0:
                    pixels[at] = _WAITING
            if pixels[at] == _WAITING:
                waiting[count] = at
                count += 1
    while count:
        for side in sides:
            kept = 0
            found = 0
            for slot in range(count):
                at = waiting[slot]
                if not is_removable(at):
                    pixels[at] = 1
                elif pixels[at + side]:
                    waiting[kept] = at
                    kept += 1
                else:
                    exposed[found] = at
                    found += 1
            count = kept
            for at in exposed[:found]:
                if not is_removable(at):
                    pixels[at] = 1
                    continue
                pixels[at] = 0
                for offset in offsets:
                    if pixels[at + offset] == 1:
                        pixels[at + offset] = _WAITING
                        waiting[count] = at + offset
                        count += 1
