"""The upper envelope of parabolas, in linear time (van den Boomgaard, 1992)."""

from typing import Any

import numpy as np

_WORTH_SIFTING = 0.85


def envelope(lines: Any, weights: Any, sign: int, sources: Any, values: Any) -> None:
    """For each point of ``(count, length)``, the highest ``sign * line[y] - weight (x - y)**2``.

    Its place goes into ``sources``, and ``sign`` times its value into ``values``, unless empty.
    """
    count, length = lines.shape
    places = np.empty(length + 1)
    heights = np.empty(length + 1)
    winners = np.empty(length + 1, np.uint32)
    for row in range(count):
        line = lines[row]
        weight = float(weights[row])
        size = 0
        absorbing = -1
        for at in range(length):
            height = weight * at * at - sign * float(line[at])
            if not height > -np.inf:  # The pixel is infinite or NaN, and so wins everywhere.
                absorbing = at
            places[np.uint64(size)] = at
            heights[np.uint64(size)] = height
            size += int(height < np.inf)

        # The parabolas on the envelope are the lower convex hull of these points. Those above their
        # neighbours' chord are sifted out with no branch, for as long as that pays.
        before = 2 * size
        while 2 < size < _WORTH_SIFTING * before:
            before = size
            size = 1
            run = places[1] - places[0]
            rise = heights[1] - heights[0]
            for n in range(1, before - 1):
                place = places[np.uint64(n)]
                height = heights[np.uint64(n)]
                next_run = places[np.uint64(n + 1)] - place
                next_rise = heights[np.uint64(n + 1)] - height
                places[np.uint64(size)] = place
                heights[np.uint64(size)] = height
                size += int(next_rise * run > rise * next_run)
                run = next_run
                rise = next_rise
            places[size] = places[before - 1]
            heights[size] = heights[before - 1]
            size += 1
        before = size
        size = 0
        for n in range(before):
            place = places[n]
            height = heights[n]
            while size > 1:
                last = np.uint64(size - 1)
                earlier = np.uint64(size - 2)
                rise = (height - heights[last]) * (places[last] - places[earlier])
                if rise > (heights[last] - heights[earlier]) * (place - places[last]):
                    break
                size -= 1
            places[np.uint64(size)] = place
            heights[np.uint64(size)] = height
            size += 1

        # Each marks the first point that it wins, which needs no branch. Later ones overwrite.
        winners[:] = 0
        if absorbing >= 0:
            winners[0] = absorbing
        elif size:
            winners[0] = places[0]
            for n in range(size - 1):
                meeting = (heights[n + 1] - heights[n]) / (2 * weight * (places[n + 1] - places[n]))
                first = min(meeting + 1, float(length)) if meeting >= 0 else 0.0
                winners[np.uint32(first)] = places[n + 1]
        winner = winners[0]
        for at in range(length):
            winner = max(winner, winners[at])
            winners[at] = winner
        if len(sources):
            for at in range(length):
                sources[row, at] = winners[at]
        if len(values):
            for at in range(length):
                distance = float(winners[at]) - at
                values[row, at] = line[winners[at]] - sign * weight * distance * distance
