"""Thinning in a plane, 64 pixels at a time (Rosenfeld, 1975).

There, all the simple points that face one side can go at once. A row is words of bits, with its
first pixel lowest. The image has a margin of one row and one word, which is 0.
"""

from typing import Any

import numpy as np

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
