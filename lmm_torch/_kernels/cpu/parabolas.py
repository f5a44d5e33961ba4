"""The highest of a line's parabolas, at one cost for any width.

From left to right, the parabola that wins never moves back. So the winners at the ends of blocks
are found by bisection, and a block's points all try the few parabolas between those two.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import parabolic
from ..memory import dense, empty
from .launch import REGISTER_BYTES, compile_worker, inlined, job_type, name_of, run
from .tasks import next_ticket, thread_number
from .vectors import (
    Pointer,
    Vector,
    above_or_nan,
    advance,
    any_lane,
    as_integers,
    broadcast,
    choose,
    fill,
    lanes_of,
    larger,
    largest_lane,
    load,
    pointer,
    store,
)

# Columns that are staged together, so that each cache line is fetched once.
BUNDLE = 16
BLOCK = 32
_PIXELS_PER_THREAD = 20_000

Job = job_type(
    "image weights results ramp scratch scratch_size lines bundle length stride pitch", "", "sign"
)


class Line(NamedTuple):
    """``heights`` ends in a block of ``-inf``, and ``ramp`` counts from 0."""

    heights: Pointer
    length: int
    weight: Any
    ramp: Pointer


@inlined
def _absorbing_place(line: Line, like: Vector, highest_finite: float) -> int:
    """That of a NaN, or else of an infinite pixel, which wins everywhere. -1 if there is none."""
    is_unusual = False
    for x in range(0, line.length, lanes_of(like)):
        is_unusual |= any_lane(above_or_nan(load(line.heights, x, like), highest_finite))
    if not is_unusual:
        return -1
    place = -1
    for x in range(line.length):
        height = line.heights[x]
        if math.isnan(height) or (height == math.inf and place < 0):
            place = x
    return place


@inlined
def _winner_at(line: Line, x: int, first: int, last: int, bottom: Vector, whole: Vector) -> int:
    """The earliest of the highest parabolas from ``first`` to ``last``, at one point."""
    ramp = load(line.ramp, 0, bottom)
    best = bottom
    starts = whole
    for start in range(first, last + 1, lanes_of(bottom)):
        distances = ramp + (start - x)
        terms = load(line.heights, start, bottom) - distances * distances * line.weight
        starts = choose(terms > best, -start, starts)
        best = larger(terms, best)
    highest = largest_lane(best)
    if highest == -math.inf:
        return min(max(x, first), last)
    places = starts - as_integers(ramp, whole)
    earliest = -largest_lane(choose(best == highest, places, fill(whole, -last)))
    return min(earliest, last)


@inlined
def bisect(line: Line, winners: Pointer, bottom: Vector, whole: Vector) -> None:
    """``winners[n + 1]`` becomes the winner where block ``n`` starts, between two sentinels."""
    end = (line.length + BLOCK - 1) // BLOCK + 2
    winners[0] = 0
    winners[end] = line.length - 1
    step = 1
    while 2 * step < end:
        step *= 2
    while step:
        for n in range(step, end, 2 * step):
            x = min((n - 1) * BLOCK, line.length - 1)
            last = winners[min(n + step, end)]
            winners[n] = _winner_at(line, x, winners[n - step], last, bottom, whole)
        step //= 2


@inlined
def block_at(line: Line, x: int, first: int, last: int, bottom: Vector, whole: Vector) -> Any:
    """The highest parabola at each point of a block, and where it stands."""
    ramp = load(line.ramp, 0, bottom)
    best = bottom
    sources = fill(whole, first)
    for place in range(first, last + 1):
        distances = ramp + (x - place)
        terms = fill(bottom, line.heights[place]) - distances * distances * line.weight
        sources = choose(terms > best, place, sources)
        best = larger(terms, best)
    return best, sources


@inlined
def stage(job: Any, image: Pointer, count: int, staged: Pointer, sign: float) -> None:
    length, stride, pitch = job.length, job.stride, job.pitch
    if stride == 1:
        for n in range(count):
            for x in range(length):
                staged[n * pitch + x] = sign * image[n * length + x]
    else:
        for x in range(length):
            for n in range(count):
                staged[n * pitch + x] = sign * image[x * stride + n]
    for n in range(count):
        for x in range(length, length + BLOCK):
            staged[n * pitch + x] = -math.inf


@inlined
def deliver(job: Any, staged: Pointer, count: int, results: Pointer, sign: Any) -> None:
    length, stride, pitch = job.length, job.stride, job.pitch
    if stride == 1:
        for n in range(count):
            for x in range(length):
                results[n * length + x] = sign * staged[n * pitch + x]
    else:
        for x in range(length):
            for n in range(count):
                results[x * stride + n] = sign * staged[n * pitch + x]


@inlined
def bundle_of(job: Any, task: int) -> tuple[int, int, int]:
    """Where its pixels start, how many lines it has, and the image of the first."""
    if job.stride == 1:
        first = task * job.bundle
        return first * job.length, min(job.bundle, job.lines - first), first
    image, number = divmod(task, (job.stride + job.bundle - 1) // job.bundle)
    first = number * job.bundle
    return image * job.length * job.stride + first, min(job.bundle, job.stride - first), image


@functools.cache
def _worker_for(dtype: str, gives_sources: bool) -> Any:
    real = np.dtype(dtype).type
    lowest = real(-math.inf)
    highest_finite = np.finfo(dtype).max
    lanes = REGISTER_BYTES // lowest.itemsize

    def worker(job: Any) -> None:
        thread = thread_number(job.counters)
        register, register_of_places = broadcast(lowest, lanes), broadcast(np.int32(0), lanes)
        block, block_of_places = broadcast(lowest, BLOCK), broadcast(np.int32(0), BLOCK)
        scratch = job.scratch + thread * job.scratch_size
        room = 8 * job.bundle * job.pitch
        staged = pointer(scratch, lowest)
        values = pointer(scratch + room, lowest)
        sources = pointer(scratch + room, np.int32(0))
        winners = pointer(scratch + 2 * room, np.int64(0))
        sign = real(job.sign)
        while True:
            start, count, image = bundle_of(job, next_ticket(job.counters))
            if start >= job.lines * job.length:
                return
            stage(job, advance(pointer(job.image, lowest), start), count, staged, sign)
            for n in range(count):
                at = n * job.pitch
                weight = pointer(job.weights, lowest)[image + n if job.stride == 1 else image]
                weight = min(weight, highest_finite)
                line = Line(advance(staged, at), job.length, weight, pointer(job.ramp, lowest))
                absorbing = _absorbing_place(line, register, highest_finite)
                if absorbing < 0:
                    bisect(line, winners, register, register_of_places)
                for x in range(0, job.length, BLOCK):
                    if absorbing < 0:
                        first, last = winners[x // BLOCK + 1], winners[x // BLOCK + 2]
                        best, places = block_at(line, x, first, last, block, block_of_places)
                    else:
                        best = fill(block, line.heights[absorbing])
                        places = fill(block_of_places, absorbing)
                    if gives_sources:
                        store(sources, at + x, places)
                    else:
                        store(values, at + x, best)
            if gives_sources:
                deliver(job, sources, count, advance(pointer(job.results, np.int64(0)), start), 1)
            else:
                deliver(job, values, count, advance(pointer(job.results, lowest), start), sign)

    return compile_worker(worker, Job, f"parabolas_{dtype}_{gives_sources}")


def _envelope(lines: Tensor, weights: Tensor, sign: int, results: Tensor) -> Tensor:
    if lines.dtype not in (torch.float32, torch.float64):
        raise TypeError(f"kernels take float32 or float64, got {lines.dtype}")
    if not lines.numel():
        return results
    images, length, stride = lines.shape
    lines = dense(lines)
    weights = dense(weights.to(lines.dtype))
    ramp = torch.arange(BLOCK, dtype=lines.dtype, device="cpu")
    threads = min(torch.get_num_threads(), 1 + lines.numel() // _PIXELS_PER_THREAD)
    bundle = min(BUNDLE, images * stride)
    # An odd number of cache lines, so that the staged lines do not evict each other.
    pitch = (length // BLOCK + 2) * BLOCK + BUNDLE
    scratch = lines.new_empty((threads, 2 * bundle + 1, pitch), dtype=torch.int64)
    job = Job(
        image=lines.data_ptr(),
        weights=weights.data_ptr(),
        results=results.data_ptr(),
        ramp=ramp.data_ptr(),
        scratch=scratch.data_ptr(),
        scratch_size=scratch[0].nbytes,
        lines=images * stride,
        bundle=bundle,
        length=length,
        stride=stride,
        pitch=pitch,
        sign=sign,
    )
    run(_worker_for(name_of(lines.dtype), results.dtype == torch.int64), job, threads)
    return results


@parabolic.parabola_sources.kernel("cpu")
def parabola_sources(lines: Tensor, weights: Tensor) -> Tensor:
    return _envelope(lines[..., None], weights, 1, empty(lines, lines.shape, torch.int64))


@parabolic.filter_along.kernel("cpu")
def filter_along(u: Tensor, weight: Tensor, sign: int, axis: int) -> Tensor:
    learns = torch.is_grad_enabled() and (u.requires_grad or weight.requires_grad)
    if learns or not u.numel():
        return parabolic.filter_along.reference(u, weight, sign, axis)
    weights = weight.detach().expand(u.shape[:axis] + (1,) * -axis).reshape(-1)
    lines = u.detach().reshape(len(weights), u.shape[axis], -1)
    return _envelope(lines, weights, sign, empty(lines, lines.shape)).view(u.shape)
