"""The upper envelope of parabolas, in linear time (van den Boomgaard, 1992)."""

from typing import Any

import numpy as np


def sources(lines: Any, weights: Any, found: Any) -> None:
    """For each point of ``(count, length)``, where ``line[y] - weight (x - y)**2`` is highest."""
    count, length = lines.shape
    places = np.empty(length, np.int64)
    heights = np.empty(length)
    for row in range(count):
        line = lines[row]
        weight = float(weights[row])
        top = -1
        absorbing = -1
        for at in range(length):
            height = weight * at * at - float(line[at])
            if not height > -np.inf:  # The pixel is infinite or NaN, and so wins everywhere.
                absorbing = at
            if not height < np.inf:
                continue
            # The parabolas on the envelope are the lower convex hull of these points.
            while top > 0 and (height - heights[top]) * (places[top] - places[top - 1]) <= (
                heights[top] - heights[top - 1]
            ) * (at - places[top]):
                top -= 1
            top += 1
            places[top] = at
            heights[top] = height
        if absorbing >= 0 or top < 0:
            found[row] = max(absorbing, 0)
            continue
        best = 0
        for at in range(length):
            slope = 2 * weight * at
            while best < top and heights[best + 1] - heights[best] < slope * (
                places[best + 1] - places[best]
            ):
                best += 1
            found[row, at] = places[best]
