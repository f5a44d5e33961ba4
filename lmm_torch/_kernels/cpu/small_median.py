"""The 3x3 median, in half the comparisons of a network.

A vector walks down a tile and sorts each row's three pixels once, for all three windows that hold
them. The median of nine is that of the highest low, the middle middle and the lowest high.
"""

import functools
import math
from typing import Any

import numpy as np

from .forward import taps_of
from .launch import REGISTER_BYTES, compile_worker, inlined
from .quantiles import by_network, is_whole
from .reductions import ADDED
from .staging import Job, stage, tile_of
from .tasks import next_task, thread_number
from .vectors import (
    Pointer,
    Vector,
    advance,
    broadcast,
    fill,
    lanes_between,
    larger,
    load,
    multiply_add,
    pointer,
    smaller,
    store_where,
)

SMALL_MEDIAN = "small_median"
_beside_the_border = by_network(9)


@inlined
def _middle(a: Vector, b: Vector, c: Vector) -> Vector:
    return larger(smaller(a, b), smaller(larger(a, b), c))


@inlined
def _sorted_row(row: Pointer, like: Vector) -> tuple[Vector, Vector, Vector]:
    a, b, c = load(row, 0, like), load(row, 1, like), load(row, 2, like)
    return smaller(smaller(a, b), c), _middle(a, b, c), larger(larger(a, b), c)


@functools.cache
def worker_for(dtype: str) -> Any:
    lowest = np.dtype(dtype).type(-math.inf)
    lanes = REGISTER_BYTES // lowest.itemsize

    def worker(job: Any) -> None:
        thread = thread_number(job.counters)
        bottom = broadcast(lowest, lanes)
        scratch = job.scratch + thread * job.scratch_size
        tile, spare = pointer(scratch, bottom), pointer(scratch + job.spare_at, bottom)
        sign, ceiling = fill(bottom, job.sign), fill(bottom, job.ceiling)
        pitch, line, taps = job.pitch_y, job.outputs_x, taps_of(job, 0, bottom, ADDED)
        has_gaps = job.border == 0 and math.isnan(job.outside)
        while True:
            task = next_task(job.counters, job.tasks, thread)
            if task >= job.tasks:
                return
            plane, corner, shape = tile_of(job, task)
            stage(job, plane, corner, shape, tile, bottom)
            first = (plane * job.outputs_y + corner[1]) * line + corner[2]
            for start in range(0, shape[2], lanes):
                x = max(min(start, shape[2] - lanes), 0)
                pixels, values = advance(tile, x), advance(pointer(job.values, bottom), first + x)
                live = lanes_between(bottom, 0, shape[2] - x)
                above, here = (
                    _sorted_row(pixels, bottom),
                    _sorted_row(advance(pixels, pitch), bottom),
                )
                for y in range(shape[1]):
                    below = _sorted_row(advance(pixels, 2 * pitch), bottom)
                    low = larger(larger(above[0], here[0]), below[0])
                    high = smaller(smaller(above[2], here[2]), below[2])
                    value = _middle(low, _middle(above[1], here[1], below[1]), high)
                    if has_gaps and not is_whole(job, pixels, bottom):
                        value = _beside_the_border(job, pixels, taps, bottom, spare)
                    store_where(
                        live, values, y * line, smaller(multiply_add(value, sign, 0), ceiling)
                    )
                    above, here, pixels = here, below, advance(pixels, pitch)

    return compile_worker(worker, Job, f"small_median_{dtype}")
