"""Kernels that follow the lines which thinning leaves, in a picture or a volume with a margin.

A *segment* runs between two tips or forks of those lines, or is a whole ring. Segment ``s`` has the
ends ``2 s`` and ``2 s + 1``. A path lists the points of one segment or branch after another.
"""

import functools
import math
from typing import Any

import numpy as np


@functools.cache
def neighbourhood(dims: int) -> tuple[Any, Any]:
    """The offsets in scan order; and for each, as bits, those that lead there by shorter steps."""
    offsets = np.indices((3,) * dims).reshape(dims, -1).T - 1
    offsets = offsets[offsets.any(1)]
    squares = (offsets**2).sum(1)
    between = ((offsets[:, None] - offsets) ** 2).sum(2)
    is_shorter = (squares < squares[:, None]) & (between < squares[:, None])
    return offsets, is_shorter @ (1 << np.arange(len(offsets)))


@functools.cache
def compass(dims: int) -> Any:
    """Unit vectors all round. Read backwards, they are their opposites."""
    offsets = neighbourhood(dims)[0]
    if dims == 2:
        offsets = np.array(
            [(y, x) for y in range(-2, 3) for x in range(-2, 3) if math.gcd(y, x) == 1]
        )
    return offsets / np.linalg.norm(offsets, axis=1, keepdims=True)


def segments(lines: Any, pixels: Any, steps: Any, detours: Any, width: int) -> tuple[Any, Any]:
    """Their path, as places in ``pixels``, and where each starts. ``lines`` is a flat mask."""
    links = np.zeros(len(pixels), np.int32)
    degrees = np.zeros(len(pixels), np.uint8)
    firsts = np.zeros(len(lines) // width + 1, np.int32)
    total = 0
    for point in range(len(pixels)):
        firsts[pixels[point] // width + 1] += 1
        around = 0
        for way in range(len(steps)):
            around |= int(lines[np.uint64(pixels[point] + steps[way])]) << way
        for way in range(len(steps)):
            is_linked = around >> way & int(around & detours[way] == 0)
            links[point] |= is_linked << way
            degrees[point] += is_linked
            total += is_linked
    for row in range(1, len(firsts)):
        firsts[row] += firsts[row - 1]
    path = np.empty(total, np.int64)
    starts = np.zeros(total // 2 + 1, np.int64)
    length = 0
    count = 0
    for are_rings in (False, True):
        for start in range(len(pixels)):
            while links[start] and (are_rings or degrees[start] != 2):
                at = start
                path[length] = at
                length += 1
                while links[at] and (degrees[at] == 2 or length == starts[count] + 1):
                    way = math.frexp(links[at])[1] - 1
                    links[at] ^= 1 << way
                    goal = pixels[at] + steps[way]
                    at, last = int(firsts[goal // width]), int(firsts[goal // width + 1]) - 1
                    while at < last:
                        middle = (at + last) >> 1
                        at, last = (middle + 1, last) if pixels[middle] < goal else (at, middle)
                    links[at] ^= 1 << (len(steps) - 1 - way)
                    path[length] = at
                    length += 1
                count += 1
                starts[count] = length
    return path[:length], starts[: count + 1]


def chain(path: Any, starts: Any, is_kept: Any, partners: Any) -> tuple[Any, Any, Any, Any]:
    """Join the kept segments into branches, wherever an end has a partner and not -1.

    It gives their path, where each starts, each one's two ends, and each segment's branch or -1.
    """
    joined = np.empty(len(path), np.int64)
    firsts = np.zeros(len(is_kept) + 1, np.int64)
    ends = np.empty((len(is_kept), 2), np.int64)
    owners = np.full(len(is_kept), -1)
    length = 0
    count = 0
    for are_rings in (False, True):
        for start in range(len(partners)):
            if not is_kept[start // 2] or owners[start // 2] >= 0:
                continue
            if partners[start] >= 0 and not are_rings:
                continue
            end = start
            ends[count, 0] = start
            while end >= 0 and owners[end // 2] < 0:
                owners[end // 2] = count
                first, stop = starts[end // 2], starts[end // 2 + 1]
                for n in range(stop - first):
                    point = path[stop - 1 - n if end % 2 else first + n]
                    if length == firsts[count] or point != joined[length - 1]:
                        joined[length] = point
                        length += 1
                ends[count, 1] = end ^ 1
                end = partners[end ^ 1]
            count += 1
            firsts[count] = length
    return joined[:length], firsts[: count + 1], ends[:count], owners


def lengths(points: Any, bounds: Any, ends: Any, smoothing: Any) -> Any:
    """From one end through the points within the bounds to the other.

    Steps from pixel to pixel are up to 8% longer than the line. So the curve goes through the
    means of ``2 smoothing + 1`` points.
    """
    found = np.zeros(len(bounds))
    before = np.zeros(points.shape[1])
    for branch in range(len(bounds)):
        first, last = bounds[branch, 0], bounds[branch, 1]
        half = min(smoothing[branch], (last - first) // 2)
        chords = math.ceil((last - first - 2 * half) / (2 * half + 1))
        for axis in range(len(before)):
            before[axis] = ends[branch, 0, axis]
        for chord in range(chords + 2):
            middle = first + half + chord * (last - first - 2 * half) // max(chords, 1)
            square = 0.0
            for axis in range(len(before)):
                place = ends[branch, 1, axis]
                if chord <= chords:
                    place = 0.0
                    for at in range(middle - half, middle + half + 1):
                        place += points[at, axis] / (2 * half + 1)
                square += (place - before[axis]) ** 2
                before[axis] = place
            found[branch] += math.sqrt(square)
    return found


def reaches(mask: Any, pixels: Any, shifts: Any, directions: Any, strides: Any, steps: Any) -> Any:
    """How far rays run from these pixels until they leave a flat mask, as ``(pixels, rays)``.

    ``shifts`` say where they start from each pixel's centre. ``directions`` are unit vectors,
    ``(pixels, rays, axes)``.
    """
    count, rays, dims = directions.shape
    found = np.empty((count, rays), np.float32)

    def walls(n: int, ray: int, axis: int) -> tuple[float, float, int]:
        """The way to the first wall between pixels, that between two, and the step through one."""
        part = directions[n, ray, axis]
        sign = 1 if part > 0 else -1
        rate = 1 / max(abs(part), 1e-30)
        first = (steps[axis] / 2 - sign * shifts[n, axis]) * rate
        return first, steps[axis] * rate, sign * strides[axis]

    for n in range(count):
        for ray in range(rays):
            to_z, per_z, step_z = walls(n, ray, 0) if dims == 3 else (1e30, 0.0, 0)
            to_y, per_y, step_y = walls(n, ray, dims - 2)
            to_x, per_x, step_x = walls(n, ray, dims - 1)
            at = pixels[n]
            way = 0.0
            while mask[np.uint64(at)]:
                way = min(to_z, to_y, to_x)
                # A ray through a corner passes both its walls at once.
                soon = way * (1 + 1e-6)
                z, y, x = int(to_z <= soon), int(to_y <= soon), int(to_x <= soon)
                at += z * step_z + y * step_y + x * step_x
                to_z, to_y, to_x = to_z + z * per_z, to_y + y * per_y, to_x + x * per_x
            found[n, ray] = way
    return found
