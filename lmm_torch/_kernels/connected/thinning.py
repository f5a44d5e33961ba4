"""Thinning, in a plane (Rosenfeld, 1975) and in a volume (Bertrand and Malandain, 1994)."""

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


# In a volume, a voxel and its neighbours are 27 bits in scan order. It is *simple* if those hold
# one component of the mask, and one of the background that touches a face. Removing it then changes
# no topology.
_OFFSETS = np.indices((3, 3, 3)).reshape(3, -1).T - 1
_BITS = 1 << np.arange(27)
_NEIGHBOURS = int(_BITS[_OFFSETS.any(1)].sum())
_FACES = int(_BITS[np.abs(_OFFSETS).sum(1) == 1].sum())
_NO_CORNERS = int(_BITS[np.abs(_OFFSETS).sum(1) < 3].sum()) & _NEIGHBOURS
_UP_X, _UP_Y = (int(_BITS[_OFFSETS[:, axis] < 1].sum()) for axis in (2, 1))
_DOWN_X, _DOWN_Y = (int(_BITS[_OFFSETS[:, axis] > -1].sum()) for axis in (2, 1))
# A voxel's byte holds the voxel before it, itself and the one after it; and whether it is listed.
_SET = 2
_WAITS = 8
_VERDICT_BITS = 14


def thin(pixels: Any, strides: Any) -> None:
    """``pixels`` is flat ones and zeros, with a margin of 0."""
    plane, row = strides[0], strides[1]
    sides = (-plane, plane, -row, row, -1, 1)
    # Surfaces repeat a few neighbourhoods, so the latest verdicts are kept beside their bits.
    verdicts = np.zeros(1 << _VERDICT_BITS, np.int32)
    state = np.zeros(8 * (len(pixels) // 8 + 1), np.uint8)

    def along_x(bits: int) -> int:
        return (bits & _UP_X) << 1 | (bits & _DOWN_X) >> 1

    def along_y(bits: int) -> int:
        return (bits & _UP_Y) << 3 | (bits & _DOWN_Y) >> 3

    def is_simple(ones: int) -> bool:
        reached = ones & -ones
        before = 0
        while reached != before:
            before = reached
            reached |= along_x(reached)
            reached |= along_y(reached)
            reached = (reached | reached << 9 | reached >> 9) & ones
        if reached != ones:
            return False
        open_faces = _FACES & ~ones
        reached = open_faces & -open_faces
        before = 0
        while reached != before:
            before = reached
            reached |= along_x(reached) | along_y(reached) | reached << 9 | reached >> 9
            reached &= _NO_CORNERS & ~ones
        return (open_faces != 0) & (reached & _FACES == open_faces)

    def neighbours_of(at: int) -> int:
        ones = 0
        for dz in range(3):
            for dy in range(3):
                three = int(state[np.uint64(at + (dz - 1) * plane + (dy - 1) * row)]) & 7
                ones |= three << (9 * dz + 3 * dy)
        return ones & _NEIGHBOURS

    def is_removable(at: int) -> int:
        ones = neighbours_of(at)
        slot = np.uint64((ones * 0x9E3779B1 & 0xFFFFFFFF) >> (32 - _VERDICT_BITS))
        if verdicts[slot] >> 1 != ones:
            is_no_end = ones & (ones - 1) != 0
            verdicts[slot] = ones << 1 | int(is_no_end & is_simple(ones))
        return int(verdicts[slot]) & 1

    inner, middle, after = state[1:], pixels[1:], pixels[2:]
    for at in range(len(after)):
        inner[at] = pixels[at] + _SET * middle[at] + 2 * _SET * after[at]
    waiting = np.empty(len(pixels), np.int32)
    exposed = np.empty(len(pixels), np.int32)
    words = state.view(np.uint64)
    count = 0
    for word in range(len(words)):
        for at in range(8 * word, 8 * word + 8 * int(words[word] != 0)):
            if state[at] & _SET:
                cover = state[at - plane] & state[at + plane] & state[at - row] & state[at + row]
                is_on_the_rim = int((state[at] != 7) | (cover & _SET == 0))
                state[at] |= _WAITS * is_on_the_rim
                waiting[count] = at
                count += is_on_the_rim
    # Lists are written to always and lengthened by a test's result, which takes no branch.
    while count:
        for side in sides:
            kept = 0
            found = 0
            for slot in range(count):
                at = int(waiting[slot])
                may_go = is_removable(at)
                is_covered = int(state[np.uint64(at + side)] & _SET != 0)
                state[np.uint64(at)] ^= _WAITS * (1 - may_go)
                waiting[np.uint64(kept)] = at
                kept += may_go & is_covered
                exposed[np.uint64(found)] = at
                found += may_go & (1 - is_covered)
            count = kept
            for slot in range(found):
                at = int(exposed[slot])
                state[np.uint64(at)] ^= _WAITS
                if not is_removable(at):
                    continue
                state[np.uint64(at - 1)] ^= 2 * _SET
                state[np.uint64(at)] ^= _SET
                state[np.uint64(at + 1)] ^= 1
                for dz in range(-1, 2):
                    for dy in range(-1, 2):
                        for dx in range(-1, 2):
                            other = np.uint64(at + dz * plane + dy * row + dx)
                            is_new = int(state[other] & (_SET | _WAITS) == _SET)
                            state[other] |= _WAITS * is_new
                            waiting[np.uint64(count)] = other
                            count += is_new
    for at in range(len(pixels)):
        pixels[at] = state[at] >> 1 & 1
