"""Squared Euclidean distances, axis by axis (Felzenszwalb and Huttenlocher, 2012).

Arrays are ``(batch, length, lanes)``, and the lines run along the middle axis.
"""

from typing import Any

import numpy as np

# Up to this distance, trying every shift of a whole line beats its envelope.
_NEAR = 48
_SHIFTS_PER_LOOK = 4


def sweep(mask: Any, step: float, squares: Any) -> None:
    """The first axis, whose nearest false pixel is the last one passed, one way or the other."""
    batch, length, lanes = mask.shape
    one, zero, scale = np.float32(1), np.float32(0), np.float32(step)
    passed = np.empty(lanes, np.float32)
    for image in range(batch):
        passed[:] = np.inf
        for at in range(length):
            row, out = mask[image, at], squares[image, at]
            for lane in range(lanes):
                passed[lane] = out[lane] = passed[lane] + one if row[lane] else zero
        for at in range(length - 1, -1, -1):
            out = squares[image, at]
            for lane in range(lanes):
                passed[lane] = min(passed[lane] + one, out[lane])
                out[lane] = (passed[lane] * scale) ** 2


def lower_envelope(squares: Any, step: float) -> None:
    """A further axis, in place. A false pixel hides all behind it, so each stretch stands alone."""
    batch, length, lanes = squares.shape
    places, heights, weight = np.empty(length), np.empty(length), step * step
    given = np.full(length + 2 * _NEAR, np.inf, np.float32)
    least = np.empty(length, np.float32)
    for image in range(batch):
        for lane in range(lanes):
            line, stop = squares[image, :, lane], 0
            for at in range(length):
                least[at] = line[at]
                given[_NEAR + at] = least[at]
            for shift in range(1, _NEAR + 1):
                cost = np.float32(weight * shift * shift)
                left = given[_NEAR - shift :]
                right = given[_NEAR + shift :]
                for at in range(length):
                    nearer = (min(right[at], left[at])) + cost
                    least[at] = min(least[at], nearer)
                if shift % _SHIFTS_PER_LOOK:
                    continue
                unsettled = np.int32(0)
                for at in range(length):
                    unsettled = np.int32(unsettled + np.int32(least[at] > cost))
                if not unsettled:
                    for at in range(length):
                        line[at] = least[at]
                    stop = length
                    break
            while stop < length:
                if line[stop] == 0:
                    stop += 1
                    continue
                start, top = stop, -1
                while stop < length and line[stop] != 0:
                    stop += 1
                for at in range(max(start - 1, 0), min(stop + 1, length)):
                    height = float(line[at]) + weight * at * at
                    if height == np.inf:
                        continue
                    # The parabolas on the envelope are the lower convex hull of these points.
                    while top > 0 and (height - heights[top]) * (places[top] - places[top - 1]) <= (
                        heights[top] - heights[top - 1]
                    ) * (at - places[top]):
                        top -= 1
                    top += 1
                    places[top], heights[top] = at, height
                best = 0
                for at in range(start, stop if top >= 0 else start):
                    slope = 2 * weight * at
                    while best < top and heights[best + 1] - heights[best] < slope * (
                        places[best + 1] - places[best]
                    ):
                        best += 1
                    # Not from the hull's heights, in which a wide step drowns a narrow one.
                    line[at] = given[_NEAR + int(places[best])] + weight * (at - places[best]) ** 2
