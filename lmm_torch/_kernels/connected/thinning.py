"""Thinning, in a plane (Rosenfeld, 1975) and in a volume (Bertrand and Malandain, 1994)."""

import functools
import itertools
from typing import Any

import numpy as np

# There, all the simple points that face one side can go at once. A row is words of bits, with its
# first pixel lowest. The image has a margin of one row and one word, which is 0.
_ONE = np.uint64(1)
_LAST = np.uint64(63)
_SIDES = 4


def peel(words: Any, pitch: int) -> None:
    """``words`` is flat, and a row has ``pitch`` of them.

    A word is listed until nothing beside it has changed for a whole round, so a large blob costs
    its rim at each step, and not its area.
    """

    def neighbours(at: int) -> tuple[Any, Any, Any]:
        """The pixels to the west of a word's, its own, and those to the east."""
        west, own, east = words[np.uint64(at - 1)], words[np.uint64(at)], words[np.uint64(at + 1)]
        return (own << _ONE) | (west >> _LAST), own, (own >> _ONE) | (east << _LAST)

    def removable(ring: tuple[Any, ...]) -> Any:
        """Where Yokoi's connectivity number is 1, and there are two neighbours or more."""
        north, north_east, east, south_east, south, south_west, west, north_west = ring
        first = ~north & (north_east | east)
        second = ~east & (south_east | south)
        third = ~south & (south_west | west)
        fourth = ~west & (north_west | north)
        is_simple = (first ^ second ^ third ^ fourth) & ~((first & second) | (third & fourth))
        # The neighbours of a simple point hang together, so two of them touch.
        has_two = (north | south) & (east | west)
        has_two |= (north & (north_west | north_east)) | (south & (south_west | south_east))
        has_two |= (east & (north_east | south_east)) | (west & (north_west | south_west))
        return is_simple & has_two

    listed = np.empty(len(words) + 1, np.int64)
    leaving = np.empty(len(words), np.uint64)
    settles_at = np.zeros(len(words), np.int32)
    count = 0
    for at in range(len(words)):
        listed[count] = at
        settles_at[at] = _SIDES * int(words[at] != 0)
        count += int(words[at] != 0)
    step = 0
    while count:
        side = step % _SIDES
        for n in range(count):
            north_west, north, north_east = neighbours(listed[n] - pitch)
            west, own, east = neighbours(listed[n])
            south_west, south, south_east = neighbours(listed[n] + pitch)
            cover = (north, south, west, east)[side]
            ring = (north, north_east, east, south_east, south, south_west, west, north_west)
            leaving[n] = own & ~cover & removable(ring)
        step += 1
        for n in range(count):
            if not leaving[n]:
                continue
            at = listed[n]
            words[np.uint64(at)] ^= leaving[n]
            for across in range(-int(leaving[n] & _ONE), int(leaving[n] >> _LAST) + 1):
                for down in (-pitch, 0, pitch):
                    other = np.uint64(at + across + down)
                    is_alive = words[other] != 0
                    listed[np.uint64(count)] = other
                    count += int(is_alive & (settles_at[other] < step))
                    settles_at[other] = step + _SIDES if is_alive else settles_at[other]
        kept = 0
        for n in range(count):
            listed[np.uint64(kept)] = listed[n]
            kept += int(settles_at[np.uint64(listed[n])] > step)
        count = kept


# In a volume, a voxel's neighbours are the bits of one number. It is *simple* if they hold one
# component of the mask, and one of the background that touches a face. Removing it then changes no
# topology.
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

    def component_of(members: int, seed: int, adjacent: Any) -> int:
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
            and component_of(ones, ones & -ones, in_mask) == ones
            and component_of(~ones, open_faces & -open_faces, in_background) & faces == open_faces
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
            inner[at] |= np.uint32(neighbours[at]) << bit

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
