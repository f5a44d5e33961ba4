"""Follow the lines that thinning leaves in a picture, and measure them from tip to tip."""

import math
from typing import Any

import numpy as np

# A side branch within this many radii of its fork only leads into a corner or a bump.
_SPUR = 1.7
# Steps from pixel to pixel are up to 8% longer than the line, so it is taken in chords of so many.
_CHORD = 5
_RAY_STEP = 0.25
# The sides and then the corners, and which of them leads back.
_DOWN = np.array([-1, 1, 0, 0, -1, -1, 1, 1])
_RIGHT = np.array([0, 0, -1, 1, -1, 1, -1, 1])
_BACK = np.array([1, 0, 3, 2, 7, 6, 5, 4])


def branches(lines: Any, pixels: Any, width: int) -> tuple[Any, Any, Any]:
    """The pixels of each branch in turn, where each branch starts, and each pixel's degree.

    ``lines`` is a flat mask with a margin, and ``pixels`` its places. A branch runs between two
    ends or forks, or is a whole ring.
    """
    links = np.zeros(len(lines), np.uint8)
    degrees = np.zeros(len(lines), np.uint8)
    steps = _DOWN * width + _RIGHT
    total = 0
    for at in pixels:
        for way in range(8):
            # A corner counts only where no way leads there by two sides.
            is_cut = way > 3 and (lines[at + _DOWN[way] * width] or lines[at + _RIGHT[way]])
            if lines[at + steps[way]] and not is_cut:
                links[at] |= 1 << way
                degrees[at] += 1
                total += 1
    path = np.empty(total, np.int64)
    starts = np.zeros(total // 2 + 1, np.int64)
    length = 0
    count = 0
    for are_rings in (False, True):
        for start in pixels:
            while links[start] and (are_rings or degrees[start] != 2):
                at = start
                path[length] = at
                length += 1
                while links[at] and (degrees[at] == 2 or length == starts[count] + 1):
                    way = 7
                    while not links[at] >> way:
                        way -= 1
                    links[at] ^= 1 << way
                    at += steps[way]
                    links[at] ^= 1 << int(_BACK[way])
                    path[length] = at
                    length += 1
                count += 1
                starts[count] = length
    return path[:length], starts[: count + 1], degrees


def lengths(path: Any, firsts: Any, stops: Any, width: int, spacing: Any) -> Any:
    """Of each stretch of the path."""
    found = np.zeros(len(firsts))
    for branch in range(len(firsts)):
        steps = stops[branch] - firsts[branch] - 1
        chords = math.ceil(steps / _CHORD)
        before = path[firsts[branch]]
        for chord in range(1, chords + 1):
            at = path[firsts[branch] + int(np.rint(chord * (steps / chords)))]
            down, right = at // width - before // width, at % width - before % width
            found[branch] += math.hypot(down * spacing[0], right * spacing[1])
            before = at
    return found


def spurs(path: Any, starts: Any, degrees: Any, sizes: Any, radius: Any) -> Any:
    """For each place of the path, whether it lies on a spur, beyond its fork."""
    found = np.zeros(len(path), np.bool_)
    for branch in range(len(sizes)):
        first, last = starts[branch], starts[branch + 1] - 1
        for tip, fork in ((first, last), (last, first)):
            is_side_branch = degrees[path[tip]] == 1 and degrees[path[fork]] > 2
            reach = sizes[branch] + radius[path[tip]]
            if is_side_branch and reach <= _SPUR * radius[path[fork]] + 1.5:
                found[first : last + 1] = True
                found[fork] = False
    return found


def straighten(
    path: Any, firsts: Any, stops: Any, degrees: Any, radius: Any, width: int, spacing: Any
) -> Any:
    """Drop the tips, which bend into corners, and give the ways straight on to the rim."""
    beyond = np.zeros(len(firsts))
    for branch in range(len(firsts)):
        are_tips = (degrees[path[firsts[branch]]] == 1, degrees[path[stops[branch] - 1]] == 1)
        for end in range(2):
            if not are_tips[end]:
                continue
            usual = np.median(radius[path[firsts[branch] : stops[branch]]])
            steps = stops[branch] - firsts[branch] - 1
            dropped = min(math.ceil(1.5 * usual), steps // 3)
            inwards = min(math.ceil(2 * usual) + _CHORD, steps - dropped)
            if end == 0:
                firsts[branch] += dropped
                tip, inner = path[firsts[branch]], path[firsts[branch] + inwards]
            else:
                stops[branch] -= dropped
                tip, inner = path[stops[branch] - 1], path[stops[branch] - 1 - inwards]
            down, right = tip // width - inner // width, tip % width - inner % width
            step_y = down / math.hypot(down, right) * _RAY_STEP
            step_x = right / math.hypot(down, right) * _RAY_STEP
            taken = 1
            while radius[
                int(np.rint(tip // width + taken * step_y)) * width
                + int(np.rint(tip % width + taken * step_x))
            ]:
                taken += 1
            beyond[branch] += (taken - 0.5) * math.hypot(step_y * spacing[0], step_x * spacing[1])
    return beyond
