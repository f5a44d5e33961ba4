"""A rank under a box, for a tile of at most 256 whole levels, at a cost that ignores the box.

Each column keeps a cumulative histogram of the rows in the window, and the window keeps the sum of
its columns' (Perreault and Hebert, 2007). The result is the number of bins that fall short of the
rank, so nothing is searched.
"""

from typing import Any

import numpy as np

from .launch import inlined
from .quantiles import rank_among
from .vectors import (
    Pointer,
    Vector,
    advance,
    as_integers,
    bits_of,
    broadcast,
    count_bits,
    load,
    pointer,
    store,
)

LEVELS, _BINS = 256, 64
# A column counts in 8 bits, and the window in 16.
_TALLEST, _MOST_POINTS = 127, 32767


@inlined
def as_levels(job: Any, tile: Pointer, rows: int, columns: int, keys: Pointer) -> tuple[bool, Any]:
    """If whole-numbered keys fit, count them from the least, which is returned. A gap is LEVELS."""
    pitch, height, width = job.pitch_y, job.reach_y + 1, job.reach_x + 1
    least, most = np.int32(2**30), np.int32(-(2**30))
    for y in range(rows):
        for at in range(y * pitch, y * pitch + columns):
            key, is_there = np.int32(keys[at]), tile[at] == tile[at]
            least = min(least, key if is_there else np.int32(2**30))
            most = max(most, key if is_there else np.int32(-(2**30)))
    is_small = height <= _TALLEST and height * width <= _MOST_POINTS
    if not (is_small and 0 <= np.int64(most) - least < LEVELS):
        return False, 0
    for y in range(rows):
        for at in range(y * pitch, y * pitch + columns):
            key = keys[at] - least
            keys[at] = key if tile[at] == tile[at] else LEVELS
    return True, np.int64(least)


@inlined
def _sum_of(counts: Pointer, width: int) -> Vector:
    """Some bins of a window, from those of its columns."""
    octets, total = broadcast(np.int8(0), _BINS), broadcast(np.int16(0), _BINS)
    for x in range(width):
        total = total + as_integers(load(counts, x * LEVELS, octets), total)
    return total


@inlined
def _along_a_row(job: Any, counts: Pointer, base: int, keys: Pointer, outputs: int) -> None:
    """Only the bins from ``base`` on are kept up, and they are moved when the rank leaves them."""
    width, octets = job.reach_x + 1, broadcast(np.int8(0), _BINS)
    k, quantile = pointer(job.ranks, np.int64(0))[0], job.quantile
    window, points = _sum_of(advance(counts, base), width), 0
    for x in range(width):
        points += counts[(x + 1) * LEVELS - 1]
    rank = rank_among(points, k, quantile)
    for x in range(outputs):
        first = advance(counts, x * LEVELS)
        if x:
            gained, lost = advance(first, (width - 1) * LEVELS), advance(first, -LEVELS)
            change = load(gained, base, octets) - load(lost, base, octets)
            window = window + as_integers(change, window)
            if gained[LEVELS - 1] != lost[LEVELS - 1]:
                points += gained[LEVELS - 1] - lost[LEVELS - 1]
                rank = rank_among(points, k, quantile)
        short = count_bits(bits_of(window < rank))
        while points and (short == _BINS or (short == 0 and base > 0)):
            base = min(max(base + (_BINS // 2 if short else -_BINS // 2), 0), LEVELS - _BINS)
            window = _sum_of(advance(first, base), width)
            short = count_bits(bits_of(window < rank))
        keys[x] = base + short if points else LEVELS


@inlined
def slide(job: Any, keys: Pointer, least: int, shape: Any, values: Pointer, spare: int) -> None:
    """Keys are negated terms, so the wanted point is the k-th smallest key."""
    octets, pitch, tall = broadcast(np.int8(0), LEVELS), job.pitch_y, job.reach_y
    ramp, columns = pointer((spare + 63) // 64 * 64, octets), shape[2] + job.reach_x
    counts, base = advance(ramp, 2 * LEVELS), 0
    found = pointer(spare + 64 + (2 + columns) * LEVELS, np.int32(0))
    sign, ceiling = job.sign, job.ceiling
    # From LEVELS - key on, the ramp is the cumulative histogram of that one key.
    store(ramp, 0, octets)
    store(ramp, LEVELS, octets + 1)
    for x in range(columns):
        column = octets
        for y in range(tall):
            column = column + load(ramp, LEVELS - keys[y * pitch + x], octets)
        store(counts, x * LEVELS, column)
    for y in range(shape[1]):
        for x in range(columns):
            new, old = keys[(y + tall) * pitch + x], keys[(y - 1) * pitch + x] if y else LEVELS
            change = load(ramp, LEVELS - new, octets) - load(ramp, LEVELS - old, octets)
            store(counts, x * LEVELS, load(counts, x * LEVELS, octets) + change)
        _along_a_row(job, counts, base, found, shape[2])
        base, row = (
            min(max(found[0] - _BINS // 2, 0), LEVELS - _BINS),
            advance(values, y * job.outputs_x),
        )
        for x in range(shape[2]):
            term = -np.inf if found[x] == LEVELS else np.float64(np.int32(-least - found[x]))
            row[x] = min(term * sign + 0.0, ceiling)
