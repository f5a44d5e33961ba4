"""Kernels for Euler numbers, and for which tunnels two volumes share.

For tunnels, a mask is a cubical complex. Each vertex has a byte, whose bit ``k`` says whether the
cell is present that ends there and spans the axes in the bits of ``k``. The edge that ends at
vertex ``p`` along ``axis`` has the number ``3 p + axis``. A *chain* is a list of edges.
"""

import heapq
from typing import Any

import numpy as np

# A row and its eight neighbours are nine bits. These sets of them meet at an edge, or a corner.
_AT_EDGES = np.array([0o002, 0o010, 0o040, 0o200])
_AT_CORNERS = np.array([0o013, 0o046, 0o310, 0o640])
_EARLIER_ROWS = 0o017
_BLOCKED = np.arange(512)[:, None]
_SHARES = 1 - (_BLOCKED & _AT_EDGES == 0).sum(1) + (_BLOCKED & _AT_CORNERS == 0).sum(1)


def euler_shares(volumes: Any, bounds: Any, firsts: Any, through_corners: bool) -> Any:
    """What each run of ``(N, D, H, W)`` adds to the Euler number of its value.

    That is an alternating sum, over the sets of rows that meet, of the runs in their union; or
    through sides alone, in their intersection. Each such run is counted where it starts.
    """
    _, depth, height, width = volumes.shape
    pixels = volumes.ravel()
    shares = np.empty(len(bounds), np.int8)
    for row in range(len(firsts) - 1):
        if firsts[row] == firsts[row + 1]:
            continue
        z = row // height % depth
        y = row % height
        for run in range(firsts[row], firsts[row + 1]):
            start = bounds[run, 0]
            value = pixels[np.uint64(start)]
            back = int(start > row * width)
            here = 0
            before = 0
            for dz in range(-min(z, 1), min(depth - z, 2)):
                for dy in range(-min(y, 1), min(height - y, 2)):
                    at = start + (dz * height + dy) * width
                    here |= int(pixels[np.uint64(at)] == value) << (3 * dz + dy + 4)
                    before |= (back & int(pixels[np.uint64(at - back)] == value)) << (
                        3 * dz + dy + 4
                    )
            if through_corners:
                shares[run] = _SHARES[before | (here & _EARLIER_ROWS)]
            else:
                shares[run] = _SHARES[(~here | (~before & _EARLIER_ROWS)) & 511]
    return shares


_EDGES = np.array([2, 4, 16])
_EARLIER_EDGES = np.array([0, 2, 6])
_SQUARE_01, _SQUARE_02, _SQUARE_12, _CUBE = 8, 32, 64, 128
# For each axis, the squares whose last edge lies along it.
_CLOSING = np.array([0, _SQUARE_01, _SQUARE_02 | _SQUARE_12])


def cells_of(mask: Any, through_corners: bool) -> Any:
    """Voxels are the complex's cubes if they connect through corners, and else its vertices."""
    cells = np.pad(mask, (0, int(through_corners))).view(np.uint8)
    for axis in range(3):
        lines = np.moveaxis(cells, axis, 0)
        spanning = 1 << (1 << axis)
        if through_corners:
            lines[1:] |= lines[:-1] * np.uint8(1 + spanning)
        else:
            lines[1:] |= (lines[1:] & lines[:-1]) * np.uint8(spanning)
    return cells


def spare_squares(cells: Any) -> tuple[Any, Any]:
    """The chains and their lengths, of the squares that ``pivots`` cannot tell from the cells."""
    _, down, right = cells.strides
    both = _SQUARE_02 | _SQUARE_12
    ends = 3 * np.flatnonzero(cells & (both | _CUBE) == both).astype(np.int32)
    chains = ends[:, None] + np.array([1, 2, 2 - 3 * down, 1 - 3 * right], np.int32)
    return chains.ravel(), np.full(len(ends), 4, np.int32)


def loops(cells: Any, strides: Any) -> tuple[Any, Any]:
    """Chains and their lengths, which together with the squares span all closed paths.

    Each is the shortest that its last edge closes, which keeps the reduction local.
    """
    parents = np.empty(len(cells), np.int32)
    came_by = np.zeros(len(cells), np.uint8)
    queue = np.empty(len(cells), np.int32)
    chains = [np.int32(n) for n in range(0)]
    lengths = [np.int32(n) for n in range(0)]

    def root_of(vertex: Any) -> Any:
        while parents[vertex] != vertex:
            parents[vertex] = parents[parents[vertex]]
            vertex = parents[vertex]
        return vertex

    for end in range(len(cells)):
        if not cells[end]:
            continue
        parents[end] = end
        for axis in range(3):
            if not cells[end] & _EDGES[axis] or cells[end] & _CLOSING[axis]:
                continue
            goal = end - strides[axis]
            ours, theirs = root_of(end), root_of(goal)
            if ours != theirs:
                parents[max(ours, theirs)] = min(ours, theirs)
                continue
            queue[0] = end
            taken = 0
            count = 1
            while not came_by[goal]:
                at = int(queue[taken])
                for way in range(6 if taken else axis):
                    other = at - strides[way] if way < 3 else at + strides[way - 3]
                    if (
                        other < end
                        and cells[max(at, other)] & _EDGES[way % 3]
                        and not came_by[other]
                    ):
                        came_by[other] = way + 1
                        queue[count] = other
                        count += 1
                taken += 1
            first = len(chains)
            chains.append(np.int32(3 * end + axis))
            while goal != end:
                way = int(came_by[goal]) - 1
                other = goal + strides[way] if way < 3 else goal - strides[way - 3]
                chains.append(np.int32(3 * max(goal, other) + way % 3))
                goal = other
            lengths.append(np.int32(len(chains) - first))
            for at in queue[:count]:
                came_by[at] = 0
    return np.array(chains, np.int32), np.array(lengths, np.int32)


def pivots(cells: Any, strides: Any, chains: Any, lengths: Any) -> Any:
    """Each closed chain's last edge, once squares and earlier chains have lowered it; or -1.

    This is the column reduction of persistent homology, over the field of two elements.
    """
    found = np.full(len(lengths), -1, np.int32)
    # By its last edge, where a reduced chain's other edges start in ``kept``. A -1 ends them.
    starts = {np.int32(-1): np.int32(0)}
    kept = [np.int32(-1)]
    heap = [n for n in range(0)]  # noqa: C416

    def add(edge: Any) -> None:
        # A vertex's first edge closes no path, so it is never last and can be left out.
        if cells[edge // 3] & _EARLIER_EDGES[edge % 3]:
            heapq.heappush(heap, -int(edge))

    first = 0
    for chain in range(len(lengths)):
        for edge in chains[first : first + lengths[chain]]:
            add(edge)
        first += int(lengths[chain])
        while heap:
            last = -heapq.heappop(heap)
            if heap and heap[0] == -last:
                heapq.heappop(heap)
                continue
            end, axis = divmod(last, 3)
            if found[chain] >= 0:
                kept.append(np.int32(last))
            elif cells[end] & _CLOSING[axis]:
                other = int(axis == 2 and not cells[end] & _SQUARE_02)
                add(3 * end + other)
                add(3 * (end - strides[other]) + axis)
                add(3 * (end - strides[axis]) + other)
            elif np.int32(last) in starts:
                at = int(starts[np.int32(last)])
                while kept[at] >= 0:
                    heapq.heappush(heap, -int(kept[at]))
                    at += 1
            else:
                found[chain] = last
                starts[np.int32(last)] = np.int32(len(kept))
        if found[chain] >= 0:
            kept.append(np.int32(-1))
    return found
