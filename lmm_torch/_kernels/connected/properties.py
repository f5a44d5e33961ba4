"""Kernels that measure groups of runs: their intensities, moments, outlines and extents."""

import math
from typing import Any

import numpy as np

# The directions within a right angle in which a rectangle is laid round a group.
_ANGLES = np.linspace(0, math.pi / 2, 64, endpoint=False)
_COSINES, _SINES = np.cos(_ANGLES), np.sin(_ANGLES)


def highest(bounds: Any, groups: Any, count: int, pixels: Any) -> Any:
    found = np.full(count, -np.inf, pixels.dtype)
    for run in range(len(bounds)):
        best = found[groups[run]]
        for at in range(bounds[run, 0], bounds[run, 1]):
            best = max(best, pixels[np.uint64(at)])
        found[groups[run]] = best
    return found


def intensities(bounds: Any, groups: Any, count: int, images: Any) -> Any:
    """The mean, the minimum, the maximum and the deviation, of images ``(N, C, pixels)``."""
    _, channels, pixels = images.shape
    found = np.zeros((4, count, channels))
    areas = np.zeros(count)
    # Sums about a group's first value lose no digits to a high offset.
    origins = np.zeros((count, channels))
    for run in range(len(bounds)):
        group = groups[run]
        image, start = divmod(bounds[run, 0], pixels)
        length = bounds[run, 1] - bounds[run, 0]
        for channel in range(channels):
            values = images[image, channel, start : start + length]
            if not areas[group]:
                origins[group, channel] = values[0]
                found[1, group, channel] = found[2, group, channel] = values[0]
            origin = origins[group, channel]
            low, high = found[1, group, channel], found[2, group, channel]
            total = 0.0
            squares = 0.0
            for x in range(length):
                value = np.float64(values[x])
                total += value - origin
                squares += (value - origin) ** 2
                low = min(low, value)
                high = max(high, value)
            found[0, group, channel] += total
            found[1, group, channel] = low
            found[2, group, channel] = high
            found[3, group, channel] += squares
        areas[group] += length
    for group in range(count):
        for channel in range(channels):
            shift = found[0, group, channel] / max(areas[group], 1)
            variance = found[3, group, channel] / max(areas[group], 1) - shift**2
            found[0, group, channel] = origins[group, channel] + shift
            found[3, group, channel] = math.sqrt(abs(variance))
            if np.isnan(shift):
                found[:, group, channel] = np.nan
    return found


def covariances(bounds: Any, groups: Any, count: int, depth: int, height: int, width: int) -> Any:
    """``(count, 3, 3)``, of the pixels' places along z, y and x."""
    origins = np.zeros((count, 3), np.int64)
    areas = np.zeros(count)
    sums = np.zeros((count, 3))
    found = np.zeros((count, 3, 3))
    middle = np.zeros(3)
    for run in range(len(bounds)):
        group = groups[run]
        row, x = divmod(bounds[run, 0], width)
        length = bounds[run, 1] - bounds[run, 0]
        for axis, place in enumerate((row // height % depth, row % height, x)):
            if not areas[group]:
                origins[group, axis] = place
            middle[axis] = place - origins[group, axis]
        middle[2] += (length - 1) / 2
        areas[group] += length
        for one in range(3):
            sums[group, one] += length * middle[one]
            for other in range(3):
                found[group, one, other] += length * middle[one] * middle[other]
        found[group, 2, 2] += length * (length**2 - 1) / 12
    for group in range(count):
        area = max(areas[group], 1)
        for one in range(3):
            for other in range(3):
                centred = area * found[group, one, other] - sums[group, one] * sums[group, other]
                found[group, one, other] = centred / area**2
    return found


def perimeters(owners: Any, count: int, steps: Any) -> Any:
    """By each number of a picture with a margin, along the pixels that have a side on another.

    Each such pixel adds by how its neighbours on the rim lie (Benkrid and Crookes, 2000).
    """
    height, width = owners.shape
    rims = np.zeros((height, width), owners.dtype)
    for y in range(1, height - 1):
        above, row, below, out = owners[y - 1], owners[y], owners[y + 1], rims[y]
        for x in range(1, width - 1):
            is_inner = (above[x] == row[x]) & (below[x] == row[x])
            is_inner &= (row[x - 1] == row[x]) & (row[x + 1] == row[x])
            out[x] = 0 if is_inner else row[x]
    diagonal = math.hypot(steps[0], steps[1])
    found = np.zeros(count)
    for y in range(1, height - 1):
        above, row, below = rims[y - 1], rims[y], rims[y + 1]
        for x in range(1, width - 1):
            own = row[x]
            if not own:
                continue
            upright = int(above[x] == own) + int(below[x] == own)
            level = int(row[x - 1] == own) + int(row[x + 1] == own)
            corners = int(above[x - 1] == own) + int(above[x + 1] == own)
            corners += int(below[x - 1] == own) + int(below[x + 1] == own)
            sides = upright + level
            straight = (upright * steps[0] + level * steps[1]) / max(sides, 1)
            if sides in (2, 3) and corners <= 2:
                found[own] += straight
            elif sides == 1 and corners in (1, 2):
                found[own] += (straight + diagonal) / 2
            elif sides <= 1 and corners == sides + 2:
                found[own] += diagonal
    return found


def surface_areas(owners: Any, count: int, sizes: Any) -> Any:
    """By each number of a volume with a margin. ``sizes`` has the area for each corner's code."""
    depth, height, width = owners.shape
    found = np.zeros(count)
    is_mixed = np.zeros(width, np.uint8)
    for z in range(depth - 1):
        for y in range(height - 1):
            a, b, c, d = owners[z, y], owners[z, y + 1], owners[z + 1, y], owners[z + 1, y + 1]
            for x in range(width - 1):
                differs = (a[x] != b[x]) | (a[x] != c[x]) | (a[x] != d[x]) | (a[x] != a[x + 1])
                is_mixed[x] = differs | (b[x] != b[x + 1]) | (c[x] != c[x + 1]) | (d[x] != d[x + 1])
            for x in range(width - 1):
                if not is_mixed[x]:
                    continue
                corner = (a[x], a[x + 1], b[x], b[x + 1], c[x], c[x + 1], d[x], d[x + 1])
                done = 0
                for first in range(8):
                    if corner[first] and not done >> first & 1:
                        code = 0
                        for bit in range(8):
                            code |= int(corner[bit] == corner[first]) << bit
                        found[corner[first]] += sizes[code]
                        done |= code
    return found


def rectangle_lengths(bounds: Any, groups: Any, count: int, width: int, steps: Any) -> Any:
    """The longer side of the smallest rectangle round each group. Runs are sorted by group."""
    turns = len(_ANGLES)
    downs = np.concatenate((_COSINES, -_SINES)) * steps[0]
    rights = np.concatenate((_SINES, _COSINES)) * steps[1]
    lows, highs = np.empty(2 * turns), np.empty(2 * turns)
    # The outermost centres lie half a pixel within the rim, and nearer along a slanted axis.
    nearest = np.maximum(_COSINES, _SINES) ** 4
    margins = np.empty(2 * turns)
    for turn in range(turns):
        axis = int(_SINES[turn] > _COSINES[turn])
        margins[turn] = steps[axis] * nearest[turn]
        margins[turns + turn] = steps[1 - axis] * nearest[turn]
    found = np.zeros(count)
    for run in range(len(bounds)):
        if run == 0 or groups[run] != groups[run - 1]:
            lows[:] = np.inf
            highs[:] = -np.inf
        y, first = divmod(bounds[run, 0], width)
        last = bounds[run, 1] - 1 - y * width
        for way in range(2 * turns):
            lows[way] = min(lows[way], y * downs[way] + first * rights[way])
            highs[way] = max(highs[way], y * downs[way] + last * rights[way])
        if run + 1 < len(bounds) and groups[run + 1] == groups[run]:
            continue
        smallest = np.inf
        for turn in range(turns):
            one = highs[turn] - lows[turn] + margins[turn]
            other = highs[turns + turn] - lows[turns + turn] + margins[turns + turn]
            # The margins shrink at a slant, which must not pass for a closer fit.
            slant = (1 - nearest[turn]) * max(steps[0], steps[1])
            if (one + slant) * (other + slant) < smallest:
                smallest = (one + slant) * (other + slant)
                found[groups[run]] = max(one, other)
    return found
