"""One or two dilations in a row, on each channel's stack of planes, such as its orientations.

A task is one stack. Its planes lie in scratch memory with margins of -inf, so a tap is one offset
and a plane of any width is one long row. One index names the taps of both steps.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..dispatch.recorded import is_recorded
from ..memory import dense, empty
from .launch import REGISTER_BYTES, compile_worker, inlined, job_type, name_of, run
from .tasks import next_task, thread_number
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
    lanes_between,
    lanes_of,
    larger,
    load,
    load_where,
    multiply_add,
    pointer,
    store,
    store_where,
)

_VALUES_PER_THREAD = 30_000
# Neighbours often share their tap, and one sum for it would make each wait for the last.
_SUMS_PER_TAP = 4
_MOST_TAPS = 2**15

Job = job_type(
    """
    image values index signs scratch scratch_size grad sums unusual
    tasks channels inputs outputs height width pitch plane origin stack_size
    offsets heights taps middles first_offsets first_heights first_taps
    """,
    "",
)


@dataclasses.dataclass(frozen=True, eq=False)
class StackTaps:
    """Where each plane of a result looks in a stack of planes.

    ``table`` is ``(outputs, taps, 3)``: a plane, and the steps down and to the right. Each output
    has a tap that takes no step.
    """

    table: NDArray[np.int64]


@inlined
def _stage(job: Any, task: int, target: Pointer, sign: Any, bottom: Vector) -> None:
    zeros = fill(bottom, 0)
    nan_flags = zeros
    for plane in range(job.inputs):
        for y in range(job.height):
            source = ((task * job.inputs + plane) * job.height + y) * job.width
            for x in range(0, job.width, lanes_of(bottom)):
                inside = lanes_between(bottom, 0, job.width - x)
                pixels = load_where(inside, pointer(job.image, bottom), source + x, zeros)
                nan_flags = multiply_add(pixels, zeros, nan_flags)
                at = plane * job.plane + y * job.pitch + x
                store(target, at, choose(inside, pixels * sign, bottom))
    if any_lane(above_or_nan(nan_flags, zeros)):
        job.unusual = 1


@inlined
def _first_step(job: Any, channel: int, stacks: Any, wide: Vector) -> None:
    pixels, middle, numbers = stacks
    taps = job.first_taps
    for plane in range(job.middles):
        offsets = advance(pointer(job.first_offsets, np.int64(0)), plane * taps)
        heights = advance(pointer(job.first_heights, wide), (channel * job.middles + plane) * taps)
        for x in range(0, job.height * job.pitch, lanes_of(wide)):
            best, winner = wide, fill(wide, 0)
            for tap in range(taps):
                new = load(pixels, x + offsets[tap], wide) + heights[tap]
                best, winner = larger(new, best), choose(new > best, tap, winner)
            store(middle, plane * job.plane + x, best)
            store(numbers, plane * job.plane + x, winner)


@inlined
def _last_step(job: Any, channel: int, plane: int, stacks: Any, wide: Vector) -> None:
    pixels, numbers, values, winners = stacks
    offsets = advance(pointer(job.offsets, np.int64(0)), plane * job.taps)
    heights = advance(pointer(job.heights, wide), (channel * job.outputs + plane) * job.taps)
    for x in range(0, job.height * job.pitch, lanes_of(wide)):
        best, winner = wide, fill(wide, 0)
        if not job.index:
            for tap in range(job.taps):
                best = larger(load(pixels, x + offsets[tap], wide) + heights[tap], best)
        elif job.middles:
            for tap in range(job.taps):
                new = load(pixels, x + offsets[tap], wide) + heights[tap]
                number = load(numbers, x + offsets[tap], wide) + tap * job.first_taps
                best, winner = larger(new, best), choose(new > best, number, winner)
        else:
            for tap in range(job.taps):
                new = load(pixels, x + offsets[tap], wide) + heights[tap]
                best, winner = larger(new, best), choose(new > best, tap, winner)
        store(values, x, best)
        store(winners, x, winner)


@inlined
def _deliver(job: Any, task: int, plane: int, found: Any, sign: Any, likes: Any) -> None:
    """A row's last vector runs on into the next row, which is written later."""
    values, winners = found
    bottom, shorts = likes
    end = (task + 1) * job.outputs * job.height * job.width
    for y in range(job.height):
        row = ((task * job.outputs + plane) * job.height + y) * job.width
        for x in range(0, job.width, lanes_of(bottom)):
            own = lanes_between(bottom, 0, end - row - x)
            value = multiply_add(load(values, y * job.pitch + x, bottom), sign, 0)
            store_where(own, pointer(job.values, bottom), row + x, value)
            if job.index:
                winner = as_integers(load(winners, y * job.pitch + x, bottom), shorts)
                store_where(own, pointer(job.index, shorts), row + x, winner)


@functools.cache
def _forward_worker(dtype: str) -> Any:
    lowest = np.dtype(dtype).type(-math.inf)
    lanes = REGISTER_BYTES // lowest.itemsize
    wide_lanes = 4 * lanes

    def worker(job: Any) -> None:
        thread = thread_number(job.counters)
        bottom, wide = broadcast(lowest, lanes), broadcast(lowest, wide_lanes)
        likes = bottom, broadcast(np.int16(0), lanes)
        scratch = advance(pointer(job.scratch, lowest), thread * job.scratch_size)
        for at in range(2 * job.stack_size):
            scratch[at] = lowest
        pixels = advance(scratch, job.origin)
        middle = advance(pixels, job.stack_size) if job.middles else pixels
        numbers = advance(pixels, 2 * job.stack_size)
        values = advance(scratch, 3 * job.stack_size)
        winners = advance(values, job.plane)
        while True:
            task = next_task(job.counters, job.tasks, thread)
            if task >= job.tasks:
                return
            channel = task % job.channels
            sign = pointer(job.signs, lowest)[channel]
            _stage(job, task, pixels, sign, bottom)
            _first_step(job, channel, (pixels, middle, numbers), wide)
            for plane in range(job.outputs):
                _last_step(job, channel, plane, (middle, numbers, values, winners), wide)
                _deliver(job, task, plane, (values, winners), sign, likes)

    return compile_worker(worker, Job, f"stacks_{dtype}")


@functools.cache
def _backward_worker(dtype: str, to_image: bool) -> Any:
    zero = np.dtype(dtype).type(0)

    def worker(job: Any) -> None:
        thread = thread_number(job.counters)
        area = job.height * job.width
        while True:
            task = next_task(job.counters, job.tasks, thread)
            if task >= job.tasks:
                return
            image = advance(pointer(job.image, zero), task * job.inputs * area)
            for at in range(job.inputs * area if to_image else 0):
                image[at] = 0
            for plane in range(job.outputs):
                result = task * job.outputs + plane
                offsets = advance(pointer(job.offsets, np.int64(0)), plane * job.taps)
                sums = advance(pointer(job.sums, zero), result * job.taps * _SUMS_PER_TAP)
                index = advance(pointer(job.index, np.int16(0)), result * area)
                grad = advance(pointer(job.grad, zero), result * area)
                for at in range(area):
                    tap, flow = index[at], grad[at]
                    sums[tap * _SUMS_PER_TAP + (at & (_SUMS_PER_TAP - 1))] += flow
                    if to_image:
                        image[at + offsets[tap]] += flow

    return compile_worker(worker, Job, f"stacks_backward_{dtype}_{to_image}")


class _Layout(NamedTuple):
    job: Any
    # The offsets of each step in scratch memory, which the job points to.
    held: list[Any]
    # Those of each pair of taps in the image, ``(outputs, taps)``.
    sources: Tensor


@functools.lru_cache(maxsize=64)
def _layout(shape: torch.Size, steps: tuple[StackTaps, ...]) -> _Layout:
    batch, channels, inputs, height, width = shape
    tables = [step.table for step in steps]
    margin = max(int(np.abs(table[..., 1:]).max()) for table in tables)
    pitch = width + margin
    # The last vector of a plane ends before the margin of the next begins.
    slack = 2 * REGISTER_BYTES
    plane = (height + margin) * pitch + margin + slack
    origin = margin * pitch + margin
    stack_size = origin + max(inputs, len(tables[0])) * plane
    held = [table @ (plane, pitch, 1) for table in tables]
    job = Job(
        tasks=batch * channels,
        channels=channels,
        inputs=inputs,
        outputs=len(tables[-1]),
        height=height,
        width=width,
        pitch=pitch,
        plane=plane,
        origin=origin,
        stack_size=stack_size,
        scratch_size=3 * stack_size + 2 * plane,
        offsets=held[-1].ctypes.data,
        taps=held[-1].shape[1],
    )
    sources = tables[0] @ (height * width, width, 1)
    if len(tables) == 2:
        job.middles, job.first_taps = held[0].shape
        job.first_offsets = held[0].ctypes.data
        sources = sources[tables[1][..., 0]] + (tables[1] @ (0, width, 1))[..., None]
    return _Layout(job, held, torch.from_numpy(sources.reshape(job.outputs, -1)))


def _threads_for(values: Tensor) -> int:
    return min(torch.get_num_threads(), 1 + values.numel() // _VALUES_PER_THREAD)


def _scatter(grad: Tensor, index: Tensor, layout: _Layout, shape: Any, to_image: bool) -> Any:
    grad = dense(grad)
    image = empty(grad, shape) if to_image else None
    sums = grad.new_zeros(*grad.shape[:2], *layout.sources.shape, _SUMS_PER_TAP)
    job = Job.from_buffer_copy(layout.job)
    job.image = 0 if image is None else image.data_ptr()
    job.grad, job.index, job.sums = grad.data_ptr(), index.data_ptr(), sums.data_ptr()
    job.offsets, job.taps = layout.sources.data_ptr(), layout.sources.shape[1]
    run(_backward_worker(name_of(grad.dtype), to_image), job, _threads_for(grad))
    return image, sums.sum(0).sum(-1)


def _recorded_scatter(grad: Tensor, index: Tensor, layout: _Layout, shape: Any) -> Any:
    """``_scatter`` in operations that can be differentiated again, or vmapped."""
    flow = grad.reshape(*index.shape[:3], -1)
    taps = index.flatten(3).long()
    sources = layout.sources.expand(*shape[:2], -1, -1)
    places = sources.gather(3, taps) + torch.arange(taps.shape[3], device="cpu")
    image = flow.new_zeros(*shape[:2], shape[2:].numel())
    image = image.scatter_add(2, places.flatten(2), flow.reshape(*shape[:2], -1))
    return image.view(shape), flow.new_zeros(sources.shape).scatter_add(3, taps, flow).sum(0)


class _Dilated(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, image: Tensor, found: Any, asked: Any, *heights: Tensor) -> Tensor:
        ctx.steps, ctx.signs = asked
        ctx.shape = image.shape
        ctx.save_for_backward(found[1])
        return found[0]

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Any:
        (index,) = ctx.saved_tensors
        layout = _layout(ctx.shape, ctx.steps)
        if not is_recorded(grad):
            to_image, sums = _scatter(grad, index, layout, ctx.shape, ctx.needs_input_grad[0])
        else:
            to_image, sums = _recorded_scatter(grad, index, layout, ctx.shape)
        sums = sums * ctx.signs.view(-1, 1, 1)
        if len(ctx.steps) == 1:
            return to_image, None, None, sums
        middles = torch.from_numpy(ctx.steps[1].table[..., 0].ravel())
        sums = sums.reshape(len(sums), len(middles), -1)
        to_first = sums.new_zeros(len(sums), layout.job.middles, sums.shape[2])
        to_last = sums.sum(2).view(len(sums), layout.job.outputs, -1)
        return to_image, None, None, to_first.index_add(1, middles, sums), to_last


def dilate_stacks(
    image: Tensor, signs: Tensor, pairs: Sequence[tuple[StackTaps, Tensor]]
) -> Tensor | None:
    """``signs * dilation(signs * image)``; None unless all is finite.

    The image is ``(N, C, planes, H, W)``, and each step is its taps and their heights
    ``(C, outputs, taps)``. Of two steps, one must not move within a plane.
    """
    steps, heights = zip(*pairs, strict=True)
    layout = _layout(image.shape, steps)
    if not image.numel() or layout.sources.shape[1] > _MOST_TAPS:
        return None
    pixels, *tables = (dense(tensor.detach()) for tensor in (image, *heights))
    if not all(np.isfinite(table.numpy()).all() for table in tables):
        return None
    wants_grad = torch.is_grad_enabled() and any(x.requires_grad for x in (image, *heights))
    job = Job.from_buffer_copy(layout.job)
    values = empty(pixels, (*image.shape[:2], job.outputs, *image.shape[3:]))
    index = empty(pixels, values.shape, torch.int16) if wants_grad else None
    threads = min(_threads_for(values), job.tasks)
    scratch = empty(pixels, [threads * job.scratch_size])
    job.image, job.values, job.scratch = pixels.data_ptr(), values.data_ptr(), scratch.data_ptr()
    job.first_heights, job.heights = tables[0].data_ptr(), tables[-1].data_ptr()
    job.index = 0 if index is None else index.data_ptr()
    job.signs = signs.data_ptr()
    run(_forward_worker(name_of(image.dtype)), job, threads)
    if job.unusual:
        return None
    return (
        _Dilated.apply(image, (values, index), (steps, signs), *heights) if wants_grad else values
    )
