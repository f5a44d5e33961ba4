"""A forward job, and the tile that each of its tasks works on.

A task is one tile of outputs, for one group of one image. The worker copies the pixels under the
tile into its own scratch memory, where they stay in cache. The copy adds the border and applies the
sign, so the loops over taps have no special cases, and an erosion costs what a dilation does.
Under a footprint the pixels may be unsigned integers, which are complemented in place of a sign.
"""

import math
from typing import Any

import numpy as np

from .launch import inlined, job_type
from .vectors import (
    Pointer,
    Vector,
    above_or_nan,
    advance,
    any_lane,
    choose,
    fill,
    lanes_of,
    larger,
    load,
    multiply_add,
    or_for_integers,
    pointer,
    smaller,
    store,
)

# The first is for every mode that has one value beyond the border, the job's ``outside``.
BORDERS = {"ignore": 0, "constant": 0, "replicate": 1, "reflect": 2, "circular": 3}

Job = job_type(
    integers="""
        image values index scratch scratch_size row_at spare_at origins_at unusual border
        starts ranks offsets heights scales numbers doublings doubling_count lists
        quantile is_flat far_corner steps zeros results runs run_counts members next_row
        tasks groups depth fan_out pitch_y pitch_z pitch_channel
    """,
    triples="size outputs tile tiles stride reach before",
    reals="sign result_sign ceiling black outside coldness",
)


@inlined
def _pad(row: Pointer, start: int, stop: int, outside: Vector) -> None:
    # This may overshoot into memory that is written afterwards.
    for x in range(start, stop, lanes_of(outside)):
        store(row, x, outside)


def _stage_integers(like: Vector, job: Any, source: Pointer, row: Pointer, count: int) -> bool:
    lanes = lanes_of(like)
    if count < lanes:
        for x in range(count):
            row[x] = source[x]
        source, count = row, lanes
    complement = fill(like, -1 if job.sign < 0 else 0)
    for start in range(0, count, lanes):
        x = min(start, count - lanes)
        store(row, x, load(source, x, like) ^ complement)
    return False


def _finished_integers(value: Vector, job: Any, sign: Vector, ceiling: Vector) -> Vector:
    return smaller(value ^ fill(value, -1 if job.sign < 0 else 0), ceiling)


@or_for_integers(_finished_integers)
def finished(value: Vector, job: Any, sign: Vector, ceiling: Vector) -> Vector:
    """A result with the sign that staging took from it."""
    return smaller(multiply_add(value, sign, 0), ceiling)


@or_for_integers(_stage_integers)
def _stage_row(like: Vector, job: Any, source: Pointer, row: Pointer, count: int) -> bool:
    """Copy pixels, with black as infinity. Tell whether any is NaN or above the ceiling."""
    lanes, sign, ceiling = lanes_of(like), fill(like, job.sign), fill(like, job.ceiling)
    black = fill(like, job.black)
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
        store(row, x, choose(pixels == black, math.inf, pixels) * sign)
    return any_lane(unusual)


@inlined
def _fold(at: int, size: int, border: int) -> int:
    """Where a position's pixel comes from; negative if from nowhere."""
    if 0 <= at < size:
        return at
    if border == 0:
        return -1
    if border == 1 or size == 1:
        return min(max(at, 0), size - 1)
    period = size if border == 3 else 2 * size - 2
    while at < 0:
        at += period
    while at >= period:
        at -= period
    return at if border == 3 else min(at, period - at)


def _fold_integers_in(
    like: Vector, job: Any, source: Pointer, row: Pointer, left: int, start: int, stop: int
) -> None:
    for x in range(start, stop):
        pixel = source[_fold(left + x, job.size_x, job.border)]
        row[x] = ~pixel if job.sign < 0 else pixel


@or_for_integers(_fold_integers_in)
def _fold_in(
    like: Vector, job: Any, source: Pointer, row: Pointer, left: int, start: int, stop: int
) -> None:
    for x in range(start, stop):
        pixel = source[_fold(left + x, job.size_x, job.border)]
        if not pixel <= job.ceiling:
            job.unusual = 1
        row[x] = (math.inf if pixel == job.black else pixel) * job.sign


@inlined
def stage(job: Any, plane: int, corner: Any, shape: Any, tile: Pointer, like: Vector) -> None:
    """Copy the pixels that the outputs from ``corner`` to ``corner + shape`` can reach."""
    image, outside = pointer(job.image, like), fill(like, job.outside)
    front = corner[0] * job.stride_z - job.before_z
    top = corner[1] * job.stride_y - job.before_y
    left = corner[2] * job.stride_x - job.before_x
    width = (shape[2] - 1) * job.stride_x + job.reach_x + 1
    lead = min(max(-left, 0), width)
    count = max(min(left + width, job.size_x) - (left + lead), 0)
    for channel in range(job.depth):
        volume = (plane * job.depth + channel) * job.size_z
        for z in range((shape[0] - 1) * job.stride_z + job.reach_z + 1):
            from_z = _fold(front + z, job.size_z, job.border)
            for y in range((shape[1] - 1) * job.stride_y + job.reach_y + 1):
                from_y = _fold(top + y, job.size_y, job.border)
                row = advance(tile, channel * job.pitch_channel + z * job.pitch_z + y * job.pitch_y)
                end = 0
                if from_z >= 0 and from_y >= 0:
                    source = advance(image, ((volume + from_z) * job.size_y + from_y) * job.size_x)
                    _pad(row, 0, lead, outside)
                    if _stage_row(
                        like, job, advance(source, left + lead), advance(row, lead), count
                    ):
                        job.unusual = 1
                    end = lead + count
                    if job.border:
                        _fold_in(like, job, source, row, left, 0, lead)
                        _fold_in(like, job, source, row, left, end, width)
                        end = width
                _pad(row, end, width, outside)


@inlined
def double(job: Any, tile: Pointer, like: Vector, with_origins: bool) -> None:
    """Take the maxima of runs of pixels, for a flat probe; ``taps`` plans the steps.

    A second tile may hold how many taps into its run the first maximum lies.
    """
    steps, origins = pointer(job.doublings, np.int64(0)), advance(tile, job.origins_at)
    pixels = job.depth * job.pitch_channel
    if with_origins:
        _pad(origins, 0, pixels + lanes_of(like), fill(like, 0))
    for step in range(job.doubling_count):
        target, source, shift = steps[4 * step], steps[4 * step + 1], steps[4 * step + 2]
        taps = fill(like, steps[4 * step + 3])
        for at in range(0, pixels - shift, lanes_of(like)):
            near, far = load(tile, source + at, like), load(tile, source + at + shift, like)
            store(tile, target + at, larger(far, near))
            if with_origins:
                moved = load(origins, source + at + shift, like) + taps
                store(
                    origins,
                    target + at,
                    choose(far > near, moved, load(origins, source + at, like)),
                )


@inlined
def _span(task: int, tiles: int, tile: int, outputs: int) -> tuple[int, int, int]:
    """Peel one axis off a task's number: what is left of it, the tile's start and its length."""
    start = task % tiles * tile
    return task // tiles, start, min(tile, outputs - start)


@inlined
def tile_of(job: Any, task: int) -> tuple[int, Any, Any]:
    """A task's plane, and its tile's corner and shape."""
    task, left, width = _span(task, job.tiles_x, job.tile_x, job.outputs_x)
    task, top, height = _span(task, job.tiles_y, job.tile_y, job.outputs_y)
    plane, front, slices = _span(task, job.tiles_z, job.tile_z, job.outputs_z)
    return plane, (front, top, left), (slices, height, width)
