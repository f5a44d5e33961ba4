"""Connected pieces by runs: rows are cut into runs, and a union-find joins those that touch."""

from typing import Any

import numpy as np


def find(rows: Any, joins_along_x: bool) -> tuple[Any, Any, Any]:
    """Where each run starts and stops, and the first run of each row."""
    height, width = rows.shape
    count = 0
    for y in range(height if width else 0):
        row = rows[y]
        count += int(row[0])
        for x in range(1, width):
            count += int(row[x] > (row[x - 1] & joins_along_x))
    ends, firsts, at = np.empty(2 * count + 1, np.int64), np.zeros(height + 1, np.int64), 0
    for y in range(height):
        row, origin = rows[y], y * width
        if joins_along_x:
            inside = np.uint8(0)
            for start in range(0, width, 64):
                block, changes = row[start : start + 64], np.uint8(0)
                for x in range(len(block)):
                    changes |= block[x] ^ inside
                # Most blocks of a mask hold no edge. In the others, no branch is taken.
                for x in range(len(block) if changes else 0):
                    ends[at] = origin + start + x
                    at, inside = at + int(block[x] ^ inside), block[x]
            ends[at] = origin + width
            at += int(inside)
        else:
            for x in range(width):
                if row[x]:
                    ends[at], ends[at + 1], at = origin + x, origin + x + 1, at + 2
        firsts[y + 1] = at // 2
    return ends[0:at:2].copy(), ends[1:at:2].copy(), firsts


def join(
    starts: Any, stops: Any, firsts: Any, links: Any, depth: int, height: int, width: int
) -> Any:
    """The first run of each run's piece."""
    parents = np.arange(len(starts))
    for row in range(len(firsts) - 1):
        z, y = row // height % depth, row % height
        for link in range(len(links)):
            dz, dy, low, high = links[link, 0], links[link, 1], links[link, 2], links[link, 3]
            if z + dz < 0 or not 0 <= y + dy < height:
                continue
            other = row + dz * height + dy
            shift, near, last = (other - row) * width, firsts[other], firsts[other + 1]
            for run in range(firsts[row], firsts[row + 1]):
                while near < last and stops[near] <= starts[run] + shift + low:
                    near += 1
                touched = near
                while touched < last and starts[touched] < stops[run] + shift + high:
                    a, b, touched = run, touched, touched + 1
                    while parents[a] != a:
                        parents[a] = parents[parents[a]]
                        a = parents[a]
                    while parents[b] != b:
                        parents[b] = parents[parents[b]]
                        b = parents[b]
                    parents[max(a, b)] = min(a, b)
    for run in range(len(parents)):
        parents[run] = parents[parents[run]]
    return parents


def number(roots: Any, firsts: Any, rows: int) -> Any:
    """Each run's piece, counted from 1 in each image of so many rows."""
    numbers = np.empty(len(roots), np.int64)
    for row in range(0, len(firsts) - 1, max(rows, 1)):
        count = 0
        for run in range(firsts[row], firsts[row + rows]):
            count += int(roots[run] == run)
            numbers[run] = count
            numbers[run] = numbers[roots[run]]
    return numbers


def hold(starts: Any, stops: Any, roots: Any, seeds: Any) -> Any:
    """Whether each run's piece holds a seed."""
    seeded = np.zeros(len(roots), np.bool_)
    for run in range(len(roots)):
        at = stops[run] if seeded[roots[run]] else starts[run]
        while at < stops[run] and not seeds[at]:
            at += 1
        seeded[roots[run]] |= at < stops[run]
    return seeded[roots]


def paint(
    starts: Any, stops: Any, firsts: Any, values: Any, pixels: Any, top: int, end: int, width: int
) -> None:
    """The rows from ``top`` on, each while it is in the cache."""
    for row in range(top, end):
        line = pixels[row * width : (row + 1) * width]
        for x in range(width):
            line[x] = 0
        for run in range(firsts[row], firsts[row + 1]):
            value = values[run]
            for at in range(np.uint64(starts[run]), np.uint64(stops[run] if value else 0)):
                pixels[at] = value
