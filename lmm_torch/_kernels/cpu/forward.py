"""The forward worker.

A task is one tile of outputs, for one group of one image. The worker copies the pixels under the
tile into its own scratch memory, where they stay in cache. The copy adds the border and applies the
sign, so the loops over taps have no special cases, and an erosion costs what a dilation does.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
import torch

from .launch import compile_worker, inlined, job_type
from .reductions import Taps, first_tap_equal, kth_largest, largest, largest_and_tap
from .vectors import (
    Pointer,
    Vector,
    above_or_nan,
    advance,
    any_lane,
    broadcast,
    choose,
    fill,
    lanes_of,
    larger,
    load,
    pointer,
    smaller,
    store,
    take_ticket,
)

# One pass over the taps serves up to this many bytes of outputs: enough to hide latency.
VECTOR_BYTES = 256
REGISTER_BYTES = 64 if torch.backends.cpu.get_cpu_capability() == "AVX512" else 32
LARGEST, LARGEST_AND_TAP, RANK, BUMP = "largest", "largest_and_tap", "rank", "bump"

Job = job_type(
    integers="""
        image values index scratch scratch_size row_at spare_at unusual
        starts ranks offsets heights scales numbers doublings doubling_count lists
        tasks groups depth fan_out pitch_y pitch_z pitch_channel
    """,
    triples="size outputs tile tiles stride reach before",
    reals="sign result_sign ceiling outside",
)


@inlined
def _pad(row: Pointer, start: int, stop: int, outside: Vector) -> None:
    # This may overshoot into memory that is written afterwards.
    for x in range(start, stop, lanes_of(outside)):
        store(row, x, outside)


@inlined
def _stage_row(job: Any, source: Pointer, row: Pointer, count: int, like: Vector) -> bool:
    """Copy pixels, with black as infinity. Tell whether any is NaN or above the ceiling."""
    lanes, sign, ceiling = lanes_of(like), fill(like, job.sign), fill(like, job.ceiling)
    if count < lanes:
        store(row, 0, fill(like, 0))
        for x in range(count):
            row[x] = source[x]
        source, count = row, lanes
    unusual = like > like
    for start in range(0, count, lanes):
        x = min(start, count - lanes)
        pixels = load(source, x, like)
        unusual = unusual | above_or_nan(pixels, ceiling)
        store(row, x, choose(pixels == ceiling, math.inf, pixels) * sign)
    return any_lane(unusual)


@inlined
def _stage(job: Any, plane: int, corner: Any, shape: Any, tile: Pointer, like: Vector) -> None:
    """Copy the pixels that the outputs from ``corner`` to ``corner + shape`` can reach."""
    image, outside = pointer(job.image, like), fill(like, job.outside)
    front = corner[0] * job.stride_z - job.before_z
    top = corner[1] * job.stride_y - job.before_y
    left = corner[2] * job.stride_x - job.before_x
    width = (shape[2] - 1) * job.stride_x + job.reach_x + 1
    lead = min(max(-left, 0), width)
    count = min(left + width, job.size_x) - (left + lead)
    for channel in range(job.depth):
        volume = (plane * job.depth + channel) * job.size_z
        for z in range((shape[0] - 1) * job.stride_z + job.reach_z + 1):
            for y in range((shape[1] - 1) * job.stride_y + job.reach_y + 1):
                row = advance(tile, channel * job.pitch_channel + z * job.pitch_z + y * job.pitch_y)
                end = 0
                if 0 <= front + z < job.size_z and 0 <= top + y < job.size_y and count > 0:
                    at = ((volume + front + z) * job.size_y + top + y) * job.size_x + left + lead
                    _pad(row, 0, lead, outside)
                    if _stage_row(job, advance(image, at), advance(row, lead), count, like):
                        job.unusual = 1
                    end = lead + count
                _pad(row, end, width, outside)


@inlined
def _double(job: Any, tile: Pointer, like: Vector) -> None:
    """Take the maxima of runs of pixels, for a flat probe; ``taps`` plans the steps."""
    steps = pointer(job.doublings, np.int64(0))
    for step in range(job.doubling_count):
        target, source, shift = steps[3 * step], steps[3 * step + 1], steps[3 * step + 2]
        for at in range(0, job.depth * job.pitch_channel - shift, lanes_of(like)):
            near, far = load(tile, source + at, like), load(tile, source + at + shift, like)
            store(tile, target + at, larger(near, far))


@inlined
def _taps(job: Any, probe: int, like: Vector, scaled: bool) -> Taps:
    starts = pointer(job.starts, np.int64(0))
    first = starts[probe]
    return Taps(
        starts[probe + 1] - first,
        pointer(job.ranks, np.int64(0))[probe],
        advance(pointer(job.offsets, np.int64(0)), first),
        advance(pointer(job.heights, like), first),
        advance(pointer(job.scales, like), first),
        advance(pointer(job.numbers, np.int32(0)), first),
        scaled,
    )


class Kit(NamedTuple):
    """Constant vectors, which also carry their types, and the thread's spare memory."""

    bottom: Vector
    register: Vector
    nowhere: Vector
    spare: Pointer


# Each mode is a function that gives one vector of values, and one of indices.


@inlined
def _largest(job: Any, pixels: Pointer, taps: Taps, kit: Kit) -> tuple[Vector, Vector]:
    return largest(pixels, taps, kit.bottom), kit.nowhere


@inlined
def _largest_and_tap(job: Any, pixels: Pointer, taps: Taps, kit: Kit) -> tuple[Vector, Vector]:
    value, winner = largest_and_tap(pixels, taps, kit.bottom, kit.nowhere)
    return value, choose(value == math.inf, -1, winner)


@inlined
def _rank(job: Any, pixels: Pointer, taps: Taps, kit: Kit) -> tuple[Vector, Vector]:
    value = kth_largest(pixels, taps, kit.bottom, kit.register, kit.spare)
    if job.index == 0:
        return value, kit.nowhere
    winner = first_tap_equal(pixels, taps, value, kit.nowhere)
    return value, choose((value == math.inf) | (value == -math.inf), -1, winner)


@inlined
def _lowest_bump(job: Any, pixels: Pointer, _: Taps, kit: Kit) -> tuple[Vector, Vector]:
    """The least response of many bump detectors, and which gave it, without storing their maps.

    Each detector is three lists of taps. The tile is negated, so its erosions are maxima here.
    """
    lowest, winner = fill(kit.bottom, math.inf), fill(kit.nowhere, 0)
    for detector in range(job.lists // 3):
        contact, side = kit.bottom, fill(kit.bottom, math.inf)
        for part in range(3):
            taps = _taps(job, 3 * detector + part, kit.bottom, False)
            erosion = kth_largest(pixels, taps, kit.bottom, kit.register, kit.spare)
            contact = larger(erosion, contact)
            if part != 1:
                side = smaller(erosion, side)
        response = larger(contact - side, 0)
        winner = choose(lowest > response, detector, winner)
        lowest = smaller(response, lowest)
    return lowest, winner


_MODES = {LARGEST: _largest, LARGEST_AND_TAP: _largest_and_tap, RANK: _rank, BUMP: _lowest_bump}


@inlined
def _span(task: int, tiles: int, tile: int, outputs: int) -> tuple[int, int, int]:
    """Peel one axis off a task's number: what is left of it, the tile's start and its length."""
    start = task % tiles * tile
    return task // tiles, start, min(tile, outputs - start)


@inlined
def _pick(row: Pointer, stride: int, target: Pointer, count: int) -> None:
    for x in range(count):
        target[x] = row[x * stride]


@functools.cache
def worker_for(dtype: str, mode: str, scaled: bool) -> Any:
    """The compiled worker for one kind of work."""
    lowest = np.dtype(dtype).type(-math.inf)
    register_lanes = REGISTER_BYTES // lowest.itemsize
    # The other modes hold two or three vectors at once, and must not run out of registers.
    lanes = VECTOR_BYTES // lowest.itemsize if mode == LARGEST else 4 * register_lanes
    reduce = _MODES[mode]

    def worker(job: Any) -> None:
        bottom, register = broadcast(lowest, lanes), broadcast(lowest, register_lanes)
        nowhere = broadcast(np.int32(-1), lanes)
        sign, ceiling = fill(bottom, job.result_sign), fill(bottom, job.ceiling)
        counters = pointer(job.counters, np.int64(0))
        thread = take_ticket(advance(counters, 1))
        scratch = job.scratch + thread * job.scratch_size
        tile, spare = pointer(scratch, bottom), pointer(scratch + job.spare_at, bottom)
        row_values = pointer(scratch + job.row_at, bottom)
        row_index = pointer(scratch + (job.row_at + job.spare_at) // 2, nowhere)
        all_values, all_index = pointer(job.values, bottom), pointer(job.index, nowhere)
        kit, with_index = Kit(bottom, register, nowhere, spare), job.index != 0

        while True:
            task = take_ticket(counters)
            if task >= job.tasks:
                return
            task, left, width = _span(task, job.tiles_x, job.tile_x, job.outputs_x)
            task, top, height = _span(task, job.tiles_y, job.tile_y, job.outputs_y)
            plane, front, slices = _span(task, job.tiles_z, job.tile_z, job.outputs_z)
            _stage(job, plane, (front, top, left), (slices, height, width), tile, register)
            _double(job, tile, bottom)
            # Strided or narrow rows go through a buffer. Other rows overlap their last vector.
            direct = job.stride_x == 1 and width >= lanes
            span = (width - 1) * job.stride_x + 1
            last = span - lanes if direct else span

            for member in range(job.fan_out):
                taps = _taps(job, plane % job.groups * job.fan_out + member, bottom, scaled)
                for z in range(slices):
                    volume = (plane * job.fan_out + member) * job.outputs_z + front + z
                    for y in range(height):
                        row = z * job.stride_z * job.pitch_z + y * job.stride_y * job.pitch_y
                        at = (volume * job.outputs_y + top + y) * job.outputs_x + left
                        values, index = row_values, row_index
                        if direct:
                            values, index = advance(all_values, at), advance(all_index, at)
                        for start in range(0, span, lanes):
                            x = min(start, last)
                            value, winner = reduce(job, advance(tile, row + x), taps, kit)
                            store(values, x, smaller(value * sign, ceiling))
                            if with_index:
                                store(index, x, winner)
                        if not direct:
                            _pick(row_values, job.stride_x, advance(all_values, at), width)
                            if with_index:
                                _pick(row_index, job.stride_x, advance(all_index, at), width)

    return compile_worker(worker, Job, f"forward_{dtype}_{mode}_{scaled}_{register_lanes}")
