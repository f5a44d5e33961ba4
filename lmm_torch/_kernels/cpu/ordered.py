"""A rank under a wide footprint, at a cost that hardly grows with its area.

A tile's pixels are sorted once. The window then slides down each column, and keeps count of its
points that come before some block of that order. The wanted point lies in that block or one close
by, and a block's points are tested against the window all at once. Equal pixels stay in reading
order, so the first tap that holds a value is found the same way.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from . import histograms
from .launch import REGISTER_BYTES, compile_worker, inlined
from .quantiles import rank_among
from .staging import Job, stage, tile_of
from .taps import Array
from .tasks import next_task, thread_number
from .vectors import (
    Pointer,
    advance,
    bits_of,
    broadcast,
    count_bits,
    load,
    lowest_bit,
    pointer,
)

ORDERED = "ordered"
# Scratch bytes for each staged pixel: its key, two places in the order, and its ordinal.
BYTES_PER_PIXEL = 20
SLACK = 8192
_BLOCK, _RUN, _DIGITS = 64, 32, 256
_NOWHERE = 1 << 30


def runs_of(footprint: Array, pitch: int) -> tuple[Array, Array]:
    """All of a window's points, those that it gains by a step down, and those that it loses.

    Each set is cut into pairs of an offset and a mask of the points that follow it in its row.
    """
    now, before = (np.pad(footprint, (rows, (0, 0))) for rows in ((1, 0), (0, 1)))
    runs, ends = [], [0]
    for points in (now, now & ~before, before & ~now):
        for y, row in enumerate(points, -1):
            columns = np.flatnonzero(row).tolist()
            while columns:
                near = [x - columns[0] for x in columns if x - columns[0] < _RUN]
                runs.append((y * pitch + columns[0], sum(1 << x for x in near)))
                columns = columns[len(near) :]
        ends.append(len(runs))
    return np.array(runs, np.int64), np.array(ends, np.int64)


@inlined
def _key_as_integers(job: Any, tile: Pointer, rows: int, columns: int, keys: Pointer) -> bool:
    """Whole numbers, as from an 8-bit picture, sort in fewer passes."""
    pitch = job.pitch_y
    for y in range(rows):
        is_whole = True
        for at in range(y * pitch, y * pitch + columns):
            value = tile[at]
            is_small = abs(value) < _NOWHERE
            is_whole &= (is_small & (value == np.floor(value))) | (value != value)
            keys[at] = -np.int32(value) if is_small else 0
        if not is_whole:
            return False
    return True


@inlined
def _key_as_bits(
    job: Any, bits: Pointer, rows: int, columns: int, keys: Pointer, most: int
) -> None:
    for y in range(rows):
        for at in range(y * job.pitch_y, y * job.pitch_y + columns):
            keys[at] = bits[at] & most if bits[at] < 0 else -bits[at]


@inlined
def _sort(keys: Pointer, order: Pointer, spare: Pointer, count: int, tallies: Pointer) -> Any:
    """A stable radix sort of positions, which skips the bits that all keys share.

    Returns the list that holds the result, and then the other.
    """
    least = np.int64(keys[order[0]]) if count else 0
    varying = 0
    for n in range(count):
        least = min(least, keys[order[n]])
    for n in range(count):
        varying |= keys[order[n]] - least
    shift = 0
    while varying:
        shift = lowest_bit(varying)
        for digit in range(_DIGITS):
            tallies[digit] = 0
        for n in range(count):
            tallies[(keys[order[n]] - least) >> shift & (_DIGITS - 1)] += 1
        start = 0
        for digit in range(_DIGITS):
            start, tallies[digit] = start + tallies[digit], start
        for n in range(count):
            digit = (keys[order[n]] - least) >> shift & (_DIGITS - 1)
            spare[tallies[digit]] = order[n]
            tallies[digit] += 1
        order, spare = spare, order
        varying &= ~((_DIGITS - 1) << shift)
    return order, spare


class Shape(NamedTuple):
    """The window, in a tile whose pitch is a power of two. Only a box has no ``footprint``."""

    runs: Pointer
    ends: Pointer
    footprint: Pointer
    is_box: bool
    pitch: int
    width: int
    span: int


@inlined
def _count(window: Shape, ordinals: Pointer, which: int, bound: int) -> int:
    """How many points of one set of ``runs_of`` come before a bound."""
    run, count = window.ends[which], 0
    while True:
        numbers = load(ordinals, window.runs[2 * run], broadcast(np.int32(0), _RUN))
        count, run = (
            count + count_bits(bits_of(numbers < bound) & window.runs[2 * run + 1]),
            run + 1,
        )
        if run == window.ends[which + 1]:
            return count


@inlined
def _change(window: Shape, ordinals: Pointer, bound: int) -> int:
    return _count(window, ordinals, 1, bound) - _count(window, ordinals, 2, bound)


@inlined
def _members(window: Shape, order: Pointer, start: int, origin: int) -> int:
    """Which of a block of positions lie in the window, as bits."""
    offsets = load(order, start, broadcast(np.int32(0), _BLOCK)) - origin
    in_rows = (offsets >= 0) & (offsets < window.span)
    members = bits_of(in_rows & ((offsets & (window.pitch - 1)) < window.width))
    untested = 0 if window.is_box else members
    while untested:
        lane = lowest_bit(untested)
        members ^= (1 - np.int64(window.footprint[order[start + lane] - origin])) << lane
        untested &= untested - 1
    return members


@inlined
def _nth_bit(bits: int, skipped: int) -> int:
    place = 0
    for width in (32, 16, 8, 4, 2, 1):
        lower = count_bits((bits >> place) & ((1 << width) - 1))
        is_higher = int(lower <= skipped)
        place, skipped = place + width * is_higher, skipped - lower * is_higher
    return place


@inlined
def _first_tap(window: Shape, order: Pointer, start: int, origin: int) -> int:
    members = _members(window, order, start, origin)
    while not members:
        start += _BLOCK
        members = _members(window, order, start, origin)
    offset = order[start + lowest_bit(members)] - origin
    return (offset >> lowest_bit(window.pitch)) * window.width + (offset & (window.pitch - 1))


class Sorted(NamedTuple):
    """A tile's positions in order, and its reverse; by ordinal, each value and where it starts."""

    order: Pointer
    ordinals: Pointer
    levels: Pointer
    firsts: Pointer


@inlined
def _slide(job: Any, window: Shape, tile: Sorted, corner: int, shape: Any, is_whole: bool) -> None:
    order, levels, top_start = tile.order, tile.levels, 0
    values = advance(pointer(job.values, levels[0]), corner)
    index, with_index = advance(pointer(job.index, np.int32(0)), corner), job.index != 0
    k, quantile, row = pointer(job.ranks, np.int64(0))[0], job.quantile, job.outputs_x
    for x in range(shape[2]):
        start, ordinals = top_start, advance(tile.ordinals, x)
        points, before = _count(window, ordinals, 0, _NOWHERE), _count(window, ordinals, 0, start)
        rank = rank_among(points, k, quantile)
        for y in range(shape[1]):
            origin, ordinal, tap = y * window.pitch + x, -1, -1
            if y:
                before += _change(window, advance(tile.ordinals, origin), start)
            if y and not is_whole:
                points += _change(window, advance(tile.ordinals, origin), _NOWHERE)
                rank = rank_among(points, k, quantile)
            if points:
                members = _members(window, order, start, origin)
                while before >= rank:
                    start -= _BLOCK
                    members = _members(window, order, start, origin)
                    before -= count_bits(members)
                while before + count_bits(members) < rank:
                    start, before = start + _BLOCK, before + count_bits(members)
                    members = _members(window, order, start, origin)
                ordinal = start
                if levels[start] != levels[start + _BLOCK - 1]:
                    ordinal += _nth_bit(members, rank - before - 1)
                if with_index and tile.firsts[ordinal] >= 0:
                    tap = _first_tap(window, order, tile.firsts[ordinal], origin)
            top_start = top_start if y else start
            values[y * row + x] = levels[ordinal]
            if with_index:
                index[y * row + x] = tap


@functools.cache
def worker_for(dtype: str) -> Any:
    zero = np.dtype(dtype).type(0)
    lanes, whole = REGISTER_BYTES // zero.itemsize, np.dtype(f"i{zero.itemsize}").type(0)
    most = int(np.iinfo(whole.dtype).max)

    def worker(job: Any) -> None:
        thread = thread_number(job.counters)
        pixels = job.pitch_channel + 2 * _BLOCK
        scratch = job.scratch + thread * job.scratch_size
        tile, keys = pointer(scratch, zero), pointer(scratch + job.spare_at, whole)
        listed = pointer(scratch + job.spare_at + 8 * pixels, np.int32(0))
        spare, ordinals = advance(listed, pixels), advance(listed, 2 * pixels)
        window = Shape(
            pointer(job.runs, np.int64(0)),
            pointer(job.run_counts, np.int64(0)),
            pointer(job.members, np.uint8(0)),
            job.members == 0,
            job.pitch_y,
            job.reach_x + 1,
            (job.reach_y + 1) * job.pitch_y,
        )
        # Once they are sorted, the keys give way to the results, after that of an empty window.
        levels, sign, ceiling = (
            advance(pointer(scratch + job.spare_at, zero), 1),
            job.sign,
            job.ceiling,
        )

        while True:
            task = next_task(job.counters, job.tasks, thread)
            if task >= job.tasks:
                return
            plane, corner, shape = tile_of(job, task)
            stage(job, plane, corner, shape, tile, broadcast(zero, lanes))
            rows, columns, count = shape[1] + job.reach_y, shape[2] + job.reach_x, 0
            first = (plane * job.outputs_z + corner[0]) * job.outputs_y + corner[1]
            first = first * job.outputs_x + corner[2]
            if not _key_as_integers(job, tile, rows, columns, keys):
                _key_as_bits(job, pointer(scratch, whole), rows, columns, keys, most)
            elif window.is_box and not job.index:
                fits, least = histograms.as_levels(job, tile, rows, columns, keys)
                if fits:
                    values = advance(pointer(job.values, zero), first)
                    free = scratch + job.spare_at + 8 * pixels
                    histograms.slide(job, keys, least, shape, values, free)
                    continue
            for y in range(rows):
                for at in range(y * job.pitch_y, y * job.pitch_y + columns):
                    listed[count], ordinals[at] = at, _NOWHERE
                    count += tile[at] == tile[at]
            order, firsts = _sort(keys, listed, spare, count, advance(ordinals, pixels))
            levels[-1] = min(-math.inf * sign, ceiling)
            for n in range(count):
                ordinals[order[n]], levels[n] = n, min(tile[order[n]] * sign + 0.0, ceiling)
            for n in range(count, count + _BLOCK):
                order[n], levels[n] = -_NOWHERE, math.nan
            for n in range(count if job.index else 0):
                level = tile[order[n]]
                firsts[n] = firsts[n - 1] if n and level == tile[order[n - 1]] else n
                firsts[n] = firsts[n] if abs(level) < math.inf else -1
            found = Sorted(order, ordinals, levels, firsts)
            _slide(job, window, found, first, shape, count == rows * columns)

    return compile_worker(worker, Job, f"ordered_{dtype}")
