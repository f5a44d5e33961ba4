"""Thinning a volume by simple points, from each side in turn (Bertrand and Malandain, 1994).

A pixel's neighbours are the bits of one number. It is *simple* if they hold one piece of the mask,
and one of the background that touches a face. Removing it then changes no topology.
"""

import functools
import itertools
from typing import Any

import numpy as np

_REMOVABLE = 1
_NEEDED = 2


@functools.cache
def neighbourhood() -> tuple[Any, Any, Any, int]:
    """The offsets; for each, its neighbours in the mask and in the background; and the faces."""
    offsets = np.array([step for step in itertools.product((-1, 0, 1), repeat=3) if any(step)])
    gaps = np.abs(offsets[:, None] - offsets)
    lengths = np.abs(offsets).sum(1)
    bits = 1 << np.arange(len(offsets))
    in_mask = (gaps.max(2) == 1) @ bits
    in_background = ((gaps.sum(2) == 1) & (lengths < 3)) @ bits
    return offsets, in_mask, in_background, int(bits[lengths == 1].sum())


def thin(
    pixels: Any,
    numbers: Any,
    offsets: Any,
    in_mask: Any,
    in_background: Any,
    faces: int,
    sides: Any,
    known: Any,
) -> None:
    """``pixels`` is flat, with a margin of 0. ``known`` remembers the verdict on each number.

    A pixel that waits to be tried is 2. ``numbers`` starts as 0, and holds each one's neighbours.
    """

    def piece_of(members: int, seed: int, adjacent: Any) -> int:
        before = 0
        while seed != before:
            before = seed
            for bit in range(len(adjacent)):
                if (seed >> bit) & 1:
                    seed |= adjacent[bit] & members
        return seed

    def judge(ones: Any) -> int:
        open_faces = faces & ~ones
        is_an_end = ones & (ones - 1) == 0
        is_simple = (
            open_faces != 0
            and piece_of(ones, ones & -ones, in_mask) == ones
            and piece_of(~ones, open_faces & -open_faces, in_background) & faces == open_faces
        )
        return _REMOVABLE if is_simple and not is_an_end else _NEEDED

    def is_removable(at: int) -> bool:
        ones = numbers[np.uint64(at)]
        if not known[ones]:
            known[ones] = judge(np.int64(ones))
        return known[ones] == _REMOVABLE

    edge = offsets[-1]
    inner = numbers[edge : len(pixels) - edge]
    for bit in range(len(offsets)):
        neighbours = pixels[edge + offsets[bit] :]
        for at in range(len(inner)):
            inner[at] |= neighbours[at] << bit

    waiting = np.empty(len(pixels), np.int64)
    exposed = np.empty(len(pixels), np.int64)
    count = 0
    for at in range(len(pixels)):
        waiting[count] = at
        is_on_the_rim = pixels[at] & (numbers[at] & faces != faces)
        pixels[at] += is_on_the_rim
        count += int(is_on_the_rim)
    # Lists are written to always and lengthened by a test's result, which takes no branch.
    while count:
        for side in sides:
            kept = 0
            found = 0
            for slot in range(count):
                at = waiting[slot]
                may_go = int(is_removable(at))
                is_covered = int(pixels[np.uint64(at + side)] != 0)
                pixels[np.uint64(at)] = 1 + may_go
                waiting[np.uint64(kept)] = at
                kept += may_go & is_covered
                exposed[np.uint64(found)] = at
                found += may_go & (1 - is_covered)
            count = kept
            for slot in range(found):
                at = exposed[slot]
                if not is_removable(at):
                    pixels[at] = 1
                    continue
                pixels[at] = 0
                for bit in range(len(offsets)):
                    other = np.uint64(at + offsets[bit])
                    numbers[other] ^= 1 << (len(offsets) - 1 - bit)
                    is_new = int(pixels[other] == 1)
                    pixels[other] += is_new
                    waiting[np.uint64(count)] = other
                    count += is_new
