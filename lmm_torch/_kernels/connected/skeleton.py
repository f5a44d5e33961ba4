"""The soft skeleton and its gradient, in memory that does not grow with the steps.

Every level is made of the image's own values, so each pixel can carry the place of its source.
"""

from typing import Any

import numpy as np

# So many pixels stay in the first cache while every neighbour is tried on them.
_CHUNK = 1024
COUNTS, IGNORED, MARGIN = range(3)


def peel(level: Any, kinds: Any, cross: Any, rows: Any, steps: int, rest: Any, flow: Any) -> None:
    """All are flat images with a margin of one pixel. ``level`` becomes the last level.

    ``cross`` holds the offsets of an erosion, and ``rows`` those of a dilation's rows. If ``flow``
    is empty, ``rest`` is multiplied by one minus each ridge. Otherwise ``rest`` holds that product
    times its gradient, and the image's gradient is added to ``flow``.
    """
    size = len(level)
    tracks = len(flow) > 0
    one, zero, far = np.array([1, 0, np.inf]).astype(level.dtype)
    eroded, widened = np.full(size, -far), np.full(size, -far)
    sources = np.arange(len(flow), dtype=np.int32)
    eroded_sources, widened_sources = sources.copy(), sources.copy()
    opened, opened_sources = np.empty(_CHUNK, level.dtype), np.zeros(_CHUNK, np.int32)
    across = np.array([-1, 0, 1])
    edge = rows[-1] + 1

    def highest(
        given: Any, places: Any, at: int, count: int, ways: Any, sign: Any, out: Any
    ) -> None:
        best, found = out
        best[:count] = -far
        for way in ways:
            near = given[at + way :]
            if tracks:
                theirs = places[at + way :]
                for x in range(count):
                    value, old = sign * near[x], best[x]
                    found[x] += np.int32(value > old) * (theirs[x] - found[x])
                    best[x] = max(old, value)
            else:
                for x in range(count):
                    best[x] = max(best[x], sign * near[x])

    for x in range(size):
        level[x] = level[x] if kinds[x] == COUNTS else one
        level[x] = far if kinds[x] == MARGIN else level[x]
    for _ in range(steps):
        for at in range(edge, size - edge, _CHUNK):
            count = min(_CHUNK, size - edge - at)
            lowest, found, kind = eroded[at:], eroded_sources[at:], kinds[at:]
            highest(level, sources, at, count, cross, -one, (lowest, found))
            for x in range(count):
                outside = zero if kind[x] == IGNORED else -far
                lowest[x] = -lowest[x] if kind[x] == COUNTS else outside
            for x in range(count * tracks):
                found[x] *= kind[x] == COUNTS  # The first place is in the margin.
        for at in range(1, size - 1, _CHUNK):
            count = min(_CHUNK, size - 1 - at)
            out = (widened[at:], widened_sources[at:])
            highest(eroded, eroded_sources, at, count, across, one, out)
        for at in range(edge, size - edge, _CHUNK):
            count = min(_CHUNK, size - edge - at)
            highest(widened, widened_sources, at, count, rows, one, (opened, opened_sources))
            own, lowest, left, kind = level[at:], eroded[at:], rest[at:], kinds[at:]
            for x in range(count):
                value, lower, counts = own[x], lowest[x], kind[x] == COUNTS
                opened[x] = max(value - opened[x], zero) if counts else zero
                own[x] = lower if counts else value
            if not tracks:
                for x in range(count):
                    left[x] *= one - opened[x]
                continue
            mine, found = sources[at:], eroded_sources[at:]
            for x in range(count):
                # The ridges of a pixel add up to 1 at most, so a factor of 0 is the only one.
                factor = one - opened[x] if opened[x] != one else one
                opened[x] = left[x] / factor if opened[x] > zero else zero
            for x in range(count):
                flow[np.uint32(mine[x])] -= opened[x]
                flow[np.uint32(opened_sources[x])] += opened[x]
            for x in range(count):
                mine[x] = found[x]
