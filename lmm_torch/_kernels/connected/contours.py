"""Kernels for the contours of a map of classes ``(D, H, W)``, and the distances between two."""

from typing import Any

import numpy as np

# A search may look at so many pixels for each of its box, before a whole transform is quicker.
_PATIENCE = 12


def find(y: Any, spatial: Any, classes: int, void: int, like: Any) -> tuple[Any, Any]:
    """The pixels beside another class or the border, as rows of z, y and x in the classes' order.

    It also gives where each class's start. Values that are no class are listed last. The rows
    have the type of ``like``.
    """
    depth, height, width = y.shape
    found = np.empty((4 * (depth * height + width), 3), like.dtype)
    flags = np.zeros(8 * (width // 8 + 1), np.uint8)
    words = flags.view(np.uint64)
    starts = np.zeros(classes + 2, np.int64)
    count = 0
    for z in range(depth):
        for row in range(height):
            is_face = (spatial[0] and z in (0, depth - 1)) or (
                spatial[1] and row in (0, height - 1)
            )
            line = y[z, row]
            front, back = y[max(z - 1, 0), row], y[min(z + 1, depth - 1), row]
            above, below = y[z, max(row - 1, 0)], y[z, min(row + 1, height - 1)]
            for x in range(1, width - 1):
                value = line[x]
                differs = (line[x - 1] != value) & (line[x - 1] != void)
                differs |= (line[x + 1] != value) & (line[x + 1] != void)
                differs |= (front[x] != value) & (front[x] != void)
                differs |= (back[x] != value) & (back[x] != void)
                differs |= (above[x] != value) & (above[x] != void)
                differs |= (below[x] != value) & (below[x] != void)
                flags[x] = (differs | is_face) & (value != void)
            flags[0] = line[0] != void
            flags[width - 1] = line[width - 1] != void
            if count + width > len(found):
                found = np.concatenate((found, found))
            for word in range(len(words)):
                if not words[word]:
                    continue
                for x in range(8 * word, 8 * word + 8):
                    if flags[x]:
                        number = np.int64(line[x]) if 0 <= line[x] < classes else classes
                        found[count, 0] = z
                        found[count, 1] = row
                        found[count, 2] = x
                        starts[number + 1] += 1
                        count += 1
    starts = np.cumsum(starts)
    following = starts.copy()
    points = np.empty((count, 3), like.dtype)
    for point in range(count):
        value = y[found[point, 0], found[point, 1], found[point, 2]]
        number = np.int64(value) if 0 <= value < classes else classes
        at = following[number]
        following[number] += 1
        for axis in range(3):
            points[at, axis] = found[point, axis]
    return points, starts


def search(points: Any, targets: Any, steps: Any, scratch: Any, found: Any) -> bool:
    """Each point's distance to the nearest target. It gives up where those are long.

    A sweep finds the distances along z. Each point then looks outwards in its own plane.
    """
    low = points[0].astype(np.int64)
    high = low.copy()
    for listed in (points, targets):
        for point in range(len(listed)):
            for axis in range(3):
                low[axis] = min(low[axis], listed[point, axis])
                high[axis] = max(high[axis], listed[point, axis])
    depth, height, width = high[0] - low[0] + 1, high[1] - low[1] + 1, high[2] - low[2] + 1
    area = height * width
    origin = (low[0] * height + low[1]) * width + low[2]
    gaps = scratch[: depth * area]
    gaps[:] = np.inf
    for point in range(len(targets)):
        gaps[
            (targets[point, 0] * height + targets[point, 1]) * width + targets[point, 2] - origin
        ] = 0
    for plane in range(1, 2 * depth - 1):
        z = plane if plane < depth else 2 * depth - 2 - plane
        here = gaps[z * area :]
        passed = gaps[(z - 1 if plane < depth else z + 1) * area :]
        for at in range(area):
            here[at] = min(here[at], passed[at] + np.float32(1))

    weight_z, weight_y, weight_x = steps[0] ** 2, steps[1] ** 2, steps[2] ** 2
    patience = _PATIENCE * depth * area + 100_000
    for point in range(len(points)):
        row, x = points[point, 1] - low[1], points[point, 2] - low[2]
        centre = ((points[point, 0] - low[0]) * height + row) * width + x
        best = weight_z * np.float64(gaps[np.uint64(centre)]) ** 2
        for dy in range(max(row + 1, height - row)):
            if weight_y * dy * dy >= best:
                break
            up = centre - min(dy, row) * width
            down = centre + min(dy, height - 1 - row) * width
            for dx in range(max(x + 1, width - x)):
                cost = weight_y * dy * dy + weight_x * dx * dx
                if cost >= best:
                    break
                # Past the box, its last pixel stands in at a cost that is too high to matter.
                left, right = -min(dx, x), min(dx, width - 1 - x)
                upper = min(gaps[np.uint64(up + left)], gaps[np.uint64(up + right)])
                lower = min(gaps[np.uint64(down + left)], gaps[np.uint64(down + right)])
                best = min(best, cost + weight_z * np.float64(min(upper, lower)) ** 2)
                patience -= 4
        if patience < 0:
            return False
        found[point] = np.sqrt(best)
    return True
