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
# Words that are skipped together, once nothing near them has changed for a whole round.
_STRETCH = 256


def peel(words: Any, pitch: int) -> None:
    """``words`` is flat, and a row has ``pitch`` of them."""

    def neighbours(row: Any, at: int) -> tuple[Any, Any, Any]:
        """The pixels to the west of a word's, its own, and those to the east."""
        own = row[at + 1]
        return (own << _ONE) | (row[at] >> _LAST), own, (own >> _ONE) | (row[at + 2] << _LAST)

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

    first_word = pitch + 1
    count = len(words) - 2 * first_word
    stretches = (count + _STRETCH - 1) // _STRETCH
    reach = first_word // _STRETCH + 1
    leaving = np.zeros(count, np.uint64)
    settles_at = np.full(stretches, _SIDES)
    changes = np.zeros(stretches, np.bool_)
    step = 0
    while step < settles_at.max():
        side = step % _SIDES
        for stretch in range(stretches):
            changes[stretch] = False
            if step >= settles_at[stretch]:
                continue
            start = stretch * _STRETCH
            above, here, below = words[start:], words[start + pitch :], words[start + 2 * pitch :]
            found = leaving[start : start + _STRETCH]
            any_found = np.uint64(0)
            for at in range(len(found)):
                north_west, north, north_east = neighbours(above, at)
                west, own, east = neighbours(here, at)
                south_west, south, south_east = neighbours(below, at)
                if side == 0:
                    cover = north
                elif side == 1:
                    cover = south
                elif side == 2:
                    cover = west
                else:
                    cover = east
                ring = (north, north_east, east, south_east, south, south_west, west, north_west)
                found[at] = own & ~cover & removable(ring)
                any_found |= found[at]
            changes[stretch] = any_found != 0
        step += 1
        for stretch in range(stretches):
            if not changes[stretch]:
                continue
            start = stretch * _STRETCH
            found = leaving[start : start + _STRETCH]
            kept = words[first_word + start :]
            for at in range(len(found)):
                kept[at] ^= found[at]
            settles_at[max(stretch - reach, 0) : stretch + reach + 1] = step + _SIDES


# In a volume, a voxel's neighbours are the bits of one number. It is *simple* if they hold one
# piece of the mask, and one of the background that touches a face. Removing it then changes no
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
