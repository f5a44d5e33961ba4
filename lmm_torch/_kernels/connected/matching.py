"""Kernels that match the objects of two maps: their overlaps, and the best assignment."""

import heapq
from typing import Any

import numpy as np

_BAND = 4096
# Odd numbers whose products spread any ids over the high bits of a hash.
_FIRST = np.uint64(0x9E3779B97F4A7C15)
_SECOND = np.uint64(0xC2B2AE3D27D4EB4F)


def count_pairs(first: Any, second: Any) -> Any:
    """Rows of a value of each flat map and their shared pixels. Each run is hashed once."""

    def slot_of(table: Any, bits: int, ours: Any, theirs: Any) -> Any:
        slot = (np.uint64(ours) * _FIRST + np.uint64(theirs) * _SECOND) >> np.uint64(64 - bits)
        while table[slot, 2] and ((table[slot, 0] != ours) | (table[slot, 1] != theirs)):
            slot = (slot + np.uint64(1)) & np.uint64(len(table) - 1)
        return slot

    bits = 10
    table = np.zeros((1 << bits, 3), np.int64)
    count = 0
    changes = np.zeros(_BAND, np.uint8)
    words = changes.view(np.uint64)
    stops = np.zeros(_BAND + 2, np.int64)
    for origin in range(0, len(first), _BAND):
        a, b = first[origin : origin + _BAND], second[origin : origin + _BAND]
        for x in range(len(a) - 1):
            changes[x] = (a[x] != a[x + 1]) | (b[x] != b[x + 1])
        changes[len(a) - 1] = 1
        changes[len(a) :] = 0
        runs = 0
        for word in range(len(words)):
            if words[word]:
                for x in range(8 * word, 8 * word + 8):
                    stops[np.uint64(runs + 1)] = x + 1
                    runs += int(changes[np.uint64(x)])
        while 3 * (count + runs) > 2 * len(table):
            old = table
            bits += 1
            table = np.zeros((1 << bits, 3), np.int64)
            for row in range(len(old)):
                if old[row, 2]:
                    slot = slot_of(table, bits, old[row, 0], old[row, 1])
                    for column in range(3):
                        table[slot, column] = old[row, column]
        for run in range(runs):
            start = np.uint64(stops[run])
            ours, theirs = np.int64(a[start]), np.int64(b[start])
            slot = slot_of(table, bits, ours, theirs)
            count += int(table[slot, 2] == 0)
            table[slot, 0] = ours
            table[slot, 1] = theirs
            table[slot, 2] += stops[run + 1] - stops[run]
    found = np.empty((count, 3), np.int64)
    for row in range(len(table)):
        if table[row, 2]:
            count -= 1
            for column in range(3):
                found[count, column] = table[row, column]
    return found


def assign(starts: Any, rows: Any, columns: Any, costs: Any) -> Any:
    """The edge that each row takes in the cheapest assignment, by shortest augmenting paths.

    Edges are sorted by row, and each row has one to a column of its own. A search touches only the
    columns near its row, where SciPy's solvers visit them all for each.
    """
    count = columns.max() + 1
    chosen = np.full(len(starts) - 1, -1)
    owners = np.full(count, -1)
    prices = np.zeros(count)
    distances = np.full(count, np.inf)
    is_settled = np.zeros(count, np.bool_)
    reached_by = np.zeros(count, np.int64)
    touched = np.zeros(count, np.int64)
    for first_row in range(len(chosen)):
        heap = [(np.inf, 0, 0)]
        found = 0
        row = first_row
        base = 0.0
        while True:
            for edge in range(starts[row], starts[row + 1]):
                column = columns[edge]
                distance = base + costs[edge] - prices[column]
                if distance < distances[column] and not is_settled[column]:
                    if distances[column] == np.inf:
                        touched[found] = column
                        found += 1
                    distances[column] = distance
                    reached_by[column] = edge
                    # Of equally near columns, a free one comes first and ends the search.
                    heapq.heappush(heap, (distance, int(owners[column] >= 0), column))
            distance, _, column = heapq.heappop(heap)
            while is_settled[column]:
                distance, _, column = heapq.heappop(heap)
            is_settled[column] = True
            row = owners[column]
            if row < 0:
                break
            base = distance - costs[chosen[row]] + prices[column]
        for each in touched[:found]:
            if is_settled[each]:
                prices[each] += distances[each] - distance
            is_settled[each] = False
            distances[each] = np.inf
        while row != first_row:
            row = rows[reached_by[column]]
            given_up = chosen[row]
            chosen[row] = reached_by[column]
            owners[column] = row
            column = columns[given_up]
    return chosen
