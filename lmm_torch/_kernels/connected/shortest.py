"""Shortest paths on the pixel graph, by Dijkstra's method in buckets (Dial, 1969).

A bucket is as wide as the shortest step, so none of its pixels can improve another, and they need
no sorting. Images are flat, with a margin of NaN that no path enters.
"""

import heapq
from typing import Any

import numpy as np

# So many buckets form a ring. What is further waits in a heap.
_BUCKETS = 1024
_NOWHERE = -1


def spread(levels: Any, steps: Any, lengths: Any, weight: float, costs: Any, came: Any) -> Any:
    """``costs`` starts as 0 at the seeds and ``inf`` elsewhere, and ``came`` as -1.

    They become each pixel's distance and the number of its last step. It returns the pixels in the
    order in which they were settled.
    """
    count = len(levels)
    per_cost = 1 / lengths.min()
    # Doubly linked rings. After the pixels come the buckets' own nodes.
    after = np.full(count + _BUCKETS, _NOWHERE, np.int32)
    before = np.empty(count + _BUCKETS, np.int32)
    for head in range(count, count + _BUCKETS):
        after[head] = head
        before[head] = head
    order = np.empty(count, np.int32)
    # Numba takes the type of an empty list from an entry.
    waiting: list[tuple[float, Any]] = [(0.0, 0)]
    waiting.clear()

    def enter(pixel: Any, bucket: int) -> None:
        head = np.uint64(count + (bucket & (_BUCKETS - 1)))
        after[np.uint64(pixel)] = after[head]
        before[np.uint64(pixel)] = head
        before[np.uint64(after[head])] = pixel
        after[head] = pixel

    def leave(pixel: Any) -> None:
        at = np.uint64(pixel)
        after[np.uint64(before[at])] = after[at]
        before[np.uint64(after[at])] = before[at]
        after[at] = _NOWHERE

    queued = 0
    pixel: Any = 0
    for pixel in range(count):
        if costs[pixel] == 0:
            enter(pixel, 0)
            queued += 1
    settled = 0
    bucket = 0
    origin = 0.0
    while queued or waiting:
        if not queued:
            origin = waiting[0][0]
            bucket = 0
        while waiting and (waiting[0][0] - origin) * per_cost < bucket + _BUCKETS:
            cost, pixel = heapq.heappop(waiting)
            if cost == costs[pixel]:
                enter(pixel, max(int((cost - origin) * per_cost), bucket))
                queued += 1
        head = count + (bucket & (_BUCKETS - 1))
        while after[head] != head:
            pixel = np.int64(after[head])
            leave(pixel)
            queued -= 1
            order[settled] = pixel
            settled += 1
            level = np.float64(levels[np.uint64(pixel)])
            so_far = costs[np.uint64(pixel)]
            for step in range(len(steps)):
                other = np.uint64(pixel + steps[step])
                change = 0.0 if levels[other] == level else abs(levels[other] - level)
                if change == np.inf:
                    continue
                cost = so_far + lengths[step] + weight * change
                if not cost < costs[other]:
                    continue
                is_queued = after[other] != _NOWHERE
                # Rounding alone can improve a pixel that is settled.
                if not is_queued and costs[other] - cost < 1e-12 * cost:
                    continue
                if is_queued:
                    leave(np.int64(other))
                    queued -= 1
                costs[other] = cost
                came[other] = step
                place = (cost - origin) * per_cost
                if place < bucket + _BUCKETS:
                    enter(np.int64(other), max(int(place), bucket))
                    queued += 1
                else:
                    heapq.heappush(waiting, (cost, np.int64(other)))
        bucket += 1
    return order[:settled]


def gather(levels: Any, steps: Any, weight: float, came: Any, order: Any, flow: Any) -> Any:
    """The gradient in the levels. ``flow`` starts as that of the costs, and runs back each path."""
    slopes = np.zeros(len(levels))
    for pixel in order[::-1]:
        if came[pixel] < 0:
            continue
        parent = pixel - steps[came[pixel]]
        flow[parent] += flow[pixel]
        sign = int(levels[pixel] > levels[parent]) - int(levels[pixel] < levels[parent])
        slopes[pixel] += weight * sign * flow[pixel]
        slopes[parent] -= weight * sign * flow[pixel]
    return slopes
