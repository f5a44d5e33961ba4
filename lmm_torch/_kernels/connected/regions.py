"""Kernels on the runs of a label map: sums by region, and which component encloses which."""

from typing import Any

import numpy as np


def tally(
    bounds: Any, firsts: Any, groups: Any, count: int, depth: int, height: int, width: int
) -> Any:
    """For each group of runs: its area, twice the sums of z, y and x, and its box."""
    table = np.zeros((count, 10), np.int64)
    table[:, 4:7] = max(depth, height, width)
    for row in range(len(firsts) - 1):
        if firsts[row] == firsts[row + 1]:
            continue
        z = row // height % depth
        y = row % height
        for run in range(firsts[row], firsts[row + 1]):
            start = bounds[run, 0] - row * width
            stop = bounds[run, 1] - row * width
            at = np.uint64(groups[run])
            table[at, 0] += stop - start
            table[at, 1] += (stop - start) * 2 * z
            table[at, 2] += (stop - start) * 2 * y
            table[at, 3] += (stop - start) * (start + stop - 1)
            table[at, 4] = min(table[at, 4], z)
            table[at, 5] = min(table[at, 5], y)
            table[at, 6] = min(table[at, 6], start)
            table[at, 7] = max(table[at, 7], z + 1)
            table[at, 8] = max(table[at, 8], y + 1)
            table[at, 9] = max(table[at, 9], stop)
    return table


def graph(
    bounds: Any, firsts: Any, nodes: Any, depth: int, height: int, width: int, dims: int
) -> tuple[Any, Any, Any]:
    """Where each node's neighbours start, those neighbours, and each node's area.

    The runs cover every row, and ``nodes`` numbers their components. One more node is the outside.
    Neighbours share a side, and may be listed more than once.
    """
    outside = nodes.max() + 1
    starts = np.zeros(outside + 3, np.int64)
    areas = np.zeros(outside + 1, np.int64)
    neighbours = np.empty(0, np.int32)

    def link(one: int, other: int, counts: Any, listed: Any) -> None:
        if one != other:
            if len(listed):
                listed[counts[one]] = other
                listed[counts[other]] = one
            counts[one] += 1
            counts[other] += 1

    # The first pass counts the neighbours, and the second lists them.
    for is_listing in (False, True):
        counts = starts[1:] if is_listing else starts[2:]
        for row in range(len(firsts) - 1):
            z = row // height % depth
            y = row % height
            is_face = (dims > 2 and z in (0, depth - 1)) or (dims > 1 and y in (0, height - 1))
            first, last = firsts[row], firsts[row + 1] - 1
            for run in range(first, last + 1):
                areas[nodes[run]] += is_listing * (bounds[run, 1] - bounds[run, 0])
                if is_face or run in (first, last):
                    link(nodes[run], outside, counts, neighbours)
                if run < last:
                    link(nodes[run], nodes[run + 1], counts, neighbours)
            for back in (min(y, 1), min(z, 1) * height):
                run, near = first, firsts[row - back]
                while back and run <= last:
                    link(nodes[run], nodes[near], counts, neighbours)
                    lead = bounds[run, 1] - back * width - bounds[near, 1]
                    run += int(lead <= 0)
                    near += int(lead >= 0)
        if not is_listing:
            starts[:] = np.cumsum(starts)
            neighbours = np.empty(starts[-1], np.int32)
    return starts[:-1], neighbours, areas


def enclosers(firsts: Any, neighbours: Any, is_object: Any, areas: Any) -> tuple[Any, Any]:
    """For each component, the innermost object that encloses it, and that hole's area.

    The last node is the outside, and encloses the rest. Such objects are the cut vertices that a
    depth-first search finds (Hopcroft and Tarjan, 1973).
    """
    outside = len(firsts) - 2
    parents = np.full(outside + 1, outside, np.int32)
    times = np.full(outside + 1, -1, np.int32)
    lowest = np.zeros(outside + 1, np.int32)
    order = np.full(outside + 1, outside, np.int32)
    following = firsts.copy()
    below = areas.copy()
    times[outside] = 0
    count = 1
    node = outside
    while node != outside or following[node] < firsts[node + 1]:
        if following[node] == firsts[node + 1]:
            parent = parents[node]
            lowest[parent] = min(lowest[parent], lowest[node])
            below[parent] += below[node]
            node = parent
            continue
        other = neighbours[following[node]]
        following[node] += 1
        if times[other] < 0:
            parents[other] = node
            times[other] = lowest[other] = count
            order[count] = other
            count += 1
            node = other
        else:
            lowest[node] = min(lowest[node], times[other])

    owners = np.full(outside + 1, outside, np.int32)
    holes = np.zeros(outside + 1, np.int64)
    for node in order[1:count]:
        parent = parents[node]
        is_cut_off = is_object[parent] and lowest[node] >= times[parent]
        owners[node] = parent if is_cut_off else owners[parent]
        holes[node] = below[node] if is_cut_off else holes[parent]
    return owners, holes
