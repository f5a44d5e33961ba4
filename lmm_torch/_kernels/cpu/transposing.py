"""Move a batch's channels last in memory, or first, several times as fast as torch does."""

import functools
import math
from typing import Any

import torch
from torch import Tensor

from ..memory import with_huge_pages
from ..window import ceil_div
from .launch import REGISTER_BYTES, job_type, run
from .unrolling import AHEAD, Code, bytes_of, vector_of, worker_from

_VALUES_PER_TASK = 1 << 15
_SMALLEST_TILE = 4
_Job = job_type("source target tasks parts part channels pixels", "")


def _transpose(code: Code, form: tuple[Any, ...]) -> None:
    """In square tiles, of which the last along each axis overlaps the one before it."""
    dtype, side, to_last = form
    job = code.job
    kind = vector_of(dtype, side)
    size = bytes_of(kind)
    for task in code.tasks():
        start = task // job.parts * job.channels * job.pixels
        first = task % job.parts * job.part
        for pixel in code.range(first, (first + job.part).at_most(job.pixels), side):
            pixel = pixel.at_most(job.pixels - side)
            for channel in code.range(0, job.channels, side):
                channel = channel.at_most(job.channels - side)
                planar = [start + (channel + n) * job.pixels + pixel for n in range(side)]
                woven = [start + (pixel + n) * job.channels + channel for n in range(side)]
                sources, targets = (planar, woven) if to_last else (woven, planar)
                rows = [(job.source + at * size).load(kind) for at in sources]
                for at in woven:
                    ((job.target if to_last else job.source) + at * size + AHEAD).prefetch()
                for at in planar:
                    ((job.source if to_last else job.target) + (at + 2 * side) * size).prefetch()
                # Each round swaps the blocks off the diagonal, of half the size of the last.
                for block in (side >> n for n in range(1, side.bit_length())):
                    low = [n + (side - block) * bool(n & block) for n in range(side)]
                    high = [n + (side if n & block else block) for n in range(side)]
                    pairs = [(rows[n & ~block], rows[n | block]) for n in range(side)]
                    rows = [
                        a.shuffled(b, high if n & block else low) for n, (a, b) in enumerate(pairs)
                    ]
                for at, row in zip(targets, rows, strict=True):
                    (job.target + at * size).store(row)


@functools.lru_cache(maxsize=256)
def strides_when_last(shape: tuple[int, ...], axes: int) -> tuple[int, ...]:
    """Those of channels-last maps of so many axes, with or without a batch axis."""
    axes = max(axes, len(shape) - 2)
    channels, *size = shape[-axes - 1 :]
    spatial = [channels * math.prod(size[axis + 1 :]) for axis in range(axes)]
    return (channels * math.prod(size), 1, *spatial)[-len(shape) :]


def empty_last(like: Tensor, shape: tuple[int, ...], axes: int = 3, dtype: Any = None) -> Tensor:
    strides = strides_when_last(shape, axes)
    return with_huge_pages(like.new_empty_strided(shape, strides, dtype=dtype))


def is_last(maps: Tensor, axes: int = 3) -> bool:
    expected = strides_when_last(maps.shape, axes)
    if maps.stride() == expected:
        return True
    return all(
        n == 1 or a == b for n, a, b in zip(maps.shape, maps.stride(), expected, strict=True)
    )


def _copy(source: Tensor, target: Tensor, axes: int, to_last: bool) -> Tensor:
    axes = max(axes, source.dim() - 2)
    channels, pixels = source.shape[-axes - 1], source.shape[-axes:].numel()
    side = min(1 << min(channels, pixels).bit_length() >> 1, REGISTER_BYTES // source.itemsize)
    is_other = source.is_contiguous() if to_last else is_last(source, axes)
    if side < _SMALLEST_TILE or not is_other or source.is_neg() or not source.numel():
        return target.copy_(source.detach())
    part = ceil_div(_VALUES_PER_TASK, channels * side) * side
    parts = ceil_div(pixels, part)
    tasks = source.numel() // (channels * pixels) * parts
    job = _Job(0, source.data_ptr(), target.data_ptr(), tasks, parts, part, channels, pixels)
    worker = worker_from(_transpose, _Job, (f"int{8 * source.itemsize}", side, to_last))
    run(worker, job, min(torch.get_num_threads(), 1 + source.numel() // _VALUES_PER_TASK))
    return target


def channels_last(maps: Tensor, axes: int = 3) -> Tensor:
    if is_last(maps, axes) and not maps.is_neg():
        return maps
    return _copy(maps, empty_last(maps, maps.shape, axes), axes, True)


def channels_first(maps: Tensor, axes: int = 3) -> Tensor:
    if maps.is_contiguous() and not maps.is_neg():
        return maps
    return _copy(maps, with_huge_pages(maps.new_empty(maps.shape)), axes, False)
