"""One axis of a squared distance transform, in place: an erosion by a parabola.

Where distances are short, a block tries a few shifts and is done. Only the rest need bisection.
"""

import functools
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .launch import REGISTER_BYTES, compile_worker, inlined, job_type, run
from .parabolas import BLOCK, BUNDLE, Line, bisect, block_at, bundle_of, deliver, stage
from .tasks import next_ticket, thread_number
from .vectors import (
    Vector,
    advance,
    any_lane,
    broadcast,
    lanes_between,
    larger,
    load,
    pointer,
    store,
)

_NEAR = 10
_PIXELS_PER_THREAD = 20_000

Job = job_type(
    "squares carried ramp scratch scratch_size lines bundle length stride pitch", "", "weight"
)


@inlined
def _near_block(line: Line, x: int, block: Vector) -> Any:
    """The highest of the parabolas near a block, and whether no further one can be higher."""
    best = load(line.heights, x, block)
    inside = lanes_between(block, 0, line.length - x)
    for shift in range(1, _NEAR + 1):
        cost = line.weight * np.float32(shift * shift)
        if not any_lane(inside & (best < -cost)):
            return best, True
        both = larger(load(line.heights, x - shift, block), load(line.heights, x + shift, block))
        best = larger(both - cost, best)
    return best, False


@functools.cache
def _worker_for(carries: bool) -> Any:
    lowest = np.float32(-math.inf)
    lanes = REGISTER_BYTES // lowest.itemsize

    def worker(job: Any) -> None:
        thread = thread_number(job.counters)
        register, register_of_places = broadcast(lowest, lanes), broadcast(np.int32(0), lanes)
        block, block_of_places = broadcast(lowest, BLOCK), broadcast(np.int32(0), BLOCK)
        scratch = job.scratch + thread * job.scratch_size
        room = 4 * (job.bundle + 1) * job.pitch
        staged = advance(pointer(scratch, lowest), BLOCK)
        values = pointer(scratch + room, lowest)
        given = pointer(scratch + 2 * room, np.int32(0))
        taken = pointer(scratch + 3 * room, np.int32(0))
        winners = pointer(scratch + 4 * room, np.int64(0))
        while True:
            start, count, _ = bundle_of(job, next_ticket(job.counters))
            if start >= job.lines * job.length:
                return
            squares = advance(pointer(job.squares, lowest), start)
            carried = advance(pointer(job.carried, np.int32(0)), start)
            stage(job, squares, count, staged, np.float32(-1))
            if carries:
                stage(job, carried, count, given, 1)
            for n in range(count):
                at = n * job.pitch
                ramp = pointer(job.ramp, lowest)
                line = Line(advance(staged, at), job.length, np.float32(job.weight), ramp)
                is_near = not carries
                for x in range(0, job.length, BLOCK):
                    if is_near:
                        best, is_near = _near_block(line, x, block)
                        store(values, at + x, best)
                        if is_near:
                            continue
                        bisect(line, winners, register, register_of_places)
                    elif not x:
                        bisect(line, winners, register, register_of_places)
                    first, last = winners[x // BLOCK + 1], winners[x // BLOCK + 2]
                    best, places = block_at(line, x, first, last, block, block_of_places)
                    store(values, at + x, best)
                    if carries:
                        store(taken, at + x, places)
                if carries:
                    for x in range(job.length):
                        taken[at + x] = given[at + taken[at + x]]
            deliver(job, values, count, squares, np.float32(-1))
            if carries:
                deliver(job, taken, count, carried, 1)

    return compile_worker(worker, Job, f"distances_{carries}")


def lower_squares(squares: Tensor, weight: float, carried: Tensor | None = None) -> None:
    """Along the middle of three axes. ``carried`` is int32, and is taken from the nearest pixel."""
    images, length, stride = squares.shape
    ramp = torch.arange(BLOCK, dtype=torch.float32, device="cpu")
    threads = min(torch.get_num_threads(), 1 + squares.numel() // _PIXELS_PER_THREAD)
    bundle = min(BUNDLE, images * stride)
    pitch = (length // BLOCK + 2) * BLOCK + BUNDLE
    scratch = squares.new_empty((threads, 5, (bundle + 1) * pitch))
    scratch[:, 0] = -math.inf  # A shift reads beyond the start of a line.
    job = Job(
        squares=squares.data_ptr(),
        carried=0 if carried is None else carried.data_ptr(),
        ramp=ramp.data_ptr(),
        scratch=scratch.data_ptr(),
        scratch_size=scratch[0].nbytes,
        lines=images * stride,
        bundle=bundle,
        length=length,
        stride=stride,
        pitch=pitch,
        weight=weight,
    )
    run(_worker_for(carried is not None), job, threads)
