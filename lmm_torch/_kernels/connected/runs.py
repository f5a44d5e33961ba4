"""Connected components by runs: rows are cut into runs, and a union-find joins those that touch.

A run is a row of ``bounds``: the flat places where it starts and stops. On a noisy mask, branches
would take most of the time. So lists are written to always, and lengthened by a test's result.
"""

from typing import Any

import numpy as np

_BITS = np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], 1, bitorder="little")
# For each byte: how many bits are set, and the places of its bits, with those first.
_COUNTS = _BITS.sum(1, dtype=np.uint8)
_PLACES = np.argsort(1 - _BITS, 1, kind="stable").astype(np.uint8)
# So many edges of a byte, and pixels of a run, are written with no test.
_USUAL_EDGES = 4
_STAMP = 8
_BAND = 4096
# LLVM knows the sum of bits by these masks, and makes one instruction of it.
_PAIRS, _FOURS, _EIGHTS, _BYTES = (np.uint64(n * (2**64 // 255)) for n in (0x55, 0x33, 0x0F, 1))


def find(packed: Any, width: int) -> tuple[Any, Any]:
    """The bounds, and the first run of each row, from rows of bits with the lowest first."""
    height, length = packed.shape
    edges = np.zeros((height, 8 * (length // 8 + 1)), np.uint8)
    for y in range(height):
        bits = packed[y]
        found = edges[y]
        for x in range(length):
            found[x] = bits[x] ^ (bits[x] << 1)
        found = found[1:]
        for x in range(length):
            found[x] ^= bits[x] >> 7
    # Most words of a real mask hold no edge.
    words = edges.view(np.uint64)
    count = 0
    for ones in words.ravel():
        ones -= (ones >> np.uint64(1)) & _PAIRS
        ones = (ones & _FOURS) + ((ones >> np.uint64(2)) & _FOURS)
        ones = (ones + (ones >> np.uint64(4))) & _EIGHTS
        count += int((ones * _BYTES) >> np.uint64(56))

    ends = np.empty(count + _USUAL_EDGES, np.int64)
    firsts = np.zeros(height + 1, np.int64)
    at = 0
    for y in range(height):
        for word in range(words.shape[1]):
            if not words[y, word]:
                continue
            for x in range(8 * word, 8 * word + 8):
                byte = edges[y, np.uint64(x)]
                origin = y * width + 8 * x
                for n in range(_USUAL_EDGES):
                    ends[np.uint64(at + n)] = origin + int(_PLACES[byte, n])
                for n in range(_USUAL_EDGES, _COUNTS[byte]):
                    ends[np.uint64(at + n)] = origin + int(_PLACES[byte, n])
                at += int(_COUNTS[byte])
        firsts[y + 1] = at // 2
    return ends[:count].reshape(count // 2, 2), firsts


def find_equal(rows: Any, with_background: bool) -> tuple[Any, Any, Any]:
    """As ``find``, for runs of equal value; and those values. Short rows are taken together."""
    height, width = rows.shape
    pixels = rows.reshape(-1)
    band = max(_BAND // width, 1) * width
    firsts = np.zeros(height + 1, np.int64)
    bounds = np.empty((band, 2), np.int64)
    values = np.empty(band, rows.dtype)
    starts = np.zeros(band + 2, np.int64)
    changes = np.zeros(8 * (band // 8 + 1), np.uint8)
    words = changes.view(np.uint64)
    count = 0
    for origin in range(0, len(pixels), band):
        given = pixels[origin : origin + band]
        for x in range(len(given) - 1):
            changes[x] = given[x] != given[x + 1]
        changes[len(given) - 1 :] = 0
        for x in range(width - 1, len(given) - 1, width):
            changes[np.uint64(x)] |= with_background | (given[np.uint64(x)] != 0)
        found = 1
        for word in range(len(words)):
            if words[word]:
                for x in range(8 * word, 8 * word + 8):
                    starts[np.uint64(found)] = x + 1
                    found += int(changes[np.uint64(x)])
        starts[found] = len(given)
        if count + found > len(values):
            # Doubling alone would leave several times a noisy map in freed blocks.
            expected = (count + found) * (len(pixels) // (origin + len(given)) + 1)
            room = min(max(expected, 2 * len(values)), len(pixels) + 1)
            old_bounds, old_values = bounds, values
            bounds = np.empty((room, 2), np.int64)
            values = np.empty(room, rows.dtype)
            for run in range(count):
                bounds[run, 0] = old_bounds[run, 0]
                bounds[run, 1] = old_bounds[run, 1]
                values[run] = old_values[run]
        for run in range(found):
            at = np.uint64(count)
            values[at] = given[np.uint64(starts[run])]
            bounds[at, 0] = origin + starts[run]
            bounds[at, 1] = origin + starts[run + 1]
            is_kept = int(with_background | (values[at] != 0))
            firsts[np.uint64(bounds[at, 0]) // np.uint64(width) + np.uint64(1)] += is_kept
            count += is_kept
    return bounds[:count], np.cumsum(firsts), values[:count]


def join(
    bounds: Any, firsts: Any, values: Any, links: Any, parents: Any, shape: Any, rows: Any
) -> None:
    """Hang runs on earlier ones that they touch. ``values`` is empty for a mask.

    ``rows`` has the start and the stop of the rows whose runs are hung, and then of the others.
    Two rows are merged like sorted lists. So that this misses no pair, a link may be at most two
    pixels longer than the least gap between runs.
    """
    depth, height, width = shape
    ends = bounds.ravel()
    clashes = np.empty((2 * width + 1, 2), np.int64)

    def root_of(run: int) -> int:
        while parents[np.uint64(run)] != run:
            parents[np.uint64(run)] = parents[np.uint64(parents[np.uint64(run)])]
            run = parents[np.uint64(run)]
        return run

    for row in range(rows[0], rows[1]):
        if firsts[row] == firsts[row + 1]:
            continue
        z = row // height % depth
        y = row % height
        for link in range(len(links)):
            dz, dy, low, high = links[link, 0], links[link, 1], links[link, 2], links[link, 3]
            other = row + dz * height + dy
            if z + dz < 0 or not 0 <= y + dy < height or not rows[2] <= other < rows[3]:
                continue
            shift = (other - row) * width
            run, last_run = firsts[row], firsts[row + 1]
            near, last_near = firsts[other], firsts[other + 1]
            count = 0
            while run < last_run and near < last_near:
                start = ends[np.uint64(2 * run)] + shift + low
                stop = ends[np.uint64(2 * run + 1)] + shift + high
                near_stop = ends[np.uint64(2 * near + 1)]
                touches = int(start < near_stop) & int(ends[np.uint64(2 * near)] < stop)
                if len(values):
                    touches &= int(values[np.uint64(run)] == values[np.uint64(near)])
                ours = parents[np.uint64(run)]
                theirs = parents[np.uint64(near)]
                adopts = touches & int(ours == run)
                parents[np.uint64(run)] = ours + adopts * (theirs - ours)
                clashes[np.uint64(count), 0] = ours
                clashes[np.uint64(count), 1] = theirs
                count += (touches - adopts) & int(ours != theirs)
                near_ends_first = int(near_stop < stop)
                near += near_ends_first
                run += 1 - near_ends_first
            for clash in range(count):
                ours = root_of(clashes[clash, 0])
                theirs = root_of(clashes[clash, 1])
                parents[max(ours, theirs)] = min(ours, theirs)


def flatten(parents: Any) -> Any:
    """The first run of each run's component."""
    for run in range(len(parents)):
        parents[run] = parents[np.uint64(parents[run])]
    return parents


def number(roots: Any, firsts: Any, rows: int) -> Any:
    """Each run's component, counted from 1 in each image of so many rows."""
    numbers = np.empty(len(roots), np.int64)
    for row in range(0, len(firsts) - 1, max(rows, 1)):
        count = 0
        for run in range(firsts[row], firsts[row + rows]):
            count += int(roots[run] == run)
            numbers[run] = count
            numbers[run] = numbers[roots[run]]
    return numbers


def hold(bounds: Any, roots: Any, seeds: Any) -> Any:
    """Whether each run's component holds a seed."""
    seeded = np.zeros(len(roots), np.bool_)
    for run in range(len(roots)):
        stop = bounds[run, 1]
        at = stop if seeded[roots[run]] else bounds[run, 0]
        while at < stop and not seeds[at]:
            at += 1
        seeded[roots[run]] |= at < stop
    return seeded[roots]


def paint(bounds: Any, firsts: Any, values: Any, rows: Any, top: int) -> None:
    """Fill ``rows``, the first of which is number ``top``. A stamp may overshoot, and is wiped."""
    height, width = rows.shape
    line = np.zeros(width + _STAMP, rows.dtype)
    for y in range(height):
        origin = (top + y) * width
        if 2 * _STAMP * (firsts[top + y + 1] - firsts[top + y]) < width:
            for x in range(width):
                rows[y, x] = 0
            for run in range(firsts[top + y], firsts[top + y + 1]):
                value = values[np.uint64(run)]
                for x in range(bounds[run, 0] - origin, bounds[run, 1] - origin):
                    rows[y, np.uint64(x)] = value
            continue
        for run in range(firsts[top + y], firsts[top + y + 1]):
            value = values[np.uint64(run)]
            start = bounds[np.uint64(run), 0] - origin
            stop = bounds[np.uint64(run), 1] - origin
            for n in range(_STAMP):
                line[np.uint64(start + n)] = value
            for at in range(start + _STAMP, stop):
                line[np.uint64(at)] = value
            for n in range(_STAMP):
                line[np.uint64(stop + n)] = 0
        row = rows[y]
        for x in range(width):
            row[x] = line[x]
            line[x] = 0
